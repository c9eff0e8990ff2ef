"""Ranking columns for prediction: an elastic net proposes, and backward elimination orders."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._algebra.elastic_net import ElasticNet
from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.numerics import COARSE_ROUNDING, SMALL
from ..._base.typing import Floats, Ints

# A ridge on standardised columns, as light as scikit-learn's default.
RIDGE = 1.0

# Mostly ridge, so that correlated columns enter together and the elimination can choose. The path
# only proposes columns, so a loose solution will do.
_ELASTIC_NET = ElasticNet(l1_ratio=0.2, tolerance=1e-3, max_passes=300)
_N_PENALTIES = 16
# The last penalty, as a share of the one at which a column first enters. A wide table stops sooner.
_LAST_PENALTY_IF_TALL = 1e-3
_LAST_PENALTY_IF_WIDE = 1e-2
# The elimination takes cubic time, so it gets at most this many columns for each row.
_COLUMNS_PER_ROW = 2
# A ridge fit does not use up a row for each column, so at least one row in this many is left over.
_ONE_SPARE_ROW_IN = 10

# Stands for the variance of a coefficient that has been eliminated.
_ELIMINATED = -1


class Solution(NamedTuple):
    """What it takes long to find of a `Path`. It holds no rows."""

    products: Floats
    # None if the columns outnumber the rows.
    gram: Floats | None
    # The axes are the target, the column and the penalty.
    coefficients: Floats


def solve_path(X: Floats, targets: Floats, penalties: Floats) -> Solution:
    """Follow the elastic net's path on these rows."""
    n_rows, n_columns = X.shape
    gram = X.T @ X if n_columns < n_rows else None
    return Solution(X.T @ targets, gram, _ELASTIC_NET.path(X, targets, penalties, gram))


class Path:
    """The elastic net on some ``rows`` of ``X`` and ``targets``."""

    def __init__(self, X: Floats, targets: Floats, rows: Ints, solution: Solution) -> None:
        self._X = X
        self._rows = rows
        self._targets = targets[rows]
        self.products = solution.products
        self._gram = solution.gram
        self._coefficients = solution.coefficients

    def errors(self, X: Floats, targets: Floats) -> Floats:
        """Return the squared error on other rows at each penalty."""
        residuals = targets.T[:, :, None] - X @ self._coefficients
        return np.sum(residuals**2, axis=(0, 1))

    def inverse_root(self, columns: Ints, ridge: Floats | float) -> Floats:
        """Return the upper triangle R for which R R' inverts these columns' ridged Gram matrix."""
        return invert_upper(np.linalg.cholesky(self._ridged_gram(columns, ridge)).T)

    def entered(self, last: int) -> Ints:
        """Return the columns that enter down to the ``last`` penalty, the largest first."""
        magnitudes = self._magnitudes(last)
        count = min(np.count_nonzero(magnitudes), _COLUMNS_PER_ROW * len(self._rows))
        return np.argsort(-magnitudes, kind="stable")[:count]

    def ranking(self, last: int, adaptive: bool) -> Ints:
        """Order the columns that enter down to the ``last`` penalty, the most useful first.

        They leave a ridge fit one by one. Its penalty is light or, if ``adaptive``, heavier on the
        columns that the path gave small coefficients. The first suits a clear signal in correlated
        columns, and the second a noisy one in many.
        """
        columns = self.entered(last)
        ridge = self._adaptive_ridge(columns, last) if adaptive and len(columns) else RIDGE
        root = self.inverse_root(columns, ridge)
        return columns[_eliminate(root @ root.T, self.products[columns])]

    def _ridged_gram(self, columns: Ints, ridge: Floats | float) -> Floats:
        if self._gram is None:
            own = self._X[np.ix_(self._rows, columns)]
            gram = own.T @ own
        else:
            gram = self._gram[columns].take(columns, axis=1)
        gram[np.diag_indices_from(gram)] += ridge
        return gram

    def _magnitudes(self, last: int) -> Floats:
        """Return each column's mean length of coefficients, down to the ``last`` penalty."""
        squares = self._coefficients[:, :, : last + 1] ** 2
        return np.sqrt(squares.sum(axis=0)).mean(axis=1)

    def _adaptive_ridge(self, columns: Ints, last: int) -> Floats:
        """Return the penalties of normal priors that are as wide as the path's coefficients."""
        n_rows = len(self._rows)
        products = self.products[columns]
        coefficients = np.linalg.solve(self._ridged_gram(columns, RIDGE), products)
        residual = np.sum(self._targets**2) - np.sum(products * coefficients)
        spare_rows = max(n_rows - len(columns), n_rows / _ONE_SPARE_ROW_IN)
        noise_variance = max(residual, COARSE_ROUNDING) / spare_rows
        prior_variances = self._magnitudes(last)[columns] ** 2
        return np.maximum(noise_variance / prior_variances, COARSE_ROUNDING)


def penalty_grid(X: Floats, targets: Floats) -> Floats:
    """Return falling penalties, from about the one at which a column first enters."""
    n_rows, n_columns = X.shape
    last = _LAST_PENALTY_IF_TALL if n_columns < n_rows else _LAST_PENALTY_IF_WIDE
    return _ELASTIC_NET.penalties(X, targets, last, _N_PENALTIES)


def _eliminate(covariance: Floats, products: Floats) -> Ints:
    """Drop the coefficient that costs least, again and again. Return the last dropped first."""
    count = len(covariance)
    coefficients = products.T @ covariance
    # One target is the common case, and plain vectors halve the time of a step.
    is_single = len(coefficients) == 1
    if is_single:
        coefficients = coefficients[0]
    variances = covariance.diagonal().copy()
    factors = np.empty((count, count))
    dropped = []
    for step in range(count):
        # Dropping one raises the penalised sum of squares by its square over its variance.
        costs = coefficients * coefficients if is_single else squared_norms(coefficients.T)
        costs /= variances
        costs[variances < 0] = np.inf
        cheapest = int(costs.argmin())
        dropped.append(cheapest)

        # Fixing it at 0 conditions the others on it, which is one step of a Cholesky factorisation.
        spread = math.sqrt(max(variances[cheapest], SMALL))
        factor = factors[step]
        np.subtract(covariance[cheapest], factors[:step, cheapest] @ factors[:step], out=factor)
        factor /= spread
        coefficients -= factor * (coefficients[..., cheapest, None] / spread)
        variances -= factor * factor
        variances[cheapest] = _ELIMINATED
    # If rounding makes every remaining variance negative, one coefficient is picked repeatedly.
    return pd.unique(np.array(dropped, dtype=int))[::-1]
