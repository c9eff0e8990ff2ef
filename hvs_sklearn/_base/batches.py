"""Keeping within memory: work is cut into batches, or refused before it starts."""

import math
import os
import sys

import numpy as np

from .typing import Ints

# The cells in an array that is passed over many times. Its 1.2 MB stay in the processor's cache.
CACHE_CELLS = 150_000
# The cells in any other work array. Its 8 MB make the cost of a call from Python negligible.
WORK_CELLS = 1_000_000
# The size of a double.
_BYTES_PER_CELL = 8


def batches(count: int, size: int) -> list[slice]:
    """Cut ``count`` items into consecutive batches of ``size``. The last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def batch_size(cells_each: int, budget: int = WORK_CELLS) -> int:
    """Return how many items fit in a work array of ``budget`` cells, and at least one."""
    return max(1, budget // max(1, cells_each))


def batches_within(count: int, cells_each: int, budget: int = WORK_CELLS) -> list[slice]:
    """Cut ``count`` items into batches that each need at most ``budget`` cells."""
    return batches(count, batch_size(cells_each, budget))


def even_batches(count: int, n_batches: int) -> list[Ints]:
    """Cut the indices of ``count`` items into at most ``n_batches`` of nearly equal size."""
    return [batch for batch in np.array_split(np.arange(count), n_batches) if len(batch)]


def memory_limit() -> float:
    """Return the bytes that this process can have at most, or infinity if that is not known."""
    if sys.platform == "win32":
        return math.inf
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)


def check_room(n_cells: float, work: str, way_out: str) -> None:
    """Refuse work that needs at least so many numbers in memory, if there is no room for them."""
    needed = n_cells * _BYTES_PER_CELL
    limit = memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{work} needs at least {needed / 1e9:,.1f} GB of memory, and there is "
            f"{limit / 1e9:,.1f} GB. {way_out}"
        )
