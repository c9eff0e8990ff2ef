"""Many restricted fits of one model at once, as matrix products.

Coordinates are whitened by the full fit's information matrix. The identity is then a good
inverse Hessian for every set, and a null hypothesis is an orthogonal projection.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.linalg import squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints
from ..._base.work import Shared
from .lbfgs import Minima, lbfgs
from .newton import Evaluated, Objective, newton

# Twice the loss still to be gained, by the quasi-Newton model: the error in the statistic.
TOLERANCE = 1e-8
# The same, for a likelihood that is costly or flat. It is still far below what moves a p-value.
LOOSE_TOLERANCE = 1e-6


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


def restricted_fits(
    model: Objective,
    problem: Whitened,
    batch: Restrictions,
    enough: Floats,
    start: Floats,
    tolerance: float = TOLERANCE,
    relative: float = 0.0,
) -> Minima:
    """Fit the model under each hypothesis.

    A fit begins at the projection of ``start``, and may stop once its loss is under ``enough``.
    Its tolerance grows by a ``relative`` share of Wald's statistic.
    """
    n_sets = len(enough)
    hypotheses = Hypotheses(problem, batch)
    starts = np.broadcast_to(start @ problem.root.T, (n_sets, len(problem.theta)))
    points = hypotheses.project(starts, np.arange(n_sets))
    tolerances = tolerance + relative * squared_norms(starts - points)
    thetas, losses, failed = restricted_lbfgs(
        model, problem, hypotheses, points, enough, tolerances
    )
    for index in np.flatnonzero(failed).tolist():
        fixed, _ = np.linalg.qr((hypotheses.of(index) @ problem.root).T)
        fit = newton(model, model.start(), fixed.T, enough=enough[index])
        failed[index] = not (fit.converged or fit.loss < enough[index])
        if fit.converged or fit.loss < losses[index]:
            thetas[index] = fit.theta
            losses[index] = fit.loss
    return Minima(thetas, losses, failed)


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


def restricted_lbfgs(
    model: Objective,
    problem: Whitened,
    hypotheses: Hypotheses,
    points: Floats,
    enough: Floats,
    tolerances: Floats | float,
) -> Minima:
    """Improve whitened ``points`` within their hypotheses, and return them as parameters."""

    def evaluate(trials: Floats, which: Ints) -> Evaluated:
        values, gradients = model.evaluate(trials @ problem.inverse_root.T)
        return Evaluated(values, hypotheses.project(gradients @ problem.inverse_root, which))

    found = lbfgs(evaluate, points, tolerances, enough, hypotheses.project)
    return found._replace(points=found.points @ problem.inverse_root.T)
