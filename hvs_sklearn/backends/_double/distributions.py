"""The four models that double selection has, and all that differs between them.

Responses have shape (predictors, rows), and linear predictors (models, predictors, rows). Only
the multinomial has more than one predictor.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Classes, Counts, Numbers, Response
from ..._inputs.sample import Sample, centred_response
from .._glm.likelihoods import Likelihood, Logistic, Multinomial, Poisson
from .._glm.multinomial import class_indicators

# A residual variance under this share of y's is rounding.
ROUNDING_SHARE = 1e-14


class Observed(NamedTuple):
    """The checked response, the offset that is still to be added, and the unit of y."""

    y: Floats
    offset: Floats
    unit: float = 1.0


class Misfit(NamedTuple):
    """Each model's loss, and its residuals."""

    losses: Floats
    residuals: Floats


class Distribution(ABC):
    """A response distribution with its canonical link."""

    kind: type[Response]
    # The object that computes the loss. None for least squares, whose score test is exact from
    # any starting point.
    likelihood: Likelihood | None = None
    # Whether a row's variance can be other than its mean implies, and so must be estimated.
    has_free_variance = False
    least_dispersion = 1.0

    @abstractmethod
    def observe(self, sample: Sample) -> Observed:
        """Check the response, and lay it out."""

    @abstractmethod
    def misfit(self, eta: Floats, y: Floats, weights: Floats) -> Misfit:
        """Compare y with these predictors."""

    @abstractmethod
    def variances(self, y: Floats, residuals: Floats) -> Floats:
        """Return the variances, of shape (models, predictors, predictors, rows)."""

    def implied_kurtosis(self, dispersion: Floats, variances: Floats) -> Floats:
        """Return the excess kurtosis that the model itself gives each row."""
        return dispersion[:, None] / variances


class _Gaussian(Distribution):
    kind = Numbers
    has_free_variance = True
    least_dispersion = ROUNDING_SHARE

    def observe(self, sample: Sample) -> Observed:
        centred = centred_response(sample, numeric_response(sample.y, "The linear model"))
        return Observed(centred.y[None], np.zeros(len(sample.y)), centred.scale)

    def misfit(self, eta: Floats, y: Floats, weights: Floats) -> Misfit:
        return Misfit(np.zeros(len(eta)), y - eta)

    def variances(self, y: Floats, residuals: Floats) -> Floats:
        return np.ones((1, 1, *y.shape))

    def implied_kurtosis(self, dispersion: Floats, variances: Floats) -> Floats:
        return np.zeros((len(dispersion), variances.shape[1]))


class _Generalised(Distribution):
    likelihood: Likelihood

    def misfit(self, eta: Floats, y: Floats, weights: Floats) -> Misfit:
        with np.errstate(all="ignore"):
            losses, means = self.likelihood.loss(eta.copy(), y, weights)
        return Misfit(np.nan_to_num(losses, nan=np.inf, posinf=np.inf), y - means)


class _Poisson(_Generalised):
    kind = Counts
    likelihood = Poisson()
    has_free_variance = True

    def observe(self, sample: Sample) -> Observed:
        return Observed(read_counts(sample.y)[None], _offset(sample))

    def variances(self, y: Floats, residuals: Floats) -> Floats:
        return (y - residuals)[:, None]


class _Binomial(_Generalised):
    kind = Classes
    likelihood: Likelihood = Logistic()

    def observe(self, sample: Sample) -> Observed:
        return Observed(sample.successes().shares[None], _offset(sample))

    def variances(self, y: Floats, residuals: Floats) -> Floats:
        means = y - residuals
        diagonal = means[:, None] * np.eye(len(y))[:, :, None]
        return diagonal - means[:, None] * means[:, :, None]


class _Multinomial(_Binomial):
    likelihood = Multinomial()

    def observe(self, sample: Sample) -> Observed:
        indicators, _ = class_indicators(sample)
        return Observed(indicators, _offset(sample))


def _offset(sample: Sample) -> Floats:
    return np.zeros(len(sample.y)) if sample.offset is None else sample.offset


# A *family* is one of these names, as `Offers.likelihood` gives it. A fit stores only that, so that
# its pickle holds none of these classes.
DISTRIBUTIONS: dict[str, Distribution] = {
    "gaussian": _Gaussian(),
    "poisson": _Poisson(),
    "binomial": _Binomial(),
    "multinomial": _Multinomial(),
}
