"""A generalised linear model on an orthonormal design."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.typing import Floats
from ..._base.work import Shared
from .._refit.newton import mark_broken
from .likelihoods import Likelihood, multinomial_information

# A tile of fits by rows: large enough for a matrix product, small enough to stay in the cache.
_FITS = 128
_CELLS = 50_000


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

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = np.zeros(len(thetas)), np.zeros(thetas.shape)
        n_rows = max(64, _CELLS // (len(self.y) * int(np.clip(len(thetas), 1, _FITS))))
        with np.errstate(all="ignore"):
            for first in range(0, len(self.weights), n_rows):
                tile = self._rows(slice(first, first + n_rows))
                for start in range(0, len(thetas), _FITS):
                    part = slice(start, start + _FITS)
                    values, means = tile.losses(thetas[part])
                    losses[part] += values
                    if gradient:
                        gradients[part] += tile.gradients(means)
        return mark_broken(losses, gradients)

    def mean(self, theta: Floats) -> Floats:
        """Return the fitted means, of shape (predictors, rows)."""
        with np.errstate(all="ignore"):
            return self.losses(theta[None])[1][0]

    def curvature(self, mean: Floats) -> Floats:
        """Return the Fisher information of one occurrence of each row."""
        sensitivity = self.likelihood.sensitivity(mean)
        return self.likelihood.variance(mean) * (1 if sensitivity is None else sensitivity**2)

    def information(self, theta: Floats) -> Floats:
        """Return the Fisher information matrix."""
        if len(self.y) > 1:
            return multinomial_information(self.basis, self.mean(theta), self.weights)
        scaled = self.basis * np.sqrt(self.curvature(self.mean(theta))[0] * self.weights)
        return scaled @ scaled.T

    def information_root(self, theta: Floats) -> Floats:
        """Return the information's upper Cholesky factor, or raise LinAlgError."""
        return np.linalg.cholesky(self.information(theta)).T

    def predictor_covariances(self, root: Floats) -> Floats:
        """Return each row's covariance of predictors, given the information's Cholesky factor."""
        inverse, count = invert_upper(root), len(self.y)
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
        return float(((self.y - mean) ** 2 / self.likelihood.variance(mean)[0])[0] @ self.weights)

    def _rows(self, rows: slice) -> "Model":
        offset = None if self.offset is None else self.offset[rows]
        return Model(
            self.likelihood, self.basis[:, rows], self.y[:, rows], self.weights[rows], offset
        )

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        stacked = thetas.reshape(len(thetas), len(self.basis), -1).transpose(0, 2, 1)
        return (stacked.reshape(-1, len(self.basis)) @ self.basis).reshape(-1, *self.y.shape)

    def losses(self, thetas: Floats) -> tuple[Floats, Floats]:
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
