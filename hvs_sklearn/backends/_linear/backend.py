"""Tests in the linear model, from one factorisation."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.checks import check_option
from ..._base.setlist import SetList
from ..._base.typing import Ints
from ..._base.work import Work
from ..._inputs.response import numeric_response
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest
from .._protocol import Offers, Outcome, Quadratic
from .._robust.contrasts import under_threshold
from .._robust.hc3 import hc3_variances, sandwich_test
from .._robust.moderated import Moderator, moderate
from .._tails import f_tail
from .least_squares import least_squares, least_squares_rows, looks_uneven


class LinearTest(BaseTest):
    """F tests for a numeric response. This is ``test="gaussian"``.

    Parameters
    ----------
    cov_type : {"nonrobust", "moderated", "HC3"}, default="nonrobust"
        ``"nonrobust"`` is exact for normal errors of equal variance.
        ``"moderated"`` allows unequal variances, heavy tails and rare 0/1 columns,
        and is as powerful when there are none; ``test="auto"`` uses it. ``"HC3"``
        trusts only each column's own rows, and finds less.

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

    _moderator: Moderator | None = None

    def __init__(self, cov_type: str = "nonrobust") -> None:
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        return Offers("numbers", measure="global")

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_option("cov_type", self.cov_type, ("nonrobust", "HC3", "moderated"))
        y, scale, noise = centred_response(sample, numeric_response(sample.y, "The linear model"))
        self._estimate, residuals = least_squares(sample, y, geometry)
        self._residual_df = geometry.residual_df
        self._variance = max(float(sample.frequencies @ residuals**2) / self._residual_df, noise**2)
        self.residual_variance_ = self._variance * scale * scale
        self._sandwich = self._moderator = None
        if self.cov_type == "moderated":
            rows = least_squares_rows(sample, geometry, residuals / np.sqrt(self._variance))
            self._moderator = moderate(rows, geometry.inverse)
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
        if self._moderator is not None:
            exact, doubtful = under_threshold(self._geometry, sets, pvalues, threshold)
            reference = self._moderator.reference(doubtful, df[exact])
            pvalues[exact] = np.maximum(
                pvalues[exact], reference.pvalues(statistics[exact], df[exact])
            )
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

    def doubt(self, sample: Sample, found: SetList, cutoff: float) -> str | None:
        """Say so if findings of the F test rest on variances that the residuals contradict."""
        if self.cov_type != "nonrobust" or len(found) == 0:
            return None
        geometry = self._geometry
        fitted = geometry.project(sample.X, geometry.inverse @ self._estimate[:, None])[:, 0]
        residuals = (
            centred_response(sample, sample.y.astype(float))[0] - fitted
        ) / self._variance**0.5
        # The weakest findings come last.
        if not looks_uneven(sample, geometry, residuals, found.members[-16:]):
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

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        residual = self._variance * self._residual_df
        columns = self._geometry.factor.T[:, None]
        return Quadratic(columns, self._estimate, self._geometry.n_rows, residual)
