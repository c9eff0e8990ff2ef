"""The smallest level at which the step-up reaches a p-value: its q-value.

The slope is a price over the level. So the step-up at level q reaches p if some cut-off c, from p
up, has ``price * c / σ(c) <= q``.
"""

import math

import numpy as np

from .._base.hypergraph import components, minimal_sets
from .._base.numerics import ROUNDING, TINY
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from ..sizing._base import assured
from ..sizing._exact import AutoSizing
from .glsup import highest_cutoff

# Higher levels are of little use, and need σ of dense hypergraphs. The manual states this limit.
EXACT_UP_TO = 0.5
# Stands for any level that is too high to be exact.
_BEYOND_EXACT = EXACT_UP_TO * (1 + 1e-12)


def smallest_levels(
    targets: Floats, pvalues: Floats, sets: SetList, price: float, floor: float
) -> Floats:
    """Return the level of each target p-value. Above `EXACT_UP_TO` it may be too high."""
    single = sets.sizes == 1
    levels = _levels_from_singletons(targets, pvalues[single], price)
    if single.all():
        return levels

    curve = _SizeByCutoff(pvalues, sets, price, floor)
    # A level that reaches one target reaches all smaller ones. So go from the largest down, and
    # search only the cut-offs that the larger targets have not.
    lowest = _BEYOND_EXACT
    searched_from = len(curve.cutoffs)
    for index in np.argsort(-targets):
        # A target finds its own cut-off, though the two were computed apart.
        own = int(curve.cutoffs.searchsorted(targets[index] * (1 - ROUNDING)))
        lowest = min(lowest, levels[index])
        if own < searched_from:
            lowest = curve.lowest_level(own, searched_from, lowest)
            searched_from = own
        if lowest <= EXACT_UP_TO:
            levels[index] = lowest
    return levels


def _levels_from_singletons(targets: Floats, pvalues: Floats, price: float) -> Floats:
    """Bound the levels by the singletons alone, whose k smallest p-values have σ = k.

    Without larger sets, this is Benjamini and Hochberg's (1995) adjusted p-value.
    """
    cutoffs = np.sort(pvalues)
    at_cutoff = price * cutoffs / np.arange(1, len(cutoffs) + 1)
    lowest_from_here = np.minimum.accumulate(at_cutoff[::-1])[::-1]
    # A target beyond the last cut-off gets level 1.
    levels = np.r_[lowest_from_here, 1][cutoffs.searchsorted(targets)]
    return np.minimum(levels, 1)


class _SizeByCutoff:
    """σ at each cut-off that an exact level can reach, computed when asked for."""

    def __init__(self, pvalues: Floats, sets: SetList, price: float, floor: float) -> None:
        single = sets.sizes == 1
        pvalue_alone = np.ones(sets.width)
        pvalue_alone[sets.take(single).members] = pvalues[single]
        # A larger set adds nothing from the cut-off at which one of its members is rejected alone.
        redundant_from = np.where(single, np.inf, sets.reduce(np.minimum, pvalue_alone))
        limit = highest_cutoff(sets, price / EXACT_UP_TO)
        wanted = np.flatnonzero((pvalues <= limit) & (pvalues < redundant_from))
        wanted = wanted[np.argsort(pvalues[wanted], kind="stable")]

        self.cutoffs = pvalues[wanted]
        self._sets = sets.take(wanted)
        self._redundant_from = redundant_from[wanted]
        self._price = price
        self._floor = max(floor, TINY)
        self._rng = np.random.default_rng(0)
        self._size_at_cutoff: dict[float, float] = {}
        self._size_of_larger: dict[bytes, float] = {}
        self._size_of_component: dict[frozenset[Edge], float] = {}

    def lowest_level(self, start: int, stop: int, known: float) -> float:
        """Return the lowest of a ``known`` level and those of ``cutoffs[start:stop]``."""
        # The first cut-off is a good guess, and lets the descent from above take long strides.
        lowest = min(known, self._level(start))
        index = stop - 1
        while index > start:
            lowest = min(lowest, self._level(index))
            # σ only falls with the cut-off, so none from this one up can give a lower level.
            too_high = lowest * self._size(index) / self._price
            index = min(index, int(self.cutoffs.searchsorted(too_high))) - 1
        return lowest

    def _level(self, index: int) -> float:
        return self._price * self.cutoffs[index] / self._size(index)

    def _size(self, index: int) -> float:
        cutoff = self.cutoffs[index]
        if cutoff not in self._size_at_cutoff:
            self._size_at_cutoff[cutoff] = max(self._measure(cutoff), self._floor)
        return self._size_at_cutoff[cutoff]

    def _measure(self, cutoff: float) -> float:
        counted = (self.cutoffs <= cutoff) & (self._redundant_from > cutoff)
        single = self._sets.sizes == 1
        # Many cut-offs differ only in their singletons.
        key = np.packbits(counted & ~single).tobytes()
        if key not in self._size_of_larger:
            self._size_of_larger[key] = self._measure_larger(self._sets.take(counted & ~single))
        return float(np.sum(counted & single) + self._size_of_larger[key])

    def _measure_larger(self, sets: SetList) -> float:
        """Add up σ over the components, most of which other cut-offs have had too."""
        parts = components(minimal_sets(sets))
        for part in set(parts).difference(self._size_of_component):
            self._size_of_component[part] = assured(AutoSizing().measure(sorted(part), self._rng))
        return math.fsum(self._size_of_component[part] for part in parts)
