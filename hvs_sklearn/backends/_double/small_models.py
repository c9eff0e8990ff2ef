"""Many small GLMs at once, each on its own few columns.

``designs`` have shape (models, columns, rows). A column of zeros is padding.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import squared_norms
from ..._base.typing import Floats, Ints
from .._glm.likelihoods import Likelihood, Logistic, Multinomial, Poisson
from .._tails import chi2_tail, f_tail

# A ridge on standardised controls, which keeps a separated fit finite.
_RIDGE = 0.1
_JITTER = 1e-11
_LIKELIHOODS: dict[str, Likelihood] = {
    "binomial": Logistic(),
    "poisson": Poisson(),
    "multinomial": Multinomial(),
}


class Scores(NamedTuple):
    """Score tests of the last columns of some designs.

    ``contrasts`` (models, tests, predictors, rows) are those columns less what the others explain.
    ``pulls`` are the rows' scores in the predictors. For one predictor, ``basis`` is the whole
    design, orthonormal under the weights, and ``residuals`` are what it leaves. ``estimates`` and
    ``variances`` are those of the last coefficient, after one Newton step.
    """

    statistics: Floats
    counts: Ints
    contrasts: Floats
    pulls: Floats
    curvature: Floats
    basis: Floats | None
    residuals: Floats | None
    estimates: Floats
    variances: Floats


@dataclass
class SmallModels:
    """A response, of shape (predictors, rows), under a named likelihood."""

    family: str
    y: Floats
    weights: Floats
    offset: Floats

    def _at(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the losses, the residuals, and each row's matrix of variances."""
        if self.family == "gaussian":
            return np.zeros(len(eta)), self.y - eta, np.ones((1, 1, *self.y.shape))
        with np.errstate(all="ignore"):
            losses, means = _LIKELIHOODS[self.family].loss(eta.copy(), self.y, self.weights)
            variances = means[:, None] * np.eye(len(self.y))[:, :, None]
            if self.family != "poisson":
                variances -= means[:, None] * means[:, :, None]
        return np.nan_to_num(losses, nan=np.inf, posinf=np.inf), self.y - means, variances

    def _information(self, designs: Floats, variances: Floats, n_controls: int) -> Floats:
        count, width, n_predictors = len(designs), designs.shape[1], len(self.y)
        matrix: Floats = np.empty((count, width, n_predictors, width, n_predictors))
        for a, b in zip(*np.triu_indices(n_predictors), strict=True):
            weighted = designs * (variances[:, a, b] * self.weights)[:, None]
            matrix[:, :, a, :, b] = matrix[:, :, b, :, a] = weighted @ designs.transpose(0, 2, 1)
        matrix = matrix.reshape(count, width * n_predictors, -1)
        diagonal = np.einsum("mkk->mk", matrix)
        diagonal += _JITTER * (diagonal + 1)
        diagonal[:, n_predictors : n_controls * n_predictors] += _RIDGE * (
            self.family != "gaussian"
        )
        return matrix

    def _gradient(self, designs: Floats, residuals: Floats) -> Floats:
        return (designs @ (residuals * self.weights).transpose(0, 2, 1)).reshape(
            len(designs), -1, 1
        )

    def _predictors(self, designs: Floats, thetas: Floats) -> Floats:
        return thetas.reshape(*designs.shape[:2], -1).transpose(0, 2, 1) @ designs

    def fit(self, designs: Floats) -> Floats:
        """Return each model's linear predictors. The first column must be the intercept."""
        n_predictors = len(self.y)
        thetas = np.zeros((len(designs), designs.shape[1] * n_predictors, 1))
        if self.family == "gaussian":
            # A score test of a linear model is exact from any starting point.
            return np.zeros((len(designs), *self.y.shape))
        level = _LIKELIHOODS[self.family].link(self.y @ self.weights / self.weights.sum())
        thetas[:, :n_predictors, 0] = level - np.average(self.offset, weights=self.weights)
        ridge = _RIDGE * (np.arange(thetas.shape[1]) >= n_predictors)[:, None]

        def state(which: Ints, values: Floats) -> tuple[Floats, Floats, Floats]:
            losses, *rest = self._at(self._predictors(designs[which], values) + self.offset)
            return losses + np.sum(ridge * values**2, axis=(1, 2)) / 2, rest[0], rest[1]

        active = np.arange(len(designs))
        losses, residuals, variances = state(active, thetas)
        for _ in range(40):
            gradients = self._gradient(designs[active], residuals) - ridge * thetas[active]
            information = self._information(designs[active], variances, designs.shape[1])
            steps = np.linalg.solve(information, gradients)
            # The score test corrects for what little of the fit is left undone.
            going = np.sum(steps * gradients, axis=(1, 2)) > 1e-2
            active, steps, before = active[going], steps[going], losses[going]
            if len(active) == 0:
                break
            for _ in range(30):
                losses, residuals, variances = state(active, thetas[active] + steps)
                if np.all(losses <= before):
                    break
                steps[losses > before] /= 2
            thetas[active] += steps
        return self._predictors(designs, thetas) + self.offset

    def score(self, designs: Floats, n_tested: int, eta: Floats) -> Scores:
        """Test the last columns at these predictors, which need not fit all the others."""
        n_predictors, (losses, residuals, variances) = len(self.y), self._at(eta)
        information = self._information(designs, variances, designs.shape[1] - n_tested)
        whitening = np.linalg.inv(np.linalg.cholesky(information))
        white = whitening @ self._gradient(designs, residuals)
        last = slice(-n_tested * n_predictors, None)
        # A tested column that the controls reproduce, or padding, has no contrast.
        kept = np.einsum("mkk->mk", whitening)[:, last] ** -2
        real = kept > 30 * _JITTER * (np.einsum("mkk->mk", information)[:, last] + 1)
        rows = (whitening[:, last] * real[:, :, None]).reshape(*real.shape, -1, n_predictors)
        contrasts = rows.transpose(0, 1, 3, 2) @ designs[:, None]
        tested = white[:, last, 0] * real
        statistics = squared_norms(tested)

        if self.family != "gaussian":
            # One surprising row can make a score huge. The likelihood along its step is not fooled.
            step = np.einsum("mk,mkan->man", tested, contrasts)
            best = np.min([self._at(eta + t * step)[0] for t in (1, 0.6, 0.3, 0.1)], axis=0)
            statistics = np.clip(2 * (losses - best), 0, statistics)
        basis = left = None
        if n_predictors == 1:
            roots = np.sqrt(np.maximum(variances[:, 0], 1e-100))
            basis = whitening @ designs * roots
            left = (residuals / roots - white.transpose(0, 2, 1) @ basis)[:, 0]
            residuals = left[:, None] * roots
        error = np.where(real[:, -1], whitening[:, -1, -1], np.nan)
        return Scores(
            statistics, real.sum(axis=1), contrasts, residuals, variances, basis, left,
            error * white[:, -1, 0], error**2,
        )  # fmt: skip

    def first_look(self, design: Floats, eta: Floats, tested: Floats) -> tuple[Floats, Floats]:
        """Return the plain score test of each of many rows, given the one design."""
        count, (_, residuals, variances) = len(self.y), self._at(eta)
        information = self._information(design, variances, design.shape[1])[0]
        whitening = np.linalg.inv(np.linalg.cholesky(information))
        white = whitening @ self._gradient(design, residuals)[0, :, 0]
        curvature, n_rows = variances[0] * self.weights, tested.shape[1]
        # Each tested row's information and score, less what the design accounts for.
        basis = whitening.reshape(len(white), -1, count).transpose(0, 2, 1) @ design[0]
        basis = np.einsum("kbn,abn->akn", basis, curvature).reshape(-1, n_rows)
        overlaps = (tested @ basis.T).reshape(-1, count, len(white))
        information = (tested**2 @ curvature.reshape(-1, n_rows).T).reshape(-1, count, count)
        information += 1e-9 * self.weights.sum() * np.eye(count)
        information -= overlaps @ overlaps.transpose(0, 2, 1)
        scores = (tested @ (residuals[0] * self.weights).T - overlaps @ white)[:, :, None]
        statistics = np.abs(np.sum(scores * np.linalg.solve(information, scores), axis=(1, 2)))
        df = np.full(len(tested), count)
        if self.family != "gaussian":
            return statistics, chi2_tail(statistics, df)
        residual_df = max(self.weights.sum() - design.shape[1] - 1, 1)
        left = np.maximum(self.weights @ self.y[0] ** 2 - white @ white - statistics, 1e-14)
        statistics *= residual_df / left
        return statistics, f_tail(statistics, df, residual_df)
