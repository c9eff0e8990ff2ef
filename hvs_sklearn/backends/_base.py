"""What the built-in backends share. A user's backend need not inherit from it."""

import warnings
from abc import ABCMeta, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._checks import is_integer
from .._family import SetFamily, read_sets
from .._geometry import Geometry
from .._sample import Sample, read_sample
from .._table import read_table
from .._typing import Floats, Ints
from .._work import Work


class Outcome(NamedTuple):
    """Tests of some sets. Both values are NaN where ``df`` is 0, and where a fit failed."""

    statistics: Floats
    pvalues: Floats
    df: Ints


class Quadratic(NamedTuple):
    """A least-squares problem that ranks submodels as the backend's likelihood does.

    Column j spans the vectors ``columns[j]``. A submodel's deviance is the squared distance d
    from ``target`` to its span or, if the variance is unknown, ``n_rows * log(residual + d)``.
    """

    columns: Floats
    target: Floats
    n_rows: float
    residual: float | None


class Backend(BaseEstimator, metaclass=ABCMeta):
    """A model with an intercept, and tests for dropping sets of its columns."""

    # Whether the selector should test singletons first, to leave out sets that hold one.
    _staged = True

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
            Frequencies: 2 means that the row occurred twice. Not survey weights.
        offset : array-like of shape (n_samples,), default=None
            A known term of the linear predictor, such as the log of an exposure.

        Returns
        -------
        self
            The fitted backend.
        """
        matrix, _, categorical = read_table(X)
        if len(categorical):
            raise ValueError(
                f"A backend takes numeric columns, but column {categorical[0]} is categorical. "
                "Encode it, or pass the frame to HypergraphSelector."
            )
        sample = read_sample(matrix, y, groups, sample_weight, offset)
        return self._fit_sample(sample, sample.geometry())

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

    def _fit_sample(self, sample: Sample, geometry: Geometry) -> Self:
        self._fit(sample, geometry)
        self._geometry = geometry
        self.n_features_in_ = len(geometry.shift)
        return self

    def _test_all(self, sets: Any) -> Outcome:
        check_is_fitted(self, "n_features_in_")
        if not isinstance(sets, SetFamily):
            sets = read_sets(sets)
            for column in {column for members in sets for column in members}:
                if not (is_integer(column) and 0 <= column < self.n_features_in_):
                    raise ValueError(
                        f"Unknown column {column!r} in sets: a backend takes indices from 0 to "
                        f"{self.n_features_in_ - 1}."
                    )
        outcome = self._test(SetFamily.from_sets(sets), 1.0, Work())
        failed = np.isnan(outcome.pvalues) & (outcome.df > 0)
        outcome.pvalues[failed] = 1
        outcome.pvalues[outcome.df == 0] = np.nan
        self._warn_of_failures(int(failed.sum()), len(failed))
        return outcome

    def _warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        if n_failed:
            cause = getattr(self, "_failure", None)
            warnings.warn(
                f"{n_failed} of {n_tests} fits failed or did not converge"
                + (f", because the full model did ({cause})" if cause else "")
                + ". Their p-values are set to 1, so they yield no discovery. Check that the "
                "model suits the response.",
                ConvergenceWarning,
                stacklevel=4,
            )

    @abstractmethod
    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        """Check the parameters and the response, and fit the full model."""

    @abstractmethod
    def _test(self, sets: SetFamily, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be any value above it."""

    def _quadratic(self) -> Quadratic | None:
        """Return the problem by which the cover compares columns, if there is one."""
        return None


def f_tail(statistics: Floats, df: Ints, residual_df: Any) -> Floats:
    """Return P(F > statistics / df), or NaN where ``df`` is 0."""
    residual_df = np.broadcast_to(residual_df, df.shape)
    with np.errstate(under="ignore"):
        # Pairs are nearly all of a large family, and their tail has this closed form.
        pvalues = np.exp(-0.5 * residual_df * np.log1p(statistics / residual_df))
    rest = np.flatnonzero(df != 2)
    count = np.where(df[rest] > 0, df[rest], np.nan)
    pvalues[rest] = special.fdtrc(count, residual_df[rest], statistics[rest] / count)
    return pvalues


def chi2_tail(statistics: Floats, df: Ints) -> Floats:
    """Return P(χ² > statistics), or NaN where ``df`` is 0."""
    return special.chdtrc(np.where(df > 0, df, np.nan), statistics)


def centred_response(sample: Sample, y: Floats) -> tuple[Floats, float, float]:
    """Return y less its offset, centred and of unit variance; its scale; and its rounding noise.

    A residual variance is floored at the square of that noise. Otherwise a perfect fit would
    test rounding errors against rounding errors.
    """
    weights = sample.frequencies
    magnitude = float(np.abs(y).max())
    y = (y if sample.offset is None else y - sample.offset) / magnitude
    for _ in range(2):
        y = y - np.average(y, weights=weights)
    spread = float(np.sqrt(np.average(y**2, weights=weights)))
    if spread < 1e-15:
        raise ValueError("y is constant, up to rounding and any offset, so nothing can explain it.")
    return y / spread, spread * magnitude, max(1e-11, 1e-15 / spread)
