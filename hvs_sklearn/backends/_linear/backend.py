"""Exact F tests in the linear model, from one factorisation."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import row_chunks
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.checks import check_option
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.response import numeric_response
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest
from .._protocol import Offers, Outcome, Quadratic
from .._robust.hc3 import hc3_variances, sandwich_test
from .._tails import f_tail


class LinearTest(BaseTest):
    """F tests for a numeric response. This is ``test="gaussian"``.

    Parameters
    ----------
    cov_type : {"nonrobust", "HC3"}, default="nonrobust"
        ``"nonrobust"`` is exact for normal errors of equal variance. ``"HC3"``
        allows unequal variances, and widens its reference distribution when few
        rows carry a column's information.

    Attributes
    ----------
    residual_variance_ : float
        The unbiased estimate of the error variance.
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

    def __init__(self, cov_type: str = "nonrobust") -> None:
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        return Offers("numbers", measure="global")

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_option("cov_type", self.cov_type, ("nonrobust", "HC3"))
        y, scale, noise = centred_response(sample, numeric_response(sample.y, "The linear model"))
        self._estimate, residuals = _least_squares(sample, y, geometry)
        self._residual_df = geometry.residual_df
        self._variance = max(float(sample.frequencies @ residuals**2) / self._residual_df, noise**2)
        self.residual_variance_ = self._variance * scale * scale
        self._sandwich = None
        if self.cov_type == "HC3":
            basis = geometry.orthonormal(sample.X)
            floor = max(noise**2, 1e-10 * self._variance)
            variances = hc3_variances(basis, residuals, geometry.n_rows) + floor
            self._sandwich = (basis, sample.frequencies, variances)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        batches = restrictions(self._geometry, sets)
        df = degrees_of_freedom(batches, len(sets))
        statistics = wald_statistics(batches, len(sets), self._geometry.inverse, self._estimate)
        statistics /= self._variance
        pvalues = f_tail(statistics, df, self._residual_df)
        exact = None
        if self._sandwich is not None:
            statistics, pvalues, exact = sandwich_test(
                self._geometry,
                self._estimate,
                self._sandwich,
                sets,
                batches,
                pvalues,
                threshold,
                work,
            )
        return Outcome(statistics / np.where(df > 0, df, np.nan), pvalues, df, exact)

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        residual = self._variance * self._residual_df
        columns = self._geometry.factor.T[:, None]
        return Quadratic(columns, self._estimate, self._geometry.n_rows, residual)


def _least_squares(sample: Sample, y: Floats, geometry: Geometry) -> tuple[Floats, Floats]:
    """Return Q'y and the residuals, by iterative refinement over chunks of rows."""
    estimate, coefficients = np.zeros(geometry.rank), np.zeros(len(geometry.shift))
    residuals, weights = y.copy(), sample.frequencies
    # Each pass gains as many digits as the conditioning leaves, so two are usually enough.
    for _ in range(5):
        gradient = np.zeros(len(coefficients))
        for rows, chunk in row_chunks(sample.X):
            chunk = geometry.standardise(chunk)
            residuals[rows] -= chunk @ coefficients
            gradient += (weights[rows] * residuals[rows]) @ chunk
        step = gradient @ geometry.inverse
        estimate += step
        coefficients = geometry.inverse @ step
        if step @ step <= 1e-16 * (weights @ residuals**2):
            break
    return estimate, residuals
