"""Choosing controls by forward selection: for y, and for a set. Rows of them are padded with -1."""

import numpy as np
from scipy import special

from ..._algebra.wide import select_forward
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from ..._inputs.sample import Sample

# There is at most one control of either kind for this many rows. A rule of thumb.
_ROWS_PER_CONTROL = 6
# The controls for y are added at the level at which this many noise columns would enter. A rule of
# thumb, which benchmarks/wide.py checks.
_FALSE_CONTROLS = 0.3


class Controls:
    """The columns and the response as unit vectors, less the covariates.

    ``base`` are the controls for y when no column is barred.
    """

    def __init__(self, sample: Sample, forced: Ints, n_predictors: int) -> None:
        self.targets = sample.unit_responses(forced)
        self._n_predictors = n_predictors
        weights = sample.frequencies
        n_rows = weights.sum()
        if sample.has_fractional_weights:
            # Uneven sampling weights leave fewer rows in effect, by Kish's count.
            n_rows = n_rows**2 / (weights @ weights)
        self.n_rows = max(float(n_rows) - len(forced) - 1, 2)
        # Barring a zero vector, which is appended, bars nothing.
        self.units = np.pad(sample.unit_columns(forced), ((0, 1), (0, 0)))
        self.base = self._select_for_y(SetList.from_sets([[len(self.units) - 1]]))[0]

    def _select_for_y(self, banned: SetList) -> Ints:
        threshold = special.chdtri(self._n_predictors, _FALSE_CONTROLS / len(self.units))
        most = int(self.n_rows // (_ROWS_PER_CONTROL * self._n_predictors**0.5))
        return select_forward(self.units, self.targets[None], banned, self.n_rows, threshold, most)

    def touch_base(self, sets: SetList) -> Mask:
        """Mark the sets that hold one of the base controls."""
        return sets.reduce(np.logical_or, np.isin(np.arange(len(self.units)), self.base))

    def for_y(self, sets: SetList) -> Ints:
        """Return each set's controls for y: the base ones, or new ones if it holds any of those."""
        changed = self.touch_base(sets)
        anew = self._select_for_y(sets.take(changed))
        controls = np.full((len(sets), max(len(self.base), anew.shape[1])), -1)
        controls[~changed, : len(self.base)] = self.base
        controls[changed, : anew.shape[1]] = anew
        return controls

    def for_sets(self, directions: Floats, sets: SetList) -> Ints:
        """Return the columns outside each set that predict its directions."""
        # About the largest statistic among this many noise columns.
        threshold = 2 * np.log(len(self.units)) + 2 * (directions.shape[1] - 1)
        most = int(self.n_rows // _ROWS_PER_CONTROL)
        return select_forward(self.units, directions, sets, self.n_rows, threshold, most)


def merge_controls(one: Ints, other: Ints) -> Ints:
    """Return the distinct entries of each pair of rows, with the padding last."""
    merged = np.sort(np.hstack([one, other]), axis=1)
    merged[:, 1:][merged[:, 1:] == merged[:, :-1]] = -1
    return np.sort(merged, axis=1)[:, ::-1]


def count_controls(controls: Ints) -> Ints:
    """Return how many entries of each row are not padding."""
    return np.sum(controls >= 0, axis=1)
