"""Linear algebra on NumPy's BLAS alone.

NumPy and SciPy wheels each bring a thread pool. Alternating between the two leaves one
spinning while the other works, so the common paths stay with NumPy.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._base.numerics import EPS as EPS  # SHIM
from .._base.numerics import NEGLIGIBLE
from .._base.typing import Floats, Ints

# Up to this order, a general inverse is quicker than halving. A rule of thumb.
_LARGEST_DIRECT_INVERSE = 48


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


def squared_norms(rows: Floats) -> Floats:
    """Return the squared length of each vector along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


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
