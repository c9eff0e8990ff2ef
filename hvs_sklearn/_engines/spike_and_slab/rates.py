"""Counts and censored times, whose likelihoods are replaced by quadratic expansions."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._base.numerics import TINY
from ..._base.typing import Floats
from .likelihoods import Likelihood
from .rows import Rows
from .working import Working, draw_index

# The sizes that a negative binomial may have, with equal prior weight. A rule of thumb: from very
# overdispersed to Poisson.
_COUNT_SIZES = np.geomspace(0.05, 5e4, 41)
# Linear predictors are cut off here before they are exponentiated.
_LARGEST_EXPONENT = 50.0


class Derivatives(NamedTuple):
    """The slope of each row's log-likelihood in its linear predictor, and minus its curvature."""

    slopes: Floats
    curvatures: Floats


class Linearised(Likelihood):
    """A likelihood that is replaced by its quadratic expansion, averaged over recent draws."""

    @abstractmethod
    def derivatives(self, predictors: Floats, rng: np.random.Generator) -> Derivatives:
        """Differentiate the log-likelihood of one copy of each row."""

    def start(self) -> Working:
        return self._expand(np.zeros(len(self.rows)), np.random.default_rng(0))

    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        return working.towards(self._expand(predictors[:, 0], rng))

    def skew(self, working: Working, residuals: Floats) -> float:
        # The expansion is symmetric, and counts and events never are.
        return 1.0

    def _expand(self, predictors: Floats, rng: np.random.Generator) -> Working:
        slopes, curvatures = self.derivatives(predictors, rng)
        pulls = self.rows.weights * (slopes + curvatures * predictors)
        return Working((self.rows.weights * curvatures)[:, None, None], pulls[:, None])


class Counts(Linearised):
    """Counts with a log link. They are negative binomial, so overdispersion finds nothing."""

    def __init__(self, outcomes: Floats, rows: Rows) -> None:
        y, offset = outcomes
        self.rows = rows
        self.y = y
        # The intercept is folded in, which keeps the linear predictors near 0.
        exposure = np.exp(offset - offset.max())
        self.offset = offset - offset.max() + np.log(rows.mean(y) / rows.mean(exposure))
        sizes = _COUNT_SIZES[:, None]
        self.constants = rows.mean(gammaln(y + sizes) - gammaln(sizes) + sizes * np.log(sizes))
        means = np.exp(self.offset)
        size = _COUNT_SIZES[np.argmax(self._size_fits(means))]
        self.information = float(rows.mean(means * size / (means + size)))
        self.first_size = size

    def start(self) -> Working:
        # Fisher's scoring from the model with no columns, at that model's dispersion.
        means = np.exp(self.offset)
        damping = self.rows.weights * self.first_size / (means + self.first_size)
        return Working((damping * means)[:, None, None], (damping * (self.y - means))[:, None])

    def derivatives(self, predictors: Floats, rng: np.random.Generator) -> Derivatives:
        means = _bounded_exp(predictors + self.offset)
        size = _COUNT_SIZES[draw_index(self._size_fits(means), rng)]
        damping = size / (means + size)
        slopes = damping * (self.y - means)
        curvatures = damping * means * (self.y + size) / (means + size)
        return Derivatives(slopes, curvatures)

    def _size_fits(self, means: Floats) -> Floats:
        """Return the log-likelihood of each size, up to a constant."""
        sizes = _COUNT_SIZES[:, None]
        varying = self.rows.mean((self.y + sizes) * np.log(means + sizes))
        return self.rows.total * (self.constants - varying)


class Times(Linearised):
    """Censored times with proportional hazards, as Poisson events at Breslow's baseline."""

    def __init__(self, outcomes: Floats, rows: Rows) -> None:
        times, self.events, self.offset = outcomes
        self.rows = rows
        self.steps = np.unique(times, return_inverse=True)[1]
        self.deaths = np.bincount(self.steps, rows.weights * self.events)
        self.information = float(rows.mean(self.events))

    def derivatives(self, predictors: Floats, rng: np.random.Generator) -> Derivatives:
        log_risks = predictors + self.offset
        risks = _bounded_exp(log_risks - np.median(log_risks))
        leaving = np.bincount(self.steps, self.rows.weights * risks)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        expected = risks * np.cumsum(self.deaths / (at_risk + TINY))[self.steps]
        return Derivatives(self.events - expected, expected)


def _bounded_exp(exponents: Floats) -> Floats:
    return np.exp(np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
