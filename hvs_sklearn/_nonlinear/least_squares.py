"""The working model of a number on independent rows, which is the linear model itself."""

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import dense
from .._base.typing import Floats, Ints
from .._inputs.fields import numeric_response
from .._inputs.sample import Sample, centred_response
from .moments import Moments
from .terms import Terms
from .working import LEAST_DISPERSION, Working


class LeastSquares(Working):
    """It reads X in chunks and never copies it, and needs no factorisation of its own."""

    def __init__(self, sample: Sample, geometry: Geometry) -> None:
        super().__init__(sample, geometry)
        self._response = centred_response(sample, numeric_response(sample.y, "The linear model"))
        self._spread = 1.0
        self.is_exact = True
        self.information = sample.frequencies
        self.coordinates = geometry.factor
        self.lines = self.moments(Terms([]))
        self.refit(self.lines, np.arange(0))

    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the target."""
        geometry = self.geometry
        width = terms.n_features + 1
        with_columns = np.zeros((width, len(geometry.shift)))
        gram = np.zeros((width, width))
        totals = np.zeros(width)
        for rows in self.chunks(width + len(geometry.shift)):
            roots = np.sqrt(self.information[rows])
            target = self._response.y[rows] / self._spread
            variables = np.vstack([self.features(terms, rows), target])
            variables *= roots
            gram += variables @ variables.T
            variables *= roots
            totals += variables.sum(axis=1)
            with_columns += variables @ self._columns(rows)
        along = geometry.inverse.T @ with_columns.T
        gram -= np.outer(totals, totals / geometry.n_rows)
        gram -= along.T @ along
        return Moments(terms, geometry.inverse, along, gram, geometry.n_rows, geometry.n_rows)

    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms, given the latest moments."""
        terms = moments.terms.take(chosen)
        fit = moments.fit(chosen)
        residuals = self._response.y.copy()
        for rows in self.chunks(terms.n_features + len(self.geometry.shift)):
            fitted = self._columns(rows) @ fit.of_columns
            fitted += self.features(terms, rows).T @ fit.of_features
            residuals[rows] -= self._spread * fitted.ravel()
        residuals -= np.average(residuals, weights=self.information)
        pulls = (self.information * residuals)[:, None]
        dispersion = self._dispersion(pulls, self.information, terms.n_features)
        self._spread = max(dispersion, LEAST_DISPERSION, self._response.noise**2) ** 0.5
        self.pulls = pulls / self._spread

    def _columns(self, rows: slice) -> Floats:
        return self.geometry.standardise(dense(self.sample.X[rows]))
