"""Columns as ranks from -1 to 1, which keeps an outlier from owning a term."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._algebra.chunks import is_on_cluster, may_be_copied, stacked, total
from .._algebra.linalg import dense
from .._base.batches import CACHE_CELLS, batch_size, batches_within
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample

# A table of up to this many cells is ranked exactly. A larger one's ranks are looked up.
_CELLS = 500_000
# So many cells stay in the processor's cache while they are ranked.
_CACHED_CELLS = 30_000
# The scales of a larger table come from this many of its rows, which puts a rank within about a
# hundredth of its range. They are read so many cells at a time. Each read of a cluster's table is a
# whole pass, so there are at most so many.
_SCALE_ROWS = 16_000
_READ_CELLS = 250_000
_MOST_READS = 32
# Ranks are exact at this many quantiles, and at the values beside them. Between, they are off by
# less than a step, which is under a hundredth of their range.
_N_QUANTILES = 128
# A column is looked up in so many slots, unless that moves a rank by over the second number.
_N_SLOTS = 4096
_LARGEST_ERROR = 0.004
# The slots are finest between the values with this rank and its negative.
_MIDDLE = 0.8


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


def _reaching(scale: RankScale, low: float, high: float) -> RankScale:
    """Extend the scale of some rows to the extremes of all, if it lacks them."""
    is_new = np.r_[low < scale.values[0], np.ones(len(scale.values), bool), high > scale.values[-1]]
    return RankScale(np.r_[low, scale.values, high][is_new], np.r_[-1, scale.ranks, 1][is_new])


class Lookup(NamedTuple):
    """Some columns' `RankScale`s as tables, which are many times faster to read than to search.

    A value's slot follows from its distance d from the column's centre, as d / (width + |d|).
    """

    centres: Floats
    widths: Floats
    tables: Floats
    # The scales of those columns, by position, whose values lie too close together for the slots.
    crowded: dict[int, RankScale]

    @classmethod
    def of(cls, scales: list[RankScale]) -> "Lookup":
        """Tabulate the scales."""
        places = [-_MIDDLE, 0, _MIDDLE]
        lows, centres, highs = np.transpose([np.interp(places, s.ranks, s.values) for s in scales])
        widths = np.where(highs > lows, (highs - lows) / 2, 1)
        squashed = (2 * np.arange(_N_SLOTS) + 1) / _N_SLOTS - 1
        distances = squashed / (1 - np.abs(squashed))
        lookup = cls(centres, widths, np.empty((len(scales), _N_SLOTS), np.float32), {})
        for position, scale in enumerate(scales):
            lookup.tables[position] = scale.rank(centres[position] + widths[position] * distances)
            found = lookup.take(np.array([position])).rank(scale.values[:, None])
            if np.abs(found - scale.ranks).max() > _LARGEST_ERROR:
                lookup.crowded[position] = scale
        return lookup

    def take(self, positions: Ints) -> "Lookup":
        """Return the lookup of some of the columns."""
        olds = positions.tolist()
        crowded = {new: self.crowded[old] for new, old in enumerate(olds) if old in self.crowded}
        return Lookup(
            self.centres[positions], self.widths[positions], self.tables[positions], crowded
        )

    def rank(self, values: Floats) -> Floats:
        """Return a row of ranks for each column of ``values``."""
        distances = values - self.centres
        distances /= self.widths
        with np.errstate(over="ignore"):
            slots = np.ascontiguousarray(distances.T, dtype=np.float32)
        # The clip keeps d / (1 + |d|) short of ±1, and so each slot inside its own table.
        np.clip(slots, -_N_SLOTS, _N_SLOTS, out=slots)
        slots /= (np.abs(slots) + 1) * np.float32(2 / _N_SLOTS)
        slots += _N_SLOTS // 2
        starts = np.arange(0, self.tables.size, _N_SLOTS)[:, None]
        ranks = self.tables.ravel().take(slots.astype(np.intp) + starts)
        for position, scale in self.crowded.items():
            ranks[position] = scale.rank(values[:, position])
        return ranks


class RankReader(NamedTuple):
    """The way from a chunk of X to some columns' ranks. It holds no rows."""

    columns: Ints
    # None if the table is small, and its ranks are `Ranks.known`.
    lookup: Lookup | None

    def __call__(self, chunk: Floats, known: Floats | None) -> Floats:
        """Return a row of ranks for each of the columns, in single precision."""
        if self.lookup is None:
            assert known is not None
            return known.T[self.columns]
        is_whole = np.array_equal(self.columns, np.arange(chunk.shape[1]))
        return self.lookup.rank(chunk if is_whole else chunk[:, self.columns])


def _on_ranks(
    function: Callable[..., Any],
    reader: RankReader,
    chunk: Floats,
    known: Floats | None,
    *by_row: Any,
) -> Any:
    return function(reader(chunk, known), *by_row)


class Ranks:
    """The ranks of a sample's design columns. If ``is_exact``, all are held, however many."""

    def __init__(self, sample: Sample, is_exact: bool = False) -> None:
        self._sample = sample
        self._scales: dict[int, RankScale] = {}
        self._lookup: Lookup | None = None
        n_rows, n_columns = sample.X.shape
        # Of a long column, this counts only some of the values, but always more than two.
        self.n_distinct = np.zeros(n_columns, dtype=int)
        # All the ranks of a small table, laid out as X is.
        self.known: Floats | None = None
        if n_rows * n_columns > _CELLS and not is_exact:
            self._tabulate()
            return
        whole = np.empty((n_columns, n_rows), dtype=np.float32)
        for batch in batches_within(n_columns, n_rows, _CACHED_CELLS):
            table = np.ascontiguousarray(dense(sample.X[:, batch]).T)
            self._rank_at_once(table, whole[batch], self.n_distinct[batch])
        self.known = whole.T

    def scale(self, column: int) -> RankScale:
        """Return the way from a column's values to its ranks."""
        if column not in self._scales:
            values = dense(self._sample.X[:, [column]]).ravel()
            self._scales[column] = rank_scale(values, self._sample.weights)
        return self._scales[column]

    def reader(self, columns: Ints) -> RankReader:
        """Return what ranks these columns in a pass over X."""
        return RankReader(columns, None if self._lookup is None else self._lookup.take(columns))

    def of(self, columns: Ints, rows: slice | Ints) -> Floats:
        """Return these rows' ranks in single precision, with a row for each of the columns."""
        if self.known is not None:
            return self.known[rows].T[columns]
        return self.reader(columns)(dense(self._sample.X[rows]), None)

    @property
    def _chunk_rows(self) -> int | None:
        # A pass over the ranks holds a dozen arrays of a chunk's size.
        X = self._sample.X
        return (
            None if may_be_copied(X) else max(batch_size(X.shape[1], CACHE_CELLS // 3), X.shape[1])
        )

    def total(self, function: Callable[..., Any], columns: Ints, *by_row: Any) -> Any:
        """Add up ``function(ranks, *by_row)`` over chunks of rows, with a row for each column."""
        on_chunk = partial(_on_ranks, function, self.reader(columns))
        return total(self._sample.X, on_chunk, self.known, *by_row, size=self._chunk_rows)

    def stacked(self, function: Callable[[Floats], Any], columns: Ints) -> Any:
        """Put the chunks' ``function(ranks)``, which has a row for each row, end to end."""
        return stacked(
            self._sample.X, partial(_on_ranks, function, self.reader(columns)), self.known
        )

    def _tabulate(self) -> None:
        """Learn each column's scale from some of the rows, and from its extremes."""
        sample = self._sample
        summary = sample.summary
        n_rows, n_columns = sample.X.shape
        rows = sample.typical_rows(_SCALE_ROWS)
        weights = None if sample.weights is None else sample.weights[rows]
        cells = _READ_CELLS
        if is_on_cluster(sample.X):
            cells = max(cells, n_rows * n_columns // _MOST_READS)
        for batch in batches_within(n_columns, len(rows), cells):
            columns = np.arange(n_columns)[batch]
            table = np.ascontiguousarray(dense(sample.X[np.ix_(rows, columns)]).T)
            for column, values in zip(columns.tolist(), table, strict=True):
                scale = _reaching(
                    rank_scale(values, weights), summary.lows[column], summary.highs[column]
                )
                self._scales[column] = scale
                self.n_distinct[column] = len(scale.values)
        self._lookup = Lookup.of(list(self._scales.values()))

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
