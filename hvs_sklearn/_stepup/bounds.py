"""What is known of the step-up's result before all the p-values are."""

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Mask
from ..sizing._base import last_affordable, size_bounds

# A p-value on the line is rejected, and rounding in slope * p must not undo that.
TIE = 1 - 1e-13


def highest_cutoff(sets: SetList, slope: float) -> float:
    """Bound the cut-off without any p-value: σ is at most the number of vertices."""
    return min(1.0, sets.n_vertices / slope / TIE**2) if slope else 0.0


def hold_rejected_singleton(sets: SetList, pvalues: Floats, slope: float) -> Mask:
    """Mark the larger sets that hold a singleton which is rejected whatever they give.

    They add nothing to σ at the final cut-off and are not minimal, so their p-values are not
    read. More rejections only raise the cut-off, so the singletons' own step-up is a floor.
    """
    single = sets.sizes == 1
    alone = pvalues[single]
    ascending = np.sort(alone)
    passing = ascending[slope * ascending * TIE <= np.arange(1, len(alone) + 1)]
    rejected = np.zeros(sets.members.max(initial=-1) + 1, dtype=bool)
    rejected[sets.members[sets.offsets[:-1][single]]] = alone <= passing.max(initial=-1)
    return sets.reduce(np.logical_or, rejected) & ~single


def most_rejections(sets: SetList, needed: Floats) -> int:
    """Bound the number of rejections cheaply, to spare the sizing the densest hypergraphs."""
    first_seen = sets.offsets.searchsorted(np.unique(sets.members, return_index=True)[1], "right")
    n_vertices = np.cumsum(np.bincount(first_seen, minlength=len(sets) + 1))
    return last_affordable(np.minimum(size_bounds(sets)[1], n_vertices) * (1 + 1e-9), needed)


def hold_rejected_set(sets: SetList, pvalues: Floats, slope: float, floor: float) -> Mask:
    """Mark the sets that hold a smaller one which is rejected whatever the others give.

    That one is under the cut-off that the singletons reach on their own, or that the floor grants.
    """
    ascending = np.sort(pvalues[sets.sizes == 1])
    n_alone = last_affordable(np.arange(len(ascending) + 1.0), slope * ascending * TIE)
    sure = sets.take(slope * pvalues <= max(n_alone, floor))
    width = sets.members.max(initial=-1) + 1
    shared = (sets.incidence(width) @ sure.incidence(width).T).tocoo()
    inside = (shared.data == sure.sizes[shared.col]) & (shared.data < sets.sizes[shared.row])
    return np.bincount(shared.row[inside], minlength=len(sets)) > 0
