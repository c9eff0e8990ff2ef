"""F tests in the linear model, from one factorisation."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._algebra.chunks import Swept, sweep
from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper
from .._algebra.restrictions import degrees_of_freedom, restrictions, wald_statistics
from .._base.checks import check_integer, check_option, is_integer
from .._base.diagnostic import CLEARLY_LOST, BackendRecipe, Cause, Diagnostic, Refit, Step
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._base.work import Work
from .._inputs.fields import numeric_response
from .._inputs.response import Numbers
from .._inputs.sample import Sample, centred_response
from ._autoregression import TimeSeries
from ._base import BaseTest
from ._calibration import Calibration, Statistics
from ._coefficients import Coefficients
from ._protocol import Estimates, Offers, Outcome, Quadratic
from ._robust.cluster import cluster
from ._robust.contrasts import Robust
from ._robust.hc3 import Sandwich, SandwichRows, hc3_variances
from ._robust.moderated import WhitenedRows, excess_kurtosis, moderate

# Under HC3 no row's variance is put below this share of the common one, which keeps it invertible.
_LEAST_ROW_SHARE = 1e-10
# Each estimated lag adds about this much to a coefficient's variance, over the residual degrees of
# freedom: a rule of thumb, which benchmarks/dependence.py checks.
_INFLATION_PER_LAG = 3
# The quick look for unequal variances reads this many columns: a rule of thumb.
_PROBED_COLUMNS = 12
# Each pass gains as many digits as the conditioning leaves, so two are usually enough.
_MOST_PASSES = 5
# A step whose square is this share of the residuals' is rounding.
_SETTLED = 1e-16
# A closer look is due beyond this many standard errors, and for a variance, this share of it
# too. Both are rules of thumb, which err towards looking.
_SUSPECT = 2
_LEAST_EXCESS = 0.1


class _Projection(NamedTuple):
    """The rows' fitted values, and their weights in some columns' coefficients."""

    fitted: Floats
    influence: Floats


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

    def __init__(self, cov_type: str = "nonrobust", ar: int | str | None = None) -> None:
        self.cov_type = cov_type
        self.ar = ar

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        groups = "ignored" if self.ar is None else "series"
        likelihood = "gaussian" if self.ar is None else None
        groups = "clusters" if self.cov_type == "cluster" else groups
        reads_chunks = self.ar is None and self.cov_type in ("nonrobust", "moderated")
        return Offers(
            Numbers,
            groups,
            measure="global",
            likelihood=likelihood,
            reads_chunks=reads_chunks,
            autoregressive=self.ar is not None,
        )

    def _check_parameters(self) -> None:
        check_option("cov_type", self.cov_type, ("nonrobust", "HC3", "moderated", "cluster"))
        if is_integer(self.ar):
            check_integer("ar", self.ar, 0)
        else:
            check_option("ar", self.ar, (None, "auto"), "a number of lags")

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        centred = centred_response(sample, numeric_response(sample.y, "The linear model"))
        # Under ``ar``, the factor of the orthonormal design once its rows are made independent.
        self._root: Floats | None = None
        self.partial_autocorrelations_: Floats = np.empty(0)
        if self.ar is None:
            fit = least_squares(sample, centred.y, geometry)
            self._estimate = fit.estimate
            rows = least_squares_rows(sample, geometry, fit.residuals)
        else:
            rows = self._fit_series(sample, geometry, centred.y)
        self._residual_df = geometry.residual_df - len(self.partial_autocorrelations_)
        variance = float(rows.weights @ rows.residuals**2) / self._residual_df
        self._variance = max(variance, centred.noise**2)
        self.residual_variance_ = self._variance * centred.scale * centred.scale

        self._robust = self._fit_robust(sample, geometry, rows)
        self._sandwich = None
        if self.cov_type == "HC3":
            basis = np.asarray(rows.basis)
            least = max(centred.noise**2, _LEAST_ROW_SHARE * self._variance)
            variances = hc3_variances(basis, rows.residuals, geometry.n_rows) + least
            self._sandwich = SandwichRows(basis, rows.weights, variances)

    def _fit_series(self, sample: Sample, geometry: Geometry, y: Floats) -> WhitenedRows:
        """Fit by generalised least squares, and return the independent rows."""
        series = TimeSeries(sample)
        order = None if self.ar == "auto" else int(self.ar or 0)
        # The intercept comes first, then the design, and y last.
        table = np.column_stack([np.ones(len(y)), geometry.orthonormal(sample.X), y])
        design = slice(1, -1)
        partials = series.estimate(table, order)
        basis, root = np.linalg.qr(series.whiten(table, partials))
        inflation = 1 + _INFLATION_PER_LAG * len(partials) / geometry.residual_df
        self.partial_autocorrelations_ = partials
        self._root = root[design, design] / inflation**0.5
        self._estimate = root[design, -1] / inflation**0.5
        return WhitenedRows(
            basis=basis[:, design],
            residuals=basis[:, -1] * root[-1, -1],
            weights=sample.frequencies,
            outside=basis[:, 0],
        )

    def _fit_robust(self, sample: Sample, geometry: Geometry, rows: WhitenedRows) -> Robust | None:
        """Learn the moderated or the clustered variances, if ``cov_type`` asks for either."""
        inverse = self._whitened(geometry).inverse
        residuals = rows.residuals / self._variance**0.5
        if self.cov_type == "moderated":
            return moderate(rows._replace(residuals=residuals), inverse)
        if self.cov_type != "cluster":
            return None
        # The intercept counts in a group's leverage, and no column's coefficient involves it.
        intercept = np.broadcast_to(rows.outside, len(residuals))
        basis = np.column_stack([intercept, np.asarray(rows.basis)])
        return cluster(
            sample,
            coefficients=np.pad(inverse, ((0, 0), (1, 0))),
            basis=basis[:, None],
            scores=basis * residuals[:, None],
            residuals=residuals[:, None],
        )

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
        rises = wald_statistics(batches, len(sets), geometry.inverse, self._estimate)
        classical = Statistics(rises / self._variance, df)
        outcome = self._calibration().read(classical, geometry, sets, threshold)
        if self._sandwich is not None:
            sandwich = Sandwich(geometry, self._estimate, self._sandwich)
            statistics = Statistics(sandwich.statistics(batches, len(sets)), df)
            outcome = sandwich.read(statistics, sets, outcome.pvalues, threshold, work)
        f_values = outcome.statistics / np.where(df > 0, df, np.nan)
        return outcome._replace(statistics=f_values)

    def _calibration(self) -> Calibration:
        # Each lag adds about as much error to a standard error as the variance itself does.
        residual_df = self._residual_df / (1 + len(self.partial_autocorrelations_))
        return Calibration(residual_df=residual_df, f_is_exact=True, robust=self._robust)

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Under ``ar``, return what each of these rows adds to each of these columns' scores."""
        if self.ar is None:
            return None
        y = centred_response(sample, sample.y.astype(float)).y
        # Whitening needs every row, and leaves an intercept that must be taken out again.
        projection = self._project(sample.X, columns)
        table = np.column_stack([np.ones(len(y)), y - projection.fitted, projection.influence])
        table = TimeSeries(sample).whiten(table, self.partial_autocorrelations_)
        intercept = table[:, 0]
        table -= np.outer(intercept, intercept @ table / (intercept @ intercept))
        residuals = table[rows, 1:2]
        return table[rows, 2:] * residuals

    def _project(self, X: Any, columns: Ints) -> _Projection:
        geometry = self._whitened(self._geometry)
        directions = np.column_stack([self._estimate, geometry.inverse[columns].T])
        table = geometry.project(X, geometry.inverse @ directions)
        return _Projection(fitted=table[:, 0], influence=table[:, 1:])

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say why these findings may be invalid, if the model can tell."""
        if self.ar == "auto":
            return self._diagnose_lags(sample)
        if self.ar is None and self.cov_type == "nonrobust" and len(found):
            return self._diagnose_variances(sample, found, cutoff)
        return None

    def _diagnose_lags(self, sample: Sample) -> Diagnostic | None:
        """Say so if the columns leave too few rows to estimate the lags that they call for."""
        needed = TimeSeries(sample).needed_lags()
        if self.cov_type == "cluster" or len(self.partial_autocorrelations_) >= needed:
            return None
        n_rows = len(sample.y)
        # Lags reach back a quarter of the rows at most, and need twice as many left over.
        n_merged = max(min(n_rows // 3, sample.n_varying // 2), 1)
        facts = {
            "lag": needed,
            "n_rows": n_rows,
            "n_columns": sample.n_varying,
            "n_merged": n_merged,
        }
        test = BackendRecipe("LinearTest", {"cov_type": self.cov_type, "ar": "auto"})
        remedy = Refit(test, (Step.MERGE_COLUMNS,), split_if_wide=False)
        return Diagnostic(Cause.NO_ROOM_FOR_LAGS, facts, remedy)

    def _diagnose_variances(
        self, sample: Sample, found: SetList, cutoff: float
    ) -> Diagnostic | None:
        """Say so if findings of the F test rest on variances that the residuals contradict."""
        geometry = self._geometry
        # The weakest findings come last.
        projection = self._project(sample.X, found.members[-_PROBED_COLUMNS:])
        y = centred_response(sample, sample.y.astype(float)).y
        residuals = (y - projection.fitted) / self._variance**0.5
        if not looks_uneven(sample, geometry, residuals, projection.influence):
            return None
        moderator = moderate(least_squares_rows(sample, geometry, residuals), geometry.inverse)
        if not moderator.contradicts:
            return None
        outcome = self.test_sets(found, 1.0, Work())
        reference = moderator.reference(restrictions(geometry, found), outcome.df)
        moderated = reference.pvalues(outcome.statistics * outcome.df, outcome.df)
        n_lost = np.sum(moderated > CLEARLY_LOST * cutoff)
        if n_lost == 0:
            return None
        facts = {"n_lost": n_lost, "n_found": len(found)}
        remedy = Refit(BackendRecipe("LinearTest", {"cov_type": "moderated"}))
        return Diagnostic(Cause.UNEQUAL_VARIANCES, facts, remedy)

    def _coefficients(self) -> Coefficients:
        return Coefficients(
            rows=self._whitened(self._geometry).inverse,
            estimate=self._estimate / self._variance**0.5,
            robust=self._robust,
            unit=self.residual_variance_**0.5,
        )

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients and their standard errors."""
        found = super().estimates(columns)
        if self._sandwich is not None:
            statistics = self.test_sets(SetList.combinations(columns, 1), 0.0, Work()).statistics
            t_values = np.sqrt(np.where(statistics > 0, statistics, np.nan))
            found.errors[:] = np.abs(found.coefficients) / t_values
        return found

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        residual = self._variance * self._residual_df
        columns = self._whitened(self._geometry).factor.T[:, None]
        return Quadratic(columns, self._estimate, self._geometry.n_rows, residual)


class LeastSquaresFit(NamedTuple):
    """The coefficients of the orthonormal design, Q'y, and the residuals."""

    estimate: Floats
    residuals: Floats


def least_squares(sample: Sample, y: Floats, geometry: Geometry) -> LeastSquaresFit:
    """Fit by iterative refinement over batches of rows."""
    weights = sample.frequencies
    estimate = np.zeros(geometry.rank)
    residuals = y
    shifted = geometry.shifted(sample.X)
    # The latest step in the shifted design, which the residuals do not yet reflect.
    pending: Floats = np.zeros(shifted.width)
    for _ in range(_MOST_PASSES):
        residuals, products = sweep(shifted, partial(_after_step, pending), residuals, weights)
        step = geometry.standardised_products(products) @ geometry.inverse
        estimate += step
        pending = geometry.lifted(geometry.inverse @ step[:, None]).ravel()
        if step @ step <= _SETTLED * (weights @ residuals**2):
            break
    return LeastSquaresFit(estimate, residuals)


def _after_step(step: Floats, chunk: Floats, residuals: Floats, weights: Floats) -> Swept:
    """Return the new residuals, and their weighted products with the columns."""
    residuals = residuals - chunk @ step
    return Swept(residuals, (weights * residuals) @ chunk)


def least_squares_rows(sample: Sample, geometry: Geometry, residuals: Floats) -> WhitenedRows:
    """Describe the fit to the robust tests, given its residuals over their standard deviation."""
    basis = geometry.along(sample.X, geometry.inverse)
    return WhitenedRows(basis, residuals, sample.frequencies, outside=geometry.n_rows**-0.5)


def looks_uneven(sample: Sample, geometry: Geometry, residuals: Floats, influence: Floats) -> bool:
    """Tell cheaply whether the tails, or some columns' variances, deserve a closer look."""
    weights = sample.frequencies
    n_rows = len(residuals)
    kurtosis = excess_kurtosis(residuals, np.ones(n_rows), weights, np.zeros(n_rows))
    if kurtosis.excess > _SUSPECT * kurtosis.error:
        return True
    shares = influence**2
    shares /= np.maximum(weights @ shares, TINY)
    # Each column's sandwich variance over its classical one, less 1, and that ratio's own error.
    squares = residuals**2 * geometry.n_rows / geometry.residual_df
    excess = (weights * (squares - 1)) @ shares
    error = np.sqrt(2 * weights @ shares**2)
    return bool(np.any(excess > np.maximum(_SUSPECT * error, _LEAST_EXCESS)))
