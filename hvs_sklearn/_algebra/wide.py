"""Working on the columns themselves, where they are too many to factorise."""

import numpy as np
from scipy import special

from .._base.batches import batch_size, batches, batches_within
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .blocks import BlockCandidates, Blocks
from .linalg import span, squared_norms

# A column is spent once the controls leave less than this share of its squared length.
SPENT = 1e-10
# Less than this share of a row's squared length is what rounding leaves of nothing.
_ROUNDING = 1e-16
# Added to a cosine, so that one of zero has a sign that rounding does not decide.
_TOWARDS_POSITIVE = 1e-9
# A preferred vector's gain is raised by up to this share, which is enough to outweigh rounding.
_NUDGE = 1e-7
# Steps of the power method. A rule of thumb: a rough direction serves.
_POWER_STEPS = 3
# The cells in a work array, and in the bases of a batch of selections. Rules of thumb.
_CELLS_PER_BATCH = 1_000_000
_BASIS_CELLS_PER_BATCH = 8_000_000


def unit_rows(rows: Floats, roots: Floats, known: Floats) -> Floats:
    """Weight each row by ``roots``, take out the span of the ``known`` ones, and scale it to 1.

    A row that has nothing left becomes zero.
    """
    rows = rows * roots
    known = known * roots
    lengths = np.sqrt(squared_norms(known))
    basis = span(known[lengths > 0] / lengths[lengths > 0, None])
    before = squared_norms(rows)
    rows -= rows @ basis.T @ basis
    after = squared_norms(rows)
    rows /= np.where(after > _ROUNDING * before, np.sqrt(after), np.inf)[:, None]
    return rows


def pvalue_given(others: Floats, tested: Floats, targets: Floats, n_rows: float) -> float:
    """Return the F test of some unit vectors given others, pooled over the targets."""
    without = span(others)
    together = span(np.vstack([others, tested]))
    df = len(targets) * (len(together) - len(without))
    if df == 0:
        return 1.0
    residual_df = len(targets) * max(n_rows - len(together), 1)
    ratio = _unexplained(targets, without) / max(_unexplained(targets, together), TINY)
    return float(special.fdtrc(df, residual_df, (ratio - 1) * residual_df / df))


def _unexplained(targets: Floats, basis: Floats) -> float:
    return float(np.sum((targets - targets @ basis.T @ basis) ** 2))


def leading_directions(units: Floats, sets: SetList, from_centre: bool = True) -> Floats:
    """Return a unit vector near the first principal component of each set of unit vectors.

    The search starts from the member that is most like the others, so that their order has no say.
    Without ``from_centre`` it starts from the first.
    """
    directions = np.empty((len(sets), units.shape[1]))
    for positions, members in sets.by_size():
        cells_each = members.shape[1] * units.shape[1]
        for batch in batches_within(len(positions), cells_each, _CELLS_PER_BATCH):
            directions[positions[batch]] = _power_method(units[members[batch]], from_centre)
    return directions


def _power_method(stacks: Floats, from_centre: bool) -> Floats:
    """Return the leading direction of each stack, given the shape (sets, members, rows)."""
    direction = stacks[:, :1]
    if stacks.shape[1] == 1:
        return direction[:, 0]
    if from_centre and stacks.shape[1] > 2:
        direction = stacks[np.arange(len(stacks)), _centrality(stacks).argmax(axis=1), None]
    for step in range(_POWER_STEPS):
        loadings = direction @ stacks.transpose(0, 2, 1)
        if step == 0:
            # Start from the sum of the members, each turned to agree in sign with that one.
            loadings = np.sign(loadings + _TOWARDS_POSITIVE)
        direction = loadings @ stacks
        direction /= np.sqrt(np.maximum(squared_norms(direction), TINY))[:, :, None]
    return direction[:, 0]


def _centrality(stacks: Floats) -> Floats:
    """Return each member's sum of squared products with the members of its stack."""
    turned = stacks.transpose(0, 2, 1)
    if stacks.shape[1] <= stacks.shape[2]:
        return squared_norms(stacks @ turned)
    return np.einsum("skn,skn->sk", stacks @ (turned @ stacks), stacks)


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
    if n_responses == 0:
        return np.full((len(banned), 0), -1)
    cells_each = len(units) * n_responses
    capacity = most
    if blocks is not None:
        cells_each += int(np.sum(blocks.sets.sizes**2))
        capacity += min(blocks.room, len(blocks.sets.members))
    size = min(
        batch_size(cells_each, _CELLS_PER_BATCH),
        batch_size(capacity * units.shape[1], _BASIS_CELLS_PER_BATCH),
    )
    chosen = np.full((len(banned), capacity), -1)
    for batch in batches(len(banned), size):
        own_targets = targets if len(targets) == 1 else targets[batch]
        own_banned = banned.take(np.arange(batch.start, batch.stop))
        selections = _Selections(units, own_targets, own_banned, capacity, blocks)
        chosen[batch] = selections.run(n_rows, threshold, most, 1 + _NUDGE * preference)
    longest = np.sum(chosen >= 0, axis=1).max(initial=0)
    return chosen[:, :longest]


def select_once(units: Floats, targets: Floats, n_rows: float, threshold: float, most: int) -> Ints:
    """Run one forward selection, in which no vector is banned."""
    # The search wants a set to ban, and banning an appended zero vector bans nothing.
    banned = SetList.from_sets([[len(units)]])
    padded = np.pad(units, ((0, 1), (0, 0)))
    return select_forward(padded, targets[None], banned, n_rows, threshold, most)[0]


class _Selections:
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
            self._blocks = BlockCandidates(units, blocks, ruled_out, n_responses)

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
        self, blocks: BlockCandidates, margins: Floats, n_rows: float, step: int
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
