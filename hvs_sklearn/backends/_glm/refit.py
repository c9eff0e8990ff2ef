"""Many restricted fits of one model at once, as matrix products.

Coordinates are whitened by the full fit's information matrix. The identity is then a good
inverse Hessian for every set, and a null hypothesis is an orthogonal projection.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import projection_factor, squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints
from ..._base.work import Shared
from .firth import PenalisedModel
from .model import Model, newton, rounding

_MAX_STEPS = 100
# Twice the loss still to be gained, by the quasi-Newton model: the error in the statistic.
_TOLERANCE = 1e-8
_PENALISED_TOLERANCE = 1e-5


class ExactPenalty(NamedTuple):
    """The real rows, their penalised fit, and by ``df`` the statistics that need exact refits."""

    real: Model
    theta: Floats
    doubtful: Floats


@dataclass(eq=False)
class Problem(Shared):
    """The full fit. ``root @ theta`` whitens, and ``inverse_root`` undoes it.

    ``coefficients`` gives each design column's coefficients in whitened terms. ``exact``
    is given if ``model`` holds pseudo-data. ``floors[df]`` is a statistic below which a
    set's exact value is of no interest. ``reach``, if known, is the most that any row's predictor
    moves along each row of ``coefficients``.
    """

    model: Model
    exact: ExactPenalty | None
    theta: Floats
    root: Floats
    inverse_root: Floats
    coefficients: Floats
    floors: Floats
    reach: Floats | None


def likelihood_ratios(problem: Problem, batch: Restrictions) -> Floats:
    """Return the statistic of each set: NaN if its fit failed, an upper bound under the floor."""
    if problem.reach is None or len(batch.columns) == 1:
        return _refit(problem, batch)
    statistics = _upper_bounds(problem, problem.reach, batch)
    in_doubt = ~(statistics < problem.floors[batch.df])
    if in_doubt.any():
        statistics[in_doubt] = _refit(problem, batch.take(in_doubt))
    return statistics


def _upper_bounds(problem: Problem, reach: Floats, batch: Restrictions) -> Floats:
    """Bound the statistics without a pass over the rows.

    Projecting the full fit on a hypothesis moves no predictor by more than some t. With a
    self-concordant loss it then costs at most Wald's statistic times 2 (exp(t) - 1 - t) / t**2.
    """
    directions = batch.directions(problem.coefficients)
    reach = reach[batch.columns]
    if batch.contrasts is not None:
        reach = np.einsum("mak,mk->ma", np.abs(batch.contrasts), reach)
    triangle = projection_factor(directions, problem.root @ problem.theta)
    multiples = np.linalg.solve(triangle[:, :, :-1], triangle[:, :, -1:])[:, :, 0]
    t = np.maximum(_dot(np.abs(multiples), reach)[:, 0], 1e-3)
    factor = 2 * (np.expm1(np.minimum(t, 50)) - t) / t**2
    # The last term covers the gradient that Newton's method left at the full fit.
    wald = squared_norms(triangle[:, :, -1])
    return np.where(t < 50, wald * factor + 1e-4 * np.sqrt(wald), np.inf)


def _refit(problem: Problem, batch: Restrictions) -> Floats:
    model = problem.model
    hypotheses = _Hypotheses(problem, batch)
    full_loss = model.evaluate(problem.theta[None], gradient=False)[0][0]
    enough = full_loss + problem.floors[batch.df] / 2
    everyone = np.arange(len(enough))
    estimate = np.tile(problem.root @ problem.theta, (len(enough), 1))
    points = hypotheses.project(estimate, everyone)

    # Any point that obeys the hypothesis bounds the statistic from above.
    losses = np.full(len(enough), np.inf)
    if problem.floors.any() and problem.reach is None:
        losses = model.evaluate(points @ problem.inverse_root.T, gradient=False)[0]
    unsettled = _quasi_newton(problem, hypotheses, points, losses, enough, _TOLERANCE)

    thetas = points @ problem.inverse_root.T
    for index in unsettled:
        fixed = np.linalg.qr((hypotheses.of(index) @ problem.root).T)[0].T
        fit = newton(model, model.start(), fixed)
        thetas[index], losses[index] = fit.theta, fit.loss if fit.converged else np.nan
    statistics = 2 * (losses - full_loss)
    if problem.exact is None:
        return np.maximum(statistics, 0)

    # The penalty alone can favour a rare or skewed column. Only the real rows may give evidence.
    real, theta, doubtful = problem.exact
    statistics = np.minimum(statistics, _rises(real, problem.theta, thetas))
    open_ = statistics >= np.maximum(problem.floors, doubtful)[batch.df]
    if open_.any():
        penalised = PenalisedModel(**vars(real))
        full_loss = penalised.evaluate(theta[None], gradient=False)[0][0]
        points, losses = thetas[open_] @ problem.root.T, np.full(open_.sum(), np.inf)
        batch = batch.take(open_)
        unsettled = _quasi_newton(
            replace(problem, model=penalised),
            _Hypotheses(problem, batch),
            points,
            losses,
            full_loss + problem.floors[batch.df] / 2,
            _PENALISED_TOLERANCE,
        )
        losses[unsettled] = np.nan
        plain = _rises(real, theta, points @ problem.inverse_root.T)
        statistics[open_] = np.min([statistics[open_], 2 * (losses - full_loss), plain], axis=0)
    return np.maximum(statistics, 0)


def _rises(model: Model, full: Floats, restricted: Floats) -> Floats:
    losses = model.evaluate(np.vstack([full, restricted]), gradient=False)[0]
    return 2 * (losses[1:] - losses[0])


class _Hypotheses:
    """Orthonormal directions in which each set's fit may not move."""

    def __init__(self, problem: Problem, batch: Restrictions) -> None:
        directions = batch.directions(problem.coefficients)
        directions = directions.reshape(len(directions), -1, len(problem.theta))
        self.bases = np.linalg.qr(directions.transpose(0, 2, 1))[0]
        self.used = np.arange(directions.shape[1]) < batch.df[:, None] * len(problem.model.y)

    def of(self, index: int) -> Floats:
        return self.bases[index % len(self.bases)].T[self.used[index]]

    def project(self, vectors: Floats, which: Ints) -> Floats:
        if len(self.bases) == 1:
            return vectors - (vectors @ self.bases[0] * self.used[which]) @ self.bases[0].T
        bases = self.bases[which]
        return vectors - np.einsum("mdk,mk->md", bases, np.einsum("mdk,md->mk", bases, vectors))


def _quasi_newton(
    problem: Problem,
    hypotheses: _Hypotheses,
    points: Floats,
    losses: Floats,
    enough: Floats,
    tolerance: float,
) -> Ints:
    """Improve ``points`` and ``losses`` in place by BFGS, and return the sets left unsettled."""

    def evaluate(trial: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, gradients = problem.model.evaluate(trial @ problem.inverse_root.T)
        return values, hypotheses.project(gradients @ problem.inverse_root, which)

    active = np.flatnonzero(losses >= enough)
    losses[active], gradient = evaluate(points[active], active)
    abandoned = [active[np.isinf(losses[active])]]
    keep = np.isfinite(losses[active])
    history: list[tuple[Floats, Floats, Floats]] = []
    for _ in range(_MAX_STEPS):
        step = _inverse_hessian_times(gradient, history)
        decrement = _dot(step, gradient)[:, 0]
        keep &= (decrement > tolerance) & (losses[active] >= enough[active])
        active, gradient, step = active[keep], gradient[keep], -step[keep]
        if len(active) == 0:
            break
        history = [(s[keep], y[keep], inverse[keep]) for s, y, inverse in history]

        current, new_gradient = losses[active], gradient.copy()
        trying = np.arange(len(active))
        for _ in range(20):
            which = active[trying]
            values, gradients = evaluate(points[which] + step[trying], which)
            better = values <= current[trying] + rounding(current[trying])
            points[which[better]] += step[trying[better]]
            losses[which[better]], new_gradient[trying[better]] = values[better], gradients[better]
            trying = trying[~better]
            if len(trying) == 0:
                break
            step[trying] /= 3
        abandoned.append(active[trying])
        keep = ~np.isin(np.arange(len(active)), trying)

        change = new_gradient - gradient
        curvature = _dot(step, change)
        history.append((step, change, 1 / np.where(curvature > 0, curvature, np.inf)))
        gradient = new_gradient
    else:
        abandoned.append(active[keep])
    return np.concatenate(abandoned)


def _inverse_hessian_times(
    gradient: Floats, history: list[tuple[Floats, Floats, Floats]]
) -> Floats:
    """Run the two-loop recursion for every set."""
    vector, weights = gradient.copy(), []
    for step, change, inverse in reversed(history):
        weights.append(inverse * _dot(step, vector))
        vector -= weights[-1] * change
    if history:
        _, change, inverse = history[-1]
        curvature = inverse * _dot(change, change)
        vector /= np.where(curvature > 0, curvature, 1)
    for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
        vector += (weight - inverse * _dot(change, vector)) * step
    return vector


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("md,md->m", a, b)[:, None]
