"""The spike-and-slab prior, and the random intercepts of groups of rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ..._base.typing import Floats, Ints
from ..._base.work import Shared
from .augmentation import Augmentation, GaussianModel, draw_index
from .basis import BasisTerms
from .table import membership

# Each further active term is this much less likely a priori, so that ten are expected. It is a
# choice of prior, which benchmarks/wide.py checks from no true column to a hundred.
SIZE_RATIO = 1 / 1.1
# The slab's variance is scaled inverse χ² with two degrees of freedom and this scale, in units of
# σ² over a row's information. It is a choice of prior: effects of a third of the noise, or more.
_VARIANCE_SCALE = 0.1
# The slab's spread is at least this many standard errors. Otherwise effects too small to see would
# count as true, and noise columns would pass for them. A rule of thumb.
_LEAST_EFFECT = 3
# The variance is drawn from a grid with this ratio between neighbours.
_GRID_RATIO = 1.15
# A forced feature has this many times the slab's largest variance, which makes its prior flat.
_FORCED_VARIANCE = 4
# The variances that random intercepts may have, in units of σ² over a row's information, with
# equal prior weight. The steps are fine, and the ends are far out.
INTERCEPT_VARIANCES = np.geomspace(1e-3, 1e4, 57)


class GroupIntercepts:
    """A normal intercept for each group of rows, which the moves of a chain integrate out."""

    def __init__(self, groups: Ints, information: float) -> None:
        self.groups = groups
        self._membership = membership(groups)
        self._variances = INTERCEPT_VARIANCES / information

    def sums(self, values: Floats) -> Floats:
        """Add up the rows of each group."""
        sums = self._membership @ values.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:])

    def absorbed(self, gaussian: GaussianModel, features: Floats, variance: float) -> Floats:
        """Return R, such that R.T @ R is what the intercepts take from `GaussianModel.gram`."""
        response = gaussian.weighted_response
        weighted = np.einsum("iab,ji->iajb", gaussian.weights, features)
        weighted = weighted.reshape(*response.shape, -1)
        sums = self.sums(np.concatenate([weighted, response[:, :, None]], axis=2))
        # Whiten each group's sums by the posterior precision of its intercepts.
        values, vectors = np.linalg.eigh(self.sums(gaussian.weights))
        whitened = vectors.transpose(0, 2, 1) @ sums / np.sqrt(values + 1 / variance)[:, :, None]
        return whitened.reshape(-1, sums.shape[2])

    def means(self, gaussian: GaussianModel, predictors: Floats, variance: float) -> Floats:
        """Return the posterior mean of each row's intercept."""
        precisions = self.sums(gaussian.weights) + np.eye(predictors.shape[1]) / variance
        scores = self.sums(gaussian.scores(predictors))
        return np.linalg.solve(precisions, scores[:, :, None])[self.groups, :, 0]

    def draw(
        self, gaussian: GaussianModel, predictors: Floats, noise: float, rng: Generator
    ) -> tuple[float, Floats]:
        """Draw the variance of the intercepts, and then each row's intercept."""
        # Along the eigenvectors of a group's weight, its r intercepts are independent.
        values, vectors = np.linalg.eigh(self.sums(gaussian.weights))
        scores = np.einsum("gab,ga->gb", vectors, self.sums(gaussian.scores(predictors)))
        variances = self._variances[:, None, None]
        precisions = values + 1 / variances
        # Twice the log marginal likelihood of each variance, by group and predictor.
        fits = scores**2 / precisions / noise - np.log(precisions * variances)
        chosen = draw_index(fits.sum(axis=(1, 2)) / 2, rng)
        precision = precisions[chosen]
        drawn = scores / precision + rng.normal(size=scores.shape) * np.sqrt(noise / precision)
        return self._variances[chosen], np.einsum("gab,gb->ga", vectors, drawn)[self.groups]


@dataclass(frozen=True)
class SpikeAndSlab(Shared):
    """All that a chain needs: the terms, the features that are always in, and the response.

    A set of k active terms has the prior weight `SIZE_RATIO` ** k, times k!, times the product of
    their own weights. Their coefficients are normal, with σ² times one of the `variances`: the
    slab. The others are exactly 0: the spike (George and McCulloch, 1997).
    """

    terms: BasisTerms
    forced: Floats
    response: Augmentation

    def __sizeof__(self) -> int:
        return super().__sizeof__() + self.terms.features.nbytes

    @cached_property
    def intercepts(self) -> GroupIntercepts | None:
        """The intercepts of the groups of rows, if there are groups."""
        groups = self.response.rows.groups
        return None if groups is None else GroupIntercepts(groups, self.response.information)

    @property
    def most_active(self) -> int:
        """The most terms that a model may have: one for every two distinct rows."""
        rows = self.response.rows
        return max(int(min(rows.total, len(rows)) - len(self.forced)) // 2, 1)

    @property
    def forced_variance(self) -> float:
        """The prior variance of the coefficients of the forced features."""
        return _FORCED_VARIANCE * self.variances[-1]

    @cached_property
    def variances(self) -> Floats:
        """The values that the slab's variance may take."""
        response = self.response
        least = _LEAST_EFFECT**2 / (response.rows.total * response.information)
        steps = np.log(response.largest_variance / least) / np.log(_GRID_RATIO)
        return least * _GRID_RATIO ** np.arange(max(int(steps), 0) + 1)

    @cached_property
    def variance_log_prior(self) -> Floats:
        """The log of the prior weight of each of the `variances`."""
        relative = self.variances * self.response.information
        return -np.log(relative) - _VARIANCE_SCALE / relative

    def draw_variance(self, coefficients: Floats, noise: float, rng: Generator) -> float:
        """Draw the slab's variance, given the active terms' coefficients and σ²."""
        squares = np.sum(coefficients**2) / noise
        misfits = coefficients.size * np.log(self.variances) + squares / self.variances
        return self.variances[draw_index(self.variance_log_prior - misfits / 2, rng)]


def prior_null(prior_weights: Floats) -> Floats:
    """Return about how likely it is, a priori, that terms with these total weights are all out.

    The count of active terms is nearly geometric, and this is its generating function.
    """
    return (1 - SIZE_RATIO) / (1 - SIZE_RATIO * (1 - prior_weights))
