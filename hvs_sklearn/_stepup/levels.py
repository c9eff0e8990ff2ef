"""The smallest level at which the step-up reaches a p-value: its q-value.

The slope is a price over the level. So the step-up at level q reaches p if some cut-off c, from p
up, has ``price * c / σ(c) <= q``.
"""

import math

import numpy as np

from .._base.hypergraph import components, minimal_sets
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from ..sizing._base import assured
from ..sizing._exact import AutoSizing
from .bounds import highest_cutoff

EXACT_UP_TO = 0.5


def smallest_levels(
    targets: Floats, pvalues: Floats, sets: SetList, price: float, floor: float
) -> Floats:
    """Return the level of each target p-value. Above `EXACT_UP_TO` it may be too high."""
    # The singletons alone give a bound, which for them is Benjamini and Hochberg's value.
    alone = np.sort(pvalues[sets.sizes == 1])
    bounds = np.r_[
        np.minimum.accumulate((price * alone / np.arange(1, len(alone) + 1))[::-1])[::-1], 1
    ]
    levels = np.minimum(bounds[alone.searchsorted(targets)], 1)
    if len(alone) == len(sets):
        return levels

    curve = _Curve(pvalues, sets, highest_cutoff(sets, price / EXACT_UP_TO), floor)
    best, done = EXACT_UP_TO * (1 + 1e-12), len(curve.cutoffs)
    for index in np.argsort(-targets):
        # Its own cut-off is a good first guess, and lets the descent from above take long strides.
        first = int(curve.cutoffs.searchsorted(targets[index] * (1 - 1e-9)))
        best = min(best, levels[index])
        if first < done:
            best = min(best, price * curve.cutoffs[first] / curve.size(first))
        at = done - 1
        while at > first:
            best = min(best, price * curve.cutoffs[at] / curve.size(at))
            at = min(at, int(curve.cutoffs.searchsorted(best * curve.size(at) / price))) - 1
        done = min(done, first)
        if best <= EXACT_UP_TO:
            levels[index] = best
    return levels


class _Curve:
    """σ at each p-value up to a limit, computed when asked for."""

    def __init__(self, pvalues: Floats, sets: SetList, limit: float, floor: float) -> None:
        single = sets.sizes == 1
        alone = np.ones(sets.members.max(initial=-1) + 1)
        alone[sets.take(single).members] = pvalues[single]
        # A set that comes after one of its members adds nothing, and is dead from then on.
        deaths = np.where(single, np.inf, sets.reduce(np.minimum, alone))
        wanted = np.flatnonzero((pvalues <= limit) & (pvalues < deaths))
        wanted = wanted[np.argsort(pvalues[wanted], kind="stable")]
        self.cutoffs, self._deaths, self._sets = pvalues[wanted], deaths[wanted], sets.take(wanted)
        self._floor, self._rng = max(floor, 1e-300), np.random.default_rng(0)
        self._sizes: dict[float, float] = {}
        self._parts: dict[frozenset[Edge], float] = {}

    def size(self, index: int) -> float:
        cutoff = self.cutoffs[index]
        if cutoff not in self._sizes:
            alive = (self.cutoffs <= cutoff) & (self._deaths > cutoff)
            single = self._sets.sizes == 1
            parts = components(minimal_sets(self._sets.take(alive & ~single)))
            for part in set(parts).difference(self._parts):
                self._parts[part] = assured(AutoSizing().measure(sorted(part), self._rng))
            total = np.sum(alive & single) + math.fsum(map(self._parts.__getitem__, parts))
            self._sizes[cutoff] = max(float(total), self._floor)
        return self._sizes[cutoff]
