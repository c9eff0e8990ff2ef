"""The losses by which predictions of classes and counts are judged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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

    @abstractmethod
    def at(self, predictors: Floats, rows: Ints | slice) -> RowLosses:
        """Return the losses of these rows, given their linear predictors."""

    @abstractmethod
    def expand(self, predictors: Floats) -> Expansion:
        """Return the loss of all the rows, and its derivatives."""


class LogLoss(Loss):
    """For shares of several outcomes, whose probabilities are the softmax of the predictors."""

    def at(self, predictors: Floats, rows: Ints | slice) -> RowLosses:
        outcomes = self.outcomes[rows]
        weights = self.weights[rows]
        if outcomes.shape[1] == 2:
            return _of_two(predictors[:, 1] - predictors[:, 0], outcomes[:, 1], weights)
        predictors = predictors - predictors.max(axis=1, keepdims=True)
        means = np.exp(predictors)
        totals = means.sum(axis=1)
        means /= totals[:, None]
        values = np.log(totals) - np.einsum("nk,nk->n", outcomes, predictors)
        return RowLosses(values * weights, (means - outcomes) * weights[:, None])

    def expand(self, predictors: Floats) -> Expansion:
        losses = self.at(predictors, slice(None))
        means = self.outcomes + losses.slopes / self.weights[:, None]
        # A row's information matrix is the covariance of its outcome. These are their traces.
        traces = self.weights * (1 - np.einsum("nk,nk->n", means, means))
        total = np.diag(self.weights @ means) - (means.T * self.weights) @ means
        return Expansion(losses.values.sum(), -losses.slopes, traces, total / np.trace(total))


def _of_two(log_odds: Floats, shares: Floats, weights: Floats) -> RowLosses:
    """Work from the log odds alone, which is several times faster than the softmax."""
    lesser_odds = np.exp(-np.abs(log_odds))
    values = np.log1p(lesser_odds) + np.maximum(log_odds, 0) - shares * log_odds
    chances = np.where(log_odds > 0, 1, lesser_odds) / (1 + lesser_odds)
    slopes = (chances - shares) * weights
    return RowLosses(values * weights, np.column_stack([-slopes, slopes]))


class PoissonLoss(Loss):
    """For counts, whose mean is the exponential of the predictor."""

    def at(self, predictors: Floats, rows: Ints | slice) -> RowLosses:
        counts = self.outcomes[rows]
        weights = self.weights[rows]
        predictors = np.minimum(predictors, _LARGEST_LOG_COUNT)
        means = np.exp(predictors)
        values = (means - counts * predictors)[:, 0]
        return RowLosses(values * weights, (means - counts) * weights[:, None])

    def expand(self, predictors: Floats) -> Expansion:
        losses = self.at(predictors, slice(None))
        means = np.exp(np.minimum(predictors[:, 0], _LARGEST_LOG_COUNT))
        return Expansion(losses.values.sum(), -losses.slopes, means * self.weights)
