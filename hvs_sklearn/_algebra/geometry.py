"""One factorisation of the design, which finds its rank and its exact dependencies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._base.typing import Floats, Ints, Mask
from .linalg import EPS, invert_upper, row_chunks, squared_norms, triangular_factor

# A column is dependent if the others leave less than this share of its spread unexplained.
_RANK_TOLERANCE = 1e-9
# Up to this variance inflation the normal equations keep about 11 digits.
_SAFE_INFLATION = 1e4


@dataclass
class Geometry:
    """The design S, centred and with unit columns, written as ``S = Q @ factor``.

    Q has orthonormal columns under the weights, and equals ``S @ inverse``. It is not stored.
    The rows of ``inverse`` are zero for the ``dependent`` columns, and ``S @ null`` is zero,
    with one column of ``null`` for each dependent column.
    """

    shift: Floats
    scale: Floats
    centre: Floats
    constant: Mask
    dependent: Ints
    factor: Floats
    inverse: Floats
    null: Floats
    n_rows: float

    @property
    def rank(self) -> int:
        """The rank of the centred design."""
        return len(self.factor)

    @property
    def residual_df(self) -> float:
        """The degrees of freedom left by the columns and an intercept."""
        return self.n_rows - self.rank - 1

    @property
    def collinear(self) -> Mask:
        """Which columns take part in an exact dependency. Constant ones do."""
        return np.asarray(self.null.any(axis=1))

    def standardise(self, chunk: Floats) -> Floats:
        """Return rows of S."""
        result = chunk - self.shift
        result /= self.scale
        result -= self.centre
        return result

    def project(self, X: Any, directions: Floats) -> Floats:
        """Return ``S @ directions``, without forming S."""
        scaled = directions / self.scale[:, None]
        constant = self.shift @ scaled + self.centre @ directions
        return np.vstack([chunk @ scaled for _, chunk in row_chunks(X)]) - constant

    def orthonormal(self, X: Any) -> Floats:
        """Return Q."""
        basis = np.empty((X.shape[0], self.rank))
        for rows, chunk in row_chunks(X):
            np.matmul(self.standardise(chunk), self.inverse, out=basis[rows])
        return basis


def column_summary(X: Any) -> tuple[Floats, Floats, Mask]:
    """Return each column's mean and range, and whether it is constant up to rounding."""
    parts = [(b.min(axis=0), b.max(axis=0), b.sum(axis=0)) for _, b in row_chunks(X)]
    lows, highs, sums = map(np.array, zip(*parts, strict=True))
    low, high = lows.min(axis=0), highs.max(axis=0)
    constant = high - low <= 8 * EPS * np.maximum(np.abs(low), np.abs(high))
    return sums.sum(axis=0) / X.shape[0], high - low, constant


def factorise(X: Any, weights: Floats | None, summary: tuple[Floats, Floats, Mask]) -> Geometry:
    """Factorise X by its Gram matrix where that is accurate, and by QR otherwise."""
    shift, spread, constant = summary
    spread = np.where(constant, np.inf, spread)
    varying = np.flatnonzero(~constant)
    n_rows = float(X.shape[0] if weights is None else weights.sum())

    def prepared(rows: slice, chunk: Floats) -> Floats:
        # The leading ones take out what rounding, and the weights, leave of the mean.
        result = np.ones((len(chunk), len(shift) + 1))
        np.subtract(chunk, shift, out=result[:, 1:])
        result[:, 1:] /= spread
        if weights is not None:
            result *= np.sqrt(weights[rows, None])
        return result

    gram = np.zeros((len(shift) + 1,) * 2)
    for rows, chunk in row_chunks(X):
        chunk = prepared(rows, chunk)
        gram += chunk.T @ chunk
    # From raw cross-products to the correlation matrix of the columns.
    mean = gram[0, 1:] / n_rows
    gram = gram[1:, 1:] - n_rows * np.outer(mean, mean)
    length = np.where(constant, 1, np.sqrt(np.abs(np.diag(gram))))
    gram /= length
    gram /= length[:, None]
    scale = spread * length

    found = _from_gram(gram[np.ix_(varying, varying)] if constant.any() else gram)
    if found is None:
        triangle: Floats = np.empty((0, len(shift) + 1))
        for rows, chunk in row_chunks(X):
            triangle = triangular_factor(np.vstack([triangle, prepared(rows, chunk)]))
        # A huge mean leaves few digits for a column's variation, so it gets more slack.
        rounding = 8 * EPS * np.abs(shift) * np.sqrt(n_rows) / scale
        tolerance = np.clip(rounding, _RANK_TOLERANCE, 1e-2)
        found = _from_triangle((triangle[1:, 1:] / length)[:, varying], tolerance[varying])
    basis, varying_factor, basis_inverse, expansions = found

    rank, basis = len(basis), varying[basis]
    dependent = np.setdiff1d(np.arange(len(shift)), basis)
    factor, inverse = np.zeros((rank, len(shift))), np.zeros((len(shift), rank))
    factor[:, varying], inverse[basis] = varying_factor, basis_inverse
    null = np.zeros((len(shift), len(dependent)))
    null[dependent, np.arange(len(dependent))] = 1
    null[np.ix_(basis, ~constant[dependent])] = -expansions
    return Geometry(shift, scale, mean / length, constant, dependent, factor, inverse, null, n_rows)


# The basis columns, the factor, the basis's inverse, and the other columns in terms of the basis.
_Factors = tuple[Ints, Floats, Floats, Floats]


def _from_gram(gram: Floats) -> _Factors | None:
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    if np.any(np.diag(factor) ** 2 * _SAFE_INFLATION < 1):
        return None
    inverse = invert_upper(factor)
    if np.any(squared_norms(inverse) > _SAFE_INFLATION):
        return None
    return np.arange(len(gram)), factor, inverse, np.empty((len(gram), 0))


def _from_triangle(triangle: Floats, tolerance: Floats) -> _Factors:
    pivoted, order = linalg.qr(triangle / tolerance, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(pivoted)) > 1))
    factors = _with_basis(triangle, np.sort(order[:rank]), tolerance)
    if rank == len(order):
        return factors

    # Pivoting breaks ties by position. Choose again from the null space, which does not depend
    # on the order of the columns. This leaves out the commonest level of a one-hot block.
    null = np.zeros((len(order), len(order) - rank))
    null[factors[0]], null[np.sort(order[rank:])] = -factors[3], np.eye(null.shape[1])
    centrality = squared_norms(triangle.T @ triangle) / len(order)
    rows = np.linalg.qr(null)[0] * (1 + 1e-3 * centrality[:, None])
    order = linalg.qr(rows.T, mode="r", pivoting=True)[1]
    return _with_basis(triangle, np.sort(order[null.shape[1] :]), tolerance)


def _with_basis(triangle: Floats, basis: Ints, tolerance: Floats) -> _Factors:
    rotation, upper = np.linalg.qr(triangle[:, basis])
    factor, inverse = rotation.T @ triangle, invert_upper(upper)
    expansions = inverse @ np.delete(factor, basis, axis=1)
    # A basis column takes no part in a dependency that still holds without it.
    slack = np.delete(tolerance, basis) + np.max(np.abs(expansions.T) * tolerance[basis], axis=1)
    expansions[np.abs(expansions) <= np.sqrt(squared_norms(inverse))[:, None] * slack] = 0
    return basis, factor, inverse, expansions
