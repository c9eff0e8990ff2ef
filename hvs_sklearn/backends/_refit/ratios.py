"""Likelihood ratio statistics of any objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms
from ..._algebra.restrictions import Restrictions, degrees_of_freedom, restrictions
from ..._base.setlist import SetList
from ..._base.typing import Floats
from ..._base.work import Work
from .._base import Coefficients
from .._protocol import Cost, Outcome, Quadratic
from .._tails import chi2_tail
from .batched import Whitened, restricted_fits
from .newton import DRIFT, Objective, newton

# A penalty on the predictors' mean square that is just enough to keep them finite.
_RIDGE = 1e-5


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

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the penalised loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = self.plain.evaluate(thetas, gradient)
        gradients[:, self.first :] += self.strength * thetas[:, self.first :]
        return losses + self.strength / 2 * squared_norms(thetas[:, self.first :]), gradients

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
        fit = newton(objective, start, max_iter=60)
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


def ratio_statistics(
    model: Objective,
    optimum: Optimum,
    start: Floats,
    geometry: Geometry,
    sets: SetList,
    floors: Floats,
    work: Work,
) -> Outcome:
    """Return the statistics and their chi-squared tests. One under its floor is an upper bound."""
    batches = restrictions(geometry, sets)
    problem = Ratios(
        optimum.theta, optimum.root, invert_upper(optimum.root), optimum.coefficients(geometry),
        floors, Ridged(model, optimum.first, optimum.ridge), optimum.loss, start,
    )  # fmt: skip
    statistics = run_batches(_ratios, problem, batches, len(sets), work)
    df = degrees_of_freedom(batches, len(sets))
    return Outcome(statistics, chi2_tail(statistics, df), df, ~(statistics < floors[df]))


def _ratios(problem: Ratios, batch: Restrictions) -> Floats:
    enough = problem.loss + problem.floors[batch.df] / 2
    _, losses, failed = restricted_fits(problem.model, problem, batch, enough, problem.start, 1e-6)
    return np.where(failed, np.nan, np.maximum(2 * (losses - problem.loss), 0))


def run_batches(
    function: Callable[[Any, Restrictions], Floats],
    problem: Whitened,
    batches: list[Restrictions],
    n_sets: int,
    work: Work,
) -> Floats:
    """Return the function's value for each set, or NaN for one that is in no batch."""
    values = np.full(n_sets, np.nan)
    parts = [p for batch in batches for p in batch.split(problem.coefficients.shape[1], 400_000)]
    results = work.map(function, problem, parts, prefer="threads") if parts else []
    for part, result in zip(parts, results, strict=True):
        values[part.positions] = result
    return values


def critical_values(threshold: float, rank: int, per_column: int = 1) -> Floats:
    """Return, by the rank that a set removes, the chi-squared that reaches the threshold."""
    return np.r_[0, special.chdtri(np.arange(1, rank + 1) * per_column, threshold)] * (1 - 1e-6)


def failed_outcome(geometry: Geometry, sets: SetList) -> Outcome:
    """Return the tests of a model whose full fit failed."""
    df = degrees_of_freedom(restrictions(geometry, sets), len(sets))
    return Outcome(np.full(len(sets), np.nan), np.full(len(sets), np.nan), df)


def refit_cost(n_rows: int, n_parameters: int, sets: SetList, per_row: float) -> Cost:
    """Estimate a full fit and the refits, given a likelihood's operations on each row."""
    # Most larger sets are settled by a bound or a single step.
    steps = 10 * np.sum(sets.sizes == 1) + len(sets) / 2
    operations = n_rows * (15.0 * n_parameters**2 + steps * (4 * n_parameters + per_row))
    return Cost(operations, 'n_jobs=-1, sets="singletons" or fewer rows')
