"""Likelihood ratio tests in Cox's (1972) proportional hazards model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper
from .._algebra.restrictions import degrees_of_freedom, restrictions
from .._base.batches import CACHE_CELLS, batches_within
from .._base.checks import check_flag, check_option
from .._base.diagnostic import CLEARLY_LOST, BackendRecipe, Cause, Diagnostic, Refit
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._base.work import Shared, Work
from .._inputs.effective_size import are_few
from .._inputs.fields import read_survival
from .._inputs.response import CensoredTimes, EffectiveSize, Numbers
from .._inputs.sample import Sample
from .._loss.cox import CoxLoss, CoxRows
from ._base import BaseTest
from ._calibration import Calibration
from ._coefficients import Coefficients
from ._linear import LinearTest
from ._protocol import Cost, Offers, Outcome, Quadratic
from ._refit.newton import NO_MAXIMUM, mark_broken
from ._refit.restricted import (
    Ratios,
    critical_values,
    optimise,
    ratio_statistics,
    refit_cost,
)
from ._robust.cluster import cluster

# Roughly the operations that the likelihood spends on each row, most of them on logarithms.
_OPERATIONS_PER_ROW = 3000
# With this many events for each column, by the usual rule of thumb, no correction is needed.
_AMPLE_EVENTS_PER_COLUMN = 10
# With this many equivalent rows for each column, counting the events corrects enough.
_AMPLE_ROWS_PER_COLUMN = 6
# With fewer events or equivalent rows than this for each column, the likelihood is close to having
# no maximum, and its ratios cannot be corrected. benchmarks/few_rows.py checks both sides.
_FEWEST_EVENTS_PER_COLUMN = 1
_FEWEST_ROWS_PER_COLUMN = 2.5


class CoxTest(BaseTest):
    """Partial likelihood ratio tests for censored times. This is ``test="cox"``.

    y is a structured array, as in scikit-survival, with two fields of any names:
    whether the event was seen, and the time. Ties are handled as Efron does.

    Parameters
    ----------
    correction : bool, default=True
        Read the statistics against an F distribution that counts the events as
        rows. The chi-squared test is liberal when they are few for the columns.
        When they are very few, the sets are tested by linear regression of rank
        scores instead.
    cov_type : {"nonrobust", "cluster"}, default="nonrobust"
        ``"cluster"`` allows any dependence within ``groups``, and sampling weights.

    Attributes
    ----------
    loglikelihood_ : float
        Partial log-likelihood of the full model.
    uses_rank_scores_ : bool
        Whether the p-values come from rank scores.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from hvs_sklearn.backends import CoxTest
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2))
    >>> time = rng.exponential(np.exp(X[:, 0]))
    >>> y = np.rec.fromarrays([time < 2, np.minimum(time, 2)], names=["event", "time"])
    >>> (CoxTest().fit(X, y).pvalues([(0,), (1,)]) < 0.001).tolist()
    [True, False]
    """

    def __init__(self, correction: bool = True, cov_type: str = "nonrobust") -> None:
        self.correction = correction
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        groups = "clusters" if self.cov_type == "cluster" else "ignored"
        return Offers(CensoredTimes, groups, measure="global")

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        return refit_cost(len(sample.y), sample.X.shape[1], sets, _OPERATIONS_PER_ROW)

    def _check_parameters(self) -> None:
        check_flag("correction", self.correction)
        check_option("cov_type", self.cov_type, ("nonrobust", "cluster"))

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        survival = read_survival(sample.y)
        basis = geometry.orthonormal(sample.X)
        self._data = CoxData(
            basis, survival.event, survival.time, sample.frequencies, sample.offset
        )
        self._n_events = sample.response.effective_size.amount
        model = CoxObjective(self._data)
        self._optimum = optimise(model, model.start(), 0, geometry.n_rows)
        self._failure = None
        self._robust = None
        self.loglikelihood_ = np.nan if self._optimum is None else -self._optimum.loss
        self._allow_for_few_events(sample, geometry)
        self.uses_rank_scores_ = self._stand_in is not None
        if self._optimum is None and self._stand_in is None:
            self._failure = NO_MAXIMUM
        if self._optimum is not None and self.cov_type == "cluster":
            rows = model.rows(self._optimum.theta, invert_upper(self._optimum.root))
            self._robust = cluster(
                sample,
                coefficients=self._optimum.coefficients(geometry),
                basis=rows.roots[:, None],
                scores=rows.scores,
                residuals=rows.residuals,
            )

    def _allow_for_few_events(self, sample: Sample, geometry: Geometry) -> None:
        # The most rows that the correction may count.
        self._equivalent_rows: float = np.inf
        # The test of rank scores, if it stands in for the likelihood ratios.
        self._stand_in: LinearTest | None = None
        if not self.correction:
            return
        events = sample.response.effective_size
        rows = EffectiveSize(CensoredTimes(sample.y, sample.frequencies).equivalent_rows, "rows")
        if are_few(rows, geometry.rank, _AMPLE_ROWS_PER_COLUMN):
            self._equivalent_rows = rows.amount
        lacks_events = are_few(events, geometry.rank, _FEWEST_EVENTS_PER_COLUMN)
        if lacks_events or are_few(rows, geometry.rank, _FEWEST_ROWS_PER_COLUMN):
            linear = LinearTest("cluster" if self.cov_type == "cluster" else "moderated")
            self._stand_in = linear.fit_sample(with_rank_scores(sample), geometry)

    def statistics(self, sets: Iterable[Iterable[int]]) -> Floats:
        """Return the partial likelihood ratio statistics, before any correction.

        Parameters
        ----------
        sets : iterable of iterables of int
            Sets of column indices.

        Returns
        -------
        ndarray of shape (n_sets,)
            The statistics, even if `uses_rank_scores_`. NaN where there is none.
        """
        checked = self._checked_sets(sets)
        if self._stand_in is None:
            return super().statistics(checked)
        return self._test_ratios(checked, 1.0, Work()).statistics

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say so if findings rest on the chi-squared test, and the events are few for it."""
        events = sample.response.effective_size
        rank = self._geometry.rank
        if self.correction or len(found) == 0:
            return None
        if not are_few(events, rank, _AMPLE_EVENTS_PER_COLUMN):
            return None
        corrected = CoxTest(cov_type=self.cov_type).fit_sample(sample, self._geometry)
        if not np.any(corrected.test_sets(found, 1.0, Work()).pvalues > CLEARLY_LOST * cutoff):
            return None
        arguments = {"cov_type": "cluster"} if self.cov_type == "cluster" else {}
        facts = {"n_events": events.amount, "n_columns": rank}
        return Diagnostic(Cause.FEW_EVENTS, facts, Refit(BackendRecipe("CoxTest", arguments)))

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        if self._stand_in is not None:
            return self._stand_in.test_sets(sets, threshold, work)
        return self._test_ratios(sets, threshold, work)

    def _test_ratios(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        geometry = self._geometry
        optimum = self._optimum
        if optimum is None:
            df = degrees_of_freedom(restrictions(geometry, sets), len(sets))
            return Outcome(np.full(len(sets), np.nan), np.full(len(sets), np.nan), df)
        calibration = self._calibration()
        critical = critical_values(threshold, geometry.rank) * calibration.least_divisor
        problem = Ratios.at(optimum, CoxObjective(self._data), geometry, critical)
        statistics = ratio_statistics(problem, geometry, sets, work)
        return calibration.read(statistics, geometry, sets, threshold)

    def _calibration(self) -> Calibration:
        if not self.correction:
            return Calibration(robust=self._robust)
        # The events count as rows. The half row for each column is a rule of thumb, which
        # benchmarks/calibration.py checks.
        rank = self._geometry.rank
        n_rows = min(self._n_events + rank / 2, self._equivalent_rows)
        residual_df = max(n_rows - rank, 1)
        return Calibration(residual_df=residual_df, ratio_rows=n_rows, robust=self._robust)

    def _coefficients(self) -> Coefficients | None:
        if self._optimum is None:
            return None
        return self._optimum.as_coefficients(self._geometry)._replace(robust=self._robust)

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the problem by which the cover compares columns."""
        if self._stand_in is not None:
            return self._stand_in.quadratic()
        return None if self._optimum is None else self._optimum.quadratic(self._geometry, 1.0)


class CoxData(NamedTuple):
    """The rows of a fit. ``basis`` has a column for each coefficient, and no intercept."""

    basis: Floats
    event: Mask
    time: Floats
    weights: Floats
    offset: Floats | None


class CoxObjective(Shared):
    """The partial likelihood as a function of the coefficients."""

    def __init__(self, data: CoxData) -> None:
        self._loss = CoxLoss(1.0 * data.event[None], data.weights, data.time)
        self._basis = data.basis
        self._offset = 0.0 if data.offset is None else data.offset

    def start(self) -> Floats:
        """Return the fit with no column."""
        return np.zeros(self._basis.shape[1])

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        return thetas @ self._basis.T

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and its gradient."""
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        with np.errstate(all="ignore"):
            for part in batches_within(len(thetas), len(self._basis), CACHE_CELLS):
                losses[part], means = self._loss.evaluate(self._eta(thetas[part]))
                gradients[part] = self._loss.gradient(means)[:, 0] @ self._basis
        return mark_broken(losses, gradients)

    def information(self, theta: Floats) -> Floats:
        """Return the Hessian of the loss."""
        return self._loss.information(self._basis.T, self._eta(theta))

    def rows(self, theta: Floats, directions: Floats) -> CoxRows:
        """Return each row's part in the fit, along each column of ``directions``."""
        return self._loss.rows((self._basis @ directions).T, self._eta(theta))

    def _eta(self, thetas: Floats) -> Floats:
        return (self.predictors(thetas) + self._offset)[..., None, :]


def with_rank_scores(sample: Sample) -> Sample:
    """Replace the times by Peto and Prentice's scores, as a numeric response.

    A score is a row's event less its hazard so far, each weighted by the share that had survived.
    It is bounded, and has a mean of zero if no column matters, however the rows are censored.
    """
    response = CensoredTimes(sample.y, sample.frequencies)
    times = response.time_ranks
    risk = np.ones(len(times))
    if sample.offset is not None:
        risk = np.exp(sample.offset - sample.offset.max())
    survived = np.r_[1, np.cumprod(1 - response.hazards())[:-1]]
    cumulative = np.cumsum(survived * response.hazards(risk))
    scores = response.survival.event * survived[times] - risk * cumulative[times]
    return replace(sample, y=scores, offset=None, kind=Numbers)
