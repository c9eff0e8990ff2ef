"""Telling the user of separation, unless rare levels explain it."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import group_sums
from ..._base.typing import Floats
from .._refit.newton import newton
from .measure import submodel_rows
from .model import Model

# The numbers here are rules of thumb.
# Up to this share of the rows, separation is not worth a warning.
HARMLESS_SEPARATION = 0.1
# A column is rare if it departs from its usual value in less than this share of the rows.
_RARE = 0.05
# Levels give y away if they leave it less than this share of its variance, as measured on at least
# so many degrees of freedom.
_LEFT_BY_A_LEAK = 0.1
_FEWEST_DF = 20


def is_due_to_rare_levels(model: Model, X: Floats, geometry: Geometry) -> bool:
    """Tell whether a fit is separated only as any with many rare levels is.

    The few rows of a level often share their response by chance, and many such levels add up.
    """
    unusual = np.not_equal(X, np.median(X, axis=0))
    rare = np.average(unusual, weights=model.weights, axis=0) < _RARE
    if not unusual[:, rare].any() or _levels_give_y_away(model, unusual[:, rare]):
        return False
    common = model.within(submodel_rows(geometry, np.flatnonzero(~rare)))
    fit = newton(common, common.start())
    return common.perfect_share(fit.theta) <= HARMLESS_SEPARATION


def _levels_give_y_away(model: Model, flags: np.ndarray) -> bool:
    """Tell whether the rows that have the same flags nearly all have the same response."""
    _, codes = np.unique(np.packbits(flags, axis=1), axis=0, return_inverse=True)
    codes = codes.ravel()
    y = model.y.T
    weights = model.weights
    means = group_sums(y, codes, weights) / np.bincount(codes, weights)[:, None]
    df = len(y) - len(means)
    if df < _FEWEST_DF:
        return False
    within = np.sum(weights @ (y - means[codes]) ** 2) / df
    total = np.sum(weights @ (y - np.average(y, weights=weights, axis=0)) ** 2) / (len(y) - 1)
    return bool(within < _LEFT_BY_A_LEAK * total)
