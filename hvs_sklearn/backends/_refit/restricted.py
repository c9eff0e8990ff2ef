"""Likelihood ratio statistics of any objective, by many restricted fits at once.

Coordinates are whitened by the full fit's information matrix. The identity is then a good
inverse Hessian for every set, and a null hypothesis is an orthogonal projection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms
from ..._algebra.restrictions import Restrictions, degrees_of_freedom, restrictions
from ..._base.numerics import COARSE_ROUNDING
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Shared, Work
from .._calibration import Statistics
from .._coefficients import Coefficients
from .._protocol import Cost, Quadratic
from .lbfgs import Minima, lbfgs
from .newton import DRIFT, Evaluated, Objective, newton

# Twice the loss still to be gained, by the quasi-Newton model: the error in the statistic.
TOLERANCE = 1e-8
# The same, for a likelihood that is costly or flat. It is still far below what moves a p-value.
LOOSE_TOLERANCE = 1e-6
# A penalty on the predictors' mean square that is just enough to keep them finite: a rule of thumb.
_RIDGE = 1e-5
# A full fit that takes more of Newton's steps is running off: a rule of thumb.
_MAX_STEPS = 60
# The cells in a batch's work array, 3 MB of them: a rule of thumb.
_CELLS_PER_BATCH = 400_000
# Rough counts for the notice of a long fit. The full fit takes some of Newton's steps, and a single
# column's refit some passes over the rows. Most larger sets are settled by a bound or one pass.
_FULL_STEPS = 15.0
_PASSES_PER_COLUMN = 10
_PASSES_PER_SET = 0.5
_OPERATIONS_PER_CELL = 4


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


@dataclass(eq=False)
class Ridged:
    """An objective whose coefficients, from ``first`` on, have a faint ridge penalty."""

    plain: Objective
    first: int
    strength: float

    def start(self) -> Floats:
        """Return a point that satisfies every null hypothesis."""
        return self.plain.start()

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector."""
        return self.plain.predictors(thetas)

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the penalised loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = self.plain.evaluate(thetas, gradient)
        penalised = thetas[:, self.first :]
        gradients[:, self.first :] += self.strength * penalised
        return Evaluated(losses + self.strength / 2 * squared_norms(penalised), gradients)

    def information(self, theta: Floats) -> Floats:
        """Return the penalised information."""
        ridge = self.strength * (np.arange(len(theta)) >= self.first)
        return self.plain.information(theta) + np.diag(ridge)


class Optimum(NamedTuple):
    """A full fit, the Cholesky factor of its information, and the ridge that it needed.

    The parameters from ``first`` on are the coefficients of an orthonormal design.
    """

    theta: Floats
    root: Floats
    first: int
    ridge: float
    loss: float

    def coefficients(self, geometry: Geometry) -> Floats:
        """Return each design column's coefficient in whitened terms."""
        return geometry.inverse @ invert_upper(self.root)[self.first :]

    def as_coefficients(self, geometry: Geometry) -> Coefficients:
        """Describe the coefficients."""
        return Coefficients(self.coefficients(geometry), self.root @ self.theta)

    def quadratic(self, geometry: Geometry, dispersion: float) -> Quadratic:
        """Return the likelihood as a least-squares problem, with the other parameters refitted."""
        root = self.root[self.first :, self.first :]
        target = root @ self.theta[self.first :] / np.sqrt(dispersion)
        return Quadratic((root @ geometry.factor).T[:, None], target, geometry.n_rows, None)


def optimise(model: Objective, start: Floats, first: int, n_rows: float) -> Optimum | None:
    """Fit the full model. If a coefficient runs off, hold it where the likelihood has levelled."""
    for ridge in (0.0, _RIDGE / n_rows):
        objective = Ridged(model, first, ridge)
        fit = newton(objective, start, max_iter=_MAX_STEPS)
        if fit.converged and (ridge or fit.drift <= DRIFT):
            try:
                root = np.linalg.cholesky(objective.information(fit.theta)).T
            except np.linalg.LinAlgError:
                continue
            return Optimum(fit.theta, root, first, ridge, float(fit.loss))
    return None


@dataclass(eq=False)
class Ratios(Whitened):
    """A whitened objective, its least loss, and where its restricted fits start from."""

    model: Objective
    loss: float
    start: Floats

    @classmethod
    def at(cls, optimum: Optimum, model: Objective, geometry: Geometry, critical: Floats) -> Self:
        """Whiten the model at its optimum, which the restricted fits also start from."""
        return cls(
            theta=optimum.theta,
            root=optimum.root,
            inverse_root=invert_upper(optimum.root),
            coefficients=optimum.coefficients(geometry),
            critical=critical,
            model=Ridged(model, optimum.first, optimum.ridge),
            loss=optimum.loss,
            start=optimum.theta,
        )


def ratio_statistics(problem: Ratios, geometry: Geometry, sets: SetList, work: Work) -> Statistics:
    """Return the sets' statistics. One under its critical value is only an upper bound."""
    batches = restrictions(geometry, sets)
    values = run_batches(_ratios, problem, batches, len(sets), work)
    df = degrees_of_freedom(batches, len(sets))
    return Statistics(values, df, exact=~(values < problem.critical[df]))


def _ratios(problem: Ratios, batch: Restrictions) -> Floats:
    enough = problem.loss + problem.critical[batch.df] / 2
    fits = restricted_fits(problem.model, problem, batch, enough, problem.start, LOOSE_TOLERANCE)
    return np.where(fits.failed, np.nan, np.maximum(2 * (fits.losses - problem.loss), 0))


def run_batches(
    function: Callable[[Any, Restrictions], Floats],
    problem: Whitened,
    batches: list[Restrictions],
    n_sets: int,
    work: Work,
) -> Floats:
    """Return the function's value for each set, or NaN for one that is in no batch."""
    values = np.full(n_sets, np.nan)
    width = problem.coefficients.shape[1]
    parts = [part for batch in batches for part in batch.in_batches(width, _CELLS_PER_BATCH)]
    results = work.map(function, problem, parts, prefer="threads") if parts else []
    for part, result in zip(parts, results, strict=True):
        values[part.positions] = result
    return values


def critical_values(threshold: float, rank: int, per_column: int = 1) -> Floats:
    """Return, by the rank that a set removes, a chi-squared just short of the threshold."""
    df = np.arange(1, rank + 1) * per_column
    return np.r_[0, special.chdtri(df, threshold)] * (1 - COARSE_ROUNDING)


def refit_cost(n_rows: int, n_parameters: int, sets: SetList, per_row: float) -> Cost:
    """Estimate a full fit and the refits, given a likelihood's operations on each row."""
    passes = _PASSES_PER_COLUMN * np.sum(sets.sizes == 1) + _PASSES_PER_SET * len(sets)
    each_pass = _OPERATIONS_PER_CELL * n_parameters + per_row
    operations = n_rows * (_FULL_STEPS * n_parameters**2 + passes * each_pass)
    return Cost(operations, 'n_jobs=-1, sets="singletons" or fewer rows')
