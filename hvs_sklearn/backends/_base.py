"""What the built-in backends share. A user's backend need not inherit from it."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._algebra.chunks import may_be_copied
from .._algebra.geometry import Geometry
from .._base.checks import is_integer
from .._base.diagnostic import Cause, Diagnostic
from .._base.hypergraph import read_sets
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._base.wording import warn_of
from .._base.work import Work
from .._inputs.encoding import read_table
from .._inputs.fields import check_varies, read_successes
from .._inputs.response import CensoredTimes, Trials
from .._inputs.sample import Sample, read_sample
from .._inputs.vectors import FOR_ONE_GROUPING, has_fields
from .._stored import Upgradable
from ._calibration import Calibration
from ._coefficients import Coefficients, combine, estimate
from ._protocol import (
    Backend,
    Combined,
    Cost,
    Estimates,
    Outcome,
    WorkingRows,
)
from ._robust.cluster import cluster, cluster_codes
from ._robust.contrasts import RobustContrasts
from ._robust.moderated import WhitenedRows, moderate

# Three products of the design with a square matrix, at two operations for each multiplication.
_OPERATIONS = 6.0
# What the passes over a cell of the table are worth besides, by the time that long fits have taken.
_OPERATIONS_PER_CELL = 1500
# The rows of several classes are moderated if they fit in this many cells, which is 160 MB.
_MOST_CLASS_CELLS = 20_000_000


class BaseTest(Upgradable, BaseEstimator, Backend):
    """A model with an intercept, and tests for dropping sets of its columns.

    A new model implements `offers`, `_fit` and `test_sets`, and is named in ``_choice.py``.
    """

    # Why the full model could not be fitted, if it could not.
    _failure: str | None = None

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model on all columns.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numeric columns, without an intercept.
        y : array-like of shape (n_samples,)
            The response.
        groups : array-like of shape (n_samples,), default=None
            Each row's group. Models without group effects ignore it.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: 2 means that the row occurred twice. With
            ``cov_type="cluster"`` they may be sampling weights. For a y of
            proportions they are the numbers of trials.
        offset : array-like of shape (n_samples,), default=None
            A known term of the linear predictor, such as the log of an exposure.

        Returns
        -------
        self
            The fitted backend.
        """
        table = read_table(X)
        encoder = table.encoder
        if encoder.not_numbers:
            raise ValueError(
                f"A backend takes numeric columns, but column {encoder.not_numbers[0]} is "
                "categorical or holds times. Encode it, or pass the frame to HypergraphSelector."
            )
        if table.missing is not None or encoder.left_out or table.empty_rows is not None:
            raise ValueError(
                "A backend takes no missing values (NaN) in X. Drop those rows, or pass X to "
                "HypergraphSelector, which allows for them."
            )
        sample = self.prepare(read_sample(table.matrix, y, groups, sample_weight, offset))
        self.fit_sample(sample, sample.geometry()).warn_of_fit()
        return self

    def pvalues(self, sets: Iterable[Iterable[int]]) -> Floats:
        """Test, for each set, that none of its columns matters given the others.

        Parameters
        ----------
        sets : iterable of iterables of int
            Sets of column indices.

        Returns
        -------
        ndarray of shape (n_sets,)
            P-values: NaN for a set that removes no rank, and 1 where a fit failed.
        """
        return self._test_all(sets).pvalues

    def statistics(self, sets: Iterable[Iterable[int]]) -> Floats:
        """Return the statistics behind `pvalues`, before any correction.

        Parameters
        ----------
        sets : iterable of iterables of int
            Sets of column indices.

        Returns
        -------
        ndarray of shape (n_sets,)
            F for `LinearTest`, and otherwise the likelihood ratio statistic or
            the rise in deviance. NaN where there is none.
        """
        return self._test_all(sets).statistics

    @property
    def public(self) -> Self:
        """The object that users see as ``test_``."""
        return self

    def prepare(self, sample: Sample) -> Sample:
        """Return the sample with y and the weights as this model reads them."""
        self._check_parameters()
        offers = self.offers(sample.y)
        if has_fields(sample.y) and offers.response not in (Trials, CensoredTimes):
            raise ValueError(
                "This test takes one response, but y is a structured array or has several "
                'columns. For censored times, use test="cox". For columns of successes and '
                'failures, use test="binomial". For several responses, pass HypergraphSelector a '
                "table of them."
            )
        if sample.has_two_groupings and offers.groups in ("intercepts", "passed"):
            raise ValueError(
                f"{type(self).__name__} has effects for one grouping, but groups has two. Use "
                f'test="auto" or cov_type="cluster". Or {FOR_ONE_GROUPING}.'
            )
        sample = replace(sample, kind=offers.response)
        if offers.response is Trials:
            sample = _with_trials(sample)
        if offers.groups != "clusters":
            return sample
        cluster_codes(sample)
        return sample.with_relative_weights()

    def fit_sample(self, sample: Sample, geometry: Geometry) -> Self:
        """Fit the full model to checked data, given their factorisation."""
        self._fit(sample, geometry)
        self._geometry = geometry
        self.n_features_in_ = len(geometry.shift)
        return self

    def _checked_sets(self, sets: Any) -> SetList:
        check_is_fitted(self, "n_features_in_")
        if not isinstance(sets, SetList):
            sets = read_sets(sets)
            for column in {column for members in sets for column in members}:
                if not (is_integer(column) and 0 <= column < self.n_features_in_):
                    raise ValueError(
                        f"Unknown column {column!r} in sets: a backend takes indices from 0 to "
                        f"{self.n_features_in_ - 1}."
                    )
        return SetList.from_sets(sets)

    def _test_all(self, sets: Any) -> Outcome:
        outcome = self.test_sets(self._checked_sets(sets), 1.0, Work())
        failed = np.isnan(outcome.pvalues) & (outcome.df > 0)
        outcome.pvalues[failed] = 1
        outcome.pvalues[outcome.df == 0] = np.nan
        self.warn_of_failures(int(failed.sum()), len(failed))
        return outcome

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""
        if n_failed:
            facts = {"n_failed": n_failed, "n_tests": n_tests, "failure": self._failure}
            warn_of(Diagnostic(Cause.FAILED_FITS, facts))

    def _check_parameters(self) -> None:
        """Refuse bad parameters. This runs under every engine, even one that never calls `_fit`."""

    def _calibration(self) -> Calibration:
        """Say how the statistics are distributed under the null."""
        return Calibration()

    def contrast_variances(self, sample: Sample, rows: WorkingRows) -> RobustContrasts | None:
        """Say how sure any contrast of these rows is: by clusters if it has them, or moderated."""
        n_rows, n_predictors = rows.residuals.shape
        if self.offers(sample.y).groups == "clusters":
            roots = np.asarray(rows.basis).reshape(n_rows, n_predictors, -1)
            scores = np.einsum("na,nap->np", rows.residuals, roots)
            return cluster(sample, rows.coefficients, roots, scores, rows.residuals)
        basis = rows.basis
        if n_predictors > 1:
            if not may_be_copied(basis) or np.prod(basis.shape) > _MOST_CLASS_CELLS:
                return None
            # A row's residuals are uncorrelated, so each can stand as a row of its own.
            basis = np.asarray(basis).reshape(n_rows * n_predictors, -1)
        weights = sample.frequencies.repeat(n_predictors)
        whitened = WhitenedRows(
            basis, rows.residuals.ravel(), weights, 0.0, np.ravel(rows.kurtosis)
        )
        coefficients = rows.coefficients.reshape(-1, basis.shape[1])
        return moderate(whitened, coefficients, any_direction=True)

    @abstractmethod
    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        """Check the response, and fit the full model."""

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work: by default, that of a few factorisations."""
        n_rows, n_columns = sample.X.shape
        return Cost(
            n_rows * n_columns * (_OPERATIONS * n_columns + _OPERATIONS_PER_CELL),
            "fewer rows or columns",
        )

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients and their standard errors."""
        fitted = None if self._failure else self._coefficients()
        if fitted is None:
            return Estimates.unknown(len(columns))
        return estimate(fitted, self._geometry, columns)

    def combined(self, columns: Ints, weights: Floats) -> Combined:
        """Return a sum of these columns' coefficients for each row of ``weights``."""
        fitted = None if self._failure else self._coefficients()
        if fitted is None or self._geometry.collinear[columns].any():
            return Combined.unknown(1, len(weights))
        contrasts = weights / self._geometry.scale[columns]
        return combine(fitted, columns, contrasts, self._calibration().residual_df)

    def _coefficients(self) -> Coefficients | None:
        """Describe the coefficients, if the model has any."""
        return None


def _with_trials(sample: Sample) -> Sample:
    """Turn proportions with weights into successes and failures, and drop rows with neither."""
    shares, trials = read_successes(sample.y)
    if trials is not None:
        sample = sample if trials.all() else sample.take(trials > 0)
    elif sample.weights is not None and not has_fields(sample.y):
        counts = np.column_stack([shares, 1 - shares]) * sample.weights[:, None]
        sample = replace(sample, y=counts, weights=None)
    if len(sample.y) == 0:
        raise ValueError("y has neither a success nor a failure in any row. Check the response.")
    check_varies(read_successes(sample.y).shares)
    return sample
