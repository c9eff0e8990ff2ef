"""A generalised linear model's loss as a function of its coefficients, on an orthonormal design."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import linalg

from ..._algebra.chunks import Derived, add_up, fold, is_on_cluster
from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, span, squared_norms
from ..._base.batches import batch_size, batches
from ..._base.numerics import ROUNDING
from ..._base.typing import Floats, Ints
from ..._base.work import Shared
from ..._loss.base import WorkingModel
from ..._loss.glm import GLMLoss
from .._refit.newton import Evaluated, mark_broken

T = TypeVar("T")

# A tile of fits by rows: large enough for a matrix product, small enough to stay in the cache.
# The sizes are rules of thumb.
_FITS_PER_TILE = 128
_CELLS_PER_TILE = 50_000
_LEAST_ROWS_PER_TILE = 64
# A basis of up to this many cells is not cut into chunks.
_SMALL_BASIS = 1_500_000


@dataclass(frozen=True)
class LazyBasis:
    """Stands for an array of shape (coefficients, rows), whose transpose ``T`` is not yet read."""

    T: Derived

    # NumPy then leaves ``array @ basis`` to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return self.T.width

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        return (self.T @ coefficients.T).T

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds plain state, and must outlive the file or the cluster.
        if is_on_cluster(self.T):
            return type(None), ()
        return np.asarray, (np.asarray(self.T).T,)


def transposed(table: Any) -> Any:
    """Return a table, which is an array or `Derived`, with a row for each of its columns."""
    return LazyBasis(table) if isinstance(table, Derived) else np.ascontiguousarray(table.T)


@dataclass(eq=False)
class GLMObjective(Shared):
    """The data of a fit. ``basis`` has shape (coefficients, rows), the intercept first.

    It is an array or a `LazyBasis`. Parameter vectors hold each coefficient's values for all
    predictors side by side.
    """

    loss: GLMLoss
    basis: Any
    offset: Floats | None

    def start(self) -> Floats:
        """Return an intercept-only fit, which satisfies every null hypothesis."""
        theta = np.zeros((len(self.basis), self.loss.n_predictors))
        intercept = self.loss.null_predictors()
        if self.offset is not None:
            intercept = intercept - np.average(self.offset, weights=self.loss.weights)
        theta[0] = intercept / self.basis.T[:1][0, 0]
        return theta.ravel()

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        if isinstance(self.basis, LazyBasis):
            return self._evaluate_lazily(thetas, gradient)
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        cells_per_row = self.loss.n_predictors * min(len(thetas), _FITS_PER_TILE)
        n_rows = max(_LEAST_ROWS_PER_TILE, batch_size(cells_per_row, _CELLS_PER_TILE))
        parts = batches(len(thetas), _FITS_PER_TILE)
        with np.errstate(all="ignore"):
            for rows in batches(len(self.loss.weights), n_rows):
                tile = self.take(rows)
                for part in parts:
                    values, means = tile.loss.evaluate(tile.eta(thetas[part]))
                    losses[part] += values
                    if gradient:
                        gradients[part] += tile.gradients(means)
        return mark_broken(losses, gradients)

    def _evaluate_lazily(self, thetas: Floats, gradient: bool) -> Evaluated:
        """Turn the parameters to the table's own columns, which is cheaper than the reverse."""
        table = self.basis.T
        plain = GLMObjective(self.loss, LazyBasis(table.before_matrix()), self.offset)
        # The axes are the fit, the coefficient and the predictor. A basis always has a matrix.
        turned = table.matrix @ thetas.reshape(len(thetas), len(self.basis), -1)
        on_chunk = partial(
            GLMObjective.evaluate, thetas=turned.reshape(len(thetas), -1), gradient=gradient
        )
        losses, gradients = plain.over_chunks(on_chunk, add_up)
        gradients = table.matrix.T @ gradients.reshape(turned.shape)
        return mark_broken(losses, gradients.reshape(thetas.shape))

    def over_chunks(
        self, function: Callable[..., T], combine: Callable[[Iterable[T]], T], *by_row: Any
    ) -> T:
        """Call ``function(model, *by_row)`` on each chunk of rows, and combine the results."""
        if isinstance(self.basis, np.ndarray) and self.basis.size <= _SMALL_BASIS:
            return function(self, *by_row)
        on_chunk = partial(_on_chunk, function, self.loss.take(np.arange(0)))
        return fold(
            self.basis.T, on_chunk, combine, self.loss.y.T, self.loss.weights, self.offset, *by_row
        )

    def with_weights(self, weights: Floats) -> "GLMObjective":
        """Return the model whose rows have these weights."""
        return replace(self, loss=replace(self.loss, weights=weights))

    def within(self, lift: Floats) -> "GLMObjective":
        """Return the model whose basis is ``lift @ basis``."""
        if isinstance(self.basis, LazyBasis):
            return replace(self, basis=LazyBasis(self.basis.T.times(lift.T)))
        return replace(self, basis=lift @ self.basis)

    def reach(self, directions: Floats) -> Floats:
        """Return the most that any row's predictor moves along each of these directions."""
        return self.over_chunks(partial(_reach, directions), _largest)

    def working(self, theta: Floats) -> WorkingModel:
        """Return the IRLS working model at these parameters."""
        return self.loss.working(self.eta(theta[None])[0])

    def information(self, theta: Floats) -> Floats:
        """Return the Fisher information matrix."""
        return self.over_chunks(partial(_information, theta), add_up)

    def information_root(self, theta: Floats) -> Floats:
        """Return the information's upper Cholesky factor, or raise LinAlgError."""
        return np.linalg.cholesky(self.information(theta)).T

    def predictor_covariances(self, root: Floats) -> Floats:
        """Return each row's covariance of predictors, given the information's Cholesky factor."""
        return self.over_chunks(partial(covariances_of_predictors, invert_upper(root)), _end_to_end)

    def hat_blocks(self, theta: Floats) -> Floats:
        """Return each row's block of the hat matrix, of shape (predictors, predictors, rows)."""
        covariance = self.predictor_covariances(self.information_root(theta))
        return np.einsum("abn,bcn->acn", self.working(theta).unit_weights, covariance)

    def pearson(self, theta: Floats) -> float:
        """Return the sum of the squared Pearson residuals."""
        means = self.working(theta).means
        squares = (self.loss.y - means).ravel() ** 2 / self.loss.variance(means).ravel()
        return float(squares @ self.loss.weights)

    def perfect_share(self, theta: Floats) -> float:
        """Return the share of the rows that are predicted perfectly."""
        perfect = np.abs(self.loss.y - self.working(theta).means).max(axis=0) < ROUNDING
        return float(np.average(perfect, weights=self.loss.weights))

    def take(self, rows: slice) -> "GLMObjective":
        """Return the plain model of some of the rows, in memory."""
        offset = None if self.offset is None else self.offset[rows]
        return GLMObjective(self.loss.take(rows), self.basis.T[rows].T, offset)

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        stacked = thetas.reshape(len(thetas), len(self.basis), -1).transpose(0, 2, 1)
        return (stacked.reshape(-1, len(self.basis)) @ self.basis).reshape(-1, *self.loss.y.shape)

    def eta(self, thetas: Floats) -> Floats:
        """Return the same with the offset."""
        eta = self.predictors(thetas)
        if self.offset is not None:
            eta += self.offset
        return eta

    def gradients(self, means: Floats) -> Floats:
        """Return the gradient of each fit's loss, given its means, which it overwrites."""
        stacked = self.loss.gradient(means).reshape(-1, len(self.loss.weights)) @ self.basis.T
        return stacked.reshape(*means.shape[:2], -1).transpose(0, 2, 1).reshape(len(means), -1)


def submodel_rows(geometry: Geometry, columns: Ints) -> Floats:
    """Return the rows that turn the full model's basis into that of these columns."""
    return linalg.block_diag(1, span(geometry.factor.T[columns]))


def _on_chunk(
    function: Callable[..., T],
    no_rows: GLMLoss,
    chunk: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats | None,
    *by_row: Any,
) -> T:
    return function(
        GLMObjective(replace(no_rows, y=y.T, weights=weights), chunk.T, offset), *by_row
    )


def _information(theta: Floats, model: GLMObjective) -> Floats:
    return model.loss.information(model.basis, model.eta(theta[None])[0])


def covariances_of_predictors(inverse_root: Floats, model: GLMObjective) -> Floats:
    """Return `predictor_covariances` of a model in memory, given the root's inverse."""
    basis = model.basis
    count = model.loss.n_predictors
    if count == 1:
        return squared_norms(basis.T @ inverse_root)[None, None]
    covariance = (inverse_root @ inverse_root.T).reshape(len(basis), count, len(basis), count)
    found = np.empty((count, count, basis.shape[1]))
    for a, b in zip(*np.triu_indices(count), strict=True):
        block = np.ascontiguousarray(covariance[:, a, :, b])
        found[a, b] = found[b, a] = np.einsum("jn,jn->n", block @ basis, basis)
    return found


def _end_to_end(parts: Iterable[Floats]) -> Floats:
    return np.concatenate(list(parts), axis=-1)


def _reach(directions: Floats, model: GLMObjective) -> Floats:
    moves = directions @ model.basis
    return np.maximum(moves.max(axis=1), -moves.min(axis=1))


def _largest(parts: Iterable[Floats]) -> Floats:
    return np.max(list(parts), axis=0)
