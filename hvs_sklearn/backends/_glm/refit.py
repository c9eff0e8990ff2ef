"""The likelihood ratio statistics of a GLM: bounded where that is enough, and else refitted."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.linalg import projection_factor, squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats
from .._refit.newton import loss_at
from .._refit.restricted import (
    LOOSE_TOLERANCE,
    TOLERANCE,
    Hypotheses,
    Whitened,
    restricted_fits,
    restricted_lbfgs,
)
from .full import FullFit
from .model import GLMObjective
from .separation import penalise

# The error that is tolerated in a statistic under the exact penalty, whose steps are costly.
_PENALISED_TOLERANCE = 1e-4
# With so many rows the loss is all but quadratic, and the gain of a last step is known without
# taking it. So a fit may stop this far from its optimum, and this share of its statistic further.
# Rules of thumb.
_LONG = 20_000
_TOLERANCES_IF_LONG = (1e-3, 1e-4)
# A plain statistic under this is 0 but for the slow approach to an infimum: a rule of thumb.
_NO_EVIDENCE = 0.01
# The formula of the bound loses its digits below the first move, and is useless above the second.
_LEAST_MOVE = 1e-3
_LARGEST_MOVE = 50
# More than the length of the whitened gradient that Newton's method leaves at the full fit.
_GRADIENT_LEFT = 1e-4


@dataclass(eq=False)
class GLMRefits(Whitened):
    """A whitened GLM. ``model`` is the ``real`` one, with pseudo-data if the fit is penalised.

    ``reach``, if known, is the most that any row's predictor moves along each row of
    ``coefficients``.
    """

    model: GLMObjective
    real: GLMObjective
    full: FullFit
    reach: Floats | None


def likelihood_ratios(problem: GLMRefits, batch: Restrictions) -> Floats:
    """Return each set's statistic, or NaN. One under its critical value is an upper bound."""
    if problem.reach is None or batch.shares_columns:
        return _refit(problem, batch)
    statistics = _upper_bounds(problem, problem.reach, batch)
    undecided = ~(statistics < problem.critical[batch.df])
    if undecided.any():
        statistics[undecided] = _refit(problem, batch.take(undecided))
    return statistics


def _upper_bounds(problem: GLMRefits, reach: Floats, batch: Restrictions) -> Floats:
    """Bound the statistics without a pass over the rows.

    Projecting the full fit on a hypothesis moves no predictor by more than some t. With a
    self-concordant loss it then costs at most Wald's statistic times 2 (exp(t) - 1 - t) / t**2
    (Bach, 2010).
    """
    directions = batch.directions(problem.coefficients)
    reach = reach[batch.columns]
    if batch.contrasts is not None:
        reach = np.einsum("mak,mk->ma", np.abs(batch.contrasts), reach)
    triangle = projection_factor(directions, problem.root @ problem.theta)
    # The projection moves the fit by these multiples of the directions.
    multiples = np.linalg.solve(triangle[:, :, :-1], triangle[:, :, -1:])[:, :, 0]
    move = np.maximum(np.sum(np.abs(multiples) * reach, axis=1), _LEAST_MOVE)
    factor = 2 * (np.expm1(np.minimum(move, _LARGEST_MOVE)) - move) / move**2
    wald = squared_norms(triangle[:, :, -1])
    bounds = wald * factor + _GRADIENT_LEFT * np.sqrt(wald)
    return np.where(move < _LARGEST_MOVE, bounds, np.inf)


def _refit(problem: GLMRefits, batch: Restrictions) -> Floats:
    full_loss = loss_at(problem.model, problem.theta)
    enough = full_loss + problem.critical[batch.df] / 2
    is_long = len(problem.full.weights) >= _LONG and not problem.full.is_penalised
    tolerances = _TOLERANCES_IF_LONG if is_long else (TOLERANCE, 0.0)
    fits = restricted_fits(problem.model, problem, batch, enough, problem.theta, *tolerances)
    statistics = np.where(fits.failed, np.nan, 2 * (fits.losses - full_loss))
    if problem.full.penalised_theta is not None:
        statistics = _lowered(problem, batch, statistics, fits.points)
    return np.maximum(statistics, 0)


def _lowered(problem: GLMRefits, batch: Restrictions, statistics: Floats, thetas: Floats) -> Floats:
    """Lower the pseudo-data's statistics to what the real rows and the exact penalty support."""
    real = problem.real
    statistics = np.minimum(statistics, _rises(real, problem.theta, thetas))
    critical = np.maximum(problem.critical[batch.df], _NO_EVIDENCE)

    undecided = statistics >= critical
    if undecided.any():
        plain = _plain_ratios(problem, real, batch.take(undecided), thetas[undecided])
        statistics[undecided] = np.minimum(statistics[undecided], plain)

    undecided = statistics >= critical
    if undecided.any():
        exact = _penalised_ratios(problem, real, batch.take(undecided), thetas[undecided])
        statistics[undecided] = np.minimum(statistics[undecided], exact)
    return statistics


def _plain_ratios(
    problem: GLMRefits, real: GLMObjective, batch: Restrictions, starts: Floats
) -> Floats:
    """Return the likelihood ratios with no penalty, or upper bounds of them.

    The penalty alone can favour a rare or skewed column. The plain ratio is convex and has a limit
    under separation: it is 0 if the other columns separate just as well.
    """
    infimum = problem.full.infimum
    enough = infimum + np.maximum(problem.critical[batch.df], _NO_EVIDENCE) / 2
    fits = restricted_fits(real, problem, batch, enough, starts, LOOSE_TOLERANCE)
    ratios = 2 * (fits.losses - infimum)
    return np.where(ratios < _NO_EVIDENCE, 0, ratios)


def _penalised_ratios(
    problem: GLMRefits, real: GLMObjective, batch: Restrictions, starts: Floats
) -> Floats:
    """Return the ratios under the exact penalty, or the real rows' part of them if that is less."""
    theta = problem.full.penalised_theta
    assert theta is not None
    penalised = penalise(real, problem.full.outliers)
    full_loss = loss_at(penalised, theta)
    enough = full_loss + problem.critical[batch.df] / 2
    hypotheses = Hypotheses(problem, batch)
    points = starts @ problem.root.T
    fits = restricted_lbfgs(penalised, problem, hypotheses, points, enough, _PENALISED_TOLERANCE)
    ratios = np.where(fits.failed, np.nan, 2 * (fits.losses - full_loss))
    return np.minimum(ratios, _rises(real, theta, fits.points))


def _rises(model: GLMObjective, full: Floats, restricted: Floats) -> Floats:
    """Return how far the deviance at each restricted fit lies above that at the full one."""
    losses = model.evaluate(np.vstack([full, restricted]), gradient=False).losses
    return 2 * (losses[1:] - losses[0])
