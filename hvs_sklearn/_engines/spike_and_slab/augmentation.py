"""Data augmentation (Tanner and Wong, 1987): given latent variables, the response is Gaussian.

That is exact for numbers and for two classes. For the other responses the Gaussian model is the
IRLS working model of their loss, taken at the latest draws, which is approximate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import helmert
from scipy.special import gammaln

from ..._base.numerics import SMALL, TINY
from ..._base.typing import Floats
from ..._inputs import response as kinds
from ..._inputs.fields import numeric_response, read_counts, read_survival
from ..._inputs.sample import Sample, centred_response
from ..._loss.base import Loss
from ..._loss.cox import CoxLoss
from ..._loss.glm import LogisticLoss, MultinomialLoss, NegativeBinomialLoss
from ...backends._glm.backend import class_indicators
from ...backends._refit.ridge import fit_ridge
from .table import SamplerTable

# The degrees of freedom that the errors may have, with equal prior weight: from no variance at all
# to nearly normal.
_TAILS = np.array([2.0, 3, 4, 6, 10, 20, 60])
# The bulk of y is this share of it, around its median. See test_a_wild_value_hides_no_signal.
_BULK = 0.95
# Skew counts from the first to the second of these values of Bowley's measure, taken at the 5% and
# 95% quantiles. Normal errors seldom pass the first, and exponential ones pass the second.
_SKEWED = (0.15, 0.5)
# The noise is taken to have at least this share of the response's spread. Otherwise a perfect
# fit would weigh rounding errors against each other.
_LEAST_NOISE = 1e-3
# A Pólya–Gamma variable is an endless sum of gammas. This many are drawn, and the rest give their
# mean. They have under 1% of the variance, up to log odds of 15.
_GAMMA_TERMS = 12
# Latent observations add this share of an average row's information, over all its predictors.
# Without them, the four classes of benchmarks/sparse.py lose 0.05 of gPower.
_LATENT_INFORMATION = 0.6
# With more classes they make the chains stick, as on the seven tissues of that benchmark.
_MOST_CLASSES_WITH_LATENTS = 4
# Each round moves a working model this share of the way to that of the latest draw. With whole
# steps, the counts and the times of benchmarks/sparse.py lose about 0.04 of gPower.
_STEP = 0.25
# The sizes that a negative binomial may have, with equal prior weight: from very overdispersed to
# Poisson.
_COUNT_SIZES = np.geomspace(0.05, 5e4, 41)
# The logarithm of a mean count is cut off here, which keeps it finite at a wild draw.
_LARGEST_LOG_MEAN = 50.0


class GaussianModel(NamedTuple):
    """A weighted linear model of rows with r linear predictors η each. A chain sees no more of y.

    A row has IRLS ``weights`` W, of shape (r, r), and a working response z, of which
    ``weighted_response`` holds Wz. Its log-likelihood is (η · Wz − η · Wη / 2) / σ², plus a
    constant. ``sum_of_squares`` is that of z · Wz over the rows, and is only needed for σ².
    """

    weights: Floats
    weighted_response: Floats
    sum_of_squares: float = 0.0

    def scores(self, predictors: Floats) -> Floats:
        """Return σ² times the derivative of each row's log-likelihood at these predictors."""
        return self.weighted_response - np.einsum("iab,ib->ia", self.weights, predictors)

    def towards(self, latest: "GaussianModel") -> "GaussianModel":
        """Move part of the way to a later model, which makes a running average over the draws."""
        return GaussianModel(
            self.weights + _STEP * (latest.weights - self.weights),
            self.weighted_response + _STEP * (latest.weighted_response - self.weighted_response),
        )

    def gram(self, features: Floats) -> Floats:
        """Return the weighted products of the features, r times each, and last the response."""
        r = self.weighted_response.shape[1]
        size = len(features) * r
        gram = np.empty((size + 1, size + 1))
        for first in range(r):
            # Rounding can take the weight of a perfectly predicted row under 0.
            scaled = features * np.sqrt(np.maximum(self.weights[:, first, first], 0))
            gram[first:size:r, first:size:r] = scaled @ scaled.T
            for second in range(first):
                products = (features * self.weights[:, first, second]) @ features.T
                gram[first:size:r, second:size:r] = products
                gram[second:size:r, first:size:r] = products
        gram[-1, :-1] = gram[:-1, -1] = (features @ self.weighted_response).ravel()
        gram[-1, -1] = self.sum_of_squares
        return gram


def draw_index(log_weights: Floats, rng: Generator) -> int:
    """Draw a position in proportion to its weight, by the Gumbel-max trick."""
    return int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))


class Augmentation(ABC):
    """How one kind of response is made Gaussian. By default σ² is 1."""

    # The Fisher information of an average row about a predictor, which scales the slab.
    information = 1.0
    # The largest variance that the slab may have, on the scale of the linear predictor.
    largest_variance = 25.0
    # From the sampler's linear predictors to those that the user sees, in the user's units.
    readout: Floats = np.ones((1, 1))
    # How often a round draws the coefficients and the latent variables in turn. They hold each
    # other back, and further turns cost little.
    n_redraws = 1

    def __init__(self, table: SamplerTable) -> None:
        self.rows = table.rows

    @property
    def n_predictors(self) -> int:
        """How many linear predictors a row has: one, or one fewer than the classes."""
        return len(self.readout)

    @abstractmethod
    def start(self) -> GaussianModel:
        """Return a first Gaussian model."""

    @abstractmethod
    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        """Return the next Gaussian model, given a draw of the linear predictors and of σ²."""

    def log_gain(self, explained: Floats, left: Floats | float) -> Floats:
        """Return the log-likelihood gained by explaining some of the sum of squares ``left``."""
        return explained / 2

    def draw_noise(self, left: float, rng: Generator) -> float:
        """Draw σ², given the sum of squares that the model leaves."""
        return 1.0

    def skew(self, gaussian: GaussianModel, scores: Floats) -> float:
        """Say from 0 to 1 how far the errors may have a long tail that the model lacks."""
        return 0.0


class StudentErrors(Augmentation):
    """Numbers with Student's t errors, which are normal given a gamma weight (Geweke, 1993)."""

    largest_variance = 10 / _LEAST_NOISE**2
    n_redraws = 2

    def __init__(self, table: SamplerTable) -> None:
        super().__init__(table)
        rows = self.rows
        y = table.y[0] - table.offset
        codes = np.unique(y, return_inverse=True)[1]
        shares = np.bincount(codes, rows.weights) / rows.total
        # The centre and the spread are those of the bulk, so that a wild value hides no signal.
        quantiles = (np.cumsum(shares) - shares / 2)[codes]
        in_bulk = np.abs(2 * quantiles - 1) <= _BULK
        weights = rows.weights * in_bulk if np.ptp(y[in_bulk]) > 0 else rows.weights
        centred = y - np.average(y, weights=weights)
        unit = np.average(np.abs(centred), weights=weights)
        self.readout = np.array([[unit]])
        self.y = centred / unit
        # The forced columns and the intercept have all but flat priors, and so each uses up a row.
        self.freedom = max(rows.total - len(table.forced), 1)
        self.least_left = rows.total * _LEAST_NOISE**2
        # If a share of over d / (d + 1) of the values are tied, t errors with d degrees of freedom
        # shrink on to them. So the tails must be light enough for twice the odds of a tie.
        self.tails = np.unique(np.maximum(_TAILS, 2 * shares.max() / (1 - shares.max())))

    def start(self) -> GaussianModel:
        # These are the expected weights under the heaviest tails. A chain that began by explaining
        # an outlier with a rare flag would be slow to let go of it.
        return self._given(self.rows.weights * (_TAILS[0] + 1) / (_TAILS[0] + self.y**2))

    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        squares = (self.y - predictors[:, 0]) ** 2 / noise
        # The degrees of freedom are drawn first, with the weights integrated out.
        tails = self.tails
        constants = gammaln((tails + 1) / 2) - gammaln(tails / 2) - np.log(tails) / 2
        misfits = (tails + 1) / 2 * self.rows.mean(np.log1p(squares / tails[:, None]))
        tail = tails[draw_index(self.rows.total * (constants - misfits), rng)]
        # The copies of a repeated row have a gamma weight each, and their sum is gamma too.
        drawn = rng.standard_gamma(self.rows.counts * (tail + 1) / 2) * 2 / (tail + squares)
        return self._given(drawn * self.rows.importance)

    def log_gain(self, explained: Floats, left: Floats | float) -> Floats:
        # σ² is integrated out, under Jeffreys's prior.
        share_left = np.maximum(1 - explained / left, self.least_left / left)
        return np.log(share_left) * (-self.freedom / 2)

    def draw_noise(self, left: float, rng: Generator) -> float:
        return max(left, self.least_left) / rng.chisquare(self.freedom)

    def skew(self, gaussian: GaussianModel, scores: Floats) -> float:
        errors = scores[:, 0] / gaussian.weights[:, 0, 0]
        low, middle, high = np.quantile(errors, [0.05, 0.5, 0.95])
        skewness = abs(high + low - 2 * middle) / (high - low + TINY)
        return float(np.interp(skewness, _SKEWED, (0, 1)))

    def _given(self, weights: Floats) -> GaussianModel:
        weighted = weights * self.y
        sum_of_squares = weighted @ self.y + self.least_left
        return GaussianModel(weights[:, None, None], weighted[:, None], sum_of_squares)


class PolyaGammaWeights(Augmentation):
    """Two classes. The logistic model is Gaussian given these (Polson, Scott and Windle, 2013)."""

    n_redraws = 4

    def __init__(self, table: SamplerTable) -> None:
        super().__init__(table)
        self.y = table.y[0]
        share = float(self.rows.mean(self.y))
        self.information = share * (1 - share)
        # The predictor favours the class of the first row, so that the labels' order has no say.
        self.sign = 2 * self.y[0] - 1
        self.readout = np.array([[self.sign]])
        # The null model's intercept is folded in, which keeps the linear predictors near 0.
        loss = LogisticLoss(table.y, self.rows.weights)
        self.offset = fit_ridge(loss, np.ones_like(table.y), 0.0, table.offset).predictors[0]

    def start(self) -> GaussianModel:
        return self._given(self.rows.weights * _polya_gamma_mean(self.offset))

    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        log_odds = self.sign * predictors[:, 0] + self.offset
        halves = np.arange(_GAMMA_TERMS)[:, None] + 1 / 2
        scales = 1 / (2 * (np.pi * halves) ** 2 + log_odds**2 / 2)
        gammas = rng.standard_gamma(self.rows.weights, size=scales.shape)
        rest = self.rows.weights * (_polya_gamma_mean(log_odds) - scales.sum(axis=0))
        return self._given(np.sum(gammas * scales, axis=0) + rest)

    def _given(self, weights: Floats) -> GaussianModel:
        weighted = self.rows.weights * (self.y - 1 / 2) - weights * self.offset
        return GaussianModel(weights[:, None, None], self.sign * weighted[:, None])


def _polya_gamma_mean(log_odds: Floats) -> Floats:
    sizes = np.abs(log_odds) + SMALL
    return np.tanh(sizes / 2) / (2 * sizes)


class _IRLSExpansion(Augmentation):
    """A loss, replaced by its IRLS working model, which is averaged over recent draws.

    The loss's predictors are the sampler's times the ``contrasts``, plus the ``offset``.
    """

    loss: Loss
    offset: Floats
    contrasts: Floats = np.ones((1, 1))

    def start(self) -> GaussianModel:
        return self._expand(self.loss, np.zeros((len(self.rows), self.n_predictors)))

    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        return last.towards(self._expand(self.loss, predictors))

    def skew(self, gaussian: GaussianModel, scores: Floats) -> float:
        # The working model is symmetric, and counts and events never are.
        return 1.0

    def _expand(self, loss: Loss, predictors: Floats) -> GaussianModel:
        working = loss.working((predictors @ self.contrasts).T + self.offset)
        return GaussianModel(
            self.contrasts @ working.weights.transpose(2, 0, 1) @ self.contrasts.T,
            (self.contrasts @ working.weighted_response(self.offset)).T,
        )


class MultinomialExpansion(_IRLSExpansion):
    """Several classes. The predictors are Helmert contrasts, so no class is a reference.

    With few classes, each row also gets a latent normal observation of its linear predictors,
    drawn around their current values. That leaves the posterior as it is, and keeps each step
    short enough for the expansion to hold with no averaging.
    """

    def __init__(self, table: SamplerTable) -> None:
        super().__init__(table)
        codes = table.y[0].astype(int)
        n_classes = codes.max() + 1
        indicators = 1.0 * (codes == np.arange(n_classes)[:, None])
        self.loss = MultinomialLoss(indicators[1:], self.rows.weights)
        self.offset = self.loss.null_predictors()[:, None]
        # The classes are taken in the order of their first rows, so that their labels have no say.
        # A coefficient is scaled to the size of a log odds ratio between two classes.
        self.readout = helmert(n_classes)[:, np.argsort(pd.unique(codes))] / np.sqrt(2)
        self.contrasts = self.readout[:, 1:] - self.readout[:, :1]
        shares = self.rows.mean(indicators)
        self.information = float((1 - shares @ shares) / 2 / self.n_predictors)
        self.has_latents = n_classes <= _MOST_CLASSES_WITH_LATENTS
        self.n_redraws = PolyaGammaWeights.n_redraws if self.has_latents else 1

    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        if not self.has_latents:
            return super().redraw(last, predictors, noise, rng)
        expanded = self._expand(self.loss, predictors)
        each = _LATENT_INFORMATION * self.information / self.n_predictors
        precisions = each * self.rows.weights[:, None]
        latents = predictors + rng.normal(size=predictors.shape) / np.sqrt(precisions)
        return GaussianModel(
            expanded.weights + precisions[:, :, None] * np.eye(self.n_predictors),
            expanded.weighted_response + precisions * latents,
        )

    def skew(self, gaussian: GaussianModel, scores: Floats) -> float:
        return 0.0


class NegativeBinomialExpansion(_IRLSExpansion):
    """Counts with a log link. Their dispersion is drawn too, so overdispersion finds nothing."""

    def __init__(self, table: SamplerTable) -> None:
        super().__init__(table)
        rows = self.rows
        self.y = table.y
        # The null model's intercept is folded in, which keeps the linear predictors near 0.
        log_exposure = table.offset - table.offset.max()
        self.offset = log_exposure + np.log(rows.mean(self.y) / rows.mean(np.exp(log_exposure)))
        # The part of each size's log-likelihood that the loss leaves out.
        sizes = _COUNT_SIZES[:, None]
        constants = gammaln(self.y + sizes) - gammaln(sizes) - self.y * np.log(sizes)
        self.constants = constants @ rows.weights
        size = _COUNT_SIZES[np.argmax(self._size_log_likelihoods(np.zeros((len(rows), 1))))]
        self.loss = NegativeBinomialLoss(self.y, rows.weights, size)
        means = np.exp(self.offset)
        self.expected_weights = means * size / (means + size)
        self.information = float(rows.mean(self.expected_weights))

    def start(self) -> GaussianModel:
        # Fisher scoring. Under the observed weights, counts far below the mean would overshoot.
        scores = self.loss.working(self.offset[None]).scores
        return GaussianModel((self.rows.weights * self.expected_weights)[:, None, None], scores.T)

    def redraw(
        self, last: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> GaussianModel:
        predictors = np.minimum(predictors, _LARGEST_LOG_MEAN - self.offset[:, None])
        size = _COUNT_SIZES[draw_index(self._size_log_likelihoods(predictors), rng)]
        loss = NegativeBinomialLoss(self.y, self.rows.weights, size)
        return last.towards(self._expand(loss, predictors))

    def _size_log_likelihoods(self, predictors: Floats) -> Floats:
        # The loss broadcasts over a leading axis of sizes.
        sizes = cast(float, _COUNT_SIZES[:, None, None])
        loss = NegativeBinomialLoss(self.y, self.rows.weights, sizes)
        return self.constants - loss.evaluate(predictors.T + self.offset).losses


class CoxExpansion(_IRLSExpansion):
    """Censored times with proportional hazards, as Poisson events at the fitted baseline hazard."""

    def __init__(self, table: SamplerTable) -> None:
        super().__init__(table)
        times, events = table.y
        self.loss = CoxLoss(events[None], self.rows.weights, times)
        self.offset = table.offset
        self.information = float(self.rows.mean(events))


class ResponseReader(NamedTuple):
    """``read`` checks y and gives numbers for each of its fields. ``augment`` takes their table."""

    read: Callable[[Sample], Floats]
    augment: Callable[[SamplerTable], Augmentation]


def _read_numbers(sample: Sample) -> Floats:
    y = numeric_response(sample.y, "The linear model")
    # This refuses a y that is constant, up to rounding and the offset.
    centred_response(sample, y)
    return y[None]


def _read_classes(sample: Sample) -> Floats:
    if sample.response.n_predictors == 1:
        return sample.successes().shares[None]
    indicators = class_indicators(sample)[0]
    return np.arange(1.0, len(indicators) + 1)[None] @ indicators


def _augment_classes(table: SamplerTable) -> Augmentation:
    return PolyaGammaWeights(table) if table.y.max() == 1 else MultinomialExpansion(table)


def _read_counts(sample: Sample) -> Floats:
    return read_counts(sample.y)[None]


def _read_times(sample: Sample) -> Floats:
    event, time = read_survival(sample.y)
    return np.array([time, event], dtype=float)


READERS: dict[type[kinds.Response], ResponseReader] = {
    kinds.Numbers: ResponseReader(_read_numbers, StudentErrors),
    kinds.Classes: ResponseReader(_read_classes, _augment_classes),
    kinds.Counts: ResponseReader(_read_counts, NegativeBinomialExpansion),
    kinds.CensoredTimes: ResponseReader(_read_times, CoxExpansion),
}
