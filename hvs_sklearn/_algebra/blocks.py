"""Blocks of vectors that may enter a forward selection whole, as a category's indicators do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask

# Added to a Gram matrix's diagonal. Directions with less squared length count for nothing.
_JITTER = 1e-8


class Blocks(NamedTuple):
    """Disjoint sets of vectors. One of rank k enters if its p-value is under ``levels[k - 1]``.

    None may bring a selection to more than ``room`` vectors.
    """

    sets: SetList
    levels: Floats
    room: int


class Offer(NamedTuple):
    """Each selection's best block, and how far its statistic is past its threshold."""

    block: Ints
    margin: Floats


@dataclass
class _OfOneSize:
    """Some blocks, and their Gram matrices outside each selection's span."""

    positions: Ints
    members: Ints
    grams: Floats


class BlockCandidates:
    """The blocks that each of several running selections could still take."""

    def __init__(self, units: Floats, blocks: Blocks, banned: Mask, n_responses: int) -> None:
        self._blocks = blocks
        self._incidence = blocks.sets.incidence(len(units))
        self._open = (self._incidence @ banned.T).T == 0
        # The members of a block that was taken, until they have been added one by one.
        self._due = np.zeros(banned.shape, dtype=bool)
        ranks = np.arange(1, len(blocks.levels) + 1)
        # By rank. A block of rank 0 never enters.
        self._thresholds = np.r_[np.inf, special.chdtri(n_responses * ranks, blocks.levels)]
        self._sizes = []
        for positions, members in blocks.sets.by_size():
            grams = units[members] @ units[members].transpose(0, 2, 1)
            grams += _JITTER * np.eye(members.shape[1])
            for_each = np.repeat(grams[None], len(banned), axis=0)
            self._sizes.append(_OfOneSize(positions, members, for_each))

    def still_due(self, unspent: Mask) -> Mask:
        """Mark the vectors that each selection must add before it chooses again."""
        self._due &= unspent
        return self._due

    def offer(
        self, which: Ints, products: Floats, unexplained: Floats, n_rows: float, step: int
    ) -> Offer:
        """Test every block in some selections, given their residuals' products with the vectors."""
        margins = np.empty((len(which), len(self._blocks.sets)))
        for size in self._sizes:
            inverses = np.linalg.inv(size.grams[which])
            # Each direction that the selection already spans adds 1 / _JITTER to the trace.
            spanned = np.rint(_JITTER * np.einsum("mbkk->mb", inverses)).astype(int)
            ranks = size.members.shape[1] - spanned
            own = products[:, :, size.members].transpose(0, 2, 1, 3)
            gains = np.sum(own @ inverses * own, axis=(2, 3))
            left = np.maximum(1 - gains / unexplained[:, None], TINY)
            # The likelihood ratio statistic, with Bartlett's count of the rows.
            statistics = -products.shape[1] * (n_rows - step - ranks / 2 - 1) * np.log(left)
            statistics[step + ranks > self._blocks.room] = -np.inf
            margins[:, size.positions] = statistics - self._thresholds[ranks]
        margins[~self._open[which]] = -np.inf
        return Offer(margins.argmax(axis=1), margins.max(axis=1))

    def take(self, which: Ints, blocks: Ints) -> None:
        """Let each of some selections take a block."""
        self._due[which] = self._incidence[blocks].toarray() > 0
        self._open[which, blocks] = False

    def absorb(self, overlaps: Floats) -> None:
        """Take each selection's new direction out of the blocks, given the vectors' overlaps."""
        for size in self._sizes:
            own = overlaps[:, size.members]
            size.grams -= own[..., None] * own[..., None, :]

    def keep(self, which: Mask) -> None:
        """Forget the selections that have stopped."""
        self._open = self._open[which]
        self._due = self._due[which]
        for size in self._sizes:
            size.grams = size.grams[which]
