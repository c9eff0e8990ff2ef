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


@dataclass(frozen=True)
class Loss(ABC):
    """A negative log-likelihood. ``outcomes`` has a column for each linear predictor."""

    outcomes: Floats
    weights: Floats

    @abstractmethod
    def at(self, predictors: Floats, rows: Ints) -> RowLosses:
        """Return the losses of these rows, given their linear predictors."""


class LogLoss(Loss):
    """For shares of several outcomes, whose probabilities are the softmax of the predictors."""

    def at(self, predictors: Floats, rows: Ints) -> RowLosses:
        outcomes = self.outcomes[rows]
        weights = self.weights[rows]
        predictors = predictors - predictors.max(axis=1, keepdims=True)
        means = np.exp(predictors)
        totals = means.sum(axis=1)
        means /= totals[:, None]
        values = np.log(totals) - np.einsum("nk,nk->n", outcomes, predictors)
        return RowLosses(values * weights, (means - outcomes) * weights[:, None])


class PoissonLoss(Loss):
    """For counts, whose mean is the exponential of the predictor."""

    def at(self, predictors: Floats, rows: Ints) -> RowLosses:
        counts = self.outcomes[rows]
        weights = self.weights[rows]
        predictors = np.minimum(predictors, _LARGEST_LOG_COUNT)
        means = np.exp(predictors)
        values = (means - counts * predictors)[:, 0]
        return RowLosses(values * weights, (means - counts) * weights[:, None])
