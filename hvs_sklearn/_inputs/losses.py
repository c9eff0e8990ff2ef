"""The losses by which predictions of classes and counts are judged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._base.typing import Floats, Ints

# No count is near exp(30), and the cap keeps a wild trial step from overflowing.
_LARGEST_LOG_COUNT = 30


class RowLosses(NamedTuple):
    """Each row's weighted loss, and its derivative in each of the row's predictors."""

    values: Floats
    slopes: Floats


class Expansion(NamedTuple):
    """A total loss, each row's ``pulls`` on its predictors, and its ``information`` about them.

    With several predictors, a row's information matrix is taken to be its ``information`` times
    the matrix ``shared`` by all rows.
    """

    loss: float
    pulls: Floats
    information: Floats
    shared: Floats = np.ones((1, 1))


@dataclass(frozen=True)
class Loss(ABC):
    """A negative log-likelihood. ``outcomes`` has a column for each linear predictor."""

    outcomes: Floats
    weights: Floats

    def take(self, rows: Ints | slice) -> Self:
        """Return the loss of some of the rows."""
        return replace(self, outcomes=self.outcomes[rows], weights=self.weights[rows])

    @abstractmethod
    def at(self, predictors: Floats) -> RowLosses:
        """Return the rows' losses, given their linear predictors."""

    @abstractmethod
    def expand(self, predictors: Floats) -> Expansion:
        """Return the loss of all the rows, and its derivatives."""


class LogLoss(Loss):
    """For three or more classes, whose probabilities are the softmax of the predictors."""

    def at(self, predictors: Floats) -> RowLosses:
        outcomes = self.outcomes
        weights = self.weights
        predictors = predictors - predictors.max(axis=1, keepdims=True)
        means = np.exp(predictors)
        totals = means.sum(axis=1)
        means /= totals[:, None]
        values = np.log(totals) - np.einsum("nk,nk->n", outcomes, predictors)
        return RowLosses(values * weights, (means - outcomes) * weights[:, None])

    def expand(self, predictors: Floats) -> Expansion:
        losses = self.at(predictors)
        means = self.outcomes + losses.slopes / self.weights[:, None]
        # A row's information matrix is the covariance of its outcome. These are their traces.
        traces = self.weights * (1 - np.einsum("nk,nk->n", means, means))
        total = np.diag(self.weights @ means) - (means.T * self.weights) @ means
        return Expansion(losses.values.sum(), -losses.slopes, traces, total / np.trace(total))


class BinaryLoss(Loss):
    """For the share of one of two outcomes, whose log odds are the predictor."""

    def at(self, predictors: Floats) -> RowLosses:
        log_odds = predictors[:, 0]
        shares = self.outcomes[:, 0]
        lesser_odds = np.exp(-np.abs(log_odds))
        values = np.log1p(lesser_odds) + np.maximum(log_odds, 0) - shares * log_odds
        slopes = (special.expit(log_odds) - shares) * self.weights
        return RowLosses(values * self.weights, slopes[:, None])

    def expand(self, predictors: Floats) -> Expansion:
        losses = self.at(predictors)
        chances = special.expit(predictors[:, 0])
        return Expansion(
            losses.values.sum(), -losses.slopes, self.weights * chances * (1 - chances)
        )


class PoissonLoss(Loss):
    """For counts, whose mean is the exponential of the predictor."""

    def at(self, predictors: Floats) -> RowLosses:
        counts = self.outcomes
        weights = self.weights
        predictors = np.minimum(predictors, _LARGEST_LOG_COUNT)
        means = np.exp(predictors)
        values = (means - counts * predictors)[:, 0]
        return RowLosses(values * weights, (means - counts) * weights[:, None])

    def expand(self, predictors: Floats) -> Expansion:
        losses = self.at(predictors)
        means = np.exp(np.minimum(predictors[:, 0], _LARGEST_LOG_COUNT))
        return Expansion(losses.values.sum(), -losses.slopes, means * self.weights)
