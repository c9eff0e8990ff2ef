"""Working on the columns themselves, where they are too many to factorise."""

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .linalg import span, squared_norms

# A column is spent once the controls leave less than this share of its squared length.
SPENT = 1e-10
_CELLS = 1_000_000


def unit_rows(rows: Floats, roots: Floats, known: Floats) -> Floats:
    """Weight each row by ``roots``, take out the span of the ``known`` ones, and scale it to 1.

    A row that has nothing left becomes zero.
    """
    rows, known = rows * roots, known * roots
    lengths = np.sqrt(squared_norms(known))
    basis, before = span(known[lengths > 0] / lengths[lengths > 0, None]), squared_norms(rows)
    rows -= rows @ basis.T @ basis
    after = squared_norms(rows)
    rows /= np.where(after > 1e-16 * before, np.sqrt(after), np.inf)[:, None]
    return rows


def leading_directions(units: Floats, sets: SetList) -> Floats:
    """Return a unit vector near the first principal component of each set of unit vectors."""
    directions = np.empty((len(sets), units.shape[1]))
    for positions, members in sets.by_size():
        step = max(1, _CELLS // (members.shape[1] * units.shape[1]))
        for start in range(0, len(positions), step):
            stack = units[members[start : start + step]]
            # The power method, from a sum whose terms agree in sign with the first.
            found = stack[:, :1]
            for round_ in range(3 if members.shape[1] > 1 else 0):
                loadings = found @ stack.transpose(0, 2, 1)
                found = (loadings if round_ else np.sign(loadings + 1e-9)) @ stack
                found /= np.sqrt(np.maximum(squared_norms(found), 1e-300))[:, :, None]
            directions[positions[start : start + step]] = found[:, 0]
    return directions


def select_forward(
    units: Floats, targets: Floats, banned: SetList, n_rows: float, threshold: float, most: int
) -> Ints:
    """Run a forward selection among the unit vectors for each set of ``banned`` ones.

    ``targets`` has shape (problems, responses, rows), or one problem for all. A vector is added
    while its likelihood ratio statistic passes the threshold. Returns them, padded with -1.
    """
    if targets.shape[1] == 0:
        return np.full((len(banned), 0), -1)
    chosen = np.full((len(banned), most), -1)
    step = max(
        1,
        min(_CELLS // (len(units) * targets.shape[1]), 8 * _CELLS // max(most * units.shape[1], 1)),
    )
    for start in range(0, len(banned), step):
        part = np.arange(start, min(start + step, len(banned)))
        mine = targets if len(targets) == 1 else targets[part]
        chosen[part] = _select(units, mine, banned.take(part), n_rows, threshold, most)
    return chosen[:, : np.sum(chosen >= 0, axis=1).max(initial=0)]


def _select(
    units: Floats, targets: Floats, banned: SetList, n_rows: float, threshold: float, most: int
) -> Ints:
    count, n_responses = len(banned), targets.shape[1]
    products = (targets.reshape(-1, units.shape[1]) @ units.T).reshape(
        len(targets), n_responses, -1
    )
    products = np.broadcast_to(products, (count, *products.shape[1:])).copy()
    left = np.broadcast_to(squared_norms(targets).sum(axis=1), count).copy()
    lengths = np.ones((count, len(units)))
    lengths[np.repeat(np.arange(count), banned.sizes), banned.members] = np.inf
    chosen, active = np.full((count, most), -1), np.arange(count)
    basis = np.empty((count, most, units.shape[1]))
    for step in range(most):
        gains = np.einsum("mrp,mrp->mp", products, products)
        gains /= lengths
        best, own = gains.argmax(axis=1), np.arange(len(active))
        share = np.minimum(gains[own, best] / np.maximum(left, SPENT), 1 - SPENT)
        going = (-n_responses * (n_rows - step - 1) * np.log1p(-share) > threshold) & (left > SPENT)
        left = left - gains[own, best]
        if not going.all():
            active, best, left = active[going], best[going], left[going]
            products, lengths, own = products[going], lengths[going], own[: going.sum()]
        if len(active) == 0:
            break
        chosen[active, step] = best

        # Take the part of the new vector that is new out of the targets and of all the others.
        earlier, new = basis[active, :step], units[best]
        new -= (new[:, None] @ earlier.transpose(0, 2, 1) @ earlier)[:, 0]
        length = np.sqrt(np.maximum(squared_norms(new), SPENT))[:, None]
        basis[active, step] = new = new / length
        overlaps = new @ units.T
        products -= (products[own, :, best] / length)[:, :, None] * overlaps[:, None]
        lengths -= np.square(overlaps, out=overlaps)
        lengths[lengths < SPENT] = np.inf
    return chosen
