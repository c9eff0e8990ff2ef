"""Which of the candidate sets are accepted at each level.

At a threshold, each nest offers its smallest set whose null probability is no higher. Of offers
that overlap, only the smallest stands, so that a signal has one set. Then σ is the sum of the
sets' weights w, and the expected gFDP is the sum of w P(null), over σ.
"""

from typing import NamedTuple

import numpy as np

from ..._base.hypergraph import set_weights
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from .candidates import LIKELIEST_NULL

# No accepted set is null with a probability of over this many times the level, however sure the
# others are. A rule of thumb.
MOST_OVER_LEVEL = 3
# From this size on, each further member halves a set's weight, to double precision.
_HALVING_FROM = 60


class Step(NamedTuple):
    """The positions of the sets that stand at a threshold, and the least level that allows it."""

    level: float
    chosen: Ints


class _Offer(NamedTuple):
    """Offers sort by size, and then by how likely they are to be null."""

    size: int
    null: float
    position: int
    members: frozenset[int]


def steps(sets: SetList, nests: Ints, nulls: Floats, highest_level: float) -> list[Step]:
    """Return each step that some level stops at. Their thresholds and their levels both ascend.

    Set i belongs to nest ``nests[i]``. The list is complete for levels up to ``highest_level``.
    """
    sizes = sets.sizes
    wanted = np.flatnonzero(nulls <= min(MOST_OVER_LEVEL * highest_level, LIKELIEST_NULL))
    wanted = wanted[np.lexsort((-sizes[wanted], nulls[wanted]))]
    ends = np.r_[np.diff(nulls[wanted]) > 0, True][: len(wanted)]
    offers: dict[int, _Offer] = {}
    found: list[Step] = []
    for position, is_last_tie in zip(wanted.tolist(), ends, strict=True):
        members = frozenset(sets[position])
        offers[nests[position]] = _Offer(sizes[position], nulls[position], position, members)
        if not is_last_tie:
            continue
        chosen = _disjoint(sorted(offers.values()))
        level = _level(sizes[chosen], nulls[chosen])
        # A level takes the highest threshold that it allows, and so passes over these.
        while found and found[-1].level >= level:
            found.pop()
        found.append(Step(level, chosen))
    return found


def _disjoint(offers: list[_Offer]) -> Ints:
    taken: set[int] = set()
    chosen = []
    for offer in offers:
        if taken.isdisjoint(offer.members):
            taken |= offer.members
            chosen.append(offer.position)
    return np.array(chosen)


def _level(sizes: Ints, nulls: Floats) -> float:
    """Bound the expected gFDP, the expected share of false sets, and the weakest set."""
    # Sets of thousands have weights that underflow, and only the ratios matter.
    weights = set_weights(sizes - max(sizes.min() - _HALVING_FROM, 0))
    return float(
        max(np.average(nulls, weights=weights), nulls.mean(), nulls.max() / MOST_OVER_LEVEL)
    )


def last_allowed(found: list[Step], fdr: float) -> Step | None:
    """Return the step with the highest threshold among those that the level allows."""
    return next((step for step in reversed(found) if step.level <= fdr), None)
