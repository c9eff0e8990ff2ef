"""Forward selection by least squares (Efroymson, 1960), on vectors with an entry for each row.

Each step adds the candidate that most lowers the residual sum of squares once all are refitted.
Signal processing calls that orthogonal least squares. Orthogonal matching pursuit differs in that
it does not take the chosen vectors out of the candidates.

- `ForwardFit` works on the rows, by Gram-Schmidt. It keeps the residuals and all their digits, and
  leaves the rule for choosing and stopping to its caller.
- `select_forward` works on cross-products, and stops by a likelihood ratio test. That keeps half of
  the digits, but lets thousands of selections share one copy of a wide table.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.batches import WORK_CELLS, batch_size, batches
from .._base.numerics import NEGLIGIBLE, SPENT, TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .linalg import of_unit_length, span, squared_norms

# A preferred vector's gain is raised by up to this share, which is enough to outweigh rounding.
_NUDGE = 1e-7
# The cells in the bases of a batch of selections. Most stop early, and leave theirs untouched.
_BASIS_CELLS = 8 * WORK_CELLS
# Added to a Gram matrix's diagonal. Directions with less squared length count for nothing.
_JITTER = 1e-8


class ForwardGains(NamedTuple):
    """How far each candidate would lower the residual sum of squares, and the rank it would add."""

    falls: Floats
    ranks: Ints


class ForwardFit:
    """A fit of some ``targets`` on the ``start`` vectors, which candidates join one at a time.

    Candidate i is ``vectors[offsets[i]:offsets[i + 1]]``, or by default vector i. ``residuals``
    has a row for each target.
    """

    def __init__(
        self, vectors: Floats, targets: Floats, start: Floats, offsets: Ints | None = None
    ) -> None:
        self.residuals = targets
        self._vectors = of_unit_length(vectors)
        self._offsets = np.arange(len(vectors) + 1) if offsets is None else offsets
        self._absorb(of_unit_length(start))

    def gains(self, candidates: Ints) -> ForwardGains:
        """Try each of these candidates alone."""
        firsts = self._vectors[self._offsets[candidates]]
        squared_lengths = squared_norms(firsts)
        ranks = (squared_lengths > NEGLIGIBLE**2).astype(int)
        # The fall is the residuals' squared length along what is left of the candidate.
        falls = squared_norms(firsts @ self.residuals.T) / np.where(ranks, squared_lengths, np.inf)
        # Most candidates have just that one vector. The others need a basis.
        for index in np.flatnonzero(np.diff(self._offsets)[candidates] > 1):
            basis = span(self._own(candidates[index]))
            falls[index] = np.sum((basis @ self.residuals.T) ** 2)
            ranks[index] = len(basis)
        return ForwardGains(falls, ranks)

    def add(self, candidate: int) -> None:
        """Take a candidate into the model."""
        self._absorb(self._own(candidate))

    def _own(self, candidate: int) -> Floats:
        return self._vectors[self._offsets[candidate] : self._offsets[candidate + 1]]

    def _absorb(self, vectors: Floats) -> None:
        basis = span(vectors)
        self.residuals = self.residuals - (self.residuals @ basis.T) @ basis
        # The basis is mostly one vector, and then `dot` is quicker than the operator.
        self._vectors -= np.dot(self._vectors @ basis.T, basis)


class Blocks(NamedTuple):
    """Disjoint sets of vectors. One of rank k enters if its p-value is under ``levels[k - 1]``.

    None may bring a selection to more than ``room`` vectors.
    """

    sets: SetList
    levels: Floats
    room: int


def select_forward(
    units: Floats,
    targets: Floats,
    banned: SetList,
    n_rows: float,
    threshold: float,
    most: int,
    blocks: Blocks | None = None,
    preference: Floats | float = 0.0,
) -> Ints:
    """Run a forward selection among the unit vectors for each set of ``banned`` ones.

    ``targets`` has shape (problems, responses, rows), or one problem for all. A vector is added
    while its likelihood ratio statistic passes the threshold, up to ``most`` of them. One of the
    ``blocks`` is added instead if it passes its own threshold by more, and is not counted among
    those. A tie goes to the vector of higher ``preference``, which is from 0 to 1. Returns the
    vectors, padded with -1.
    """
    n_responses = targets.shape[1]
    if n_responses == 0 or len(units) == 0:
        return np.full((len(banned), 0), -1)
    cells_each = len(units) * n_responses
    capacity = most
    if blocks is not None:
        cells_each += int(np.sum(blocks.sets.sizes**2))
        capacity += min(blocks.room, len(blocks.sets.members))
    size = min(
        batch_size(cells_each),
        batch_size(capacity * units.shape[1], _BASIS_CELLS),
    )
    chosen = np.full((len(banned), capacity), -1)
    for batch in batches(len(banned), size):
        own_targets = targets if len(targets) == 1 else targets[batch]
        own_banned = banned.take(np.arange(batch.start, batch.stop))
        selections = _ForwardSelections(units, own_targets, own_banned, capacity, blocks)
        chosen[batch] = selections.run(n_rows, threshold, most, 1 + _NUDGE * preference)
    longest = np.sum(chosen >= 0, axis=1).max(initial=0)
    return chosen[:, :longest]


def select_once(units: Floats, targets: Floats, n_rows: float, threshold: float, most: int) -> Ints:
    """Run one forward selection, in which no vector is banned."""
    nothing = SetList.from_sizes(np.arange(0), [0])
    return select_forward(units, targets[None], nothing, n_rows, threshold, most)[0]


class _BlockOffer(NamedTuple):
    """Each selection's best block, and how far its statistic is past its threshold."""

    block: Ints
    margin: Floats


@dataclass
class _BlocksOfOneSize:
    """Some blocks, and their Gram matrices outside each selection's span."""

    positions: Ints
    members: Ints
    grams: Floats


class _BlockCandidates:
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
            self._sizes.append(_BlocksOfOneSize(positions, members, for_each))

    def still_due(self, unspent: Mask) -> Mask:
        """Mark the vectors that each selection must add before it chooses again."""
        self._due &= unspent
        return self._due

    def offer(
        self, which: Ints, products: Floats, unexplained: Floats, n_rows: float, step: int
    ) -> _BlockOffer:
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
        return _BlockOffer(margins.argmax(axis=1), margins.max(axis=1))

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


class _ForwardSelections:
    """Forward selections that advance in step. Those that stop leave the work arrays."""

    def __init__(
        self, units: Floats, targets: Floats, banned: SetList, capacity: int, blocks: Blocks | None
    ) -> None:
        count = len(banned)
        n_responses = targets.shape[1]
        self._units = units
        # For every selection: its vectors, and an orthonormal basis of them.
        self._chosen = np.full((count, capacity), -1)
        self._basis = np.empty((count, capacity, units.shape[1]))

        # The other arrays have a row for each selection that is still running.
        self._running = np.arange(count)
        # The product of each response's residual with each vector.
        products = targets.reshape(-1, units.shape[1]) @ units.T
        products = products.reshape(len(targets), n_responses, -1)
        self._products = np.broadcast_to(products, (count, n_responses, len(units))).copy()
        # The residual sum of squares.
        self._unexplained = np.broadcast_to(squared_norms(targets).sum(axis=1), count).copy()
        # Each vector's squared length outside the basis. Infinity rules the vector out.
        self._squared_lengths = np.tile(np.where(units.any(axis=1), 1, np.inf), (count, 1))
        self._squared_lengths[np.repeat(self._running, banned.sizes), banned.members] = np.inf
        # How many vectors have entered by themselves.
        self._n_singles = np.zeros(count, dtype=int)
        self._blocks = None
        if blocks is not None:
            ruled_out = np.isinf(self._squared_lengths)
            self._blocks = _BlockCandidates(units, blocks, ruled_out, n_responses)

    def run(self, n_rows: float, threshold: float, most: int, nudges: Floats | float) -> Ints:
        """Return the vectors of each selection, padded with -1. ``nudges`` settle ties."""
        n_responses = self._products.shape[1]
        for step in range(self._chosen.shape[1]):
            # How far each vector would lower the residual sum of squares.
            gains = np.einsum("mrp,mrp->mp", self._products, self._products)
            gains /= self._squared_lengths
            best = (gains * nudges).argmax(axis=1)
            rows = np.arange(len(best))

            # The likelihood ratio statistic of the best one, under Gaussian errors.
            share = np.minimum(gains[rows, best] / np.maximum(self._unexplained, SPENT), 1 - SPENT)
            statistic = -n_responses * (n_rows - step - 1) * np.log1p(-share)
            may_add = (self._n_singles < most) & (self._unexplained > SPENT)
            margins = np.where(may_add, statistic - threshold, 0)

            in_block = np.zeros(len(best), dtype=bool)
            if self._blocks is not None:
                due = self._due_members(self._blocks, margins, n_rows, step)
                in_block = np.count_nonzero(due, axis=1) > 0
                best[in_block] = due[in_block].argmax(axis=1)
            passes = in_block | (margins > 0)
            if not passes.any():
                break
            self._unexplained -= gains[rows, best]
            self._n_singles += ~in_block
            if not passes.all():
                self._keep(passes)
            self._add(best[passes], step)
        return self._chosen

    def _due_members(
        self, blocks: _BlockCandidates, margins: Floats, n_rows: float, step: int
    ) -> Mask:
        """Take any block that beats the best vector's margin, and mark the members still to add."""
        unspent = np.isfinite(self._squared_lengths)
        is_busy = blocks.still_due(unspent).any(axis=1)
        free = np.flatnonzero(~is_busy & (self._unexplained > SPENT))
        if len(free):
            offer = blocks.offer(free, self._products[free], self._unexplained[free], n_rows, step)
            wins = offer.margin > np.maximum(margins[free], 0)
            blocks.take(free[wins], offer.block[wins])
        return blocks.still_due(unspent)

    def _keep(self, which: Mask) -> None:
        self._running = self._running[which]
        self._products = self._products[which]
        self._unexplained = self._unexplained[which]
        self._squared_lengths = self._squared_lengths[which]
        self._n_singles = self._n_singles[which]
        if self._blocks is not None:
            self._blocks.keep(which)

    def _add(self, best: Ints, step: int) -> None:
        """Add a vector to each running selection."""
        self._chosen[self._running, step] = best

        # Gram-Schmidt finds the direction that is new in it.
        earlier = self._basis[self._running, :step]
        direction = self._units[best]
        direction -= (direction[:, None] @ earlier.transpose(0, 2, 1) @ earlier)[:, 0]
        length = np.sqrt(np.maximum(squared_norms(direction), SPENT))[:, None]
        direction /= length
        self._basis[self._running, step] = direction

        # Take that direction out of the residuals, and out of all the other vectors.
        overlaps = direction @ self._units.T
        explained = self._products[np.arange(len(best)), :, best] / length
        self._products -= explained[:, :, None] * overlaps[:, None]
        if self._blocks is not None:
            self._blocks.absorb(overlaps)
        self._squared_lengths -= np.square(overlaps, out=overlaps)
        self._squared_lengths[self._squared_lengths < SPENT] = np.inf
