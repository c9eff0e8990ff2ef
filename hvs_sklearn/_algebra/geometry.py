"""One factorisation of the design, which finds its rank and its exact dependencies."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._base.numerics import EPS
from .._base.typing import Floats, Ints, Mask
from .chunks import Derived, fold, total
from .linalg import dense, invert_upper, squared_norms, triangular_factor

# A column is dependent if the others leave less than this share of its spread unexplained.
_RANK_TOLERANCE = 1e-9
# Up to this variance inflation the normal equations keep about 11 digits.
_SAFE_INFLATION = 1e4
# Values that differ by a few units in the last place are the same but for rounding.
_ROUNDING = 8 * EPS
# However few digits a column has left, a hundredth of its spread is taken to be real.
_LOOSEST_TOLERANCE = 1e-2
# A nudge that is far above rounding, and too small to decide anything but a tie.
_TIE_BREAK = 1e-3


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
    def means(self) -> Floats:
        """The columns' weighted means."""
        return self.shift + self.centre * np.where(self.constant, 0, self.scale)

    @property
    def collinear(self) -> Mask:
        """Which columns take part in an exact dependency. Constant ones do."""
        return np.asarray(self.null.any(axis=1))

    def lifted(self, directions: Floats) -> Floats:
        """Return the matrix that turns `shifted` rows into those of ``S @ directions``."""
        return np.vstack([-self.centre @ directions, directions / self.scale[:, None]])

    def standardised_products(self, with_shifted: Floats) -> Floats:
        """Turn some vectors' products with the `shifted` columns into those with S."""
        return with_shifted[..., 1:] / self.scale - with_shifted[..., :1] * self.centre

    def shifted(self, X: Any) -> Derived:
        """Return a column of ones, and then X less its ``shift``. That keeps the most digits."""
        return Derived(X, partial(shifted_chunk, self.shift), len(self.shift) + 1)

    def along(self, X: Any, directions: Floats) -> Derived:
        """Return ``S @ directions``, as a table that is not yet read."""
        return self.shifted(X).times(self.lifted(directions))

    def project(self, X: Any, directions: Floats) -> Floats:
        """Return ``S @ directions``, without forming S."""
        return np.asarray(self.along(X, directions))

    def orthonormal(self, X: Any) -> Floats:
        """Return Q."""
        return np.ascontiguousarray(self.project(X, self.inverse))

    def with_intercept(self, X: Any) -> Derived:
        """Return a constant column of length 1 and then Q, as a table that is not yet read."""
        return self.shifted(X).times(self.to_basis)

    @property
    def to_basis(self) -> Floats:
        """The matrix that turns `shifted` rows into those of `with_intercept`."""
        intercept = np.eye(len(self.shift) + 1, 1) * self.n_rows**-0.5
        return np.hstack([intercept, self.lifted(self.inverse)])


def shifted_chunk(shift: Floats, chunk: Floats) -> Floats:
    """Return these rows of `Geometry.shifted`."""
    result = np.empty((len(chunk), len(shift) + 1))
    result[:, 0] = 1
    np.subtract(chunk, shift, out=result[:, 1:])
    return result


class ColumnSummary(NamedTuple):
    """Each column's mean and extremes, and whether it is constant up to rounding."""

    means: Floats
    lows: Floats
    highs: Floats
    constant: Mask

    @property
    def ranges(self) -> Floats:
        """The distances between the extremes."""
        return self.highs - self.lows

    @property
    def divisors(self) -> Floats:
        """The ranges, but infinite for a constant column, which they turn into zeros."""
        return np.where(self.constant, np.inf, self.ranges)


class _Extremes(NamedTuple):
    lows: Floats
    highs: Floats
    totals: Floats


def column_summary(X: Any) -> ColumnSummary:
    """Summarise the columns in one pass over the rows."""
    if sparse.issparse(X):
        parts = (X.min(axis=0), X.max(axis=0), X.astype(float).sum(axis=0))
        low, high, totals = (dense(part).ravel() for part in parts)
    else:
        low, high, totals = fold(X, _extremes, _overall)
    constant = high - low <= _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    return ColumnSummary(totals / X.shape[0], low, high, constant)


def _extremes(chunk: Floats) -> _Extremes:
    return _Extremes(chunk.min(axis=0), chunk.max(axis=0), chunk.sum(axis=0))


def _overall(parts: Iterable[_Extremes]) -> _Extremes:
    lows, highs, totals = zip(*parts, strict=True)
    return _Extremes(np.min(lows, axis=0), np.max(highs, axis=0), np.sum(totals, axis=0))


def triangle_of(X: Any) -> Floats:
    """Return R of a table's QR factorisation, by TSQR (Demmel et al., 2012)."""
    return fold(X, triangular_factor, _joint_triangle)


def _joint_triangle(triangles: Iterable[Floats]) -> Floats:
    return reduce(lambda one, other: triangular_factor(np.vstack([one, other])), triangles)


class _BasisFactors(NamedTuple):
    """A ``basis`` of the columns, and the other columns' ``expansions`` in it."""

    basis: Ints
    factor: Floats
    basis_inverse: Floats
    expansions: Floats


def factorise(X: Any, weights: Floats | None, summary: ColumnSummary) -> Geometry:
    """Factorise X by its Gram matrix where that is accurate, and by QR otherwise."""
    constant = summary.constant
    divisors = summary.divisors
    varying = np.flatnonzero(~constant)
    n_columns = len(constant)
    n_rows = float(X.shape[0] if weights is None else weights.sum())

    prepared = Derived(X, partial(_prepared, summary.means, divisors), n_columns + 1, (weights,))
    gram = total(prepared, _cross_products)
    # From raw cross-products to the correlation matrix of the columns.
    mean = gram[0, 1:] / n_rows
    gram = gram[1:, 1:] - n_rows * np.outer(mean, mean)
    length = np.where(constant, 1, np.sqrt(np.abs(np.diag(gram))))
    gram /= length
    gram /= length[:, None]
    scale = divisors * length

    found = _from_gram(gram[np.ix_(varying, varying)] if constant.any() else gram)
    if found is None:
        triangle = triangle_of(prepared)
        # A huge mean leaves few digits for a column's variation, so it gets more slack.
        rounding = _ROUNDING * np.abs(summary.means) * np.sqrt(n_rows) / scale
        tolerance = np.clip(rounding, _RANK_TOLERANCE, _LOOSEST_TOLERANCE)
        found = _from_triangle((triangle[1:, 1:] / length)[:, varying], tolerance[varying])

    # Put the factors of the varying columns in their places among all the columns.
    basis = varying[found.basis]
    dependent = np.setdiff1d(np.arange(n_columns), basis)
    factor = np.zeros((len(basis), n_columns))
    factor[:, varying] = found.factor
    inverse = np.zeros((n_columns, len(basis)))
    inverse[basis] = found.basis_inverse
    null = np.zeros((n_columns, len(dependent)))
    null[dependent, np.arange(len(dependent))] = 1
    null[np.ix_(basis, ~constant[dependent])] = -found.expansions
    return Geometry(
        shift=summary.means,
        scale=scale,
        centre=mean / length,
        constant=constant,
        dependent=dependent,
        factor=factor,
        inverse=inverse,
        null=null,
        n_rows=n_rows,
    )


def _prepared(means: Floats, divisors: Floats, chunk: Floats, weights: Floats | None) -> Floats:
    # The leading ones take out what rounding, and the weights, leave of the mean.
    result = shifted_chunk(means, chunk)
    result /= np.r_[1, divisors]
    if weights is not None:
        result *= np.sqrt(weights[:, None])
    return result


def _cross_products(chunk: Floats) -> Floats:
    return chunk.T @ chunk


def _from_gram(gram: Floats) -> _BasisFactors | None:
    """Return the Cholesky factors, unless the columns are too nearly dependent for them."""
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    if np.any(np.diag(factor) ** 2 * _SAFE_INFLATION < 1):
        return None
    inverse = invert_upper(factor)
    if np.any(squared_norms(inverse) > _SAFE_INFLATION):
        return None
    return _BasisFactors(np.arange(len(gram)), factor, inverse, np.empty((len(gram), 0)))


def _from_triangle(triangle: Floats, tolerance: Floats) -> _BasisFactors:
    """Find the rank and a basis by QR with column pivoting (Businger and Golub, 1965)."""
    pivoted, order = linalg.qr(triangle / tolerance, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(pivoted)) > 1))
    factors = _with_basis(triangle, np.sort(order[:rank]), tolerance)
    n_dependent = len(order) - rank
    if n_dependent == 0:
        return factors

    # Pivoting breaks ties by position. Choose again from the null space, which does not depend
    # on the order of the columns. This leaves out the commonest level of a one-hot block.
    null = np.zeros((len(order), n_dependent))
    null[factors.basis] = -factors.expansions
    null[np.sort(order[rank:])] = np.eye(n_dependent)
    centrality = squared_norms(triangle.T @ triangle) / len(order)
    rows = np.linalg.qr(null).Q * (1 + _TIE_BREAK * centrality[:, None])
    _, order = linalg.qr(rows.T, mode="r", pivoting=True)
    return _with_basis(triangle, np.sort(order[n_dependent:]), tolerance)


def _with_basis(triangle: Floats, basis: Ints, tolerance: Floats) -> _BasisFactors:
    rotation, upper = np.linalg.qr(triangle[:, basis])
    factor = rotation.T @ triangle
    inverse = invert_upper(upper)
    expansions = inverse @ np.delete(factor, basis, axis=1)
    # A basis column takes no part in a dependency that still holds without it.
    slack = np.delete(tolerance, basis) + np.max(np.abs(expansions.T) * tolerance[basis], axis=1)
    expansions[np.abs(expansions) <= np.sqrt(squared_norms(inverse))[:, None] * slack] = 0
    return _BasisFactors(basis, factor, inverse, expansions)
