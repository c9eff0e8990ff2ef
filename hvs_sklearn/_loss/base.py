"""What every loss supplies, and the weighted linear model that IRLS makes of it.

A *loss* is minus a log-likelihood, up to a constant, as a function of the rows' linear predictors.
Responses have shape (predictors, rows). Linear predictors ``eta`` and their ``means`` have that
shape too, after any leading axes, which hold several fits at once. Only three or more classes have
more than one predictor: one for the log odds of each class against the first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.typing import Floats


class LossAndMeans(NamedTuple):
    """The loss of each fit or row, and the fitted means."""

    losses: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """The loss of some rows, each of which occurs as often as ``weights`` says."""

    y: Floats
    weights: Floats

    @property
    def n_predictors(self) -> int:
        """How many linear predictors a row has, and so how many coefficients a column has."""
        return len(self.y)

    @property
    def ridge_metric(self) -> Floats:
        """The matrix by which a ridge penalty measures one column's coefficients."""
        return np.eye(self.n_predictors)

    @abstractmethod
    def evaluate(self, eta: Floats) -> LossAndMeans:
        """Return each fit's loss, and its fitted means. It may overwrite ``eta``."""

    @abstractmethod
    def variance(self, means: Floats) -> Floats:
        """Return the variance of y, of shape (..., predictors, predictors, rows)."""

    @abstractmethod
    def null_predictors(self) -> Floats:
        """Return the intercepts of the model with no column and no offset."""

    def sensitivity(self, means: Floats) -> Floats | None:
        """Return d(mean)/d(eta) over the variance, or None if the link is canonical."""
        return None

    def gradient(self, means: Floats) -> Floats:
        """Return the derivative of the loss by each predictor. It overwrites ``means``."""
        sensitivity = self.sensitivity(means)
        means -= self.y
        means *= self.weights if sensitivity is None else self.weights * sensitivity
        return means

    def hessian(self, means: Floats) -> Floats:
        """Return the expected second derivatives for one occurrence of each row, as `variance`."""
        sensitivity = self.sensitivity(means)
        variance = self.variance(means)
        return variance if sensitivity is None else variance * sensitivity[..., None, :] ** 2

    def hessian_trace(self, means: Floats) -> Floats:
        """Return the trace of each row's `hessian`, as `ridge_metric` measures it."""
        return self.hessian(means)[..., 0, 0, :]

    def information(self, design: Floats, eta: Floats) -> Floats:
        """Return the Fisher information in the coefficients of a design, or of each in a stack.

        A design has shape (columns, rows). Each column's coefficients lie side by side.
        """
        roots = np.sqrt(self.working(eta).weights[..., 0, :, :])
        scaled = design * roots
        return scaled @ scaled.swapaxes(-1, -2)

    def working(self, eta: Floats) -> "WorkingModel":
        """Expand the loss to second order at these predictors."""
        with np.errstate(all="ignore"):
            losses, means = self.evaluate(eta.copy())
        return WorkingModel(self, eta, means, np.where(np.isfinite(losses), losses, np.inf))


class PooledWeights(NamedTuple):
    """IRLS weights that are each row's own ``size`` times one ``matrix`` over the predictors."""

    size: Floats
    matrix: Floats


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The weighted least squares that matches a loss near some predictors, as in IRLS.

    Its working response is ``predictors + solve(weights, scores)``. A row that is predicted
    perfectly has no weight to divide by, so it is `weighted_response` that is offered.
    See McCullagh and Nelder (1989), section 2.5.
    """

    loss: Loss
    predictors: Floats
    means: Floats
    # Each fit's loss, which is infinite if it overflowed.
    losses: Floats

    @cached_property
    def unit_scores(self) -> Floats:
        """The derivative of the log-likelihood of one occurrence of each row."""
        sensitivity = self.loss.sensitivity(self.means)
        residuals = self.loss.y - self.means
        return residuals if sensitivity is None else residuals * sensitivity

    @cached_property
    def unit_weights(self) -> Floats:
        """The IRLS weights of one occurrence, of shape (..., predictors, predictors, rows)."""
        return self.loss.hessian(self.means)

    @property
    def scores(self) -> Floats:
        """The same scores, for all of a row's occurrences."""
        return self.unit_scores * self.loss.weights

    @property
    def weights(self) -> Floats:
        """The same IRLS weights, for all of a row's occurrences."""
        return self.unit_weights * self.loss.weights

    def weighted_response(self, offset: Floats | float = 0.0) -> Floats:
        """Return the weights times the working response, less any offset in the predictors."""
        return self.scores + np.einsum(
            "...abn,...bn->...an", self.weights, self.predictors - offset
        )

    def pooled_weights(self) -> PooledWeights:
        """Give one fit's rows a common matrix, so that least squares can serve several classes."""
        size = self.loss.hessian_trace(self.means) * self.loss.weights
        if self.loss.n_predictors == 1:
            return PooledWeights(size, np.ones((1, 1)))
        total = self.loss.information(np.ones((1, len(size))), self.predictors)
        return PooledWeights(size, total / size.sum())
