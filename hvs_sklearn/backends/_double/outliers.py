"""What a test that rests on a few rows can show, whatever the errors' distribution.

A rare level or flag fits its own rows, so an outlier there leaves no residual to be judged by. But
if the set is null, any row is as likely as another to hold the largest error. So such a row counts
for no more than a normal error of the same rank would.
"""

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms
from ..._base.numerics import SMALL
from ..._base.typing import Floats
from .._robust.shrinkage import NO_RESIDUAL

# A test rests on a row if more than this share of the row's squared error goes into the statistic.
# A rule of thumb: a normal column of 100 rows seldom has such a row.
_HEAVY_SHARE = 0.15
# Standardised residuals that differ by less than this are tied but for rounding.
_TIED = 1e-5


def limited_statistics(
    tested: Floats, residuals: Floats, spare: Floats, weights: Floats, dispersion: Floats
) -> Floats:
    """Return the score statistics with each heavy row limited, or infinity if none had to be.

    ``tested`` has each model's orthonormal contrasts. ``residuals``, ``spare`` (1 less the
    leverage) and ``dispersion`` are those of the model without them.
    """
    statistics = np.full(len(tested), np.inf)
    heavy = (np.einsum("mkn,mkn->mn", tested, tested) > _HEAVY_SHARE) & (spare > NO_RESIDUAL)
    for model in np.flatnonzero(heavy.any(axis=1)):
        errors = np.sqrt(np.maximum(spare[model] * dispersion[model], SMALL))
        standardised = np.where(spare[model] > NO_RESIDUAL, residuals[model] / errors, 0)
        limits = np.where(heavy[model], _normal_scores(standardised, weights) * errors, np.inf)
        limited = np.clip(residuals[model], -limits, limits)
        if np.any(limited != residuals[model]):
            statistics[model] = squared_norms(tested[model] @ (weights * limited))
    return statistics


def _normal_scores(values: Floats, weights: Floats) -> Floats:
    """Return the size of a normal value that is as far out in its own tail as each of these."""
    order = np.argsort(values)
    ascending = values[order]
    running = np.r_[0, np.cumsum(weights[order])]
    total = running[-1]
    at_most = running[np.searchsorted(ascending, values + _TIED, side="right")]
    at_least = total - running[np.searchsorted(ascending, values - _TIED)]
    # The row itself counts for half, as is usual for a rank.
    beyond = np.where(values > 0, at_least, at_most) - np.minimum(weights, 1) / 2
    return np.maximum(-special.ndtri(beyond / total), 0)
