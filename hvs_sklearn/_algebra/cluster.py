"""A table that lies in a Dask array, and is only ever read a block at a time."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np

from .._base.batches import batches
from .._base.typing import Floats
from .._base.work import watched
from .linalg import dense

T = TypeVar("T")

# These are rules of thumb. The results of so many blocks are combined on a worker.
_BLOCKS_COMBINED = 8
# So many blocks are submitted at once, which keeps the scheduler's graph small.
_BLOCKS_SUBMITTED = 512
# So many rows may be brought to this process, even if they are most of a small table.
_FEW_ROWS = 20_000
_NEVER_GATHERED = (
    "This fit would need most of a Dask table in one process. If X fits in memory, pass "
    "X.compute(), and otherwise a sample of its rows."
)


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
        if is_most and len(rows) > _FEW_ROWS and len(columns) > 1:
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
