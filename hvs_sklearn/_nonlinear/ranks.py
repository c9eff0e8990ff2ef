"""Columns as ranks from -1 to 1, which keeps an outlier from owning a term."""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import dense, is_in_memory
from .._base.batches import batches_within
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample

# A table of up to this many cells is ranked exactly. A larger one is ranked by interpolation.
_CELLS = 500_000
# So many cells stay in the processor's cache while they are ranked.
_CACHED_CELLS = 30_000
# A larger table's columns are read so many cells at a time.
_READ_CELLS = 250_000
# Ranks are exact at this many quantiles, and at the values beside them. Between, they are off by
# less than a step, which is under a hundredth of their range.
_N_QUANTILES = 128


class RankScale(NamedTuple):
    """Some of a column's values, ascending, and their ranks."""

    values: Floats
    ranks: Floats

    def rank(self, values: Floats) -> Floats:
        """Return the ranks of any values, by interpolation."""
        return np.interp(values, self.values, self.ranks)


def rank_scale(column: Floats, weights: Floats | None) -> RankScale:
    """Rank one column. Tied values share the middle of the ranks that they span."""
    if weights is None:
        values, counts = np.unique(column, return_counts=True)
    else:
        values, codes = np.unique(column, return_inverse=True)
        counts = np.bincount(codes, weights)
    ends = np.cumsum(counts)
    total = counts.sum()
    ranks = (2 * ends - counts - total) / total
    if len(values) <= 3 * _N_QUANTILES:
        return RankScale(values, ranks)
    # Ranks jump on either side of a common value, so its neighbours are kept too.
    at_quantiles = ends.searchsorted(np.linspace(0, total, _N_QUANTILES))
    beside = np.r_[at_quantiles - 1, at_quantiles, at_quantiles + 1]
    kept = np.unique(np.clip(beside, 0, len(values) - 1))
    return RankScale(values[kept], ranks[kept])


class Ranks:
    """The ranks of a sample's design columns."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._scales: dict[int, RankScale] = {}
        n_rows, n_columns = sample.X.shape
        # Of a long column, this counts only some of the values, but always more than two.
        self.n_distinct = np.zeros(n_columns, dtype=int)
        is_small = n_rows * n_columns <= _CELLS
        # A row for each column. Those of a table that is not in memory are worked out when read.
        self._whole: Floats | None = None
        if is_small or is_in_memory(sample.X):
            self._whole = np.empty((n_columns, n_rows), dtype=np.float32)
        for batch in batches_within(n_columns, n_rows, _CACHED_CELLS if is_small else _READ_CELLS):
            table = np.ascontiguousarray(dense(sample.X[:, batch]).T)
            if is_small and self._whole is not None:
                self._rank_at_once(table, self._whole[batch], self.n_distinct[batch])
                continue
            for column, values in enumerate(table, batch.start):
                self._scales[column] = rank_scale(values, sample.weights)
                self.n_distinct[column] = len(self._scales[column].values)
                if self._whole is not None:
                    self._whole[column] = self._scales[column].rank(values)

    def scale(self, column: int) -> RankScale:
        """Return the way from a column's values to its ranks."""
        if column not in self._scales:
            values = dense(self._sample.X[:, [column]]).ravel()
            self._scales[column] = rank_scale(values, self._sample.weights)
        return self._scales[column]

    def of(self, columns: Ints, rows: slice | Ints) -> Floats:
        """Return these rows' ranks in single precision, with a row for each of the columns."""
        if self._whole is not None:
            return self._whole[:, rows][columns]
        table = dense(self._sample.X[rows][:, columns]).T
        ranks = np.empty(table.shape, dtype=np.float32)
        for row, values, column in zip(ranks, table, columns, strict=True):
            row[:] = self._scales[column].rank(values)
        return ranks

    def _rank_at_once(self, table: Floats, ranks: Floats, n_distinct: Ints) -> None:
        """Write the ranks of each row of a table, and count its distinct values."""
        order = np.argsort(table, axis=1)
        weights = self._sample.weights
        counts = np.ones((1, table.shape[1])) if weights is None else weights[order]
        total = self._sample.frequencies.sum()
        ends = np.cumsum(counts, axis=1)
        starts = ends - counts
        # From here on, ``order`` counts through the whole table, which is faster to index.
        order += np.arange(0, table.size, table.shape[1])[:, None]
        ascending = table.ravel()[order]
        is_new = ascending[:, 1:] != ascending[:, :-1]
        n_distinct[:] = 1 + np.count_nonzero(is_new, axis=1)
        if not is_new.all():
            # A run of ties starts where its first member does, and ends where its last does.
            starts = np.where(np.pad(is_new, ((0, 0), (1, 0))), starts, 0)
            ends = np.where(np.pad(is_new, ((0, 0), (0, 1))), ends, total)
            starts = np.maximum.accumulate(starts, axis=1)
            ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        ranks.ravel()[order] = (starts + ends - total) / total
