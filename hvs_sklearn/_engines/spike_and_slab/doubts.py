"""What to tell the user when the posterior cannot be trusted, with a remedy for each cause."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._algebra.linalg import squared_norms
from ..._base.numerics import TINY
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ..._nonlinear.terms import CURVE_DEGREE, legendre
from ...backends._assumptions.remedies import Remedies
from ...backends._protocol import Offers
from .atoms import is_graded
from .attention import Fit, fit_held
from .posterior import Posterior

# The chains are said to disagree beyond this `Posterior.disagreement`. A rule of thumb.
_MOST_DISAGREEMENT = 0.2
# A posterior is crowded if, beyond its findings, it has this many active atoms for each row. It was
# set between the cells of benchmarks/wide.py with 25 and with 100 true columns.
_MOST_CROWDING = 0.16
# It must also have this many in all, as the prior alone expects ten. A rule of thumb.
_MOST_FROM_PRIOR = 15
# Straight lines are doubted in about this share of the fits in which they are right.
_CONTRADICTS = 0.005
# A curve is in the model already if less than this share of it is left.
_SPENT = 1e-6


class Checked:
    """The posterior, in the form in which `find_doubts` checks a fitted backend."""

    def __init__(self, posterior: Posterior, positions: Ints, sample: Sample) -> None:
        self._posterior = posterior
        self._sample = sample
        sampler = posterior.sampler
        pulls = [fit_held(sampler.model, chain).residuals for chain in sampler.chains]
        rows = posterior.table.rows
        self._pulls = (np.mean(pulls, axis=0) / rows.weights[:, None])[positions]
        self._has_merged = not np.array_equal(
            rows.counts, np.bincount(positions, sample.frequencies)
        )
        if self._has_merged:
            # Rows that the model takes for one are not to be found dependent on each other.
            self._pulls[pd.Index(positions).duplicated()] = 0

    def offers(self, y: np.ndarray) -> Offers:
        """Declare how the model treats weights and groups."""
        sample = self._sample
        groups = "ignored" if sample.group_codes is None else "intercepts"
        if self._has_merged or sample.has_fractional_weights:
            groups = "clusters"
        return Offers(sample.kind, groups)

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these columns."""
        values = sample.standardised.columns[columns][:, rows].T
        return values[:, :, None] * self._pulls[rows, None]

    def doubt(
        self, sample: Sample, found: SetList, cutoff: float, remedies: Remedies
    ) -> str | None:
        """Say if too many columns matter, or if the chains disagree."""
        posterior = self._posterior
        n_active = posterior.draws.mean_size
        n_rows = posterior.table.rows.total
        is_crowded = n_active - len(found) > max(_MOST_CROWDING * n_rows, _MOST_FROM_PRIOR)
        # With more rows than columns, the data can tell them apart however many matter.
        if len(found) and is_crowded and len(posterior.table.lines) > n_rows:
            return (
                f"About {n_active:.0f} columns seem to matter, which is too many for {n_rows:.0f} "
                "rows to tell apart. The sparse posterior assumes that few do, so a finding may "
                "only stand in for several true columns. Add rows, or tie related columns "
                'together with feature_groups. screening="double" gives fewer and wider sets, '
                "which are less often false."
            )
        if posterior.disagreement > _MOST_DISAGREEMENT:
            return (
                "The chains of the sparse posterior still disagree after "
                f"{posterior.draws.count:,} draws: different columns explain y about equally "
                "well, and the probabilities are unreliable. Tie near-copies together with "
                'feature_groups, or use screening="double", which draws nothing.'
            )
        return None

    def doubts_of_lines(self, found: SetList) -> list[str]:
        """Say so if a curve of some design column that was found explains the residuals."""
        table = self._posterior.table
        lines = np.flatnonzero(
            np.isin(table.design_columns, found.members) & is_graded(table.lines)
        )
        if len(lines) == 0:
            return []
        sampler = self._posterior.sampler
        curves = legendre(table.rows.ranks(table.lines[lines]), CURVE_DEGREE)
        curves = curves.reshape(-1, len(table.rows))
        # Each chain has its own draw of the weights, so only what all of them see counts.
        statistic = min(_largest_score(curves, fit_held(sampler.model, c)) for c in sampler.chains)
        if len(curves) * chdtrc(sampler.model.likelihood.depth, statistic) > _CONTRADICTS:
            return []
        return [
            "Some effects are not straight lines, as this test assumes, so a finding may only "
            "stand in for another column's curve. Pass nonlinear=True to HypergraphSelector, which "
            "allows for that."
        ]


def _largest_score(curves: Floats, fit: Fit) -> float:
    """Return the largest χ² of the curves with the residuals, given the columns in the model."""
    basis = np.linalg.qr(fit.held.T)[0]
    left = curves - curves @ basis @ basis.T
    scores = (left @ fit.residuals) ** 2 / (left**2 @ fit.residuals**2 + TINY)
    is_new = squared_norms(left) > _SPENT * squared_norms(curves)
    return float(scores[is_new].sum(axis=1).max(initial=0))
