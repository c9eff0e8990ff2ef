"""Firth's penalty, which keeps a separated fit finite. It takes two forms.

Pseudo-data hold the penalty's leverages at the full fit. Their refits are as cheap as any, but
they pull a restricted fit towards the full one, which inflates null statistics when columns are
many. So they only screen, and the exact penalty, at the price of a factorisation for each
evaluation, settles every set that could be rejected.
"""

from dataclasses import replace

import numpy as np

from ..._base.typing import Floats
from .model import Fit, Model, mark_broken, newton

_STEP = 1e-4


class PenalisedModel(Model):
    """A model whose loss is less half the log-determinant of its information."""

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the penalised loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = super().evaluate(thetas, gradient)
        for index in np.flatnonzero(np.isfinite(losses)):
            with np.errstate(all="ignore"):
                try:
                    root = self.information_root(thetas[index])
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
        means = self.likelihood.loss(np.vstack([eta + shifts, eta - shifts]), self.y, self.weights)[
            1
        ]
        covariance = self.predictor_covariances(root)
        # The derivative of log det is the trace of the covariance times that of the curvature.
        traces = [np.sum(self.curvature(mean) * covariance, axis=(0, 1)) for mean in means]
        above, below = np.split(np.array(traces), 2)
        return (self.basis @ ((above - below) * self.weights).T).ravel() / (4 * _STEP)


def pseudo_data(model: Model) -> tuple[Model, Fit]:
    """Return pseudo-data whose plain fit is the penalised fit, and that fit."""
    fit, augmented = Fit(model.start(), np.inf, False, np.inf), model
    leverage = np.zeros(len(model.weights))
    for _ in range(100):
        try:
            previous, leverage = leverage, np.trace(model.hat_blocks(fit.theta))
        except np.linalg.LinAlgError:
            break
        y, weights = model.likelihood.augment(model.y, model.weights, leverage)
        augmented = replace(model, y=y, weights=weights)
        fit = newton(augmented, fit.theta, max_iter=1)
        if np.abs(leverage - previous).max() < 1e-4:
            break
    return augmented, newton(augmented, fit.theta)
