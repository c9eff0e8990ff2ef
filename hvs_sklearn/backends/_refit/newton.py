"""What a likelihood must supply to be fitted, and Newton's method for it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.numerics import ROUNDING
from ..._base.typing import Floats

# At a finite optimum Newton's last step moves no row, and under separation it never shrinks. This
# lies between the two: a rule of thumb.
DRIFT = 0.001
# A fit has converged once twice the loss still to be gained is under this: near rounding.
_CONVERGED = 1e-10
# Limits on the work, which a sound fit stays far below: rules of thumb.
_MAX_STEPS = 200
_HALVINGS = (1, 2, 6, 20, 50)
# Where Newton's step leads nowhere, these shares of the information's mean diagonal are added to it
# in turn (Levenberg's damping). The first is just above rounding, and the last all but follows the
# gradient.
_DAMPINGS = (1e-10, 1e-5, 1.0)
# The rounding error of a loss has a fixed part, and a part that grows with the loss.
_RELATIVE_ROUNDING = 1e-13

# Why a full fit can fail, in the words of the warning.
NO_MAXIMUM = "it found no maximum"
SINGULAR = "its information matrix is singular"


class Evaluated(NamedTuple):
    """The loss of each of some parameter vectors, and its gradient."""

    losses: Floats
    gradients: Floats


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


class NewtonFit(NamedTuple):
    """Where Newton's method stopped. ``drift`` is the most that its next step moves a row.

    That is measured against the row's own predictor, as an outlier's is huge and moves far.
    """

    theta: Floats
    loss: float
    converged: bool
    drift: float
    # At ``theta``, if it converged.
    information: Floats | None = None


class _Point(NamedTuple):
    theta: Floats
    loss: float
    gradient: Floats


class _Descent(NamedTuple):
    step: Floats
    is_damped: bool


def newton(
    model: Objective,
    theta: Floats,
    fixed: Floats | None = None,
    max_iter: int = _MAX_STEPS,
    enough: float = -np.inf,
) -> NewtonFit:
    """Minimise the loss, without moving along the orthonormal rows of ``fixed``.

    It stops short of convergence once the loss is under ``enough``.
    """
    free = None if fixed is None else complement(fixed, len(fixed))
    point = _point_at(model, theta)
    for _ in range(max_iter if np.isfinite(point.loss) else 0):
        if point.loss < enough:
            break
        with np.errstate(all="ignore"):
            information = model.information(point.theta)
        for step, is_damped in _descents(information, point.gradient, free):
            if abs(step @ point.gradient) < _CONVERGED:
                # A direction with no information is one along which the fit has run off.
                drift = np.inf if is_damped else _drift(model, point.theta, step)
                return NewtonFit(
                    point.theta, point.loss, converged=True, drift=drift, information=information
                )
            lower = _line_search(model, point, step)
            if lower is not None:
                point = lower
                break
        else:
            break
    return NewtonFit(point.theta, point.loss, converged=False, drift=np.inf)


def _point_at(model: Objective, theta: Floats) -> _Point:
    (loss,), (gradient,) = model.evaluate(theta[None])
    return _Point(theta, loss, gradient)


def _descents(information: Floats, gradient: Floats, free: Floats | None) -> Iterator[_Descent]:
    """Yield Newton's step and then ever more damped ones, within the span of any ``free`` rows."""
    if free is not None:
        with np.errstate(all="ignore"):
            information = free @ information @ free.T
            gradient = free @ gradient
    for damping in (0.0, *_DAMPINGS):
        with np.errstate(all="ignore"):
            matrix = information
            if damping:
                matrix = matrix + damping * np.diag(matrix).mean() * np.eye(len(matrix))
            try:
                step = np.linalg.solve(matrix, gradient)
            except np.linalg.LinAlgError:
                continue
            decrement = step @ gradient
        if -_CONVERGED < decrement < np.inf:
            yield _Descent(step if free is None else step @ free, is_damped=damping > 0)


def _drift(model: Objective, theta: Floats, step: Floats) -> float:
    move, predictors = np.abs(model.predictors(np.array([step, theta])))
    return float(np.max(move / (1 + predictors)))


def _line_search(model: Objective, point: _Point, step: Floats) -> _Point | None:
    """Halve the step until it does not raise the loss."""
    highest = point.loss + rounding(point.loss)
    whole = _point_at(model, point.theta - step)
    if whole.loss <= highest:
        return whole
    # A step that fails often needs dozens of halvings, so ever more are tried at once.
    for first, last in pairwise(_HALVINGS):
        trials = point.theta - step / 2.0 ** np.arange(first, last)[:, None]
        losses, gradients = model.evaluate(trials)
        for index in np.flatnonzero(losses <= highest)[:1]:
            return _Point(trials[index], losses[index], gradients[index])
    return None


def complement(rows: Floats, rank: int) -> Floats:
    """Return orthonormal rows at right angles to these rows, or to each stack of them."""
    _, _, right = np.linalg.svd(rows)
    return right[..., rank:, :]


def loss_at(model: Objective, theta: Floats) -> float:
    """Return the loss of one parameter vector."""
    (loss,), _ = model.evaluate(theta[None], gradient=False)
    return float(loss)


def mark_broken(losses: Floats, gradients: Floats) -> Evaluated:
    """Give each fit that is not finite an infinite loss and a zero gradient, in place."""
    broken = ~(np.isfinite(losses) & np.isfinite(gradients).all(axis=1))
    losses[broken] = np.inf
    gradients[broken] = 0
    return Evaluated(losses, gradients)


def rounding(loss: Floats | float) -> Floats:
    """Return the rise in a loss that is put down to rounding."""
    return ROUNDING + _RELATIVE_ROUNDING * np.abs(loss)
