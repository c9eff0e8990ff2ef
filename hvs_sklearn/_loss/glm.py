"""The losses of generalised linear models (McCullagh and Nelder, 1989): half the deviance."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from .._base.numerics import EPS
from .._base.typing import Floats, Ints
from .base import Loss, LossAndMeans

# Beyond this, log(1 + exp(eta)) is eta to the last digit.
_SATURATED = 40
# Stands in for a mean of zero. Its square does not underflow.
_LEAST_MEAN = 1e-150
# A row with less than this share of the largest information is lost in rounding.
_NEGLIGIBLE_INFORMATION = 1e-13


class GLMLoss(Loss):
    """A response distribution with its link. The loss is a sum over the rows."""

    # Whether moving a row's predictor by t multiplies its Hessian by at most exp(|t|) (Bach, 2010).
    is_self_concordant = False

    @property
    def is_of_shares(self) -> bool:
        """Whether y holds classes or proportions."""
        return False

    @abstractmethod
    def by_row(self, eta: Floats) -> LossAndMeans:
        """Return the loss of one occurrence of each row, and the means. It may overwrite ``eta``.

        Predictors that are far too large give an infinite loss, and NumPy's warning of overflow.
        """

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Return the linear predictor for a mean."""

    def evaluate(self, eta: Floats) -> LossAndMeans:
        losses, means = self.by_row(eta)
        return LossAndMeans(losses @ self.weights, means)

    def null_predictors(self) -> Floats:
        return self.link(self.y @ self.weights / self.weights.sum())

    def take(self, rows: Ints | slice) -> Self:
        """Return the loss of some of the rows."""
        return replace(self, y=self.y[:, rows], weights=self.weights[rows])

    def with_pseudo_data(self, leverages: Floats) -> Self:
        """Add half a leverage to each outcome, which is Firth's (1993) penalty at a fixed fit."""
        if not self.is_of_shares:
            # An amount may come in units so large that 1 would swamp it.
            one = min(self.y[self.y > 0].min(), 1)
            return replace(self, y=self.y + 0.5 * leverages * one)
        added = 0.5 * leverages / self.n_predictors
        total = 1 + added * (self.n_predictors + 1)
        return replace(self, y=(self.y + added) / total, weights=self.weights * total)


class SquaredError(GLMLoss):
    """Numbers, with the identity link."""

    def by_row(self, eta: Floats) -> LossAndMeans:
        return LossAndMeans(np.sum((self.y - eta) ** 2, axis=-2) / 2, eta)

    def link(self, mean: Floats) -> Floats:
        return mean

    def variance(self, means: Floats) -> Floats:
        return np.ones_like(means[..., None, :])


class LogisticLoss(GLMLoss):
    """Two classes, or the share of one, with the logit link."""

    is_self_concordant = True

    @property
    def is_of_shares(self) -> bool:
        return True

    def by_row(self, eta: Floats) -> LossAndMeans:
        return LossAndMeans((np.logaddexp(0, eta) - self.y * eta)[..., 0, :], special.expit(eta))

    def evaluate(self, eta: Floats) -> LossAndMeans:
        # This is `by_row`, summed. Refits spend most of their time here, so the arrays are reused.
        capped = np.minimum(eta, _SATURATED)
        losses = eta @ (self.weights * (1 - self.y[0])) - capped @ self.weights
        odds = np.exp(capped, out=capped)
        total = np.add(odds, 1, out=eta)
        means = np.divide(odds, total, out=odds)
        losses += np.log(total, out=total) @ self.weights
        return LossAndMeans(losses[..., 0], means)

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def variance(self, means: Floats) -> Floats:
        return (means * (1 - means))[..., None, :]


class PoissonLoss(GLMLoss):
    """Counts, with the log link."""

    is_self_concordant = True

    def by_row(self, eta: Floats) -> LossAndMeans:
        # Measured from the saturated fit, a row's loss stays small even when its count is huge.
        # It is mean - y * (eta - log(y) + 1).
        means = np.exp(eta)
        eta -= np.log(np.where(self.y > 0, self.y, 1)) - 1
        eta *= self.y
        return LossAndMeans(np.subtract(means, eta, out=eta)[..., 0, :], means)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def variance(self, means: Floats) -> Floats:
        return means[..., None, :]


@dataclass(frozen=True, eq=False)
class NegativeBinomialLoss(GLMLoss):
    """Counts whose variance is mean + mean² / ``size``, with the log link."""

    size: float

    def by_row(self, eta: Floats) -> LossAndMeans:
        means = np.exp(eta)
        losses = (self.y + self.size) * np.log1p(means / self.size) - self.y * eta
        return LossAndMeans(losses[..., 0, :], means)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def variance(self, means: Floats) -> Floats:
        return (means + means**2 / self.size)[..., None, :]

    def sensitivity(self, means: Floats) -> Floats:
        return self.size / (means + self.size)

    def hessian(self, means: Floats) -> Floats:
        """Return the observed second derivatives, which are positive too."""
        observed = self.sensitivity(means) * means * (self.y + self.size) / (means + self.size)
        return observed[..., None, :]


class MultinomialLoss(GLMLoss):
    """Several classes, with the softmax link. y has an indicator for each but the first."""

    @property
    def is_of_shares(self) -> bool:
        return True

    @property
    def ridge_metric(self) -> Floats:
        """The squares about the mean of all the classes' coefficients, so no class is special."""
        return np.eye(self.n_predictors) - 1 / (self.n_predictors + 1)

    def by_row(self, eta: Floats) -> LossAndMeans:
        # Taking out the largest predictor, the first class's 0 among them, prevents overflow.
        largest = np.maximum(eta.max(axis=-2, keepdims=True), 0)
        odds = np.exp(eta - largest)
        total = odds.sum(axis=-2, keepdims=True) + np.exp(-largest)
        losses = (np.log(total) + largest)[..., 0, :] - np.einsum("...cn,cn->...n", eta, self.y)
        return LossAndMeans(losses, odds / total)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean.sum()))

    def variance(self, means: Floats) -> Floats:
        identity = np.eye(self.n_predictors)[:, :, None]
        return (identity - means[..., None, :, :]) * means[..., None, :]

    def hessian_trace(self, means: Floats) -> Floats:
        of_first = 1 - means.sum(axis=-2)
        return np.maximum(1 - np.sum(means**2, axis=-2) - of_first**2, 0)

    def information(self, design: Floats, eta: Floats) -> Floats:
        if design.ndim > 2:
            return np.array([self.information(*each) for each in zip(design, eta, strict=True)])
        means = self.working(eta).means
        # Rows that are predicted all but perfectly add nothing, and near separation that is most.
        likeliest = np.maximum(means.max(axis=0), 1 - means.sum(axis=0))
        uncertainty = self.weights * (1 - likeliest)
        rows = np.flatnonzero(uncertainty >= _NEGLIGIBLE_INFORMATION * uncertainty.max())
        design = design.take(rows, axis=1) * np.sqrt(self.weights[rows])
        # Far smaller shares would underflow in the products, which is slow.
        means = np.maximum(means.take(rows, axis=1), _NEGLIGIBLE_INFORMATION**2)
        # One matrix product gives the blocks between classes. Each class's own block replaces its.
        products = (design[:, None] * means).reshape(-1, len(rows))
        matrix = -(products @ products.T).reshape(len(design), len(means), len(design), len(means))
        for index, share in enumerate(means):
            matrix[:, index, :, index] = (design * (share * (1 - share))) @ design.T
        return matrix.reshape(len(products), -1)


@dataclass(frozen=True, eq=False)
class FamilyLoss(GLMLoss):
    """Any statsmodels ``family``, with its link. Means must lie in ``[lowest, highest]``."""

    family: Any
    lowest: float
    highest: float

    @property
    def is_of_shares(self) -> bool:
        return self.highest == 1

    def by_row(self, eta: Floats) -> LossAndMeans:
        means = self.family.link.inverse(eta)
        # statsmodels clips an impossible mean, which would give a wrong finite deviance.
        is_possible = (means >= self.lowest) & (means <= self.highest)
        margin = EPS if self.is_of_shares else _LEAST_MEAN
        means = np.clip(means, self.lowest + margin, self.highest - EPS)
        deviances = self.family.resid_dev(np.broadcast_to(self.y, means.shape), means) ** 2
        return LossAndMeans(np.where(is_possible, deviances / 2, np.inf)[..., 0, :], means)

    def link(self, mean: Floats) -> Floats:
        return self.family.link(mean)

    def variance(self, means: Floats) -> Floats:
        return self.family.variance(means.ravel()).reshape(means.shape)[..., None, :]

    def sensitivity(self, means: Floats) -> Floats:
        return 1 / (self.family.link.deriv(means) * self.variance(means)[..., 0, :])
