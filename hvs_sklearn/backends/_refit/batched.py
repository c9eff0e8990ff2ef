"""Many restricted fits of one model at once, as matrix products.

Coordinates are whitened by the full fit's information matrix. The identity is then a good
inverse Hessian for every set, and a null hypothesis is an orthogonal projection.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints, Mask
from ..._base.work import Shared
from .newton import Evaluated, Objective, newton, rounding

# Twice the loss still to be gained, by the quasi-Newton model: the error in the statistic.
TOLERANCE = 1e-8
# The same, for a likelihood that is costly or flat. It is still far below what moves a p-value.
LOOSE_TOLERANCE = 1e-6
# After this many steps, or shortenings of one step, Newton's method takes over: rules of thumb.
_MAX_STEPS = 100
_MAX_SHORTENINGS = 20
# What a step that went too far is divided by: a rule of thumb.
_SHORTENING = 3


@dataclass(eq=False)
class Whitened(Shared):
    """The full fit. ``root @ theta`` whitens, and ``inverse_root`` undoes it.

    ``coefficients`` gives each design column's coefficients in whitened terms. ``critical[df]`` is
    a statistic below which a set's exact value is of no interest.
    """

    theta: Floats
    root: Floats
    inverse_root: Floats
    coefficients: Floats
    critical: Floats


class Refitted(NamedTuple):
    """Each set's parameters and loss, and whether its fit failed."""

    thetas: Floats
    losses: Floats
    failed: Mask


def restricted_fits(
    model: Objective,
    problem: Whitened,
    batch: Restrictions,
    enough: Floats,
    start: Floats,
    tolerance: float = TOLERANCE,
    relative: float = 0.0,
) -> Refitted:
    """Fit the model under each hypothesis.

    A fit begins at the projection of ``start``, and may stop once its loss is under ``enough``.
    Its tolerance grows by a ``relative`` share of Wald's statistic.
    """
    n_sets = len(enough)
    hypotheses = Hypotheses(problem, batch)
    starts = np.broadcast_to(start @ problem.root.T, (n_sets, len(problem.theta)))
    points = hypotheses.project(starts, np.arange(n_sets))
    tolerances = tolerance + relative * squared_norms(starts - points)
    thetas, losses, failed = quasi_newton(model, problem, hypotheses, points, enough, tolerances)
    for index in np.flatnonzero(failed).tolist():
        fixed, _ = np.linalg.qr((hypotheses.of(index) @ problem.root).T)
        fit = newton(model, model.start(), fixed.T, enough=enough[index])
        failed[index] = not (fit.converged or fit.loss < enough[index])
        if fit.converged or fit.loss < losses[index]:
            thetas[index] = fit.theta
            losses[index] = fit.loss
    return Refitted(thetas, losses, failed)


class Hypotheses:
    """Orthonormal directions in which each set's fit may not move. A chain shares one basis."""

    def __init__(self, problem: Whitened, batch: Restrictions) -> None:
        directions = batch.directions(problem.coefficients)
        directions = directions.reshape(len(directions), -1, len(problem.theta))
        self._bases, _ = np.linalg.qr(directions.transpose(0, 2, 1))
        per_column = problem.coefficients.shape[1] // len(problem.theta)
        self._used = np.arange(directions.shape[1]) < batch.df[:, None] * per_column

    def of(self, index: int) -> Floats:
        """Return one set's directions."""
        basis = self._bases[0 if len(self._bases) == 1 else index]
        return basis.T[self._used[index]]

    def project(self, vectors: Floats, which: Ints) -> Floats:
        """Remove from each vector the directions of its set."""
        if len(self._bases) == 1:
            (basis,) = self._bases
            return vectors - (vectors @ basis * self._used[which]) @ basis.T
        bases = self._bases[which]
        along = np.einsum("mdk,md->mk", bases, vectors)
        return vectors - np.einsum("mdk,mk->md", bases, along)


def quasi_newton(
    model: Objective,
    problem: Whitened,
    hypotheses: Hypotheses,
    points: Floats,
    enough: Floats,
    tolerances: Floats | float,
) -> Refitted:
    """Improve whitened ``points`` by BFGS, in place. A fit that does not settle has failed."""

    def evaluate(trials: Floats, which: Ints) -> Evaluated:
        values, gradients = model.evaluate(trials @ problem.inverse_root.T)
        return Evaluated(values, hypotheses.project(gradients @ problem.inverse_root, which))

    # ``gradient``, ``step`` and the history have a row for each of the ``active`` sets.
    active = np.arange(len(points))
    losses, gradient = evaluate(points, active)
    failed = np.isinf(losses)
    tolerances = np.broadcast_to(tolerances, len(points))
    history: list[_Move] = []
    for _ in range(_MAX_STEPS):
        # Along a flat direction the recursion magnifies rounding, so project once more.
        with np.errstate(all="ignore"):
            step = -hypotheses.project(_inverse_hessian_times(gradient, history), active)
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

        history.append(_Move.of(step, new_gradient - gradient))
        gradient = new_gradient
    failed[active] = True
    return Refitted(points @ problem.inverse_root.T, losses, failed)


class _Move(NamedTuple):
    """Each set's step, the change in its gradient, and one over the product of the two."""

    step: Floats
    change: Floats
    inverse_curvature: Floats

    @classmethod
    def of(cls, step: Floats, change: Floats) -> "_Move":
        """Record a move. One that shows no positive curvature gets no weight."""
        curvature = _dot(step, change)
        return cls(step, change, 1 / np.where(curvature > 0, curvature, np.inf))

    def take(self, which: Mask) -> "_Move":
        """Return the moves of some of the sets."""
        return _Move(self.step[which], self.change[which], self.inverse_curvature[which])


def _inverse_hessian_times(gradient: Floats, history: list[_Move]) -> Floats:
    """Run the two-loop recursion for every set (Nocedal and Wright, algorithm 7.4)."""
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
