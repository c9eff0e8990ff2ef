"""Many minimisations at once by L-BFGS (Liu and Nocedal, 1989), as matrix products.

SciPy's solver takes one problem at a time, and a fit can have thousands. The caller whitens the
coordinates, so that the identity is a good first inverse Hessian and a step of 1 is seldom too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats, Ints, Mask
from .newton import Evaluated, rounding

# Limits on the steps, and on the shortenings of one step, which a sound fit stays far below.
_MAX_STEPS = 100
_MAX_SHORTENINGS = 20
# What a step that went too far is divided by. It changes only the path to the optimum.
_SHORTENING = 3


class Minima(NamedTuple):
    """Where each fit stopped, its loss there, and whether it failed to settle."""

    points: Floats
    losses: Floats
    failed: Mask


def lbfgs(
    evaluate: Callable[[Floats, Ints], Evaluated],
    points: Floats,
    tolerances: Floats | float,
    enough: Floats | float = -np.inf,
    project: Callable[[Floats, Ints], Floats] | None = None,
    memory: int = _MAX_STEPS,
) -> Minima:
    """Improve each row of ``points``, in place.

    ``evaluate`` and ``project`` take some rows, and the positions of their fits. A fit stops once
    twice the loss still to be gained is under its tolerance, or its loss is under ``enough``.
    """
    # ``gradient``, ``step`` and the history have a row for each of the ``active`` fits.
    active = np.arange(len(points))
    losses, gradient = evaluate(points, active)
    failed = np.isinf(losses)
    tolerances = np.broadcast_to(tolerances, len(points))
    enough = np.broadcast_to(enough, len(points))
    history: list[_Move] = []
    for _ in range(_MAX_STEPS):
        with np.errstate(all="ignore"):
            step = -_inverse_hessian_times(gradient, history)
            if project is not None:
                # Along a flat direction the recursion magnifies rounding, so project once more.
                step = project(step, active)
            decrement = -_dot(step, gradient).ravel()
        # Far from the fit, the gradient of a count can overflow.
        failed[active[~np.isfinite(decrement)]] = True
        is_wanted = ~failed[active] & (losses[active] >= enough[active])
        goes_on = is_wanted & (decrement > tolerances[active])
        # A fit that has settled is credited with the little that its next step would gain.
        has_settled = is_wanted & ~goes_on
        losses[active[has_settled]] -= np.maximum(decrement[has_settled], 0) / 2
        active = active[goes_on]
        if len(active) == 0:
            break
        gradient = gradient[goes_on]
        step = step[goes_on]
        if not goes_on.all():
            history = [move.take(goes_on) for move in history]

        # Shorten each step until it lowers the loss.
        highest = losses[active] + rounding(losses[active])
        new_gradient = gradient.copy()
        trying = np.arange(len(active))
        for _ in range(_MAX_SHORTENINGS):
            which = active[trying]
            trial = evaluate(points[which] + step[trying], which)
            better = trial.losses <= highest[trying]
            points[which[better]] += step[trying[better]]
            losses[which[better]] = trial.losses[better]
            new_gradient[trying[better]] = trial.gradients[better]
            trying = trying[~better]
            if len(trying) == 0:
                break
            step[trying] /= _SHORTENING
        failed[active[trying]] = True

        history = [*history, _Move.of(step, new_gradient - gradient)][-memory:]
        gradient = new_gradient
    failed[active] = True
    return Minima(points, losses, failed)


class _Move(NamedTuple):
    """Each fit's step, the change in its gradient, and one over the product of the two."""

    step: Floats
    change: Floats
    inverse_curvature: Floats

    @classmethod
    def of(cls, step: Floats, change: Floats) -> "_Move":
        """Record a move. One that shows no positive curvature gets no weight."""
        curvature = _dot(step, change)
        return cls(step, change, 1 / np.where(curvature > 0, curvature, np.inf))

    def take(self, which: Mask) -> "_Move":
        """Return the moves of some of the fits."""
        return _Move(self.step[which], self.change[which], self.inverse_curvature[which])


def _inverse_hessian_times(gradient: Floats, history: list[_Move]) -> Floats:
    """Run the two-loop recursion for every fit (Nocedal and Wright, 2006, algorithm 7.4)."""
    vector = gradient.copy()
    weights = []
    for move in reversed(history):
        weight = move.inverse_curvature * _dot(move.step, vector)
        vector -= weight * move.change
        weights.append(weight)
    if history:
        latest = history[-1]
        curvature = latest.inverse_curvature * _dot(latest.change, latest.change)
        vector /= np.where(curvature > 0, curvature, 1)
    for move, weight in zip(history, reversed(weights), strict=True):
        vector += (weight - move.inverse_curvature * _dot(move.change, vector)) * move.step
    return vector


def _dot(a: Floats, b: Floats) -> Floats:
    """Return the product of each pair of rows, as a column."""
    return np.einsum("md,md->m", a, b)[:, None]
