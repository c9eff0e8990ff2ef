"""What to tell the user when the posterior cannot be trusted, with a remedy for each cause."""

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ...backends._protocol import Offers
from .attention import fit_held
from .posterior import Posterior

# The chains are said to disagree beyond this `Posterior.disagreement`. A rule of thumb.
_MOST_DISAGREEMENT = 0.2
# A posterior is crowded if, beyond its findings, it has over the first number of active atoms for
# each row, and over the second in all. The first lies between the cells of benchmarks/wide.py with
# 25 and with 100 true columns. The second is more than the prior gives to pure noise.
_MOST_CROWDING = 0.16
_MOST_FROM_PRIOR = 15


class Checked:
    """The posterior, in the form in which `find_doubts` checks a fitted backend."""

    def __init__(self, posterior: Posterior, positions: Ints, sample: Sample) -> None:
        self._posterior = posterior
        self._positions = positions
        self._sample = sample
        sampler = posterior.sampler
        pulls = [fit_held(sampler.model, chain).residuals for chain in sampler.chains]
        self._pulls = np.mean(pulls, axis=0) / posterior.table.rows.weights[:, None]

    def offers(self, y: np.ndarray) -> Offers:
        """Declare how the model treats weights and groups."""
        sample = self._sample
        groups = "ignored" if sample.group_codes is None else "intercepts"
        was_averaged = groups == "intercepts" and self._posterior.table.rows.groups is None
        if was_averaged or sample.has_fractional_weights:
            groups = "clusters"
        return Offers(sample.kind, groups, likelihood=sample.response.test_name)

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these columns."""
        values = sample.standardised.columns[columns][:, rows].T
        return values * self._pulls[self._positions[rows]].sum(axis=1, keepdims=True)

    def doubt(self, sample: Sample, found: SetList, cutoff: float) -> str | None:
        """Say if too many columns matter, or if the chains disagree."""
        posterior = self._posterior
        n_active = posterior.draws.visits.sum() / posterior.draws.count
        n_rows = posterior.table.rows.total
        if len(found) and n_active - len(found) > max(_MOST_CROWDING * n_rows, _MOST_FROM_PRIOR):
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
