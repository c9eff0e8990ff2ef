"""Simulated data with correlated columns and a known truth."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from ._base.checks import as_generator, check_integer, check_option
from ._base.typing import Floats, Seed

__all__ = ["make_correlated_regression"]

# These define the paper's scenarios, as `make_correlated_regression` describes them.
_FEATURES_PER_TRUE = 3
_POISSON_INTERCEPT = -1
_CLUSTER_SIZE_STEP = 5
_GRID_WIDTH = 100
_SPATIAL_PEAK = 0.6


def make_correlated_regression(
    n_samples: int = 1000,
    n_features: int = 300,
    n_informative: int | None = None,
    *,
    correlation: str = "ar1",
    rho: float | tuple[float, float] = 0.6,
    phi: float = 0.1,
    response: str = "gaussian",
    noise: float = 1.0,
    random_state: Seed = None,
) -> tuple[Floats, np.ndarray, Floats]:
    """Draw one of the paper's simulation scenarios.

    Columns are jointly normal with unit variance. The true ones are placed at
    random and have standard normal coefficients.

    Parameters
    ----------
    n_samples : int, default=1000
        Number of rows.
    n_features : int, default=300
        Number of columns.
    n_informative : int, default=None
        Number of true columns. None means a third of the columns, rounded up.
    correlation : {"ar1", "common", "clustered", "spatial"}, default="ar1"
        ``"ar1"`` gives columns i and j the correlation ``rho ** abs(i - j)``.
        ``"common"`` gives every pair ``rho``. ``"clustered"`` deals the columns
        into independent clusters of 5, 10, 15, ... with a common correlation in
        each. ``"spatial"`` fills a grid 100 points wide, row by row, and gives
        ``0.6 * exp(-phi * distance)``.
    rho : float or (float, float), default=0.6
        The correlation, in [0, 1). For ``"clustered"`` it may be a range, from
        which each cluster draws its own.
    phi : float, default=0.1
        How fast the spatial correlation decays.
    response : {"gaussian", "logistic", "poisson"}, default="gaussian"
        Logistic classes are balanced; ``"binomial"`` is a synonym. The Poisson
        intercept is -1, and the coefficients are scaled so that the linear
        predictor has unit standard deviation: 100 unscaled ones would overflow
        the mean. The paper's authors scale theirs likewise.
    noise : float, default=1.0
        Standard deviation of the Gaussian errors.
    random_state : int, RandomState or Generator, default=None
        Seed.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The columns.
    y : ndarray of shape (n_samples,)
        The response.
    coef : ndarray of shape (n_features,)
        The coefficients that generated ``y``; zero for a noise column.

    Examples
    --------
    >>> from hvs_sklearn.datasets import make_correlated_regression
    >>> X, y, coef = make_correlated_regression(200, 30, 5, rho=0.9, random_state=0)
    >>> X.shape, len(coef.nonzero()[0])
    ((200, 30), 5)
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_features", n_features, 1)
    if n_informative is None:
        n_informative = math.ceil(n_features / _FEATURES_PER_TRUE)
    check_integer("n_informative", n_informative, 0)
    if n_informative > n_features:
        raise ValueError(f"n_informative={n_informative} exceeds n_features={n_features}.")
    check_option("response", response, ("gaussian", "logistic", "binomial", "poisson"))
    if not noise >= 0:
        raise ValueError(f"noise must not be negative; got {noise!r}.")

    rng = as_generator(random_state)
    root = np.linalg.cholesky(_correlation_matrix(correlation, n_features, rho, phi, rng))
    coef = np.zeros(n_features)
    coef[rng.permutation(n_features)[:n_informative]] = rng.standard_normal(n_informative)
    X = rng.standard_normal((n_samples, n_features)) @ root.T

    y: np.ndarray
    if response == "gaussian":
        y = X @ coef + noise * rng.standard_normal(n_samples)
    elif response == "poisson":
        if n_informative:
            # This is the standard deviation of the linear predictor.
            coef /= np.linalg.norm(coef @ root)
        y = rng.poisson(np.exp(X @ coef + _POISSON_INTERCEPT))
    else:
        y = rng.binomial(1, expit(X @ coef))
    return X, y, coef


def _correlation_matrix(
    structure: str,
    size: int,
    rho: float | tuple[float, float],
    phi: float,
    rng: np.random.Generator,
) -> Floats:
    check_option("correlation", structure, ("common", "clustered", "ar1", "spatial"))
    bounds = np.atleast_1d(np.asarray(rho, dtype=float))
    longest = 2 if structure == "clustered" else 1
    if not (1 <= bounds.size <= longest and 0 <= bounds[0] <= bounds[-1] < 1):
        raise ValueError(
            f"rho must be a number in [0, 1), or for 'clustered' a (low, high) range; got {rho!r}."
        )
    if not phi >= 0:
        raise ValueError(f"phi must not be negative; got {phi!r}.")

    low = bounds[0]
    high = bounds[-1]
    index = np.arange(size)
    if structure == "common":
        matrix = np.full((size, size), low)
    elif structure == "ar1":
        matrix = low ** np.abs(index[:, None] - index)
    elif structure == "spatial":
        points = np.column_stack(np.divmod(index, _GRID_WIDTH))
        matrix = _SPATIAL_PEAK * np.exp(-phi * cdist(points, points))
    else:
        ends = np.cumsum(_CLUSTER_SIZE_STEP * (index + 1))
        matrix = np.zeros((size, size))
        for cluster in np.split(rng.permutation(size), ends[ends < size]):
            matrix[np.ix_(cluster, cluster)] = rng.uniform(low, high)
    np.fill_diagonal(matrix, 1)
    return matrix
