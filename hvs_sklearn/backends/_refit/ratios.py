"""Likelihood ratio statistics of any objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms
from ..._algebra.restrictions import Restrictions, degrees_of_freedom, restrictions
from ..._base.setlist import SetList
from ..._base.typing import Floats
from ..._base.work import Work
from .._base import Coefficients
from .._calibration import Statistics
from .._protocol import Cost, Outcome, Quadratic
from .batched import LOOSE_TOLERANCE, Whitened, restricted_fits
from .newton import DRIFT, Evaluated, Objective, newton

# A penalty on the predictors' mean square that is just enough to keep them finite: a rule of thumb.
_RIDGE = 1e-5
# A full fit that takes more of Newton's steps is running off: a rule of thumb.
_MAX_STEPS = 60
# The cells in a batch's work array, 3 MB of them: a rule of thumb.
_CELLS_PER_BATCH = 400_000
# Keeps a critical value under the true one, in spite of rounding.
_JUST_UNDER = 1 - 1e-6
# Rough counts for the notice of a long fit. The full fit takes some of Newton's steps, and a single
# column's refit some passes over the rows. Most larger sets are settled by a bound or one pass.
_FULL_STEPS = 15.0
_PASSES_PER_COLUMN = 10
_PASSES_PER_SET = 0.5
_OPERATIONS_PER_CELL = 4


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
    """Return, by the rank that a set removes, the chi-squared that reaches the threshold."""
    df = np.arange(1, rank + 1) * per_column
    return np.r_[0, special.chdtri(df, threshold)] * _JUST_UNDER


def failed_outcome(geometry: Geometry, sets: SetList) -> Outcome:
    """Return the tests of a model whose full fit failed."""
    df = degrees_of_freedom(restrictions(geometry, sets), len(sets))
    return Outcome(np.full(len(sets), np.nan), np.full(len(sets), np.nan), df)


def refit_cost(n_rows: int, n_parameters: int, sets: SetList, per_row: float) -> Cost:
    """Estimate a full fit and the refits, given a likelihood's operations on each row."""
    passes = _PASSES_PER_COLUMN * np.sum(sets.sizes == 1) + _PASSES_PER_SET * len(sets)
    each_pass = _OPERATIONS_PER_CELL * n_parameters + per_row
    operations = n_rows * (_FULL_STEPS * n_parameters**2 + passes * each_pass)
    return Cost(operations, 'n_jobs=-1, sets="singletons" or fewer rows')
