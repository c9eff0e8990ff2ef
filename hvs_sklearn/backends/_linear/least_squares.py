"""Least squares over chunks of rows, and its residuals."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import row_chunks
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from .._robust.moderated import Rows
from .._robust.shrinkage import excess_kurtosis


def least_squares(sample: Sample, y: Floats, geometry: Geometry) -> tuple[Floats, Floats]:
    """Return Q'y and the residuals, by iterative refinement over chunks of rows."""
    estimate, coefficients = np.zeros(geometry.rank), np.zeros(len(geometry.shift))
    residuals, weights = y.copy(), sample.frequencies
    # Each pass gains as many digits as the conditioning leaves, so two are usually enough.
    for _ in range(5):
        gradient = np.zeros(len(coefficients))
        for rows, chunk in row_chunks(sample.X):
            chunk = geometry.standardise(chunk)
            residuals[rows] -= chunk @ coefficients
            gradient += (weights[rows] * residuals[rows]) @ chunk
        step = gradient @ geometry.inverse
        estimate += step
        coefficients = geometry.inverse @ step
        if step @ step <= 1e-16 * (weights @ residuals**2):
            break
    return estimate, residuals


def least_squares_rows(sample: Sample, geometry: Geometry, residuals: Floats) -> Rows:
    """Describe the fit to the robust tests, given its residuals in units of their spread."""

    def basis(rows: slice | Ints) -> Floats:
        return geometry.orthonormal(sample.X[rows])

    return Rows(basis, residuals, sample.frequencies, geometry.n_rows**-0.5)


def looks_uneven(sample: Sample, geometry: Geometry, residuals: Floats, influence: Floats) -> bool:
    """Tell cheaply whether the tails, or some columns' variances, deserve a closer look."""
    weights, ones = sample.frequencies, np.ones(len(residuals))
    kurtosis, error = excess_kurtosis(residuals, ones, weights, 0 * ones)
    shares = influence**2
    shares /= np.maximum(weights @ shares, 1e-300)
    # Each column's sandwich variance over its classical one, against that ratio's own spread.
    squares = residuals**2 * geometry.n_rows / geometry.residual_df
    excess = (weights * (squares - 1)) @ shares
    return bool(
        kurtosis > 2 * error
        or np.any(excess > np.maximum(2 * np.sqrt(2 * weights @ shares**2), 0.1))
    )
