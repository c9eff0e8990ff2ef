"""Keys for rows and for columns that follow from a table's contents, and not from its order.

A row's key is a hash of its values. Each value is hashed together with its column's key, in place
of the column's position or the label's name, and a column's key is its product with the rows' keys.
Alternating the two is colour refinement (Weisfeiler and Leman, 1968). A column's units, origin and
sign do not matter either. Hashes are added as integers that wrap round, which is exact in any
order, so an array, a memory map, a sparse matrix and a Dask table all give the same keys.

The keys see only the `Variables` that they are given. **Leave y out wherever a row's own response
must have no say**, as in choosing the rows or the sets to test. The uses are:

- A canonical order: ``row_keys(...).order()``, and then ``column_keys(...).order()``. If a repeated
  row must count as one with a frequency, first merge the `copies`, and key the merged rows with
  their frequencies as one more variable.
- Folds: deal out that order with a fixed seed. Copies are next to each other in it.
- A pseudo-random sample: `sample_rows`, or even steps through the order of the columns.
- A tie-break: `RowKeys.places` as the last key of a sort, or `ColumnKeys.preferences`.

Like a random draw, the keys change altogether if one value does by more than rounding.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from .._base.batches import CACHE_CELLS, batch_size
from .._base.typing import Floats, Ints, Mask
from .chunks import stacked, total
from .geometry import ColumnSummary, column_summary

Hashes = NDArray[np.uint64]
# Hashes some values, given the column of each.
_CellHash = Callable[[Floats, Ints | slice], Hashes]

# A column's range is cut into so many steps: far coarser than the rounding in a change of units.
# The number is irrational, so that no simple fraction of the range lies on the edge of a step.
_STEPS = np.pi * 1e5
# Continuous columns tell the rows apart in one round, and flags in two or three.
_MOST_ROUNDS = 4


class Variables(NamedTuple):
    """Some of what is known of each row: a table of numbers, and codes of labels from 0.

    Variables that are given together are interchangeable, so give y apart from X.
    """

    table: Any
    middles: Floats
    # The steps in one unit of each column, or 0 for a column that is left out.
    scales: Floats
    labels: Sequence[Ints]

    @classmethod
    def of_table(
        cls,
        table: Any,
        summary: ColumnSummary | None = None,
        is_used: Mask | bool = True,
        labels: Sequence[Ints] = (),
    ) -> "Variables":
        """Take some columns of any table that `chunks` can read. Its ``summary`` saves a pass."""
        summary = summary or column_summary(table)
        middles = (summary.lows + summary.highs) / 2
        return cls(table, middles, is_used * _STEPS / summary.divisors, labels)

    @classmethod
    def of_vectors(cls, *vectors: np.ndarray | None) -> "Variables":
        """Take vectors or matrices with an entry for each row, and skip any that is None."""
        given = [each for each in vectors if each is not None]
        return cls.of_table(np.column_stack(given).astype(float))

    @classmethod
    def of_labels(cls, codes: Ints) -> "Variables":
        """Take classes or groups. Which of them has which code does not matter."""
        return cls.of_table(np.empty((len(codes), 0)), labels=[codes])


class RowKeys(NamedTuple):
    """What to sort the rows by. Rows that are equal in both are copies, and so interchangeable."""

    contents: Hashes
    # For rows that differ only by a symmetry of the table, as in a factorial design. It depends on
    # the order of the columns, but still not on that of the rows.
    tie_breaks: Hashes

    def order(self) -> Ints:
        """Return the rows in their canonical order, which is as good as random."""
        return np.lexsort([self.tie_breaks, self.contents])

    def places(self) -> Ints:
        """Return each row's place in that order."""
        return np.argsort(self.order())

    def of_groups(self, groups: Ints) -> "RowKeys":
        """Return the keys of whole groups of rows."""
        return RowKeys(_sums(self.contents, groups), _sums(self.tie_breaks, groups))


class ColumnKeys(NamedTuple):
    """What to sort the columns by, and which way round to turn each.

    Only columns that the rows cannot tell apart, such as copies, have equal keys.
    """

    # As good as uniform from 0 to 1, and 0 for a constant column.
    preferences: Floats
    # 1 or -1. A column times its sign is the same whichever way round the column came.
    signs: Floats

    def order(self) -> Ints:
        """Return the columns in their canonical order, which is as good as random."""
        return np.argsort(self.preferences, kind="stable")


def row_keys(*parts: Variables) -> RowKeys:
    """Hash the rows, round after round, until no more of them can be told apart.

    A round reads each table twice.
    """
    n_rows = parts[0].table.shape[0]
    hashes = np.ones(n_rows, dtype=np.uint64)
    n_distinct = 1
    for _ in range(_MOST_ROUNDS):
        n_before = n_distinct
        for variables in parts:
            hashes = _refined(hashes, variables)
        n_distinct = len(pd.unique(hashes))
        if n_distinct in (n_rows, n_before):
            break
    return RowKeys(hashes, np.zeros_like(hashes) if n_distinct == n_rows else _exact(parts))


def column_keys(variables: Variables, rows: RowKeys) -> ColumnKeys:
    """Key the columns of a table by the keys of its rows, which may have seen more than it."""
    signatures = _signatures(rows.contents, variables).view(np.int64)
    shares = signatures / np.iinfo(np.int64).max
    return ColumnKeys(preferences=np.abs(shares), signs=np.where(shares < 0, -1.0, 1.0))


def copies(*parts: Variables) -> Ints:
    """Give each row a number from 0, which it shares with just its exact copies."""
    return pd.factorize(_exact(parts))[0]


def sample_rows(variables: Variables, count: int, ties: Floats | None = None) -> Ints:
    """Return so many rows, in rising order, that serve as a random sample would.

    They are at even steps through the keys of one round, which keeps a long table cheap. So rows
    that are alike are sampled in proportion, and evenly over any values of ``ties``.
    """
    n_rows = variables.table.shape[0]
    if count >= n_rows:
        return np.arange(n_rows)
    hashes = _refined(np.ones(n_rows, dtype=np.uint64), variables)
    order = np.argsort(hashes) if ties is None else np.lexsort([ties, hashes])
    return np.sort(order[((np.arange(count) + 0.5) * n_rows / count).astype(int)])


def _refined(hashes: Hashes, variables: Variables) -> Hashes:
    """Add to each row's hash those of its cells."""
    signatures = _signatures(hashes, variables)
    of_cells = partial(_by_signature, variables.middles, variables.scales, signatures)
    totals = hashes + _row_sums(variables.table, of_cells)
    for codes in variables.labels:
        # A label is known by the rows that have it.
        totals += _mixed(_sums(hashes, codes))[codes]
    return _mixed(totals)


def _exact(parts: Sequence[Variables]) -> Hashes:
    """Hash each row's exact values, each with the position of its column."""
    hashes = np.zeros(parts[0].table.shape[0], dtype=np.uint64)
    for variables in parts:
        for codes in variables.labels:
            hashes = _mixed(hashes + codes.astype(np.uint64))
        of_cells = partial(_by_position, variables.scales > 0)
        hashes = _mixed(hashes + _row_sums(variables.table, of_cells))
    return hashes


def _signatures(hashes: Hashes, variables: Variables) -> Hashes:
    """Return the product of each column's steps with the rows' hashes."""
    table = variables.table
    steps = partial(_steps, variables.middles, variables.scales)
    if not sparse.issparse(table):
        return total(table, partial(_chunk_products, steps), hashes, size=_chunk_rows(table))
    cells = _sparse_cells(table, steps)
    signatures = cells.of_zeros * hashes.sum()
    np.add.at(signatures, cells.columns, cells.excesses * hashes[cells.rows])
    return signatures


def _row_sums(table: Any, of_cells: _CellHash) -> Hashes:
    """Add up the hashes of each row's cells."""
    if not sparse.issparse(table):
        return stacked(table, partial(_chunk_sums, of_cells), size=_chunk_rows(table))
    cells = _sparse_cells(table, of_cells)
    sums = np.full(table.shape[0], cells.of_zeros.sum())
    np.add.at(sums, cells.rows, cells.excesses)
    return sums


class _SparseCells(NamedTuple):
    """The hash of a zero in each column, and by how much each stored value's exceeds that."""

    of_zeros: Hashes
    rows: Ints
    columns: Ints
    excesses: Hashes


def _sparse_cells(table: Any, of_cells: _CellHash) -> _SparseCells:
    stored = table.tocoo(copy=True)
    stored.sum_duplicates()
    of_zeros = of_cells(np.zeros(table.shape[1]), slice(None))
    excesses = of_cells(stored.data.astype(float), stored.col) - of_zeros[stored.col]
    return _SparseCells(of_zeros, stored.row, stored.col, excesses)


def _chunk_rows(table: Any) -> int:
    # Hashing holds about four arrays of a chunk's size.
    return batch_size(4 * table.shape[1], CACHE_CELLS)


def _chunk_products(steps: _CellHash, chunk: Floats, hashes: Hashes) -> Hashes:
    return np.einsum("n,np->p", hashes, steps(chunk, slice(None)))


def _chunk_sums(of_cells: _CellHash, chunk: Floats) -> Hashes:
    return np.einsum("np->n", of_cells(chunk, slice(None)))


def _steps(middles: Floats, scales: Floats, values: Floats, columns: Ints | slice) -> Hashes:
    """Count each value's steps from the middle of its column's range. Negative counts wrap."""
    steps = values - middles[columns]
    steps *= scales[columns]
    return np.rint(steps, out=steps).astype(np.int64).view(np.uint64)


def _by_signature(
    middles: Floats, scales: Floats, signatures: Hashes, values: Floats, columns: Ints | slice
) -> Hashes:
    # Turning a column round negates its steps and its signature, which leaves their product.
    return _mixed(_steps(middles, scales, values, columns) * signatures[columns])


def _by_position(is_used: Mask, values: Floats, columns: Ints | slice) -> Hashes:
    positions = np.arange(len(is_used), dtype=np.uint64)[columns]
    # Adding zero turns -0.0 into 0.0, whose bits differ.
    bits = (values + 0.0).view(np.uint64)
    return _mixed(bits + _mixed(positions)) * is_used[columns]


def _sums(hashes: Hashes, codes: Ints) -> Hashes:
    sums = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(sums, codes, hashes)
    return sums


def _mixed(values: Hashes) -> Hashes:
    """Scramble the bits of each value. Zero stays zero, so a column that is left out adds none."""
    return pd.util.hash_array(values.ravel()).reshape(values.shape)
