"""Ranking columns for prediction: an elastic net proposes, and backward elimination orders."""

import math
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import enet_path

from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.typing import Floats, Ints

# Mostly ridge, so that correlated columns enter together and the elimination can choose.
_L1_RATIO = 0.2
_N_PENALTIES = 16
# A ridge on standardised columns, as light as scikit-learn's default.
RIDGE = 1.0


class Path:
    """The elastic net on some rows. ``X`` and ``targets`` have a row for each."""

    def __init__(self, X: Floats, targets: Floats, penalties: Floats) -> None:
        self._X, self._targets, self.products = X, targets, X.T @ targets
        self._gram = X.T @ X if X.shape[1] < len(X) else None
        single = targets.shape[1] == 1
        options: dict[str, Any] = {"precompute": False}
        if single and self._gram is not None:
            options = {"precompute": self._gram, "Xy": self.products[:, 0].copy()}
        coefficients = enet_path(
            X if options["precompute"] is not False else np.asfortranarray(X), targets[:, 0].copy()
            if single else np.asfortranarray(targets), l1_ratio=_L1_RATIO, alphas=penalties,
            tol=1e-3, max_iter=300, check_input=False, **options,
        )[1]  # fmt: skip
        self._coefficients = coefficients.reshape(targets.shape[1], X.shape[1], -1)

    def errors(self, X: Floats, targets: Floats) -> Floats:
        """Return the squared error on other rows at each penalty."""
        return np.sum((targets.T[:, :, None] - X @ self._coefficients) ** 2, axis=(0, 1))

    def gram(self, columns: Ints) -> Floats:
        """Return the cross-products of some columns."""
        if self._gram is not None:
            return self._gram[columns].take(columns, axis=1)
        return self._X[:, columns].T @ self._X[:, columns]

    def _sizes(self, last: int) -> Floats:
        return np.sqrt(np.sum(self._coefficients[:, :, : last + 1] ** 2, axis=0)).mean(axis=1)

    def entered(self, last: int) -> Ints:
        """Return the columns that enter down to the ``last`` penalty, at most two for each row."""
        sizes = self._sizes(last)
        return np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), 2 * len(self._X))]

    def ranking(self, last: int, adaptive: bool) -> Ints:
        """Order the columns that enter down to the ``last`` penalty, the most useful first.

        They leave a ridge fit one by one. Its penalty is light or, if ``adaptive``, heavier on the
        columns that the path gave small coefficients. The first suits a clear signal in correlated
        columns, and the second a noisy one in many.
        """
        sizes, columns = self._sizes(last), self.entered(last)
        gram, products = self.gram(columns), self.products[columns]
        ridge = np.full(len(columns), RIDGE)
        if adaptive and len(columns):
            explained = np.sum(products * np.linalg.solve(gram + np.diag(ridge), products))
            spare = max(len(self._X) - len(columns), len(self._X) / 10)
            noise = max(np.sum(self._targets**2) - explained, 1e-6) / spare
            ridge = np.maximum(noise / sizes[columns] ** 2, 1e-6)
        root = invert_upper(np.linalg.cholesky(gram + np.diag(ridge)).T)
        return columns[_eliminate(root @ root.T, products)]


def penalty_grid(X: Floats, targets: Floats) -> Floats:
    """Return penalties from the one at which a column first enters. A wide table stops sooner."""
    largest = np.sqrt(squared_norms(X.T @ targets).max()) / len(X) / _L1_RATIO
    return max(largest, 1e-12) * np.geomspace(
        0.9, 1e-3 if X.shape[1] < len(X) else 1e-2, _N_PENALTIES
    )


def _eliminate(covariance: Floats, products: Floats) -> Ints:
    """Drop the coefficient that costs least, again and again. Return the last dropped first."""
    count, single = len(covariance), products.shape[1] == 1
    coefficients = products.T @ covariance
    # One response is the common case, and plain vectors halve the time of a step.
    coefficients = coefficients[0] if single else coefficients
    variances, factors, order = covariance.diagonal().copy(), np.empty((count, count)), []
    for step in range(count):
        costs = coefficients * coefficients if single else squared_norms(coefficients.T)
        costs /= variances
        # A dropped coefficient has a variance of -1.
        costs[variances < 0] = np.inf
        order.append(worst := int(costs.argmin()))
        # Fixing it at 0 conditions the others on it, which is one step of a Cholesky factorisation.
        factor, spread = factors[step], math.sqrt(max(variances[worst], 1e-100))
        np.subtract(covariance[worst], factors[:step, worst] @ factors[:step], out=factor)
        factor /= spread
        coefficients -= factor * (coefficients[..., worst, None] / spread)
        variances -= factor * factor
        variances[worst] = -1
    return pd.unique(np.array(order, dtype=int))[::-1]
