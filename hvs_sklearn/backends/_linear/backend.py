"""Tests in the linear model, from one factorisation."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.checks import check_integer, check_option, is_integer
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import numeric_response
from ..._inputs.response import Numbers
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest, Coefficients
from .._calibration import Calibration
from .._protocol import Estimates, Offers, Outcome, Quadratic
from .._robust.cluster import Clusters, cluster
from .._robust.hc3 import SandwichRows, hc3_variances, sandwich_test
from .._robust.moderated import Moderator, Rows, moderate
from .autoregression import Series
from .least_squares import least_squares, least_squares_rows, looks_uneven


class LinearTest(BaseTest):
    """F tests for a numeric response. This is ``test="gaussian"``.

    Parameters
    ----------
    cov_type : {"nonrobust", "moderated", "HC3", "cluster"}, default="nonrobust"
        ``"nonrobust"`` is exact for normal errors of equal variance.
        ``"moderated"`` allows unequal variances, heavy tails and rare 0/1 columns,
        and is as powerful when there are none; ``test="auto"`` uses it. ``"HC3"``
        trusts only each column's own rows, and finds less. ``"cluster"`` allows any
        dependence within ``groups``, and sampling weights.
    ar : "auto" or int, default=None
        The order of autoregressive errors. Rows must be in time order, within
        ``groups`` if they are given. ``"auto"`` chooses up to 24 lags.

    Attributes
    ----------
    residual_variance_ : float
        The unbiased estimate of the error variance.
    partial_autocorrelations_ : ndarray
        Those of the errors, one for each lag of ``ar``.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from hvs_sklearn.backends import LinearTest
    >>> X, y = load_diabetes(return_X_y=True)
    >>> LinearTest().fit(X, y).pvalues([(0,), (4, 5)]).round(3).tolist()
    [0.867, 0.051]
    """

    _robust: Moderator | Clusters | None = None
    # Under ``ar``, the factor of the orthonormal design once its rows are made independent.
    _root: Floats | None = None

    def __init__(self, cov_type: str = "nonrobust", ar: int | str | None = None) -> None:
        self.cov_type = cov_type
        self.ar = ar

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        groups = "ignored" if self.ar is None else "series"
        likelihood = "gaussian" if self.ar is None else None
        groups = "clusters" if self.cov_type == "cluster" else groups
        return Offers(Numbers, groups, measure="global", likelihood=likelihood)

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_option("cov_type", self.cov_type, ("nonrobust", "HC3", "moderated", "cluster"))
        if is_integer(self.ar):
            check_integer("ar", self.ar, 0)
        else:
            check_option("ar", self.ar, (None, "auto"), "a number of lags")
        y, scale, noise = centred_response(sample, numeric_response(sample.y, "The linear model"))
        self._root = None
        self.partial_autocorrelations_: Floats = np.empty(0)
        if self.ar is None:
            self._estimate, residuals = least_squares(sample, y, geometry)
            rows = least_squares_rows(sample, geometry, residuals)
        else:
            rows = self._fit_series(sample, geometry, y)
        self._residual_df = geometry.residual_df - len(self.partial_autocorrelations_)
        self._variance = max(float(rows.weights @ rows.residuals**2) / self._residual_df, noise**2)
        self.residual_variance_ = self._variance * scale * scale

        self._sandwich = self._robust = None
        inverse, residuals = self._whitened(geometry).inverse, rows.residuals / self._variance**0.5
        if self.cov_type == "moderated":
            self._robust = moderate(rows._replace(residuals=residuals), inverse)
        elif self.cov_type == "cluster":
            basis = np.column_stack(
                [np.broadcast_to(rows.outside, len(y)), rows.basis(slice(None))]
            )
            scores, inverse = basis * residuals[:, None], np.pad(inverse, ((0, 0), (1, 0)))
            self._robust = cluster(sample, inverse, basis[:, None], scores, residuals[:, None])
        elif self.cov_type == "HC3":
            basis, floor = rows.basis(slice(None)), max(noise**2, 1e-10 * self._variance)
            variances = hc3_variances(basis, rows.residuals, geometry.n_rows) + floor
            self._sandwich = SandwichRows(basis, rows.weights, variances)

    def _fit_series(self, sample: Sample, geometry: Geometry, y: Floats) -> Rows:
        """Fit by generalised least squares, and return the independent rows."""
        series, order = Series(sample), None if self.ar == "auto" else int(self.ar or 0)
        table = np.column_stack([np.ones(len(y)), geometry.orthonormal(sample.X), y])
        self.partial_autocorrelations_ = series.estimate(table, order)
        basis, root = np.linalg.qr(series.whiten(table, self.partial_autocorrelations_))
        # Estimated lags add to the variance of the slopes, by about this factor.
        inflation = 1 + 3 * len(self.partial_autocorrelations_) / geometry.residual_df
        self._root, self._estimate = (
            root[1:-1, 1:-1] / inflation**0.5,
            root[1:-1, -1] / inflation**0.5,
        )
        residuals = basis[:, -1] * root[-1, -1]
        return Rows(basis[:, 1:-1].__getitem__, residuals, sample.frequencies, basis[:, 0])

    def _whitened(self, geometry: Geometry) -> Geometry:
        """Return the factorisation of the rows that are tested."""
        if self._root is None:
            return geometry
        inverse = geometry.inverse @ invert_upper(self._root)
        return replace(geometry, inverse=inverse, factor=self._root @ geometry.factor)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        geometry = self._whitened(self._geometry)
        batches = restrictions(geometry, sets)
        df = degrees_of_freedom(batches, len(sets))
        statistics = wald_statistics(batches, len(sets), geometry.inverse, self._estimate)
        statistics /= self._variance
        pvalues, exact = self._calibration().read(statistics, df, geometry, sets, threshold)
        if self._sandwich is not None:
            statistics, pvalues, exact = sandwich_test(
                geometry, self._estimate, self._sandwich, sets, batches, pvalues, threshold, work
            )
        return Outcome(statistics / np.where(df > 0, df, np.nan), pvalues, df, exact)

    def _calibration(self) -> Calibration:
        # Each lag adds about as much error to a standard error as the variance itself does.
        residual_df = self._residual_df / (1 + len(self.partial_autocorrelations_))
        return Calibration(residual_df=residual_df, f_is_exact=True, robust=self._robust)

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these columns."""
        geometry = self._whitened(self._geometry)
        needed = rows if self.ar is None else np.arange(len(sample.y))
        X = sample.X if np.array_equal(needed, np.arange(len(sample.y))) else sample.X[needed]
        table = self._fit_and_influence(X, geometry, columns)
        table[:, 0] = centred_response(sample, sample.y.astype(float)).y[needed] - table[:, 0]
        if self.ar is not None:
            table = np.column_stack([np.ones(len(table)), table])
            table = Series(sample).whiten(table, self.partial_autocorrelations_)
            ones, table = table[:, :1], table[:, 1:]
            table = (table - ones @ (ones.T @ table) / np.sum(ones**2))[rows]
        return table[:, 1:] * table[:, :1]

    def _fit_and_influence(self, X: Any, geometry: Geometry, columns: Ints) -> Floats:
        """Return the fitted values, and then each row's weight in each column's coefficient."""
        directions = np.column_stack([self._estimate, geometry.inverse[columns].T])
        return geometry.project(X, geometry.inverse @ directions)

    def doubt(self, sample: Sample, found: SetList, cutoff: float) -> str | None:
        """Say so if findings of the F test rest on variances that the residuals contradict."""
        if self.cov_type != "nonrobust" or self.ar is not None or len(found) == 0:
            return None
        geometry = self._geometry
        # The weakest findings come last.
        table = self._fit_and_influence(sample.X, geometry, found.members[-12:])
        residuals = (
            centred_response(sample, sample.y.astype(float)).y - table[:, 0]
        ) / self._variance**0.5
        if not looks_uneven(sample, geometry, residuals, table[:, 1:]):
            return None
        moderator = moderate(least_squares_rows(sample, geometry, residuals), geometry.inverse)
        if not moderator.contradicts:
            return None
        statistics, _, df, _ = self.test_sets(found, 1.0, Work())
        reference = moderator.reference(restrictions(geometry, found), df)
        n_lost = np.sum(reference.pvalues(statistics * df, df) > 2 * cutoff)
        if n_lost == 0:
            return None
        return (
            f"The residuals have unequal variances or heavy tails, and {n_lost} of the "
            f"{len(found)} findings rest on the F test's assumption that they have not. Use "
            'test=LinearTest(cov_type="moderated"), as test="auto" does.'
        )

    def _coefficients(self) -> Coefficients:
        inverse, unit = self._whitened(self._geometry).inverse, self.residual_variance_**0.5
        return Coefficients(inverse, self._estimate / self._variance**0.5, 1.0, self._robust, unit)

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients and their standard errors."""
        found = super().estimates(columns)
        if self._sandwich is not None:
            statistics = self.test_sets(SetList.combinations(columns, 1), 0.0, Work()).statistics
            found.errors[:] = np.abs(found.coefficients) / np.sqrt(
                np.where(statistics > 0, statistics, np.nan)
            )
        return found

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        residual = self._variance * self._residual_df
        columns = self._whitened(self._geometry).factor.T[:, None]
        return Quadratic(columns, self._estimate, self._geometry.n_rows, residual)
