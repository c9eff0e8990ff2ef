"""The working linear model, which is all that the sampler sees of the response.

A row has r linear predictors η: one, or one fewer than the classes. Its log-likelihood is taken
to be (pull · η − η · weight η / 2) / σ², plus a constant.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.typing import Floats, Ints

# The variances that group intercepts may have, in units of σ² over a row's information, with equal
# prior weight. A rule of thumb: the steps are fine, and the ends are far out.
INTERCEPT_VARIANCES = np.geomspace(1e-3, 1e4, 57)
# Each round moves a linearised model this share of the way to the latest draw. The average over
# draws is steadier than the curvature at one point. A rule of thumb; see benchmarks/sparse.py.
_STEP = 0.25


class Working(NamedTuple):
    """Each row's ``weights``, of shape (r, r), and ``pulls``, of shape (r,).

    ``total`` is the weighted sum of squares of the response, where σ² is not known.
    """

    weights: Floats
    pulls: Floats
    total: float = 0.0

    def residuals(self, predictors: Floats) -> Floats:
        """Return the pulls that are left at these linear predictors."""
        return self.pulls - np.einsum("iab,ib->ia", self.weights, predictors)

    def towards(self, latest: "Working") -> "Working":
        """Move part of the way to a later expansion of the likelihood."""
        weights = self.weights + _STEP * (latest.weights - self.weights)
        return Working(weights, self.pulls + _STEP * (latest.pulls - self.pulls))

    def gram(self, columns: Floats) -> Floats:
        """Return the weighted products of the columns, r times each, and last the response."""
        depth = self.pulls.shape[1]
        size = len(columns) * depth
        gram = np.empty((size + 1, size + 1))
        for first in range(depth):
            scaled = columns * np.sqrt(self.weights[:, first, first])
            gram[first:size:depth, first:size:depth] = scaled @ scaled.T
            for second in range(first):
                products = (columns * self.weights[:, first, second]) @ columns.T
                gram[first:size:depth, second:size:depth] = products
                gram[second:size:depth, first:size:depth] = products
        gram[-1, :-1] = gram[:-1, -1] = (columns @ self.pulls).ravel()
        gram[-1, -1] = self.total
        return gram


@dataclass(frozen=True)
class Intercepts:
    """A normal intercept for each group of rows, which the sampler integrates out."""

    groups: Ints

    @cached_property
    def _membership(self) -> sparse.csr_array:
        n_rows = len(self.groups)
        return sparse.csr_array((np.ones(n_rows), (self.groups, np.arange(n_rows))))

    def sums(self, values: Floats) -> Floats:
        """Add up the rows of each group."""
        sums = self._membership @ values.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:])

    def absorbed(self, working: Working, columns: Floats, variance: float) -> Floats:
        """Return R, such that R.T @ R is what the intercepts take from `Working.gram`."""
        depth = working.pulls.shape[1]
        weighted = np.einsum("iab,ji->iajb", working.weights, columns)
        weighted = weighted.reshape(len(self.groups), depth, -1)
        sums = self.sums(np.concatenate([weighted, working.pulls[:, :, None]], axis=2))
        values, vectors = np.linalg.eigh(self.sums(working.weights))
        whitened = vectors.transpose(0, 2, 1) @ sums / np.sqrt(values + 1 / variance)[:, :, None]
        return whitened.reshape(-1, sums.shape[2])

    def means(self, working: Working, predictors: Floats, variance: float) -> Floats:
        """Return the posterior mean of each row's intercept."""
        precisions = self.sums(working.weights) + np.eye(predictors.shape[1]) / variance
        pulls = self.sums(working.residuals(predictors))
        return np.linalg.solve(precisions, pulls[:, :, None])[self.groups, :, 0]

    def draw(
        self,
        working: Working,
        predictors: Floats,
        noise: float,
        information: float,
        rng: np.random.Generator,
    ) -> tuple[float, Floats]:
        """Draw the variance of the intercepts, and then each row's intercept."""
        # Along the eigenvectors of a group's weight, its r intercepts are independent.
        values, vectors = np.linalg.eigh(self.sums(working.weights))
        pulls = np.einsum("gab,ga->gb", vectors, self.sums(working.residuals(predictors)))
        variances = INTERCEPT_VARIANCES / information
        precisions = values + 1 / variances[:, None, None]
        fits = pulls**2 / precisions / noise - np.log(precisions * variances[:, None, None])
        chosen = draw_index(fits.sum(axis=(1, 2)) / 2, rng)
        precision = precisions[chosen]
        drawn = pulls / precision + rng.normal(size=pulls.shape) * np.sqrt(noise / precision)
        return variances[chosen], np.einsum("gab,gb->ga", vectors, drawn)[self.groups]


def draw_index(log_weights: Floats, rng: np.random.Generator) -> int:
    """Draw a position in proportion to its weight, by Gumbel's trick."""
    return int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))
