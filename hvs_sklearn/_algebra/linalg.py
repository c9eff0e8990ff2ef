"""Linear algebra on NumPy's BLAS alone.

NumPy and SciPy wheels each bring a thread pool. Alternating between the two leaves one
spinning while the other works, so the common paths stay with NumPy.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from .._base.batches import batches_within
from .._base.numerics import NEGLIGIBLE, ROUNDING, TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints

# Up to this order, a general inverse is quicker than halving. A rule of thumb.
_LARGEST_DIRECT_INVERSE = 48
# Steps of the power method. Any direction gives a valid test, so a rough one serves.
_POWER_STEPS = 3


def invert_upper(matrix: Floats) -> Floats:
    """Invert an upper triangular matrix, or each in a stack, by halves."""
    if matrix.shape[-1] <= _LARGEST_DIRECT_INVERSE:
        return np.linalg.inv(matrix)
    half = matrix.shape[-1] // 2
    top = invert_upper(matrix[..., :half, :half])
    bottom = invert_upper(matrix[..., half:, half:])
    inverse = np.zeros(matrix.shape)
    inverse[..., :half, :half] = top
    inverse[..., half:, half:] = bottom
    inverse[..., :half, half:] = -(top @ matrix[..., :half, half:]) @ bottom
    return inverse


def inverse_root(matrices: Floats) -> Floats:
    """Return the inverse of the upper Cholesky factor of a matrix, or of each in a stack."""
    return invert_upper(np.linalg.cholesky(matrices).swapaxes(-1, -2))


def squared_norms(rows: Floats) -> Floats:
    """Return the squared length of each vector along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def of_unit_length(vectors: Floats) -> Floats:
    """Scale each row to length 1. A row of zeros stays as it is."""
    return vectors / np.maximum(np.sqrt(squared_norms(vectors)), TINY)[:, None]


def triangular_factor(matrices: Floats) -> Floats:
    """Return R of the QR factorisation of a matrix, or of each in a stack."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def projection_factor(directions: Floats, target: Floats) -> Floats:
    """Factorise each stack of directions by QR. Return R, with Q' target as one more column."""
    repeated = np.broadcast_to(target, (len(directions), 1, len(target)))
    stacked = np.concatenate([directions, repeated], axis=1).transpose(0, 2, 1)
    return triangular_factor(stacked)[:, : directions.shape[1]]


def span(vectors: Floats) -> Floats:
    """Return orthonormal rows with the span of some rows of at most unit length."""
    basis, triangle = np.linalg.qr(vectors.T)
    if np.all(np.abs(np.diag(triangle)) > NEGLIGIBLE):
        return basis.T
    # Some rows depend on others, and the singular values tell which directions are left.
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    return (basis @ left[:, values > NEGLIGIBLE]).T


def dense(X: Any) -> Floats:
    """Return X as a float64 array, which may share its memory."""
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=float)


def group_sums(table: Floats, codes: Ints, weights: Floats) -> Floats:
    """Return the weighted sums of the table's rows in each group."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes))))) @ table


def group_means(table: Floats, codes: Ints, weights: Floats) -> Floats:
    """Return the weighted means of the table's rows in each group."""
    return group_sums(table, codes, weights) / np.bincount(codes, weights)[:, None]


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
    rows /= np.where(after > NEGLIGIBLE**2 * before, np.sqrt(after), np.inf)[:, None]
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


def leading_directions(units: Floats, sets: SetList) -> Floats:
    """Return a unit vector near the first principal component of each set of unit vectors.

    The search starts from the member that is most like the others, so that their order has no say.
    """
    directions = np.empty((len(sets), units.shape[1]))
    for positions, members in sets.by_size():
        cells_each = members.shape[1] * units.shape[1]
        for batch in batches_within(len(positions), cells_each):
            directions[positions[batch]] = _power_method(units[members[batch]])
    return directions


def _power_method(stacks: Floats) -> Floats:
    """Find each stack's leading direction by power iteration. The axes are set, member and row."""
    direction = stacks[:, :1]
    if stacks.shape[1] == 1:
        return direction[:, 0]
    if stacks.shape[1] > 2:
        direction = stacks[np.arange(len(stacks)), _centrality(stacks).argmax(axis=1), None]
    for step in range(_POWER_STEPS):
        loadings = direction @ stacks.transpose(0, 2, 1)
        if step == 0:
            # Start from the sum of the members, each turned to agree in sign with that one.
            # A cosine of zero gets a sign that rounding does not decide.
            loadings = np.sign(loadings + ROUNDING)
        direction = loadings @ stacks
        direction /= np.sqrt(np.maximum(squared_norms(direction), TINY))[:, :, None]
    return direction[:, 0]


def _centrality(stacks: Floats) -> Floats:
    """Return each member's sum of squared products with the members of its stack."""
    turned = stacks.transpose(0, 2, 1)
    if stacks.shape[1] <= stacks.shape[2]:
        return squared_norms(stacks @ turned)
    return np.einsum("skn,skn->sk", stacks @ (turned @ stacks), stacks)
