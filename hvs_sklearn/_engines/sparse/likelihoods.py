"""Each kind of response, as a working linear model that is drawn again after every round."""

from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import gammaln, softmax

from ..._base.numerics import TINY
from ..._base.typing import Floats
from .rows import Rows
from .working import Working, draw_index

# The degrees of freedom that the errors may have, with equal prior weight. A rule of thumb: from
# no variance at all to nearly normal.
_TAILS = np.array([2.0, 3, 4, 6, 10, 20, 60])
# The noise is taken to have at least this share of the response's spread. Otherwise a perfect
# fit would weigh rounding errors against each other.
_LEAST_NOISE = 1e-3
# The sizes that a negative binomial may have, with equal prior weight. A rule of thumb: from very
# overdispersed to Poisson.
_COUNT_SIZES = np.geomspace(0.05, 5e4, 41)
# Each round moves a linearised model this share of the way to the latest draw. The average over
# draws is steadier than the curvature at one point. A rule of thumb, checked in benchmarks/wide.py.
_STEP = 0.25
# Linear predictors are cut off here before they are exponentiated.
_LARGEST_EXPONENT = 50.0


class Likelihood(ABC):
    """What the sampler asks of a response. It is made from the fields of y, and then the offset."""

    rows: Rows
    # How many linear predictors a row has.
    depth = 1
    # What an average row tells about a linear predictor, which sets the scale of the effects.
    information = 1.0
    # The largest variance that the effects may have, on the scale of the linear predictor.
    largest_variance = 25.0
    # What a linear predictor of 1 is, in the user's units.
    unit = 1.0

    def given(self, n_forced: int) -> "Likelihood":
        """Return the likelihood that is left once some coefficients are given a flat prior."""
        return self

    @abstractmethod
    def start(self) -> Working:
        """Return a first working model."""

    @abstractmethod
    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        """Return the next working model, given a draw of the linear predictors and of σ²."""

    def log_gain(self, explained: Floats, left: Floats | float) -> Floats:
        """Return the log-likelihood gained by explaining some of the sum of squares ``left``."""
        return explained / 2

    def draw_noise(self, left: float, rng: np.random.Generator) -> float:
        """Draw σ², given the sum of squares that the model leaves."""
        return 1.0


class Numbers(Likelihood):
    """A quantity with Student's t errors, exactly: a row's weight is drawn from a gamma law."""

    largest_variance = 10 / _LEAST_NOISE**2

    def __init__(self, outcomes: Floats, rows: Rows) -> None:
        self.rows = rows
        y = outcomes[0] - outcomes[1]
        centred = y - rows.mean(y)
        self.unit = float(rows.mean(np.abs(centred)))
        self.y = centred / self.unit
        self.freedom = rows.total
        self.least_left = self.freedom * _LEAST_NOISE**2
        # If a share of over ν / (ν + 1) of the values are tied, t errors shrink on to them. So
        # the tails must be light enough for twice the odds of a tie.
        tied = np.bincount(np.unique(y, return_inverse=True)[1], rows.weights).max() / rows.total
        needed = 2 * tied / (1 - tied)
        self.tails = np.unique(np.maximum(_TAILS, needed))

    def given(self, n_forced: int) -> "Numbers":
        left = copy(self)
        left.freedom = max(self.freedom - n_forced, 1)
        return left

    def start(self) -> Working:
        return self._working(self.rows.weights)

    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        squares = (self.y - predictors[:, 0]) ** 2 / noise
        tails = self.tails
        constants = gammaln((tails + 1) / 2) - gammaln(tails / 2) - np.log(tails) / 2
        misfits = (tails + 1) / 2 * self.rows.mean(np.log1p(squares / tails[:, None]))
        tail = tails[draw_index(self.rows.total * (constants - misfits), rng)]
        # The copies of a repeated row have a gamma weight each, and their sum is gamma too.
        drawn = rng.standard_gamma(self.rows.counts * (tail + 1) / 2) * 2 / (tail + squares)
        return self._working(drawn * self.rows.importance)

    def log_gain(self, explained: Floats, left: Floats | float) -> Floats:
        return np.log(np.maximum(1 - explained / left, self.least_left / left)) * (-self.freedom / 2)

    def draw_noise(self, left: float, rng: np.random.Generator) -> float:
        return max(left, self.least_left) / rng.chisquare(self.freedom)

    def _working(self, weights: Floats) -> Working:
        pulls = weights * self.y
        return Working(weights[:, None, None], pulls[:, None], pulls @ self.y + self.least_left)


class Derivatives(NamedTuple):
    """The slope of each row's log-likelihood in its linear predictors, and minus its curvature."""

    slopes: Floats
    curvatures: Floats


class Linearised(Likelihood):
    """A likelihood that is replaced by its quadratic expansion, averaged over recent draws."""

    @abstractmethod
    def derivatives(self, predictors: Floats, rng: np.random.Generator) -> Derivatives:
        """Differentiate the log-likelihood of one copy of each row."""

    def start(self) -> Working:
        return self._expand(self.first_guess(), np.random.default_rng(0))

    def first_guess(self) -> Floats:
        """Return linear predictors at which the first expansion is safe."""
        return np.zeros((len(self.rows), self.depth))

    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        latest = self._expand(predictors, rng)
        weights = working.weights + _STEP * (latest.weights - working.weights)
        pulls = working.pulls + _STEP * (latest.pulls - working.pulls)
        return Working(weights, pulls)

    def _expand(self, predictors: Floats, rng: np.random.Generator) -> Working:
        slopes, curvatures = self.derivatives(predictors, rng)
        pulls = slopes + np.einsum("iab,ib->ia", curvatures, predictors)
        weights = self.rows.weights
        return Working(curvatures * weights[:, None, None], pulls * weights[:, None])


class Classes(Linearised):
    """Two or more classes, by logistic regression. No class is a reference for the others."""

    def __init__(self, outcomes: Floats, rows: Rows) -> None:
        self.rows = rows
        codes = outcomes[0].astype(int)
        n_classes = codes.max() + 1
        self.depth = int(n_classes - 1)
        self.indicators = np.eye(n_classes)[codes]
        # Scaled so that with two classes the linear predictor is the log odds of the second.
        self.contrasts = -helmert(n_classes) / np.sqrt(2)
        self.offset = outcomes[1] - rows.mean(outcomes[1])
        shares = rows.mean(self.indicators.T)
        self.information = float((1 - shares @ shares) / 2 / self.depth)
        self.log_shares = np.log(shares)

    def first_guess(self) -> Floats:
        return np.tile(2 * self.contrasts @ self.log_shares, (len(self.rows), 1))

    def derivatives(self, predictors: Floats, rng: np.random.Generator) -> Derivatives:
        chances = softmax((predictors + self.offset[:, None]) @ self.contrasts, axis=1)
        means = chances @ self.contrasts.T
        # The curvature is the covariance of the contrasts under each row's chances.
        centred = self.contrasts - means[:, :, None]
        curvatures = (centred * chances[:, None, :]) @ centred.transpose(0, 2, 1)
        return Derivatives(self.indicators @ self.contrasts.T - means, curvatures)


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
        means = _bounded_exp(predictors[:, 0] + self.offset)
        size = _COUNT_SIZES[draw_index(self._size_fits(means), rng)]
        damping = size / (means + size)
        slopes = damping * (self.y - means)
        curvatures = damping * means * (self.y + size) / (means + size)
        return Derivatives(slopes[:, None], curvatures[:, None, None])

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
        log_risks = predictors[:, 0] + self.offset
        risks = _bounded_exp(log_risks - np.median(log_risks))
        leaving = np.bincount(self.steps, self.rows.weights * risks)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        expected = risks * np.cumsum(self.deaths / (at_risk + TINY))[self.steps]
        return Derivatives((self.events - expected)[:, None], expected[:, None, None])


def _bounded_exp(exponents: Floats) -> Floats:
    return np.exp(np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
