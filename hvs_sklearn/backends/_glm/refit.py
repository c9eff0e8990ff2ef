"""The likelihood ratio statistics of a GLM: bounded where that is enough, and else refitted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._algebra.linalg import projection_factor, squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats
from .._refit.batched import Hypotheses, Whitened, quasi_newton, restricted_fits
from .firth import penalise
from .full import FullFit
from .model import Model

_PENALISED_TOLERANCE = 1e-4
# A plain statistic under this is 0 but for the slow approach to an infimum.
_NO_EVIDENCE = 0.01


@dataclass(eq=False)
class Problem(Whitened):
    """A whitened GLM. ``model`` holds pseudo-data if the ``full`` fit is penalised.

    ``reach``, if known, is the most that any row's predictor moves along each row of
    ``coefficients``.
    """

    model: Model
    full: FullFit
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
    t = np.maximum(np.sum(np.abs(multiples) * reach, axis=1), 1e-3)
    factor = 2 * (np.expm1(np.minimum(t, 50)) - t) / t**2
    # The last term covers the gradient that Newton's method left at the full fit.
    wald = squared_norms(triangle[:, :, -1])
    return np.where(t < 50, wald * factor + 1e-4 * np.sqrt(wald), np.inf)


def _refit(problem: Problem, batch: Restrictions) -> Floats:
    model, floors = problem.model, problem.floors[batch.df]
    full_loss = model.evaluate(problem.theta[None], gradient=False)[0][0]
    enough = full_loss + floors / 2
    thetas, losses, failed = restricted_fits(model, problem, batch, enough, problem.theta)
    statistics = np.where(failed, np.nan, 2 * (losses - full_loss))
    if problem.full.penalised_theta is not None:
        statistics = _penalised(problem, problem.full.penalised_theta, batch, statistics, thetas)
    return np.maximum(statistics, 0)


def _penalised(
    problem: Problem, theta: Floats, batch: Restrictions, statistics: Floats, thetas: Floats
) -> Floats:
    """Lower the pseudo-data's statistics to what the real rows and the exact penalty support."""
    real, infimum = problem.full.real(problem.model.likelihood), problem.full.infimum
    statistics = np.minimum(statistics, _rises(real, problem.theta, thetas))
    floors = np.maximum(problem.floors[batch.df], _NO_EVIDENCE)

    # The penalty alone can favour a rare or skewed column. The plain likelihood ratio is convex
    # and has a limit under separation: it is 0 if the other columns separate just as well.
    if (open_ := statistics >= floors).any():
        enough = infimum + floors[open_] / 2
        losses = restricted_fits(real, problem, batch.take(open_), enough, thetas[open_], 1e-6)[1]
        plain = 2 * (losses - infimum)
        statistics[open_] = np.minimum(statistics[open_], np.where(plain < _NO_EVIDENCE, 0, plain))

    worth_settling = special.chdtri(batch.df * len(real.y), problem.full.exact_penalty_below)
    if (open_ := statistics >= np.maximum(floors, worth_settling)).any():
        penalised = penalise(real, problem.full.outliers)
        full_loss = penalised.evaluate(theta[None], gradient=False)[0][0]
        points, losses = thetas[open_] @ problem.root.T, np.full(open_.sum(), np.inf)
        hypotheses = Hypotheses(problem, batch.take(open_))
        enough = full_loss + problem.floors[batch.df[open_]] / 2
        unsettled = quasi_newton(
            penalised, problem, hypotheses, points, losses, enough, _PENALISED_TOLERANCE
        )
        losses[unsettled] = np.nan
        plain = _rises(real, theta, points @ problem.inverse_root.T)
        statistics[open_] = np.min([statistics[open_], 2 * (losses - full_loss), plain], axis=0)
    return statistics


def _rises(model: Model, full: Floats, restricted: Floats) -> Floats:
    losses = model.evaluate(np.vstack([full, restricted]), gradient=False)[0]
    return 2 * (losses[1:] - losses[0])
