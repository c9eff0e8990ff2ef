"""Many restricted fits of one model at once, as matrix products.

Coordinates are whitened by the full fit's information matrix. The identity is then a good
inverse Hessian for every set, and a null hypothesis is an orthogonal projection.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints, Mask
from ..._base.work import Shared
from .newton import Objective, newton, rounding

# Twice the loss still to be gained, by the quasi-Newton model: the error in the statistic.
TOLERANCE = 1e-8


@dataclass(eq=False)
class Whitened(Shared):
    """The full fit. ``root @ theta`` whitens, and ``inverse_root`` undoes it.

    ``coefficients`` gives each design column's coefficients in whitened terms. ``floors[df]`` is a
    statistic below which a set's exact value is of no interest.
    """

    theta: Floats
    root: Floats
    inverse_root: Floats
    coefficients: Floats
    floors: Floats


def restricted_fits(
    model: Objective,
    problem: Whitened,
    batch: Restrictions,
    enough: Floats,
    start: Floats,
    tolerance: float = TOLERANCE,
) -> tuple[Floats, Floats, Mask]:
    """Return each set's parameters and loss, and whether its fit failed.

    A fit begins at the projection of ``start``, and may stop once its loss is under ``enough``.
    """
    hypotheses, everyone = Hypotheses(problem, batch), np.arange(len(enough))
    starts = np.broadcast_to(start @ problem.root.T, (len(enough), len(problem.theta)))
    points, losses = hypotheses.project(starts, everyone), np.full(len(enough), np.inf)
    unsettled = quasi_newton(model, problem, hypotheses, points, losses, enough, tolerance)
    thetas, failed = points @ problem.inverse_root.T, np.zeros(len(enough), dtype=bool)
    for index in unsettled:
        fixed = np.linalg.qr((hypotheses.of(index) @ problem.root).T)[0].T
        fit = newton(model, model.start(), fixed)
        failed[index] = not fit.converged
        if fit.converged or fit.loss < losses[index]:
            thetas[index], losses[index] = fit.theta, fit.loss
    return thetas, losses, failed


_MAX_STEPS = 100


class Hypotheses:
    """Orthonormal directions in which each set's fit may not move."""

    def __init__(self, problem: Whitened, batch: Restrictions) -> None:
        directions = batch.directions(problem.coefficients)
        directions = directions.reshape(len(directions), -1, len(problem.theta))
        self.bases = np.linalg.qr(directions.transpose(0, 2, 1))[0]
        per_column = problem.coefficients.shape[1] // len(problem.theta)
        self.used = np.arange(directions.shape[1]) < batch.df[:, None] * per_column

    def of(self, index: int) -> Floats:
        """Return one set's directions."""
        return self.bases[index % len(self.bases)].T[self.used[index]]

    def project(self, vectors: Floats, which: Ints) -> Floats:
        """Remove from each vector the directions of its set."""
        if len(self.bases) == 1:
            return vectors - (vectors @ self.bases[0] * self.used[which]) @ self.bases[0].T
        bases = self.bases[which]
        return vectors - np.einsum("mdk,mk->md", bases, np.einsum("mdk,md->mk", bases, vectors))


def quasi_newton(
    model: Objective,
    problem: Whitened,
    hypotheses: Hypotheses,
    points: Floats,
    losses: Floats,
    enough: Floats,
    tolerance: float,
) -> Ints:
    """Improve ``points`` and ``losses`` in place by BFGS, and return the sets left unsettled."""

    def evaluate(trial: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, gradients = model.evaluate(trial @ problem.inverse_root.T)
        return values, hypotheses.project(gradients @ problem.inverse_root, which)

    active = np.flatnonzero(losses >= enough)
    losses[active], gradient = evaluate(points[active], active)
    abandoned = [active[np.isinf(losses[active])]]
    keep = np.isfinite(losses[active])
    history: list[tuple[Floats, Floats, Floats]] = []
    for _ in range(_MAX_STEPS):
        # Along a flat direction the recursion magnifies rounding, so project once more.
        step = hypotheses.project(_inverse_hessian_times(gradient, history), active)
        decrement = _dot(step, gradient)[:, 0]
        keep &= (decrement > tolerance) & (losses[active] >= enough[active])
        active, gradient, step = active[keep], gradient[keep], -step[keep]
        if len(active) == 0:
            break
        history = [(s[keep], y[keep], inverse[keep]) for s, y, inverse in history]

        # Shorten each step until it lowers the loss.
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
