"""What is known of the step-up's result before all the p-values are."""

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Mask
from ..sizing._base import last_affordable, size_bounds

# A p-value on the line is rejected, and rounding in slope * p must not undo that.
TIE = 1 - 1e-13
# Keeps an upper bound on σ above σ, whatever the rounding in either.
_ROUNDED_UP = 1 + 1e-9


def highest_cutoff(sets: SetList, slope: float) -> float:
    """Bound the cut-off without any p-value: σ is at most the number of vertices."""
    return min(1.0, sets.n_vertices / slope / TIE**2) if slope else 0.0


def hold_rejected_singleton(sets: SetList, pvalues: Floats, slope: float) -> Mask:
    """Mark the larger sets that hold a singleton which is rejected whatever they give.

    They add nothing to σ at the final cut-off and are not minimal, so their p-values are not
    read. More rejections only raise the cut-off, so what the singletons reject alone is sure.
    """
    single = sets.sizes == 1
    alone = pvalues[single]
    vertices = sets.members[sets.offsets[:-1][single]]
    rejected = np.zeros(sets.width, dtype=bool)
    rejected[vertices] = slope * alone * TIE <= _rejected_alone(alone, slope)
    return sets.reduce(np.logical_or, rejected) & ~single


def hold_rejected_set(sets: SetList, pvalues: Floats, slope: float, floor: float) -> Mask:
    """Mark the sets that hold a smaller one which is rejected whatever the others give.

    That one is under the cut-off that the singletons reach on their own, or that the floor grants.
    """
    n_alone = _rejected_alone(pvalues[sets.sizes == 1], slope)
    sure = sets.take(slope * pvalues <= max(n_alone, floor))
    # How many members each set (a row) shares with each surely rejected one (a column).
    width = sets.width
    shared = (sets.incidence(width) @ sure.incidence(width).T).tocoo()
    holds_all = shared.data == sure.sizes[shared.col]
    is_larger = shared.data < sets.sizes[shared.row]
    return np.bincount(shared.row[holds_all & is_larger], minlength=len(sets)) > 0


def most_rejections(sets: SetList, needed: Floats) -> int:
    """Bound the number of rejections cheaply, to spare the sizing the densest hypergraphs."""
    # σ of the first k sets is at most their number of vertices.
    _, first_places = np.unique(sets.members, return_index=True)
    sets_until_seen = sets.offsets.searchsorted(first_places, "right")
    n_vertices = np.cumsum(np.bincount(sets_until_seen, minlength=len(sets) + 1))
    highest_sizes = np.minimum(size_bounds(sets).upper, n_vertices)
    return last_affordable(highest_sizes * _ROUNDED_UP, needed)


def _rejected_alone(pvalues: Floats, slope: float) -> int:
    """Count the rejections of a step-up on singletons alone, where k of them have σ = k."""
    sizes = np.arange(len(pvalues) + 1.0)
    return last_affordable(sizes, slope * np.sort(pvalues) * TIE)
