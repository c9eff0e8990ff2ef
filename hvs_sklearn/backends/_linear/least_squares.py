"""Least squares over batches of rows, and its residuals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import Swept, sweep
from ..._algebra.geometry import Geometry
from ..._base.numerics import TINY
from ..._base.typing import Floats
from ..._inputs.sample import Sample
from .._robust.moderated import Rows
from .._robust.shrinkage import excess_kurtosis

# Each pass gains as many digits as the conditioning leaves, so two are usually enough.
_MOST_PASSES = 5
# A step whose square is this share of the residuals' is rounding.
_SETTLED = 1e-16
# A closer look is due beyond this many standard errors, and for a variance, this share of it
# too. Both are rules of thumb, which err towards looking.
_SUSPECT = 2
_LEAST_EXCESS = 0.1


class LeastSquares(NamedTuple):
    """The coefficients of the orthonormal design, Q'y, and the residuals."""

    estimate: Floats
    residuals: Floats


def least_squares(sample: Sample, y: Floats, geometry: Geometry) -> LeastSquares:
    """Fit by iterative refinement over batches of rows."""
    weights = sample.frequencies
    estimate = np.zeros(geometry.rank)
    residuals = y
    shifted = geometry.shifted(sample.X)
    # The latest step in the shifted design, which the residuals do not yet reflect.
    pending: Floats = np.zeros(shifted.width)
    for _ in range(_MOST_PASSES):
        residuals, products = sweep(shifted, partial(_after_step, pending), residuals, weights)
        step = geometry.standardised_products(products) @ geometry.inverse
        estimate += step
        pending = geometry.lifted(geometry.inverse @ step[:, None]).ravel()
        if step @ step <= _SETTLED * (weights @ residuals**2):
            break
    return LeastSquares(estimate, residuals)


def _after_step(step: Floats, chunk: Floats, residuals: Floats, weights: Floats) -> Swept:
    """Return the new residuals, and their weighted products with the columns."""
    residuals = residuals - chunk @ step
    return Swept(residuals, (weights * residuals) @ chunk)


def least_squares_rows(sample: Sample, geometry: Geometry, residuals: Floats) -> Rows:
    """Describe the fit to the robust tests, given its residuals over their standard deviation."""
    basis = geometry.along(sample.X, geometry.inverse)
    return Rows(basis, residuals, sample.frequencies, outside=geometry.n_rows**-0.5)


def looks_uneven(sample: Sample, geometry: Geometry, residuals: Floats, influence: Floats) -> bool:
    """Tell cheaply whether the tails, or some columns' variances, deserve a closer look."""
    weights = sample.frequencies
    n_rows = len(residuals)
    kurtosis = excess_kurtosis(residuals, np.ones(n_rows), weights, np.zeros(n_rows))
    if kurtosis.excess > _SUSPECT * kurtosis.error:
        return True
    shares = influence**2
    shares /= np.maximum(weights @ shares, TINY)
    # Each column's sandwich variance over its classical one, less 1, and that ratio's own error.
    squares = residuals**2 * geometry.n_rows / geometry.residual_df
    excess = (weights * (squares - 1)) @ shares
    error = np.sqrt(2 * weights @ shares**2)
    return bool(np.any(excess > np.maximum(_SUSPECT * error, _LEAST_EXCESS)))
