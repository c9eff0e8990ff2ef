"""Tail probabilities of the reference distributions."""

from typing import Any

import numpy as np
from scipy import special

from .._base.typing import Floats, Ints

# Just short of where the exponential overflows.
_LARGEST_EXPONENT = 600


def f_tail(statistics: Floats, df: Ints, residual_df: Any) -> Floats:
    """Return P(F > statistics / df), or NaN where ``df`` is 0."""
    residual_df = np.broadcast_to(residual_df, df.shape)
    with np.errstate(under="ignore"):
        # Pairs are nearly all of a long list of sets, and their tail has this closed form.
        pvalues = np.exp(-0.5 * residual_df * np.log1p(statistics / residual_df))
    rest = np.flatnonzero(df != 2)
    count = np.where(df[rest] > 0, df[rest], np.nan)
    pvalues[rest] = special.fdtrc(count, residual_df[rest], statistics[rest] / count)
    return pvalues


def as_f(statistics: Floats, n_rows: Floats | float, residual_df: Floats | float) -> Floats:
    """Return k times the F statistic that a linear model would have at these likelihood ratios."""
    return residual_df * np.expm1(np.minimum(statistics / n_rows, _LARGEST_EXPONENT))


def chi2_tail(statistics: Floats, df: Ints) -> Floats:
    """Return P(χ² > statistics), or NaN where ``df`` is 0."""
    return special.chdtrc(np.where(df > 0, df, np.nan), statistics)
