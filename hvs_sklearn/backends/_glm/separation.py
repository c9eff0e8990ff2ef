"""Separation (Albert and Anderson, 1984): a penalty that keeps the fit finite, and when to warn.

Firth's (1993) penalty takes two forms. Pseudo-data (Heinze and Schemper, 2002) hold its leverages
at the full fit. Their refits are as cheap as any, but they draw a restricted fit towards the full
one, which inflates null statistics when columns are many. So they only screen, and the exact
penalty, at the price of a factorisation for each evaluation, settles every set that could be
rejected.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import Derived
from ..._algebra.geometry import Geometry, triangle_of
from ..._algebra.linalg import group_means
from ..._base.numerics import COARSE_ROUNDING, ROUNDING
from ..._base.typing import Floats, Ints
from .._refit.newton import Evaluated, NewtonFit, mark_broken, newton
from .model import GLMObjective, submodel_rows

# The step of a central difference. Its error is about the square of this.
_STEP = 1e-4
# A row is an outlier if its predictor is `_FAR` times as far out as this quantile of them, and
# `_LEAST_DISTANCE` at least: rules of thumb.
_ORDINARY_QUANTILE = 0.9
_FAR = 20
_LEAST_DISTANCE = 15
# The pseudo-data are renewed until no leverage changes by this, or this often: rules of thumb.
_LEVERAGE_TOLERANCE = 1e-4
_MAX_RENEWALS = 100
# A larger change than this at the optimum shows that they had not settled: a rule of thumb.
_UNSETTLED = 1e-3
# Leverages sum to the number of parameters. Any that miss it by this much are lost in rounding.
_LEVERAGE_ERROR = 0.01
# How often a step may be halved to keep them sound: a rule of thumb.
_MAX_RETREATS = 60
# The numbers here are rules of thumb.
# Up to this share of the rows, separation is not worth a warning.
HARMLESS_SEPARATION = 0.1
# A column is rare if it departs from its usual value in less than this share of the rows.
_RARE = 0.05
# Levels give y away if they leave it less than this share of its variance, as measured on at least
# so many degrees of freedom.
_LEFT_BY_A_LEAK = 0.1
_FEWEST_DF = 20


@dataclass(eq=False)
class FirthObjective(GLMObjective):
    """A model whose loss is less half the log-determinant of the information of ``ordinary``."""

    ordinary: GLMObjective

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the penalised loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = super().evaluate(thetas, gradient)
        for index in np.flatnonzero(np.isfinite(losses)):
            with np.errstate(all="ignore"):
                try:
                    root = self.ordinary.information_root(thetas[index])
                    losses[index] -= np.log(np.diag(root)).sum()
                    if gradient:
                        gradients[index] -= self._penalty_gradient(thetas[index], root)
                except np.linalg.LinAlgError:
                    losses[index] = np.inf
        return mark_broken(losses, gradients)

    def _penalty_gradient(self, theta: Floats, root: Floats) -> Floats:
        # Central differences in the predictors serve every family and link.
        eta = self.eta(theta[None])
        shifts = _STEP * np.eye(self.loss.n_predictors)[:, :, None]
        shifted = np.vstack([eta + shifts, eta - shifts])
        hessians = self.loss.working(shifted).unit_weights
        covariance = self.predictor_covariances(root)
        # The derivative of log det is the trace of the covariance times that of the Hessian.
        traces = np.sum(hessians * covariance, axis=(1, 2))
        above, below = np.split(traces, 2)
        differences = (above - below) * self.ordinary.loss.weights
        # They span two steps, and the penalty is half of log det.
        return (differences @ self.basis.T).T.ravel() / (4 * _STEP)


def penalise(model: GLMObjective, outliers: tuple[int, ...]) -> FirthObjective:
    """Return the model with the penalty that all rows but the outliers give."""
    weights = model.loss.weights.copy()
    weights[list(outliers)] = 0
    return FirthObjective(**vars(model), ordinary=model.with_weights(weights))


def find_outliers(model: GLMObjective, diverged: Floats) -> Ints:
    """Return the rows that the plain fit predicts perfectly only because they lie so far out.

    Such a row carries vast information if its column's coefficient is near 0, and none otherwise.
    In the penalty it would reward a coefficient of 0, with a local optimum of its own.
    """
    (eta,) = model.predictors(diverged[None])
    distance = np.abs(eta - np.median(eta, axis=1, keepdims=True)).max(axis=0)
    limit = max(_FAR * np.quantile(distance, _ORDINARY_QUANTILE), _LEAST_DISTANCE)
    far = np.flatnonzero(distance > limit)
    n_coefficients = len(model.basis)
    if len(far) == 0 or len(distance) - len(far) < n_coefficients:
        return far[:0]
    # The rows that alone identify some coefficient, as a rare flag's do, must stay.
    roots = np.sqrt(model.loss.weights / model.loss.weights.mean())[:, None]
    roots[far] = 0
    others = triangle_of(Derived(model.basis.T, np.multiply, n_coefficients, (roots,)))
    _, values, vectors = np.linalg.svd(others)
    lost_directions = vectors[values < ROUNDING * values.max()]
    parts = np.abs(lost_directions @ model.basis.T[far].T).max(axis=0, initial=0)
    return far[parts < COARSE_ROUNDING * values.max()]


class PseudoFit(NamedTuple):
    """A model of pseudo-data, and its plain fit."""

    model: GLMObjective
    fit: NewtonFit


def pseudo_data(penalised: FirthObjective) -> PseudoFit:
    """Return pseudo-data whose plain fit is the penalised fit, and that fit.

    The pseudo-data follow from the leverages, and those from the fit, so the two take turns.
    """
    ordinary = penalised.ordinary
    real = replace(ordinary, loss=penalised.loss)
    theta, leverage = _approach(real, ordinary)
    # One wayward row can keep single steps so short that the leverages only seem settled. So check
    # them at the optimum, and go on with whole fits if they have moved.
    for _ in range(_MAX_RENEWALS):
        augmented = _augmented(real, leverage)
        fit = newton(augmented, theta)
        at_fit = _leverages(ordinary, fit.theta)
        if at_fit is None or np.abs(at_fit - leverage).max() < _UNSETTLED:
            break
        theta = fit.theta
        leverage = at_fit
    return PseudoFit(augmented, fit)


def _approach(real: GLMObjective, ordinary: GLMObjective) -> tuple[Floats, Floats]:
    """Renew the pseudo-data after each of Newton's steps. Return the point and its leverages."""
    theta = real.start()
    leverage: Floats = np.zeros(len(real.loss.weights))
    renewed = _leverages(ordinary, theta)
    for _ in range(_MAX_RENEWALS):
        if renewed is None:
            break
        is_settled = np.abs(renewed - leverage).max() < _LEVERAGE_TOLERANCE
        leverage = renewed
        stepped = newton(_augmented(real, leverage), theta, max_iter=1).theta
        # A step can lower the loss, and yet fling a row of a skewed column so far that the
        # information loses a direction. The loss is convex, so part of the step lowers it too.
        for _ in range(_MAX_RETREATS):
            renewed = _leverages(ordinary, stepped)
            if renewed is not None:
                theta = stepped
                break
            stepped = (theta + stepped) / 2
        if is_settled:
            break
    return theta, leverage


def _augmented(real: GLMObjective, leverage: Floats) -> GLMObjective:
    return replace(real, loss=real.loss.with_pseudo_data(leverage))


def _leverages(model: GLMObjective, theta: Floats) -> Floats | None:
    """Return the leverage of one occurrence of each row, unless the information is singular."""
    try:
        with np.errstate(all="ignore"):
            leverages = np.trace(model.hat_blocks(theta)) * (model.loss.weights > 0)
    except np.linalg.LinAlgError:
        return None
    is_sound = abs(leverages @ model.loss.weights - len(theta)) < _LEVERAGE_ERROR
    return leverages if is_sound else None


def is_due_to_rare_levels(model: GLMObjective, X: Floats, geometry: Geometry) -> bool:
    """Tell whether a fit is separated only as any with many rare levels is.

    The few rows of a level often share their response by chance, and many such levels add up.
    """
    unusual = np.not_equal(X, np.median(X, axis=0))
    rare = np.average(unusual, weights=model.loss.weights, axis=0) < _RARE
    if not unusual[:, rare].any() or _levels_give_y_away(model, unusual[:, rare]):
        return False
    common = model.within(submodel_rows(geometry, np.flatnonzero(~rare)))
    fit = newton(common, common.start())
    return common.perfect_share(fit.theta) <= HARMLESS_SEPARATION


def _levels_give_y_away(model: GLMObjective, flags: np.ndarray) -> bool:
    """Tell whether the rows that have the same flags nearly all have the same response."""
    _, codes = np.unique(np.packbits(flags, axis=1), axis=0, return_inverse=True)
    codes = codes.ravel()
    y = model.loss.y.T
    weights = model.loss.weights
    means = group_means(y, codes, weights)
    df = len(y) - len(means)
    if df < _FEWEST_DF:
        return False
    within = np.sum(weights @ (y - means[codes]) ** 2) / df
    total = np.sum(weights @ (y - np.average(y, weights=weights, axis=0)) ** 2) / (len(y) - 1)
    return bool(within < _LEFT_BY_A_LEAK * total)
