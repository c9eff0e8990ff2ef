"""Passes over the rows of a table, a chunk at a time, wherever the table lies.

A table is an array, a memory map, a sparse matrix, a `ClusterTable`, or `Derived` from one of
those. A pass calls ``function(chunk, *by_row)`` on dense chunks of it, each with the same rows of
the arrays in ``by_row``. That function may be sent to a cluster, so it should hold nothing that
grows with the rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from mmap import mmap
from operator import iadd
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._base.batches import CACHE_CELLS, batch_size, batches
from .._base.typing import Floats
from .._base.work import watched
from .linalg import dense

T = TypeVar("T")

# These are rules of thumb. The results of so many blocks are combined on a worker.
_BLOCKS_COMBINED = 8
# So many blocks are submitted at once, which keeps the scheduler's graph small.
_BLOCKS_SUBMITTED = 512
# So many rows, or cells, may be brought to this process, even if they are most of a small table.
_FEW_ROWS = 20_000
_FEW_CELLS = 250_000
_NEVER_GATHERED = (
    "This fit would need most of a Dask table in one process. If X fits in memory, pass "
    "X.compute(), and otherwise a sample of its rows."
)
# A pass may do work of the order of a square matrix for each chunk. So a chunk of a wide table has
# twice as many rows as columns, up to this many.
_TALL = 4096
# A copy of a memory map, and of a sparse matrix, is harmless up to so many cells.
_SMALL_MAP = 1_000_000
_SMALL_SPARSE = 50_000_000


class ClusterTable:
    """A two-dimensional Dask array of known shape. ``blocks`` has the rows of each block."""

    def __init__(self, array: Any) -> None:
        # A block must hold whole rows. One that is cut from others is no larger than they were.
        tallest = max(max(array.chunks[0]) // len(array.chunks[1]), 1)
        self._array = array if len(array.chunks[1]) == 1 else array.rechunk((tallest, -1))
        self.shape: tuple[int, int] = tuple(map(int, array.shape))  # type: ignore[assignment]
        sizes = np.array(self._array.chunks[0])
        ends = np.cumsum(sizes)
        self.blocks = list(map(slice, (ends - sizes)[sizes > 0], ends[sizes > 0]))
        self._delayed = self._array.to_delayed(optimize_graph=False).ravel()[sizes > 0]

    def reduce(self, tasks: Sequence[Callable[[Any], T]], combine: Callable[[Iterable[T]], T]) -> T:
        """Run a task on each block, and combine the results in their order."""
        import dask

        # Each task waits for its block alone. Were what they have in common a task of its own,
        # the workers would go on reading and holding blocks until it arrived.
        on_blocks = [
            dask.delayed(task, traverse=False)(block)
            for task, block in zip(tasks, self._delayed, strict=True)
        ]
        results = []
        for submitted in watched(batches(len(tasks), _BLOCKS_SUBMITTED), "Reading blocks"):
            parts = on_blocks[submitted]
            while len(parts) > 1:
                groups = batches(len(parts), _BLOCKS_COMBINED)
                parts = [dask.delayed(combine, traverse=False)(parts[each]) for each in groups]
            with _large_tasks_allowed():
                results.append(parts[0].compute())
        return combine(results)

    def __getitem__(self, key: Any) -> Floats:
        """Bring some rows or, given a pair, some of their columns to this process."""
        import dask

        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        rows = np.arange(self.shape[0])[rows].ravel()
        columns = np.arange(self.shape[1])[columns].ravel()
        is_most = 2 * len(rows) * len(columns) > np.prod(self.shape)
        is_few = len(rows) <= _FEW_ROWS or len(rows) * len(columns) <= _FEW_CELLS
        if is_most and not is_few and len(columns) > 1:
            raise ValueError(_NEVER_GATHERED)
        order = np.argsort(rows, kind="stable")
        ascending = rows[order]
        parts = []
        for own, block in zip(self.blocks, self._delayed, strict=True):
            wanted = ascending[slice(*ascending.searchsorted([own.start, own.stop]))]
            if len(wanted):
                parts.append(dask.delayed(_cells)(block, wanted - own.start, columns))
        with _large_tasks_allowed():
            cells = np.vstack([np.empty((0, len(columns))), *dask.compute(*parts)])
        return cells[np.argsort(order)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        raise ValueError(_NEVER_GATHERED)


def _cells(block: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return dense(block[np.ix_(rows, columns)])


def _large_tasks_allowed() -> Any:
    """Let a task carry its rows of y and of the weights, which Dask would take for a mistake."""
    import dask

    # Without this section there is no cluster. Were it made here, Dask would delete it on leaving
    # the block, along with the defaults that `distributed` loads when it is first imported.
    if "distributed" not in dask.config.config:
        return nullcontext()
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"})


@dataclass(frozen=True)
class Derived:
    """A table whose rows are made as they are read: ``make(chunk, *by_row) @ matrix``.

    The chunks are those of ``source``. Without a ``matrix``, `make` gives the rows themselves.
    """

    source: Any
    make: Callable[..., Floats]
    width: int
    by_row: tuple[Any, ...] = ()
    matrix: Floats | None = None

    # NumPy then leaves ``array @ table`` to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.source.shape[0], self.width

    @property
    def recipe(self) -> Callable[..., Floats]:
        """The way from a chunk of the source to one of this table."""
        return self.make if self.matrix is None else partial(_times, self.matrix, self.make)

    def before_matrix(self) -> "Derived":
        """Return the table that ``matrix`` multiplies."""
        return self if self.matrix is None else replace(self, width=len(self.matrix), matrix=None)

    def times(self, matrix: Floats) -> "Derived":
        """Return ``self @ matrix``, without reading any row."""
        product = matrix if self.matrix is None else self.matrix @ matrix
        return replace(self, width=matrix.shape[1], matrix=product)

    def __getitem__(self, key: Any) -> Floats:
        """Return some rows as an array or, given a pair, some of their columns."""
        if not isinstance(key, tuple):
            return self.recipe(dense(self.source[key]), *_parts(self.by_row, key))
        rows, columns = key
        if isinstance(rows, slice) and rows == slice(None):
            return stacked(self, partial(_columns, columns))
        return self[np.ravel(rows)][:, np.ravel(columns)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return stacked(self, np.asarray)

    def __matmul__(self, matrix: Floats) -> Floats:
        return np.asarray(self.times(matrix))

    def __rmatmul__(self, vectors: Floats) -> Floats:
        products = total(self.before_matrix(), _products, vectors.T)
        return products if self.matrix is None else products @ self.matrix


class Swept(NamedTuple):
    """What a pass finds of each row, and what it adds up over them."""

    each_row: Floats
    total: Floats


def origin(X: Any) -> Any:
    """Return the table that holds the numbers of this one."""
    return origin(X.source) if isinstance(X, Derived) else X


def is_on_cluster(X: Any) -> bool:
    """Tell whether X lies in a Dask collection."""
    return isinstance(origin(X), ClusterTable)


def is_in_memory(X: Any) -> bool:
    """Tell whether X is a dense array that no file stands behind."""
    if not isinstance(X, np.ndarray):
        return False
    while isinstance(X, np.ndarray) and X.base is not None:
        X = X.base
    return not isinstance(X, mmap)


def may_be_copied(X: Any) -> bool:
    """Tell whether a dense array of X's size is nothing that its user meant to avoid."""
    source = origin(X)
    if is_in_memory(source):
        return True
    limit = _SMALL_SPARSE if sparse.issparse(source) else _SMALL_MAP
    return not is_on_cluster(X) and X.shape[0] * X.shape[1] <= limit


def held(table: Derived) -> Any:
    """Return the table as an array if it may be copied, and otherwise as it is."""
    return np.asarray(table) if may_be_copied(table) else table


def fold(
    X: Any,
    function: Callable[..., T],
    combine: Callable[[Iterable[T]], T],
    *by_row: Any,
    size: int | None = None,
) -> T:
    """Make a pass in chunks of ``size`` rows, and ``combine`` the results in their order.

    What is combined from some chunks may be combined again.
    """
    size = size or _chunk_rows(X)
    if isinstance(X, Derived):
        on_source = partial(_after, X.recipe, len(X.by_row), function)
        return fold(X.source, on_source, combine, *X.by_row, *by_row, size=size)
    if not isinstance(X, ClusterTable):
        return _fold_here(function, combine, size, by_row, X)
    tasks = [
        partial(_fold_here, function, combine, size, _parts(by_row, rows)) for rows in X.blocks
    ]
    return X.reduce(tasks, combine)


def total(X: Any, function: Callable[..., T], *by_row: Any, size: int | None = None) -> T:
    """Add up the chunks' results, which are arrays or named tuples of arrays."""
    return fold(X, function, add_up, *by_row, size=size)


def stacked(X: Any, function: Callable[..., Any], *by_row: Any, size: int | None = None) -> Any:
    """Put the chunks' results, which have a row for each of their rows, end to end."""
    if is_on_cluster(X):
        return fold(X, function, _end_to_end, *by_row, size=size)
    return fold(X, function, partial(_filled, X.shape[0]), *by_row, size=size)


def sweep(X: Any, function: Callable[..., Swept], *by_row: Any) -> Swept:
    """Do both in one pass."""
    return fold(X, function, _join_swept, *by_row)


def weighted_gram(X: Any, weights: Floats) -> Floats:
    """Return X' diag(weights) X."""
    return total(X, _gram, weights)


def add_up(results: Iterable[Any]) -> Any:
    """Return the sum of some arrays, or of named tuples field by field."""
    rest = iter(results)
    # The copy is added to in place, and each result is let go before the next is made.
    running = deepcopy(next(rest))
    for result in rest:
        if isinstance(result, tuple):
            running = type(result)(*map(iadd, running, result))
        else:
            running += result
        del result
    return running


def _chunk_rows(X: Any) -> int:
    width = _widest(X)
    return max(min(2 * width, _TALL), batch_size(width, CACHE_CELLS))


def _widest(X: Any) -> int:
    """Return the most columns that a chunk has on its way from the table's origin."""
    if not isinstance(X, Derived):
        return X.shape[1]
    return max(X.width, X.before_matrix().width, _widest(X.source))


def _parts(by_row: tuple[Any, ...], rows: Any) -> tuple[Any, ...]:
    return tuple(None if each is None else each[rows] for each in by_row)


def _fold_here(
    function: Callable[..., T],
    combine: Callable[[Iterable[T]], T],
    size: int,
    by_row: tuple[Any, ...],
    X: Any,
) -> T:
    def results() -> Iterator[T]:
        # A table of no rows is one empty chunk.
        for rows in watched(batches(X.shape[0], size) or [slice(0)], "Reading rows"):
            yield function(dense(X[rows]), *_parts(by_row, rows))

    return combine(results())


def _after(
    recipe: Callable[..., Floats],
    n_own: int,
    function: Callable[..., T],
    chunk: Floats,
    *by_row: Any,
) -> T:
    return function(recipe(chunk, *by_row[:n_own]), *by_row[n_own:])


def _filled(n_rows: int, results: Iterable[np.ndarray]) -> np.ndarray:
    """Write each result into its place, so that they are never all held twice."""
    rest = iter(results)
    first = next(rest)
    if len(first) == n_rows:
        return first
    whole = np.empty_like(first, shape=(n_rows, *first.shape[1:]))
    whole[: len(first)] = first
    start = len(first)
    for result in rest:
        whole[start : start + len(result)] = result
        start += len(result)
    return whole


def _end_to_end(results: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(results))


def _join_swept(results: Iterable[Swept]) -> Swept:
    parts = []

    def totals() -> Iterator[Floats]:
        for result in results:
            parts.append(result.each_row)
            yield result.total

    summed = add_up(totals())
    return Swept(np.concatenate(parts), summed)


def _times(matrix: Floats, make: Callable[..., Floats], chunk: Floats, *by_row: Any) -> Floats:
    # The result is laid out column by column, as the fits of GLMs read it.
    return (matrix.T @ make(chunk, *by_row).T).T


def _columns(columns: Any, chunk: Floats) -> Floats:
    return chunk[:, columns]


def _products(chunk: Floats, vectors: Floats) -> Floats:
    return vectors.T @ chunk


def _gram(chunk: Floats, weights: Floats) -> Floats:
    scaled = chunk * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
