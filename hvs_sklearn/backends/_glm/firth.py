"""Firth's penalty, which keeps a separated fit finite. It takes two forms.

Pseudo-data hold the penalty's leverages at the full fit. Their refits are as cheap as any, but
they pull a restricted fit towards the full one, which inflates null statistics when columns are
many. So they only screen, and the exact penalty, at the price of a factorisation for each
evaluation, settles every set that could be rejected.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Floats, Ints
from .._refit.newton import Fit, mark_broken, newton
from .model import Model

_STEP = 1e-4
# A row is an outlier if its predictor is this many times as far out as the 90th percentile.
_FAR = 20


@dataclass(eq=False)
class PenalisedModel(Model):
    """A model whose loss is less half the log-determinant of the information of ``ordinary``."""

    ordinary: Model

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the penalised loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = super().evaluate(thetas, gradient)
        for index in np.flatnonzero(np.isfinite(losses)):
            with np.errstate(all="ignore"):
                try:
                    root = self.ordinary.information_root(thetas[index])
                    losses[index] -= np.log(np.diag(root)).sum()
                    if gradient:
                        gradients[index] -= self._penalty_gradient(thetas[index], root)
                except np.linalg.LinAlgError:
                    losses[index] = np.inf
        return mark_broken(losses, gradients)

    def _penalty_gradient(self, theta: Floats, root: Floats) -> Floats:
        # Central differences in the predictors serve every family and link.
        eta = self.predictors(theta[None]) + (0 if self.offset is None else self.offset)
        shifts = _STEP * np.eye(len(self.y))[:, :, None]
        shifted = np.vstack([eta + shifts, eta - shifts])
        means = self.likelihood.loss(shifted, self.y, self.weights)[1]
        covariance = self.predictor_covariances(root)
        # The derivative of log det is the trace of the covariance times that of the curvature.
        traces = [np.sum(self.curvature(mean) * covariance, axis=(0, 1)) for mean in means]
        above, below = np.split(np.array(traces), 2)
        return (self.basis @ ((above - below) * self.ordinary.weights).T).ravel() / (4 * _STEP)


def penalise(model: Model, outliers: tuple[int, ...]) -> PenalisedModel:
    """Return the model with the penalty that all rows but the outliers give."""
    weights = model.weights.copy()
    weights[list(outliers)] = 0
    return PenalisedModel(**vars(model), ordinary=replace(model, weights=weights))


def find_outliers(model: Model, diverged: Floats) -> Ints:
    """Return the rows that the plain fit predicts perfectly only because they lie so far out.

    Such a row carries vast information if its column's coefficient is near 0, and none otherwise.
    In the penalty it would reward a coefficient of 0, with a local optimum of its own.
    """
    eta = model.predictors(diverged[None])[0]
    distance = np.abs(eta - np.median(eta, axis=1, keepdims=True)).max(axis=0)
    far = np.flatnonzero(distance > max(_FAR * np.quantile(distance, 0.9), 15))
    # The rows that alone identify some coefficient, as a rare flag's do, must stay.
    others = np.delete(model.basis * np.sqrt(model.weights / model.weights.mean()), far, axis=1)
    if len(far) and others.shape[1] >= len(others):
        vectors, values, _ = np.linalg.svd(others, full_matrices=False)
        lost = vectors[:, values < 1e-9 * values[0]].T @ model.basis[:, far]
        return far[np.abs(lost).max(axis=0, initial=0) < 1e-6 * values[0]]
    return far[:0]


def pseudo_data(penalised: PenalisedModel) -> tuple[Model, Fit]:
    """Return pseudo-data whose plain fit is the penalised fit, and that fit."""
    ordinary = penalised.ordinary
    model = augmented = replace(ordinary, weights=penalised.weights)
    fit, leverage = Fit(model.start(), np.inf, False, np.inf), np.zeros(len(model.weights))
    for _ in range(100):
        try:
            previous = leverage
            leverage = np.trace(ordinary.hat_blocks(fit.theta)) * (ordinary.weights > 0)
        except np.linalg.LinAlgError:
            break
        y, weights = model.likelihood.augment(model.y, model.weights, leverage)
        augmented = replace(model, y=y, weights=weights)
        fit = newton(augmented, fit.theta, max_iter=1)
        if np.abs(leverage - previous).max() < 1e-4:
            break
    return augmented, newton(augmented, fit.theta)
