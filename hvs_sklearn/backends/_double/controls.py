"""Choosing controls by forward selection: for y, and for a set.

Sets have different numbers of controls, so their rows of design columns end in `PADDING`. It is -1,
which as an index picks the last vector. So the unit vectors end with one of zeros, which
`with_padding_vector` appends: padding then controls for nothing, and needs no mask.
`ControlSelector.real_units` leaves that vector out. The standardised columns have none, so
`stack_designs` zeroes the padding itself.
"""

import numpy as np
from scipy import special

from ..._algebra.forward import Blocks, select_forward
from ..._algebra.linalg import leading_directions
from ..._algebra.order import Variables, column_keys, copies, row_keys
from ..._base.numerics import COARSE_ROUNDING
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from ..._inputs.sample import Sample

# What fills a row of controls, here and in `select_forward`.
PADDING = -1

# There is at most one control of either kind for this many rows. A rule of thumb.
_ROWS_PER_CONTROL = 6
# The controls for y are added at the level at which this many noise columns would enter. A rule of
# thumb, which benchmarks/wide.py checks.
_FALSE_CONTROLS = 0.3
# A category or group may enter whole while the controls take up no more than this share of the
# rows. A rule of thumb.
_MOST_ROWS_TAKEN = 0.9
# A vertex is tested on one coefficient for this many rows. A rule of thumb.
_ROWS_PER_TESTED = 3


class ControlSelector:
    """The columns and the response as unit vectors, less the covariates.

    ``base`` are the controls for y when no column is barred.
    """

    def __init__(self, sample: Sample, vertices: SetList, forced: Ints, n_predictors: int) -> None:
        self.targets = sample.unit_responses(forced)
        self._n_predictors = n_predictors
        weights = sample.frequencies
        n_rows = weights.sum()
        if sample.has_fractional_weights:
            # Uneven sampling weights leave fewer rows in effect, by Kish's count.
            n_rows = n_rows**2 / (weights @ weights)
        self.n_rows = max(float(n_rows) - len(forced) - 1, 2)
        self.units = with_padding_vector(sample.unit_columns(forced))
        # Between equally good controls, that of the higher preference is taken.
        self._preference = np.append(_column_preferences(sample), 0)
        # The vertices of several columns that may enter whole.
        self._wide = vertices.take((vertices.sizes > 1) & (vertices.sizes <= self._room))
        # To bar the padding's vector is to bar nothing.
        self.base = self._select_for_y(SetList.from_sets([[len(self.real_units)]]))[0]

    @property
    def real_units(self) -> Floats:
        """The unit vector of each design column."""
        return self.units[:PADDING]

    @property
    def _room(self) -> int:
        return int(_MOST_ROWS_TAKEN * self.n_rows)

    @property
    def _blocks(self) -> Blocks | None:
        if not self._wide:
            return None
        # An effect that is spread over many columns is hard to see, and what is left out of it
        # passes for that of other columns. So these vertices have an allowance of false controls
        # to themselves. It shrinks, by a rule of thumb, as one would take rows from the tests.
        rows_left = 1 - np.arange(1, self._wide.sizes.max() + 1) / self.n_rows
        return Blocks(self._wide, _FALSE_CONTROLS / len(self._wide) * rows_left**2, self._room)

    def _select_for_y(self, banned: SetList) -> Ints:
        threshold = special.chdtri(self._n_predictors, _FALSE_CONTROLS / len(self.units))
        most = int(self.n_rows // (_ROWS_PER_CONTROL * self._n_predictors**0.5))
        return select_forward(
            self.units,
            self.targets[None],
            banned,
            self.n_rows,
            threshold,
            most,
            self._blocks,
            self._preference,
        )

    def directions(self, sets: SetList) -> Floats:
        """Return the unit vector along which each set is tested."""
        return leading_directions(self.units, sets)

    def all_directions(self, vertex: SetList) -> Floats:
        """Return one vertex's principal directions, as many as the rows allow."""
        _, values, axes = np.linalg.svd(self.units[vertex.members], full_matrices=False)
        most = int(self.n_rows // (_ROWS_PER_TESTED * self._n_predictors))
        rank = int(np.sum(values > COARSE_ROUNDING))
        count = max(min(rank, most), 1)
        if count < rank:
            # Levels of equal counts give equal values, and only their order could part them.
            count = int(np.sum(values > values[count - 1] - COARSE_ROUNDING))
        return axes[None, :count] * (values[0] > 0)

    def crowded_out(self, vertices: SetList) -> SetList:
        """Return the vertices of several columns that the base controls have no room for."""
        is_outside = ~np.isin(np.arange(len(self.units)), self.base)
        # How many of each vertex's design columns are not yet controls.
        n_missing = vertices.reduce(np.add, is_outside.astype(int))
        return vertices.take((n_missing > 1) & (len(self.base) + n_missing > self._room))

    def by_content(self, columns: Ints) -> Ints:
        """Put some columns in an order that does not depend on how they came."""
        return columns[np.argsort(self._preference[columns])]

    def touch_base(self, sets: SetList) -> Mask:
        """Mark the sets that hold one of the base controls."""
        return sets.reduce(np.logical_or, np.isin(np.arange(len(self.units)), self.base))

    def for_y(self, sets: SetList) -> Ints:
        """Return each set's controls for y: the base ones, or new ones if it holds any of those."""
        changed = self.touch_base(sets)
        anew = self._select_for_y(sets.take(changed))
        controls = np.full((len(sets), max(len(self.base), anew.shape[1])), PADDING)
        controls[~changed, : len(self.base)] = self.base
        controls[changed, : anew.shape[1]] = anew
        return controls

    def for_sets(self, directions: Floats, sets: SetList, units: Floats | None = None) -> Ints:
        """Return the columns outside each set that predict its directions.

        ``units`` are the columns to choose from, if they are not less all the covariates.
        """
        units = self.units if units is None else units
        # About the largest statistic among this many noise columns.
        threshold = 2 * np.log(len(self.units)) + 2 * (directions.shape[1] - 1)
        most = int(self.n_rows // _ROWS_PER_CONTROL)
        return select_forward(
            units, directions, sets, self.n_rows, threshold, most, self._blocks, self._preference
        )


def _column_preferences(sample: Sample) -> Floats:
    """Key the columns by their contents. A repeated row counts as one with a frequency."""
    table = Variables.of_table(sample.X, sample.summary)
    codes = copies(table)
    _, firsts = np.unique(codes, return_index=True)
    distinct = table._replace(table=sample.X[firsts])
    frequencies = Variables.of_vectors(np.bincount(codes, sample.frequencies))
    return column_keys(distinct, row_keys(frequencies, distinct)).preferences


def with_padding_vector(units: Floats) -> Floats:
    """Append the vector of zeros that `PADDING` picks."""
    return np.pad(units, ((0, 1), (0, 0)))


def merge_controls(one: Ints, other: Ints) -> Ints:
    """Return the distinct entries of each pair of rows, with the padding last."""
    merged = np.sort(np.hstack([one, other]), axis=1)
    merged[:, 1:][merged[:, 1:] == merged[:, :-1]] = PADDING
    return np.sort(merged, axis=1)[:, ::-1]


def count_controls(controls: Ints) -> Ints:
    """Return how many entries of each row are not padding."""
    return np.sum(controls != PADDING, axis=1)
