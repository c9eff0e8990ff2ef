"""The working model of any likelihood: the weighted least squares of its last Newton step."""

from typing import Any

import numpy as np

from .._algebra.chunks import weighted_gram
from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper, squared_norms
from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from ..backends._glm.model import transposed
from ..backends._protocol import Offers
from ..backends._refit.ridge import fit_ridge
from .dependence import decorrelation
from .moments import NEGLIGIBLE_VARIANCE, Moments
from .terms import Terms
from .working import LEAST_DISPERSION, Working

# A ridge on uncorrelated columns of variance 1, as in scikit-learn's logistic regression. Under a
# lighter one, a separated fit leaves so few rows in doubt that any control explains them.
_RIDGE = 1.0
# The error that is allowed in a fit's deviance. The moments take one more Newton step from there.
_TOLERANCE = 1e-6
# That step's error falls with the rows. So beyond this many the tolerance grows, up to a limit.
_LOOSER_FROM = 5000
_LOOSEST = 1.0
# A row that is predicted perfectly keeps this share of the mean information, to be divided by.
_LEAST_INFORMATION = 1e-6
# Outweighs the rounding in a sum of squares.
_JITTER = 1e-12


class Linearised(Working):
    """It shares the sample's orthonormal basis with the backend."""

    def __init__(self, sample: Sample, geometry: Geometry, offers: Offers) -> None:
        super().__init__(sample, geometry)
        self._offers = offers
        self.is_exact = sample.response.is_additive
        self._linear = sample.basis(geometry)
        self._loss = sample.response.loss
        self._predictors: Floats = np.zeros(self._loss.y.shape)
        # A model with an offset has one predictor.
        self._offset = 0.0 if sample.offset is None else sample.offset - sample.offset.mean()
        self._fit(self._linear)
        self.lines = self.moments(Terms([]))

    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms."""
        geometry = self.geometry
        terms = moments.terms.take(chosen)
        no_targets = np.empty((len(self.pulls), 0))
        gram, with_shifted = self._cross_products(terms, no_targets, self.sample.frequencies)
        # Orthonormal columns make for few steps, and for a ridge that favours no direction.
        along = with_shifted @ geometry.to_basis
        squares, axes = np.linalg.eigh(gram - along @ along.T)
        new = squares > NEGLIGIBLE_VARIANCE * geometry.n_rows
        mixing = axes[:, new] / np.sqrt(squares[new])
        table = self.beside_shifted(terms)
        to_added = np.vstack([-geometry.to_basis @ along.T @ mixing, mixing])
        if isinstance(self._linear, np.ndarray):
            self._fit(np.vstack([self._linear.T, (table @ to_added).T]).T)
        else:
            to_linear = np.pad(geometry.to_basis, ((0, terms.n_features), (0, 0)))
            self._fit(table.times(np.hstack([to_linear, to_added])))

    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the targets."""
        if self._decorrelation is None:
            gram, with_shifted = self._cross_products(terms, self.targets, self.information)
            with_linear = with_shifted @ self.geometry.to_basis
        else:
            # Dependent rows are made independent all at once.
            features = self.features(terms, slice(None)).T
            variables = self._as_independent(np.column_stack([features, self.targets]))
            gram = variables.T @ variables
            with_linear = variables.T @ self._independent_linear
        # The intercept comes first in a triangular factor, so it drops out with its own row.
        along = (with_linear @ self._whitening).T
        slopes = self.geometry.inverse @ self._whitening[1:, 1:]
        left = gram - along.T @ along
        return Moments(terms, slopes, along[1:], left, self.information.sum(), self.geometry.n_rows)

    def _fit(self, design: Any) -> None:
        self._predictors = self._maximise(design)
        self._expand()
        self._decorrelation = decorrelation(self.sample, self._offers, self.pulls, self.information)
        if self._decorrelation is None:
            gram = weighted_gram(self._linear, self.information)
            spread = self._spread(self.pulls, design)
        else:
            # The likelihood took the rows for independent. Generalised least squares does not.
            weighted = self._as_independent(design)
            targets = self._as_independent(self.targets)
            slopes = np.linalg.solve(_definite(weighted.T @ weighted), weighted.T @ targets)
            residuals = targets - weighted @ slopes
            self.pulls = self._roots * (self._decorrelation.T @ residuals)
            self._independent_linear = weighted[:, : self._linear.shape[1]]
            gram = self._independent_linear.T @ self._independent_linear
            spread = self._spread(self._roots * residuals, design)
        self.pulls /= spread
        self.targets /= spread
        root = np.linalg.cholesky(_definite(gram)).T
        self._whitening = invert_upper(root)
        self.coordinates = root[1:, 1:] @ self.geometry.factor

    def _expand(self) -> None:
        """Set the rows' information, pulls and targets, as they are at the latest predictors."""
        working = self._loss.working(self._predictors + self._offset)
        pooled = working.pooled_weights()
        weights = self.sample.frequencies
        least = _LEAST_INFORMATION * pooled.size.sum() / weights.sum()
        self.information = np.maximum(pooled.size, least * weights)
        # The targets are the working response, along axes on which its errors are uncorrelated.
        variances, axes = np.linalg.eigh(pooled.matrix)
        real = variances > NEGLIGIBLE_VARIANCE
        whitening = axes[:, real] / np.sqrt(variances[real])
        self.pulls = working.scores.T @ whitening
        self.targets = self.pulls / self.information[:, None]
        self.targets += self._predictors.T @ (whitening * variances[real])

    @property
    def _roots(self) -> Floats:
        return np.sqrt(self.information)[:, None]

    def _maximise(self, design: Any) -> Floats:
        """Return the predictors of the lightly penalised fit, starting from the last ones."""
        loss = self._loss
        if self.is_exact:
            self._predictors = loss.y - self._offset
        start = ((self._predictors * self.sample.frequencies) @ design).T
        if self.is_exact:
            # On orthonormal columns, that projection is already the least-squares fit.
            return (design @ start).T
        # The columns have length 1, so a coefficient is in about standard errors.
        ridge = _RIDGE / self.geometry.n_rows
        growth = max(self.geometry.n_rows / _LOOSER_FROM, 1) ** 4
        tolerance = min(_TOLERANCE * growth, _LOOSEST)
        fit = fit_ridge(loss, transposed(design), ridge, self._offset, start, 0, tolerance)
        return fit.predictors - self._offset

    def _as_independent(self, table: Any) -> Floats:
        """Weight the rows of a table by their information, and undo their dependence."""
        table = np.asarray(table) * self._roots
        return table if self._decorrelation is None else self._decorrelation @ table

    def _spread(self, pulls: Floats, design: Any) -> float:
        """Return the standard deviation of the errors."""
        n_features = design.shape[1] - self._linear.shape[1]
        dispersion = self._dispersion(pulls, self.information, n_features)
        shares = self.information / self.information.sum()
        rounding = LEAST_DISPERSION * shares @ squared_norms(self.targets - shares @ self.targets)
        least = self.sample.response.least_dispersion(self.geometry.rank + n_features)
        return max(dispersion, least, rounding, TINY) ** 0.5


def _definite(gram: Floats) -> Floats:
    """Keep a matrix of cross-products just positive definite."""
    return gram + _JITTER * np.diag(np.diag(gram))
