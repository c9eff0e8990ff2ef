"""Many small GLMs at once, each on its own few columns.

``designs`` have shape (models, columns, rows). A column of zeros is padding.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.typing import Floats, Ints
from .._glm.likelihoods import Likelihood, Logistic, Multinomial, Poisson, multinomial_information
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

    def _at(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the losses and the residuals."""
        if self.family == "gaussian":
            return np.zeros(len(eta)), self.y - eta
        with np.errstate(all="ignore"):
            losses, means = _LIKELIHOODS[self.family].loss(eta.copy(), self.y, self.weights)
        return np.nan_to_num(losses, nan=np.inf, posinf=np.inf), self.y - means

    def _variances(self, residuals: Floats) -> Floats:
        """Return the variances, of shape (models, predictors, predictors, rows)."""
        if self.family == "gaussian":
            return np.ones((1, 1, *self.y.shape))
        means = self.y - residuals
        variances = means[:, None] * np.eye(len(self.y))[:, :, None]
        return (
            variances
            if self.family == "poisson"
            else variances - means[:, None] * means[:, :, None]
        )

    def _information(
        self, designs: Floats, residuals: Floats, n_controls: int, dtype: type = float
    ) -> Floats:
        n_predictors = len(self.y)
        if n_predictors == 1:
            weighted = designs * (self._variances(residuals)[:, 0] * self.weights)
            matrix = weighted @ designs.transpose(0, 2, 1)
        else:
            pairs = zip(designs.astype(dtype), (self.y - residuals).astype(dtype), strict=True)
            weights: Floats = self.weights.astype(dtype)
            matrix = np.array(
                [multinomial_information(*pair, weights, 1e-5) for pair in pairs], dtype=float
            )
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

    def fit(self, designs: Floats, near: Floats | None = None) -> Floats:
        """Return each model's predictors, which may lie ``near`` some known ones.

        The first column must be the intercept.
        """
        n_predictors = len(self.y)
        if self.family == "gaussian":
            # A score test of a linear model is exact from any starting point.
            return np.zeros((len(designs), *self.y.shape))
        thetas = np.zeros((len(designs), designs.shape[1] * n_predictors, 1))
        level = _LIKELIHOODS[self.family].link(self.y @ self.weights / self.weights.sum())
        thetas[:, :n_predictors, 0] = level - np.average(self.offset, weights=self.weights)
        ridge = _RIDGE * (np.arange(thetas.shape[1]) >= n_predictors)[:, None]

        def state(which: Ints, values: Floats) -> tuple[Floats, Floats]:
            losses, residuals = self._at(self._predictors(designs[which], values) + self.offset)
            return losses + np.sum(ridge * values**2, axis=(1, 2)) / 2, residuals

        active = np.arange(len(designs))
        if near is not None:
            weighted = designs * self.weights
            gram = weighted @ designs.transpose(0, 2, 1) + np.eye(designs.shape[1])
            closest = np.linalg.solve(gram, weighted @ (near - self.offset).T).reshape(thetas.shape)
            better = state(active, closest)[0] < state(active, thetas)[0]
            thetas[better] = closest[better]
        losses, residuals = state(active, thetas)
        for _ in range(40):
            gradients = self._gradient(designs[active], residuals) - ridge * thetas[active]
            # A step needs only a rough information, and single precision halves its cost.
            information = self._information(
                designs[active], residuals, designs.shape[1], np.float32
            )
            steps, before = np.linalg.solve(information, gradients), losses
            # After a step this small, the score test corrects for what is left undone.
            going = np.sum(steps * gradients, axis=(1, 2)) > 0.5
            for _ in range(30):
                losses, residuals = state(active, thetas[active] + steps)
                if np.all(losses <= before + 1e-9):
                    break
                steps[losses > before + 1e-9] /= 2
            thetas[active] += steps
            active, losses, residuals = active[going], losses[going], residuals[going]
            if len(active) == 0:
                break
        return self._predictors(designs, thetas) + self.offset

    def score(self, designs: Floats, n_tested: int, eta: Floats) -> Scores:
        """Test the last columns at these predictors, which need not fit all the others."""
        n_predictors, (losses, residuals) = len(self.y), self._at(eta)
        variances = self._variances(residuals)
        information = self._information(designs, residuals, designs.shape[1] - n_tested)
        whitening = _whitening(information)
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
        count, (_, residuals) = len(self.y), self._at(eta)
        information = self._information(design, residuals, design.shape[1])[0]
        whitening = _whitening(information)
        white = whitening @ self._gradient(design, residuals)[0, :, 0]
        curvature, n_rows = self._variances(residuals)[0] * self.weights, tested.shape[1]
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


def _whitening(information: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor of a matrix, or of each in a stack."""
    return invert_upper(np.linalg.cholesky(information).swapaxes(-1, -2)).swapaxes(-1, -2)
