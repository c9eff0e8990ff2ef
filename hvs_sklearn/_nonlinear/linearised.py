"""The working model of any likelihood: the weighted least squares of its last Newton step."""

import numpy as np
from scipy.optimize import minimize

from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper
from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from ..backends._protocol import Offers
from .dependence import decorrelation
from .moments import NEGLIGIBLE_VARIANCE, Moments
from .terms import Terms
from .working import LEAST_DISPERSION, Working

# A ridge on uncorrelated columns of variance 1, as in scikit-learn's logistic regression. Under a
# lighter one, a separated fit leaves so few rows in doubt that any control explains them.
_RIDGE = 1.0
# A fit stops once no score is above this many standard errors, or so. The moments take one more
# Newton step from there.
_TOLERANCE = 0.001
_MOST_STEPS = 100
# A row that is predicted perfectly keeps this share of the mean information, to be divided by.
_LEAST_INFORMATION = 1e-6
# Outweighs the rounding in a sum of squares.
_JITTER = 1e-12


class Linearised(Working):
    """It holds a dense copy of the design, as the backends of these responses do."""

    def __init__(self, sample: Sample, geometry: Geometry, offers: Offers) -> None:
        super().__init__(sample, geometry)
        self._offers = offers
        self.is_exact = sample.response.is_additive
        # An intercept and the linear columns, uncorrelated and with variance 1.
        basis = geometry.orthonormal(sample.X) * geometry.n_rows**0.5
        self._linear = np.column_stack([np.ones(len(basis)), basis])
        self._predictors: Floats = np.zeros((len(basis), sample.response.n_outcomes))
        self._offset = np.zeros(self._predictors.shape)
        if sample.offset is not None:
            self._offset[:, -1] = sample.offset - sample.offset.mean()
        self._fit(self._linear)
        self.lines = self.moments(Terms([]))

    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms."""
        shares = self.sample.frequencies / self.geometry.n_rows
        features = self.features(moments.terms.take(chosen), slice(None))
        # Uncorrelated columns make for few steps, and for a ridge that favours no direction.
        features -= (features * shares) @ self._linear @ self._linear.T
        variances, axes = np.linalg.eigh((features * shares) @ features.T)
        new = variances > NEGLIGIBLE_VARIANCE
        added = features.T @ (axes[:, new] / np.sqrt(variances[new]))
        self._fit(np.column_stack([self._linear, added]))

    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the targets."""
        width = terms.n_features + self._targets.shape[1]
        with_columns = np.zeros((self._weighted.shape[1], width))
        gram = np.zeros((width, width))
        # Dependent rows are made independent all at once.
        for rows in self.chunks(width) if self._decorrelation is None else [slice(None)]:
            features = self._as_independent(self.features(terms, rows).T, rows)
            variables = np.column_stack([features, self._targets[rows]])
            gram += variables.T @ variables
            with_columns += self._weighted[rows].T @ variables
        # The intercept comes first in a triangular factor, so it drops out with its own row.
        along = self._whitening.T @ with_columns
        slopes = self.geometry.inverse @ self._whitening[1:, 1:] * self.geometry.n_rows**0.5
        left = gram - along.T @ along
        return Moments(terms, slopes, along[1:], left, self.information.sum(), self.geometry.n_rows)

    def _fit(self, design: Floats) -> None:
        self._predictors = self._maximise(design)
        expansion = self.sample.response.expand(self._predictors + self._offset)
        weights = self.sample.frequencies
        least = _LEAST_INFORMATION * expansion.information.sum() * weights / weights.sum()
        self.information = np.maximum(expansion.information, least)
        self._roots = np.sqrt(self.information)[:, None]

        # The targets are the working response, along axes on which its errors are uncorrelated.
        variances, axes = np.linalg.eigh(expansion.shared)
        real = variances > NEGLIGIBLE_VARIANCE
        whitening = axes[:, real] / np.sqrt(variances[real])
        pulls = expansion.pulls @ whitening
        self._decorrelation = decorrelation(self.sample, self._offers, pulls, self.information)
        fitted = self._predictors @ (whitening * variances[real])
        targets = self._as_independent(fitted + pulls / self.information[:, None])

        residuals = pulls / self._roots
        if self._decorrelation is not None:
            # The likelihood took the rows for independent. Generalised least squares does not.
            weighted = self._as_independent(design)
            slopes = np.linalg.solve(_gram(weighted), weighted.T @ targets)
            residuals = targets - weighted @ slopes
            pulls = self._roots * (self._decorrelation.T @ residuals)
        n_features = design.shape[1] - self._linear.shape[1]
        spread = self._spread(self._roots * residuals, targets, n_features)

        self.pulls = pulls / spread
        self._targets = targets / spread
        self._weighted = self._as_independent(self._linear)
        root = np.linalg.cholesky(_gram(self._weighted)).T
        self._whitening = invert_upper(root)
        self.coordinates = root[1:, 1:] @ self.geometry.factor / self.geometry.n_rows**0.5

    def _maximise(self, design: Floats) -> Floats:
        """Return the predictors of the lightly penalised fit, starting from the last ones."""
        response = self.sample.response
        n_rows = self.geometry.n_rows
        if response.is_additive:
            self._predictors = response.targets - self._offset
        start = design.T @ (self._predictors * response.weights[:, None]) / n_rows
        if response.is_additive:
            # On uncorrelated columns, that projection is already the least-squares fit.
            return design @ start
        # The search runs in about standard errors of a coefficient.
        unit = n_rows**-0.5

        def objective(point: Floats) -> tuple[float, Floats]:
            slopes = point.reshape(start.shape) * unit
            expansion = response.expand(design @ slopes + self._offset)
            gradient = _RIDGE * slopes - design.T @ expansion.pulls
            return expansion.loss + _RIDGE * np.sum(slopes**2) / 2, gradient.ravel() * unit

        options = {"maxiter": _MOST_STEPS, "ftol": 0, "gtol": _TOLERANCE}
        fit = minimize(
            objective, start.ravel() / unit, method="L-BFGS-B", jac=True, options=options
        )
        return design @ (fit.x.reshape(start.shape) * unit)

    def _as_independent(self, table: Floats, rows: slice = slice(None)) -> Floats:
        """Weight the rows of a table by their information, and undo their dependence."""
        table = table * self._roots[rows]
        if self._decorrelation is None or table.size == 0:
            return table
        return self._decorrelation @ table

    def _spread(self, pulls: Floats, targets: Floats, n_features: int) -> float:
        """Return the standard deviation of the errors."""
        dispersion = self._dispersion(pulls, self.information, n_features)
        centred = targets - self._roots * (self._roots.T @ targets) / self.information.sum()
        rounding = LEAST_DISPERSION * np.sum(centred**2) / self.information.sum()
        least = self.sample.response.least_dispersion(self.geometry.rank + n_features)
        return max(dispersion, least, rounding, TINY) ** 0.5


def _gram(table: Floats) -> Floats:
    """Return the cross-products of a table's columns, kept just positive definite."""
    gram = table.T @ table
    gram[np.diag_indices_from(gram)] *= 1 + _JITTER
    return gram
