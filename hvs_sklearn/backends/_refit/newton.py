"""What a likelihood must supply to be fitted, and Newton's method for it."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._base.typing import Floats


class Objective(Protocol):
    """A loss, which is minus a log-likelihood, as a function of a parameter vector."""

    def start(self) -> Floats:
        """Return a point that satisfies every null hypothesis."""

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and, if asked, its gradient."""

    def information(self, theta: Floats) -> Floats:
        """Return the Hessian, or a positive definite stand-in for it."""

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without any offset."""


class Fit(NamedTuple):
    """Where Newton's method stopped. ``drift`` is the most that its next step moves a row.

    That is measured against the row's own predictor, as an outlier's is huge and moves far.
    """

    theta: Floats
    loss: float
    converged: bool
    drift: float


def newton(
    model: Objective, theta: Floats, fixed: Floats | None = None, max_iter: int = 200
) -> Fit:
    """Minimise the loss, without moving along the orthonormal rows of ``fixed``."""
    free = None if fixed is None else np.linalg.svd(fixed)[2][len(fixed) :]
    (loss,), (gradient,) = model.evaluate(theta[None])
    for _ in range(max_iter if np.isfinite(loss) else 0):
        with np.errstate(all="ignore"):
            information = model.information(theta)
            try:
                if free is None:
                    step = np.linalg.solve(information, gradient)
                else:
                    step = np.linalg.solve(free @ information @ free.T, free @ gradient) @ free
            except np.linalg.LinAlgError:
                break
            decrement = step @ gradient
        if abs(decrement) < 1e-10:
            move, predictors = np.abs(model.predictors(np.array([step, theta])))
            return Fit(theta, loss, True, float(np.max(move / (1 + predictors))))
        if not 0 < decrement < np.inf:
            break
        for halvings in range(50):
            trial = theta - step / 2**halvings
            (trial_loss,), (trial_gradient,) = model.evaluate(trial[None])
            if trial_loss <= loss + rounding(loss):
                break
        else:
            break
        theta, loss, gradient = trial, trial_loss, trial_gradient
    return Fit(theta, loss, False, np.inf)


def mark_broken(losses: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Give each fit that is not finite an infinite loss and a zero gradient, in place."""
    broken = ~(np.isfinite(losses) & np.isfinite(gradients).all(axis=1))
    losses[broken], gradients[broken] = np.inf, 0
    return losses, gradients


def rounding(loss: Floats | float) -> Floats:
    """Return the rise in a loss that is put down to rounding."""
    return 1e-9 + 1e-13 * np.abs(loss)


# At a finite optimum Newton's last step moves no row. Under separation it never shrinks.
DRIFT = 0.001
