"""Two classes, exactly, and more than two, approximately."""

import numpy as np
from scipy.linalg import helmert
from scipy.special import softmax

from ..._base.numerics import SMALL
from ..._base.typing import Floats
from .likelihoods import Likelihood
from .rows import Rows
from .working import Working

# A Pólya–Gamma variable is an endless sum of gammas. This many are drawn, and the rest give their
# mean. They have under 1% of the variance, up to log odds of 15.
_GAMMA_TERMS = 12
# Made-up data add this share of an average row's information, spread over its linear predictors.
# With none, chains drop true columns too readily where the classes are well apart. With more they
# stick. A rule of thumb: on two classes it comes near the exact sampler, on the cautious side.
_MADE_UP = 0.6
# With more classes, made-up data make the chains stick, as on the seven tissues of
# benchmarks/sparse.py. A rule of thumb.
_MOST_CLASSES_MADE_UP = 4
# The weights follow the coefficients closely, so it takes a few turns for both to move far.
_REDRAWS = 4


def classes(outcomes: Floats, rows: Rows) -> Likelihood:
    """Return the likelihood of classes, given their codes from 0 and the offset."""
    codes, offset = outcomes
    return TwoClasses(codes, offset, rows) if codes.max() == 1 else ManyClasses(codes, rows)


class TwoClasses(Likelihood):
    """Logistic regression, which is a linear model given a Pólya–Gamma weight for each row."""

    n_redraws = _REDRAWS

    def __init__(self, codes: Floats, offset: Floats, rows: Rows) -> None:
        self.rows = rows
        self.pulls = rows.weights * (codes - 1 / 2)
        share = float(rows.mean(codes))
        self.information = share * (1 - share)
        # The intercept is folded in, which keeps the linear predictors near 0.
        self.offset = offset - rows.mean(offset) + np.log(share / (1 - share))

    def start(self) -> Working:
        return self._working(self.rows.weights * _mean_weight(self.offset))

    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        log_odds = predictors[:, 0] + self.offset
        halves = np.arange(_GAMMA_TERMS)[:, None] + 1 / 2
        scales = 1 / (2 * (np.pi * halves) ** 2 + log_odds**2 / 2)
        gammas = rng.standard_gamma(self.rows.weights, size=scales.shape)
        rest = self.rows.weights * (_mean_weight(log_odds) - scales.sum(axis=0))
        return self._working(np.sum(gammas * scales, axis=0) + rest)

    def _working(self, weights: Floats) -> Working:
        return Working(weights[:, None, None], (self.pulls - weights * self.offset)[:, None])


def _mean_weight(log_odds: Floats) -> Floats:
    sizes = np.abs(log_odds) + SMALL
    return np.tanh(sizes / 2) / (2 * sizes)


class ManyClasses(Likelihood):
    """Multinomial regression, expanded at each draw. No class is a reference for the others.

    Each row also gets a made-up normal observation of its linear predictors, drawn around their
    current values. That leaves the posterior as it is, and keeps each step short enough for the
    expansion to hold. With many classes the expansion is averaged over recent draws instead.
    """

    def __init__(self, codes: Floats, rows: Rows) -> None:
        self.rows = rows
        n_classes = int(codes.max()) + 1
        self.depth = n_classes - 1
        indicators = np.eye(n_classes)[codes.astype(int)]
        # Scaled so that a coefficient is of the size of a log odds ratio between two classes.
        self.readout = helmert(n_classes) / np.sqrt(2)
        self.observed = indicators @ self.readout.T
        shares = rows.mean(indicators.T)
        self.information = float((1 - shares @ shares) / 2 / self.depth)
        self.log_shares = np.log(shares)
        has_few = n_classes <= _MOST_CLASSES_MADE_UP
        self.made_up = _MADE_UP * self.information / self.depth if has_few else 0.0
        self.n_redraws = _REDRAWS if has_few else 1

    def start(self) -> Working:
        zeros = np.zeros(self.observed.shape)
        return self._expand(zeros, zeros)

    def redraw(
        self, working: Working, predictors: Floats, noise: float, rng: np.random.Generator
    ) -> Working:
        latest = self._expand(predictors, rng.normal(size=predictors.shape))
        return latest if self.made_up else working.towards(latest)

    def _expand(self, predictors: Floats, errors: Floats) -> Working:
        chances = softmax(predictors @ self.readout + self.log_shares, axis=1)
        means = chances @ self.readout.T
        # The curvature is the covariance of the contrasts under each row's chances.
        centred = self.readout - means[:, :, None]
        curvatures = (centred * chances[:, None, :]) @ centred.transpose(0, 2, 1)
        made_up = self.made_up
        copies = self.rows.weights[:, None]
        weights = (curvatures + made_up * np.eye(self.depth)) * copies[:, :, None]
        slopes = (self.observed - means) * copies + np.sqrt(made_up * copies) * errors
        return Working(weights, slopes + np.einsum("iab,ib->ia", weights, predictors))
