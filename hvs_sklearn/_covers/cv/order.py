"""An order of the rows that follows from their contents alone.

Each row gets a hash of its values. A value is hashed together with the hashes of the other rows of
its column, in place of the column's position or the label's name, so neither of those matters.
Nor do a column's units or its sign. Hashes are added as integers that wrap round, which is exact in
any order.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._algebra.linalg import dense
from ..._base.batches import batches_within
from ..._base.typing import Floats, Ints
from ..._inputs.categories import categories
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from ..._inputs.values import encode_labels

Hashes = NDArray[np.uint64]

# A column's range is cut into so many steps: far coarser than the rounding in a change of units.
# The number is irrational, so that no simple fraction of the range lies on the edge of a step.
_STEPS = np.pi * 1e5
# Continuous columns tell the rows apart in one round, and flags in two or three. A rule of thumb.
_MOST_ROUNDS = 4
# The cells in a work array, 4 MB of them. A rule of thumb.
_CELLS_PER_BATCH = 500_000


class _Variables(NamedTuple):
    """Some of what is known of each row: the ``columns`` of ``numbers``, and codes of labels."""

    numbers: Floats
    columns: Ints
    labels: list[Ints]


class RowKeys(NamedTuple):
    """What to sort the rows by. Rows that are equal in both are copies, and so interchangeable."""

    contents: Hashes
    # For rows that differ only by a symmetry of the table, as in a factorial design. It depends on
    # the order of the columns, but still not on that of the rows.
    tie_breaks: Hashes

    def order(self) -> Ints:
        """Return the rows in order."""
        return np.lexsort([self.tie_breaks, self.contents])

    def of_groups(self, groups: Ints) -> "RowKeys":
        """Return the keys of whole groups of rows."""
        return RowKeys(_sums(self.contents, groups), _sums(self.tie_breaks, groups))


def row_keys(sample: Sample, design: Design) -> RowKeys:
    """Hash the rows, round after round, until no more of them can be told apart."""
    parts = [_response(sample), _weights_and_offset(sample), _table(sample, design)]
    n_rows = len(sample.y)
    hashes = np.ones(n_rows, dtype=np.uint64)
    n_distinct = 1
    for _ in range(_MOST_ROUNDS):
        n_before = n_distinct
        for variables in parts:
            hashes = _refined(hashes, variables)
        n_distinct = len(pd.unique(hashes))
        if n_distinct in (n_rows, n_before):
            break
    tie_breaks = np.zeros(n_rows, dtype=np.uint64)
    if n_distinct < n_rows or sample.groups is not None:
        for variables in parts:
            tie_breaks = _by_position(tie_breaks, variables)
    return RowKeys(hashes, tie_breaks)


def _response(sample: Sample) -> _Variables:
    y = sample.y
    if y.dtype == object:
        return _Variables(np.empty((len(y), 0)), np.arange(0), [encode_labels(y).codes])
    fields = [y[name] for name in y.dtype.names] if y.dtype.names else [y]
    return _all_numbers(fields)


def _weights_and_offset(sample: Sample) -> _Variables:
    offsets = [] if sample.offset is None else [sample.offset]
    return _all_numbers([sample.frequencies, *offsets])


def _all_numbers(columns: list[np.ndarray]) -> _Variables:
    numbers = np.column_stack(columns).astype(float)
    varies = numbers.min(axis=0) < numbers.max(axis=0)
    return _Variables(numbers, np.flatnonzero(varies), labels=[])


def _table(sample: Sample, design: Design) -> _Variables:
    """Turn indicators back into labels: which level has none may depend on the levels' names."""
    is_number = ~sample.summary.constant
    labels = []
    for category in categories(sample, design):
        is_number[category.indicators] = False
        labels.append(category.levels)
    return _Variables(dense(sample.X), np.flatnonzero(is_number), labels)


def _refined(hashes: Hashes, variables: _Variables) -> Hashes:
    """Add to each row's hash those of its cells."""
    totals = hashes.copy()
    for codes in variables.labels:
        # A label is known by the rows that have it.
        totals += _mixed(_sums(hashes, codes))[codes]
    for batch in batches_within(len(variables.columns), len(hashes), _CELLS_PER_BATCH):
        steps = _steps(variables.numbers[:, variables.columns[batch]])
        # A column is known by its product with the hashes. Turning the column round negates both
        # that and its steps, which leaves their product as it was.
        signatures = hashes @ steps
        totals += _mixed(steps * signatures).sum(axis=1)
    return _mixed(totals)


def _by_position(hashes: Hashes, variables: _Variables) -> Hashes:
    """Add to each row's hash its exact values, each with the position of its column."""
    for codes in variables.labels:
        hashes = _mixed(hashes + codes.astype(np.uint64))
    for batch in batches_within(len(variables.columns), len(hashes), _CELLS_PER_BATCH):
        columns = variables.columns[batch]
        bits = variables.numbers[:, columns].view(np.uint64)
        hashes = hashes + _mixed(bits + _mixed(columns.astype(np.uint64))).sum(axis=1)
    return _mixed(hashes)


def _steps(columns: Floats) -> Hashes:
    """Count each value's steps from the middle of its column's range. Negative counts wrap."""
    low = columns.min(axis=0)
    high = columns.max(axis=0)
    shares = (columns - (low + high) / 2) / (high - low)
    return np.rint(shares * _STEPS).astype(np.int64).view(np.uint64)


def _sums(hashes: Hashes, codes: Ints) -> Hashes:
    sums = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(sums, codes, hashes)
    return sums


def _mixed(values: Hashes) -> Hashes:
    # The transposes spare a copy, as arrays of picked columns are laid out by column.
    return pd.util.hash_array(values.T.ravel()).reshape(values.T.shape).T
