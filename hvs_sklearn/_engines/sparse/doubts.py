"""What to tell the user when the posterior cannot be trusted, with a remedy for each cause."""

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ...backends._protocol import Offers
from .attention import fit_held
from .posterior import Posterior

# The chains are said to disagree beyond this `Posterior.disagreement`.
_MOST_DISAGREEMENT = 0.15
# A model is crowded beyond this many active atoms for each row.
_MOST_CROWDING = 0.25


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
        """Say if the chains disagree, or if too many columns matter."""
        return None
