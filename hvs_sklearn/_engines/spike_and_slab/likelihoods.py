"""A response as a working linear model that is drawn again after every round, and numbers so."""

from abc import ABC, abstractmethod
from copy import copy

import numpy as np
from scipy.special import gammaln

from ..._base.numerics import TINY
from ..._base.typing import Floats
from .rows import Rows
from .working import Working, draw_index

# The degrees of freedom that the errors may have, with equal prior weight. A rule of thumb: from
# no variance at all to nearly normal.
_TAILS = np.array([2.0, 3, 4, 6, 10, 20, 60])
# The first weights are the expected ones at these degrees of freedom. A rule of thumb.
_FIRST_TAIL = 3
# The bulk of the response is this share of it, around its median. A rule of thumb.
_BULK = 0.95
# Skew counts from the first to the second of these values of Bowley's measure, taken at the 5% and
# 95% quantiles. Normal errors seldom pass the first, and exponential ones pass the second.
_LOPSIDED = (0.15, 0.5)
# The noise is taken to have at least this share of the response's spread. Otherwise a perfect
# fit would weigh rounding errors against each other.
_LEAST_NOISE = 1e-3


class Likelihood(ABC):
    """What the sampler asks of a response. It is made from the fields of y, and then the offset."""

    rows: Rows
    # How many linear predictors a row has.
    depth = 1
    # What an average row tells about a linear predictor, which sets the scale of the effects.
    information = 1.0
    # The largest variance that the effects may have, on the scale of the linear predictor.
    largest_variance = 25.0
    # From the linear predictors to those that the user sees, in the user's units.
    readout: Floats = np.ones((1, 1))
    # How often a round draws the coefficients and the working model in turn.
    n_redraws = 1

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

    def skew(self, working: Working, residuals: Floats) -> float:
        """Say from 0 to 1 how far the errors may have a long tail that the likelihood lacks."""
        return 0.0


class Numbers(Likelihood):
    """A quantity with Student's t errors, exactly: a row's weight is drawn from a gamma law."""

    largest_variance = 10 / _LEAST_NOISE**2
    # The weights, the tails and σ² hold each other back. A second turn costs little.
    n_redraws = 2

    def __init__(self, outcomes: Floats, rows: Rows) -> None:
        self.rows = rows
        y = outcomes[0] - outcomes[1]
        # The centre and the spread are those of the bulk, so that a wild value hides no signal.
        in_bulk = np.abs(rows.ranks(y[None])[0]) <= _BULK
        weights = rows.weights * in_bulk if np.ptp(y[in_bulk]) > 0 else rows.weights
        centred = y - np.average(y, weights=weights)
        unit = np.average(np.abs(centred), weights=weights)
        self.readout = np.array([[unit]])
        self.y = centred / unit
        self.freedom = rows.total
        self.least_left = self.freedom * _LEAST_NOISE**2
        # If a share of over d / (d + 1) of the values are tied, t errors with d degrees of freedom
        # shrink on to them. So the tails must be light enough for twice the odds of a tie.
        tied = np.bincount(np.unique(y, return_inverse=True)[1], rows.weights).max() / rows.total
        needed = 2 * tied / (1 - tied)
        self.tails = np.unique(np.maximum(_TAILS, needed))

    def given(self, n_forced: int) -> "Numbers":
        left = copy(self)
        left.freedom = max(self.freedom - n_forced, 1)
        return left

    def start(self) -> Working:
        # Far rows start with little weight. A chain that began by explaining an outlier with a
        # rare flag would be slow to let go of it.
        return self._working(self.rows.weights * (_FIRST_TAIL + 1) / (_FIRST_TAIL + self.y**2))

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
        return np.log(np.maximum(1 - explained / left, self.least_left / left)) * (
            -self.freedom / 2
        )

    def draw_noise(self, left: float, rng: np.random.Generator) -> float:
        return max(left, self.least_left) / rng.chisquare(self.freedom)

    def skew(self, working: Working, residuals: Floats) -> float:
        errors = residuals[:, 0] / working.weights[:, 0, 0]
        low, middle, high = np.quantile(errors, [0.05, 0.5, 0.95])
        lopsidedness = abs(high + low - 2 * middle) / (high - low + TINY)
        return float(np.interp(lopsidedness, _LOPSIDED, (0, 1)))

    def _working(self, weights: Floats) -> Working:
        pulls = weights * self.y
        return Working(weights[:, None, None], pulls[:, None], pulls @ self.y + self.least_left)
