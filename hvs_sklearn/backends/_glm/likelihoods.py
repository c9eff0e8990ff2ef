"""Likelihoods of generalised linear models, as functions of the linear predictor.

Responses have shape (predictors, rows), and linear predictors (fits, predictors, rows). Only
the multinomial has more than one predictor. A loss is half the deviance, up to a constant.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._base.numerics import EPS
from ..._base.typing import Floats

# Beyond this, log(1 + exp(eta)) is eta to the last digit.
_SATURATED = 40
# Stands in for a mean of zero. Its square does not underflow.
_LEAST_MEAN = 1e-150
# A row with less than this share of the largest information is lost in rounding.
_NEGLIGIBLE_INFORMATION = 1e-13


class Fitted(NamedTuple):
    """Each fit's loss, and its fitted means."""

    losses: Floats
    means: Floats


class Likelihood(ABC):
    """A response distribution with its link."""

    binary = False
    # Whether moving a row's predictor by t multiplies its curvature by at most exp(|t|).
    self_concordant = False

    @abstractmethod
    def loss(self, eta: Floats, y: Floats, weights: Floats) -> Fitted:
        """Return each fit's loss, and its fitted means. May overwrite ``eta``."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Return the linear predictor for a mean."""

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """Return one fit's variances, of shape (predictors, predictors, rows)."""

    def sensitivity(self, mean: Floats) -> Floats | None:
        """Return d(mean)/d(eta) over the variance, or None if the link is canonical."""
        return None

    def augment(self, y: Floats, weights: Floats, leverage: Floats) -> tuple[Floats, Floats]:
        """Return the response and weights with half a leverage added to each outcome."""
        if not self.binary:
            # An amount may come in units so large that 1 would swamp it.
            one = min(y[y > 0].min(), 1)
            return y + 0.5 * leverage * one, weights
        added = 0.5 * leverage / len(y)
        total = 1 + added * (len(y) + 1)
        return (y + added) / total, weights * total


class Logistic(Likelihood):
    """Two classes, with the logit link."""

    binary = True
    self_concordant = True

    def loss(self, eta: Floats, y: Floats, weights: Floats) -> Fitted:
        # A row's loss is log(1 + exp(eta)) - y * eta. The arrays are reused, for speed.
        capped = np.minimum(eta, _SATURATED)
        loss = eta[:, 0] @ (weights * (1 - y[0])) - capped[:, 0] @ weights
        odds = np.exp(capped, out=capped)
        total = np.add(odds, 1, out=eta)
        means = np.divide(odds, total, out=odds)
        loss += np.log(total, out=total)[:, 0] @ weights
        return Fitted(loss, means)

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def variance(self, mean: Floats) -> Floats:
        return (mean * (1 - mean))[None]


class Poisson(Likelihood):
    """Counts, with the log link."""

    self_concordant = True

    def loss(self, eta: Floats, y: Floats, weights: Floats) -> Fitted:
        # Measured from the saturated fit, a row's loss stays small even when its count is huge.
        # It is mean - y * (eta - log(y) + 1).
        mean = np.exp(eta)
        eta -= np.log(np.where(y > 0, y, 1)) - 1
        eta *= y
        rows = np.subtract(mean, eta, out=eta)[:, 0]
        return Fitted(rows @ weights, mean)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def variance(self, mean: Floats) -> Floats:
        return mean[None]


class Multinomial(Likelihood):
    """Several classes. The response has an indicator for each but the first."""

    binary = True

    def loss(self, eta: Floats, y: Floats, weights: Floats) -> Fitted:
        # Taking out the largest predictor, the first class's 0 among them, prevents overflow.
        largest = np.maximum(eta.max(axis=1, keepdims=True), 0)
        odds = np.exp(eta - largest)
        total = odds.sum(axis=1, keepdims=True) + np.exp(-largest)
        rows = (np.log(total) + largest)[:, 0] - np.einsum("fcn,cn->fn", eta, y)
        return Fitted(rows @ weights, odds / total)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean.sum()))

    def variance(self, mean: Floats) -> Floats:
        return (np.eye(len(mean))[:, :, None] - mean) * mean[:, None]


class StatsmodelsFamily(Likelihood):
    """Any statsmodels family, with its link. Means must lie in ``[lowest, highest]``."""

    def __init__(self, family: Any, lowest: float, highest: float) -> None:
        self.family = family
        self.lowest = lowest
        self.highest = highest
        self.binary = highest == 1

    def loss(self, eta: Floats, y: Floats, weights: Floats) -> Fitted:
        mean = self.family.link.inverse(eta)
        # statsmodels clips an impossible mean, which would give a wrong finite deviance.
        possible = ((mean >= self.lowest) & (mean <= self.highest)).all(axis=(1, 2))
        margin = EPS if self.binary else _LEAST_MEAN
        mean = np.clip(mean, self.lowest + margin, self.highest - EPS)
        deviances = self.family.resid_dev(np.broadcast_to(y, mean.shape), mean)[:, 0] ** 2
        return Fitted(np.where(possible, 0.5 * deviances @ weights, np.inf), mean)

    def link(self, mean: Floats) -> Floats:
        return self.family.link(mean)

    def variance(self, mean: Floats) -> Floats:
        return self.family.variance(mean.ravel()).reshape(1, *mean.shape)

    def sensitivity(self, mean: Floats) -> Floats:
        return 1 / (self.family.link.deriv(mean) * self.variance(mean)[0])


def multinomial_information(
    basis: Floats, mean: Floats, weights: Floats, negligible: float = _NEGLIGIBLE_INFORMATION
) -> Floats:
    """Return the information of a design, as a block for each class less one matrix product."""
    # Rows that are predicted all but perfectly add nothing, and near separation that is most.
    likeliest = np.maximum(mean.max(axis=0), 1 - mean.sum(axis=0))
    doubt = weights * (1 - likeliest)
    rows = np.flatnonzero(doubt >= negligible * doubt.max())
    basis = basis.take(rows, axis=1) * np.sqrt(weights[rows])
    # Far smaller shares would underflow in the products, which is slow.
    mean = np.maximum(mean.take(rows, axis=1), negligible**2)
    products = (basis[:, None] * mean).reshape(-1, len(rows))
    matrix = -(products @ products.T).reshape(len(basis), len(mean), len(basis), len(mean))
    for index, share in enumerate(mean):
        matrix[:, index, :, index] = (basis * (share * (1 - share))) @ basis.T
    return matrix.reshape(len(products), -1)
