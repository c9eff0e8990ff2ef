"""Many small GLMs at once, each on its own few columns.

``designs`` have shape (models, columns, rows), and start with the intercept. A column of zeros is
padding. ``eta`` holds each model's linear predictors.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Floats, Ints
from .._glm.likelihoods import Likelihood, multinomial_information
from .distributions import DISTRIBUTIONS, Distribution, Misfit

# A ridge on standardised controls, which keeps a separated fit finite. A rule of thumb.
_RIDGE = 0.1
# Added to the diagonal, as a share of it, so that padding and copies can be factorised.
JITTER = 1e-11
# Rows whose class is this nearly certain are left out of the information. A rule of thumb.
_NEGLIGIBLE_DOUBT = 1e-5
# Limits on Newton's method that an ordinary fit never meets.
_MOST_STEPS = 40
_MOST_HALVINGS = 30
# After a step that gains this little deviance, the score test corrects for what is left undone.
_LAST_GAIN = 0.5
# A loss that rises by less than this has only been rounded.
_ROUNDING = 1e-9


@dataclass
class SmallModels:
    """A response, of shape (predictors, rows), under the distribution that ``family`` names."""

    family: str
    y: Floats
    weights: Floats
    offset: Floats
    # If False, the ridge is on each class's difference from the first, and the sandwich's degrees
    # of freedom leave out the covariances between classes. The order of the classes then matters.
    treats_classes_alike: bool = True

    @property
    def distribution(self) -> Distribution:
        """What ``family`` names."""
        return DISTRIBUTIONS[self.family]

    @property
    def n_predictors(self) -> int:
        """How many coefficients a column has."""
        return len(self.y)

    def misfit(self, eta: Floats) -> Misfit:
        """Return the losses and the residuals at these predictors."""
        return self.distribution.misfit(eta, self.y, self.weights)

    def variances(self, residuals: Floats) -> Floats:
        """Return the variances, of shape (models, predictors, predictors, rows)."""
        return self.distribution.variances(self.y, residuals)

    def information(
        self, designs: Floats, residuals: Floats, n_controls: int, dtype: type = float
    ) -> Floats:
        """Return each model's information, with the ridge on its first ``n_controls`` columns."""
        if self.n_predictors == 1:
            weighted = designs * (self.variances(residuals)[:, 0] * self.weights)
            matrices = weighted @ designs.transpose(0, 2, 1)
        else:
            means: Floats = (self.y - residuals).astype(dtype)
            weights: Floats = self.weights.astype(dtype)
            each = [
                multinomial_information(design, mean, weights, _NEGLIGIBLE_DOUBT)
                for design, mean in zip(designs.astype(dtype), means, strict=True)
            ]
            matrices = np.array(each, dtype=float)
        diagonal = np.einsum("mkk->mk", matrices)
        diagonal += JITTER * (diagonal + 1)
        if self.distribution.likelihood is not None:
            penalised = slice(self.n_predictors, n_controls * self.n_predictors)
            matrices[:, penalised, penalised] += np.kron(np.eye(n_controls - 1), self._ridge)
        return matrices

    def gradient(self, designs: Floats, residuals: Floats) -> Floats:
        """Return each model's scores, as a column."""
        scores = designs @ (residuals * self.weights).transpose(0, 2, 1)
        return scores.reshape(len(designs), -1, 1)

    def fit(self, designs: Floats, near: Floats | None = None) -> Floats:
        """Return each model's predictors, which may lie ``near`` some known ones."""
        likelihood = self.distribution.likelihood
        if likelihood is None:
            return np.zeros((len(designs), *self.y.shape))
        thetas = self._start(designs, likelihood, near)
        active = np.arange(len(designs))
        misfit = self._penalised_misfit(designs, thetas)
        for _ in range(_MOST_STEPS):
            gains, misfit = self._step(designs[active], thetas, active, misfit)
            going = gains > _LAST_GAIN
            if not going.any():
                break
            active = active[going]
            misfit = Misfit(misfit.losses[going], misfit.residuals[going])
        return self._predictors(designs, thetas)

    def _start(self, designs: Floats, likelihood: Likelihood, near: Floats | None) -> Floats:
        """Return the better of two sets of coefficients: the intercept's, or those ``near``."""
        thetas = np.zeros((len(designs), designs.shape[1] * self.n_predictors, 1))
        level = likelihood.link(self.y @ self.weights / self.weights.sum())
        thetas[:, : self.n_predictors, 0] = level - np.average(self.offset, weights=self.weights)
        if near is None:
            return thetas
        weighted = designs * self.weights
        gram = weighted @ designs.transpose(0, 2, 1) + np.eye(designs.shape[1])
        closest = np.linalg.solve(gram, weighted @ (near - self.offset).T).reshape(thetas.shape)
        plain_losses = self._penalised_misfit(designs, thetas).losses
        better = self._penalised_misfit(designs, closest).losses < plain_losses
        thetas[better] = closest[better]
        return thetas

    def _step(
        self, designs: Floats, thetas: Floats, active: Ints, before: Misfit
    ) -> tuple[Floats, Misfit]:
        """Move the active ``thetas`` by a Newton step. Return its promised gain, and the misfit."""
        gradients = self.gradient(designs, before.residuals) - self._ridge_pull(thetas[active])
        # A step needs only a rough information, and single precision halves its cost.
        information = self.information(designs, before.residuals, designs.shape[1], np.float32)
        steps = np.linalg.solve(information, gradients)
        gains = np.sum(steps * gradients, axis=(1, 2))
        for _ in range(_MOST_HALVINGS):
            after = self._penalised_misfit(designs, thetas[active] + steps)
            worse = after.losses > before.losses + _ROUNDING
            if not worse.any():
                break
            steps[worse] /= 2
        thetas[active] += steps
        return gains, after

    def _ridge_pull(self, thetas: Floats) -> Floats:
        """Return the gradient of the ridge penalty, which spares the intercept."""
        pull = thetas.reshape(len(thetas), -1, self.n_predictors) @ self._ridge
        pull[:, 0] = 0
        return pull.reshape(thetas.shape)

    @property
    def _ridge(self) -> Floats:
        """The matrix of the penalty on one column's coefficients."""
        identity = np.eye(self.n_predictors)
        if not self.treats_classes_alike:
            return _RIDGE * identity
        # Twice the squares about the mean of all the classes' coefficients, of which the first is
        # 0. For two classes that is the plain square.
        return 2 * _RIDGE * (identity - 1 / (self.n_predictors + 1))

    def _penalised_misfit(self, designs: Floats, thetas: Floats) -> Misfit:
        misfit = self.misfit(self._predictors(designs, thetas))
        penalties = np.sum(self._ridge_pull(thetas) * thetas, axis=(1, 2)) / 2
        return Misfit(misfit.losses + penalties, misfit.residuals)

    def _predictors(self, designs: Floats, thetas: Floats) -> Floats:
        by_predictor = thetas.reshape(*designs.shape[:2], -1).transpose(0, 2, 1)
        return by_predictor @ designs + self.offset
