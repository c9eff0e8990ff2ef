"""A generalised linear model on an orthonormal design."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._algebra.chunks import add_up, fold
from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.batches import batch_size, batches
from ..._base.typing import Floats
from ..._base.work import Shared
from .._refit.newton import Evaluated, mark_broken
from .basis import LazyBasis
from .likelihoods import Fitted, Likelihood, multinomial_information

T = TypeVar("T")

# A tile of fits by rows: large enough for a matrix product, small enough to stay in the cache.
# The sizes are rules of thumb.
_FITS_PER_TILE = 128
_CELLS_PER_TILE = 50_000
_LEAST_ROWS_PER_TILE = 64
# A basis of up to this many cells is not cut into chunks.
_SMALL_BASIS = 1_500_000
# A row whose residual is under this is predicted perfectly.
_PERFECT = 1e-9


@dataclass(eq=False)
class Model(Shared):
    """The data of a fit. ``basis`` has shape (coefficients, rows), the intercept first.

    It is an array or a `LazyBasis`. Parameter vectors hold each coefficient's values for all
    predictors side by side.
    """

    likelihood: Likelihood
    basis: Any
    y: Floats
    weights: Floats
    offset: Floats | None

    def start(self) -> Floats:
        """Return an intercept-only fit, which satisfies every null hypothesis."""
        theta = np.zeros((len(self.basis), len(self.y)))
        intercept = self.likelihood.link(self.y @ self.weights / self.weights.sum())
        if self.offset is not None:
            intercept = intercept - np.average(self.offset, weights=self.weights)
        theta[0] = intercept / self.basis.T[:1][0, 0]
        return theta.ravel()

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        if isinstance(self.basis, LazyBasis):
            return self._evaluate_lazily(thetas, gradient)
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        cells_per_row = len(self.y) * min(len(thetas), _FITS_PER_TILE)
        n_rows = max(_LEAST_ROWS_PER_TILE, batch_size(cells_per_row, _CELLS_PER_TILE))
        parts = batches(len(thetas), _FITS_PER_TILE)
        with np.errstate(all="ignore"):
            for rows in batches(len(self.weights), n_rows):
                tile = self.take(rows)
                for part in parts:
                    values, means = tile.losses(thetas[part])
                    losses[part] += values
                    if gradient:
                        gradients[part] += tile.gradients(means)
        return mark_broken(losses, gradients)

    def _evaluate_lazily(self, thetas: Floats, gradient: bool) -> Evaluated:
        """Turn the parameters to the table's own columns, which is cheaper than the reverse."""
        table = self.basis.T
        plain = Model(
            self.likelihood, LazyBasis(table.before_matrix()), self.y, self.weights, self.offset
        )
        # The axes are the fit, the coefficient and the predictor. A basis always has a matrix.
        turned = table.matrix @ thetas.reshape(len(thetas), len(self.basis), -1)
        on_chunk = partial(
            Model.evaluate, thetas=turned.reshape(len(thetas), -1), gradient=gradient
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
        on_chunk = partial(_on_chunk, function, self.likelihood)
        return fold(self.basis.T, on_chunk, combine, self.y.T, self.weights, self.offset, *by_row)

    def within(self, lift: Floats) -> "Model":
        """Return the model whose basis is ``lift @ basis``."""
        if isinstance(self.basis, LazyBasis):
            return replace(self, basis=LazyBasis(self.basis.T.times(lift.T)))
        return replace(self, basis=lift @ self.basis)

    def reach(self, directions: Floats) -> Floats:
        """Return the most that any row's predictor moves along each of these directions."""
        return self.over_chunks(partial(_reach, directions), _largest)

    def mean(self, theta: Floats) -> Floats:
        """Return the fitted means, of shape (predictors, rows)."""
        with np.errstate(all="ignore"):
            (mean,) = self.losses(theta[None]).means
        return mean

    def curvature(self, mean: Floats) -> Floats:
        """Return the Fisher information of one occurrence of each row."""
        sensitivity = self.likelihood.sensitivity(mean)
        return self.likelihood.variance(mean) * (1 if sensitivity is None else sensitivity**2)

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
        return np.einsum("abn,bcn->acn", self.curvature(self.mean(theta)), covariance)

    def pearson(self, theta: Floats) -> float:
        """Return the sum of the squared Pearson residuals."""
        mean = self.mean(theta)
        squares = (self.y - mean).ravel() ** 2 / self.likelihood.variance(mean).ravel()
        return float(squares @ self.weights)

    def perfect_share(self, theta: Floats) -> float:
        """Return the share of the rows that are predicted perfectly."""
        perfect = np.abs(self.y - self.mean(theta)).max(axis=0) < _PERFECT
        return float(np.average(perfect, weights=self.weights))

    def take(self, rows: slice) -> "Model":
        """Return the plain model of some of the rows, in memory."""
        offset = None if self.offset is None else self.offset[rows]
        return Model(
            self.likelihood, self.basis.T[rows].T, self.y[:, rows], self.weights[rows], offset
        )

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        stacked = thetas.reshape(len(thetas), len(self.basis), -1).transpose(0, 2, 1)
        return (stacked.reshape(-1, len(self.basis)) @ self.basis).reshape(-1, *self.y.shape)

    def losses(self, thetas: Floats) -> Fitted:
        """Return the loss and the fitted means of each parameter vector, all rows at once."""
        eta = self.predictors(thetas)
        if self.offset is not None:
            eta += self.offset
        return self.likelihood.loss(eta, self.y, self.weights)

    def gradients(self, means: Floats) -> Floats:
        """Return the gradient of each fit's loss, given its means, which it overwrites."""
        sensitivity = self.likelihood.sensitivity(means)
        means -= self.y
        means *= self.weights if sensitivity is None else self.weights * sensitivity
        stacked = means.reshape(-1, len(self.weights)) @ self.basis.T
        return stacked.reshape(*means.shape[:2], -1).transpose(0, 2, 1).reshape(len(means), -1)


def _on_chunk(
    function: Callable[..., T],
    likelihood: Likelihood,
    chunk: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats | None,
    *by_row: Any,
) -> T:
    return function(Model(likelihood, chunk.T, y.T, weights, offset), *by_row)


def _information(theta: Floats, model: Model) -> Floats:
    mean = model.mean(theta)
    if len(model.y) > 1:
        return multinomial_information(model.basis, mean, model.weights)
    scaled = model.basis * np.sqrt(model.curvature(mean).ravel() * model.weights)
    return scaled @ scaled.T


def covariances_of_predictors(inverse_root: Floats, model: Model) -> Floats:
    """Return `Model.predictor_covariances` of a model in memory, given the root's inverse."""
    basis = model.basis
    count = len(model.y)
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


def _reach(directions: Floats, model: Model) -> Floats:
    moves = directions @ model.basis
    return np.maximum(moves.max(axis=1), -moves.min(axis=1))


def _largest(parts: Iterable[Floats]) -> Floats:
    return np.max(list(parts), axis=0)
