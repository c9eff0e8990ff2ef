"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
import sys

# The size of a double.
_BYTES_PER_CELL = 8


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
