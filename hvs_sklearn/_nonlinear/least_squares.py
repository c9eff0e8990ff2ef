"""The working model of a number on independent rows, which is the linear model itself."""

import numpy as np

from .._algebra.geometry import Geometry
from .._base.typing import Ints
from .._inputs.fields import numeric_response
from .._inputs.sample import Sample, centred_response
from .moments import Moments
from .terms import Terms
from .working import LEAST_DISPERSION, Working


class LeastSquares(Working):
    """It reads X in chunks and never copies it, and needs no factorisation of its own."""

    def __init__(self, sample: Sample, geometry: Geometry) -> None:
        super().__init__(sample, geometry)
        response = centred_response(sample, numeric_response(sample.y, "The linear model"))
        self._noise = response.noise
        # The targets are the centred y over this.
        self._spread = 1.0
        self.targets = response.y[:, None]
        self.is_exact = True
        self.information = sample.frequencies
        self.coordinates = geometry.factor
        self.lines = self.moments(Terms([]))
        self.refit(self.lines, np.arange(0))

    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the target."""
        geometry = self.geometry
        gram, with_shifted = self._cross_products(terms, self.targets, self.information)
        totals = with_shifted[:, 0]
        along = geometry.inverse.T @ geometry.standardised_products(with_shifted).T
        gram -= np.outer(totals, totals / geometry.n_rows)
        gram -= along.T @ along
        return Moments(terms, geometry.inverse, along, gram, geometry.n_rows, geometry.n_rows)

    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms, given the latest moments."""
        pulls = self.information[:, None] * self._spread * self.residuals(moments, chosen)
        dispersion = self._dispersion(pulls, self.information, len(moments.features_of(chosen)))
        spread = max(dispersion, LEAST_DISPERSION, self._noise**2) ** 0.5
        self.pulls = pulls / spread
        self.targets *= self._spread / spread
        self._spread = spread
