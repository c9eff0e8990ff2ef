"""Conditional means given a few similar columns, for a table too wide for one law of them all."""

import numpy as np

from .._base.batches import batches_within
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask

# The numbers here are rules of thumb, which benchmarks/gaps.py checks.
# A column is predicted from up to this many others, each of whose correlations with it must be
# beyond this share of the largest that chance would give.
_N_NEIGHBOURS = 8
_BEYOND_CHANCE = 0.8
# The ridge is this over the number of rows in which the column was seen.
_RIDGE = 8
# Correlations from different rows can contradict each other. No eigenvalue is left under this.
_LEAST_VARIANCE = 0.01
# The cells in a work array.
_CELLS_PER_BATCH = 2_000_000


def fill_from_neighbours(table: Floats, is_missing: Mask, weights: Floats) -> Floats:
    """Fill the gaps of standardised columns, which hold zeros until then."""
    roots = np.sqrt(weights / weights.mean())
    columns = np.ascontiguousarray(table.T) * roots
    seen = ~is_missing.T * roots
    gappy = np.flatnonzero(is_missing.any(axis=0))
    count = min(_N_NEIGHBOURS, len(columns) - 1)
    cells_each = max(len(columns), len(table) * (count + 1) ** 2 // 4)
    filled = table.copy()
    for batch in batches_within(len(gappy) if count else 0, cells_each, _CELLS_PER_BATCH):
        own = gappy[batch]
        neighbours, is_real = _nearest(columns, seen, own, count)
        # Each column comes first in its own small table.
        members = np.column_stack([own, neighbours])
        correlations = _correlations(columns[members], seen[members])
        ridges = _RIDGE / np.sum(seen[own] ** 2, axis=1)

        which, rows = np.nonzero(is_missing[:, own].T)
        is_used = is_real[which] & ~is_missing[rows[:, None], neighbours[which]]
        # A neighbour that is not used is cut loose from the others, and gets a slope of 0.
        among = correlations[which, 1:, 1:] * is_used[:, :, None] * is_used[:, None]
        among += ridges[which, None, None] * np.eye(count)
        slopes = np.linalg.solve(among, (correlations[which, 0, 1:] * is_used)[..., None])
        values = table[rows[:, None], neighbours[which]]
        filled[rows, own[which]] = np.sum(slopes[..., 0] * values, axis=1)
    return filled


def _nearest(columns: Floats, seen: Floats, own: Ints, count: int) -> tuple[Ints, Mask]:
    """Return the columns most like each of some, and whether that is more than chance."""
    # A sum of products over the root of its squares is at most normal, whatever the tails.
    products = columns[own] @ columns.T
    scores = products**2 / np.maximum(columns[own] ** 2 @ (columns**2).T, TINY)
    scores[np.arange(len(own)), own] = -1
    sizes = np.abs(products) / np.sqrt(np.sum(seen**2, axis=1))
    is_real = scores > _BEYOND_CHANCE**2 * 2 * np.log(len(columns))
    best = np.argpartition(-np.where(is_real, sizes, -1), count - 1, axis=1)[:, :count]
    return best, np.take_along_axis(is_real, best, axis=1)


def _correlations(stacks: Floats, seen: Floats) -> Floats:
    """Return each stack's correlations, from the rows that both columns have."""
    products = stacks @ stacks.transpose(0, 2, 1)
    squares = stacks**2 @ (seen > 0).transpose(0, 2, 1).astype(float)
    correlations = products / np.sqrt(np.maximum(squares * squares.transpose(0, 2, 1), TINY))
    variances, axes = np.linalg.eigh(correlations)
    return (axes * np.maximum(variances, _LEAST_VARIANCE)[:, None]) @ axes.transpose(0, 2, 1)
