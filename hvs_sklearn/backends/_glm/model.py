"""A generalised linear model on an orthonormal design."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.batches import batch_size, batches
from ..._base.typing import Floats
from ..._base.work import Shared
from .._refit.newton import Evaluated, mark_broken
from .likelihoods import Fitted, Likelihood, multinomial_information

# A tile of fits by rows: large enough for a matrix product, small enough to stay in the cache.
# The sizes are rules of thumb.
_FITS_PER_TILE = 128
_CELLS_PER_TILE = 50_000
_LEAST_ROWS_PER_TILE = 64
# A row whose residual is under this is predicted perfectly.
_PERFECT = 1e-9


@dataclass(eq=False)
class Model(Shared):
    """The data of a fit. ``basis`` has shape (coefficients, rows), the intercept first.

    Parameter vectors hold each coefficient's values for all predictors side by side.
    """

    likelihood: Likelihood
    basis: Floats
    y: Floats
    weights: Floats
    offset: Floats | None

    def start(self) -> Floats:
        """Return an intercept-only fit, which satisfies every null hypothesis."""
        theta = np.zeros((len(self.basis), len(self.y)))
        intercept = self.likelihood.link(self.y @ self.weights / self.weights.sum())
        if self.offset is not None:
            intercept = intercept - np.average(self.offset, weights=self.weights)
        theta[0] = intercept / self.basis[0, 0]
        return theta.ravel()

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        cells_per_row = len(self.y) * min(len(thetas), _FITS_PER_TILE)
        n_rows = max(_LEAST_ROWS_PER_TILE, batch_size(cells_per_row, _CELLS_PER_TILE))
        parts = batches(len(thetas), _FITS_PER_TILE)
        with np.errstate(all="ignore"):
            for rows in batches(len(self.weights), n_rows):
                tile = self._rows(rows)
                for part in parts:
                    values, means = tile.losses(thetas[part])
                    losses[part] += values
                    if gradient:
                        gradients[part] += tile.gradients(means)
        return mark_broken(losses, gradients)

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
        if len(self.y) > 1:
            return multinomial_information(self.basis, self.mean(theta), self.weights)
        curvature = self.curvature(self.mean(theta)).ravel()
        scaled = self.basis * np.sqrt(curvature * self.weights)
        return scaled @ scaled.T

    def information_root(self, theta: Floats) -> Floats:
        """Return the information's upper Cholesky factor, or raise LinAlgError."""
        return np.linalg.cholesky(self.information(theta)).T

    def predictor_covariances(self, root: Floats) -> Floats:
        """Return each row's covariance of predictors, given the information's Cholesky factor."""
        inverse = invert_upper(root)
        count = len(self.y)
        if count == 1:
            return squared_norms(self.basis.T @ inverse)[None, None]
        covariance = (inverse @ inverse.T).reshape(len(self.basis), count, len(self.basis), count)
        found = np.empty((count, count, self.basis.shape[1]))
        for a, b in zip(*np.triu_indices(count), strict=True):
            block = np.ascontiguousarray(covariance[:, a, :, b])
            found[a, b] = found[b, a] = np.einsum("jn,jn->n", block @ self.basis, self.basis)
        return found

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

    def _rows(self, rows: slice) -> "Model":
        offset = None if self.offset is None else self.offset[rows]
        return Model(
            self.likelihood, self.basis[:, rows], self.y[:, rows], self.weights[rows], offset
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
