"""Likelihood ratio tests by batched refits, shared by the GLM and multinomial backends."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._base.checks import check_flag, check_option
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.warning import warn
from ..._base.work import Work
from ..._inputs.response import Response
from ..._inputs.sample import Sample
from .._base import BaseTest, Coefficients
from .._calibration import Calibration
from .._protocol import Cost, Offers, Outcome, Quadratic
from .._refit.ratios import critical_values, refit_cost, run_batches
from .._robust.cluster import Clusters, cluster
from .._robust.moderated import Moderator, moderate
from .dispersion import variance_ratio
from .full import fit_full
from .likelihoods import Likelihood
from .measure import as_quadratic, expand_at_submodel
from .model import Model
from .refit import Problem, likelihood_ratios
from .separation import SeparationWarning
from .working import Working

_FEW_ROWS = 0.1


class RatioTest(BaseTest):
    """Turns the statistics of a GLM's refits into p-values."""

    correction: bool
    cov_type: str
    _robust: Moderator | Clusters | None = None

    @abstractmethod
    def _likelihood(self) -> Likelihood:
        """Return the likelihood that `_response` settled on."""

    @abstractmethod
    def _response(self, sample: Sample) -> tuple[Floats, Floats | None, bool]:
        """Return the checked response, any trials, and whether it has a dispersion to estimate."""

    def _offers(self, response: type[Response], likelihood: str | None) -> Offers:
        groups = "clusters" if self.cov_type == "cluster" else "ignored"
        costly = getattr(self, "separated_", False)
        return Offers(response, groups, measure="local", costly=costly, likelihood=likelihood)

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing, which separation multiplies."""
        offers, (n_rows, n_columns) = self.offers(sample.y), sample.X.shape
        n_predictors = sample.response.n_predictors
        n_parameters = n_predictors * n_columns
        operations, faster = refit_cost(n_rows, n_parameters, sets, 200 * n_predictors)
        if offers.costly:
            # Each step under the exact penalty has a factorisation of its own.
            operations += 60.0 * n_columns * n_rows * n_parameters**2
        return Cost(
            operations, faster if offers.likelihood is None else f'screening="double", {faster}'
        )

    def _rescale(self, y: Floats, sample: Sample) -> tuple[Floats, float, float]:
        """Return y in convenient units, and what that divides the deviance and the slopes by."""
        return y, 1.0, 1.0

    def _can_separate(self, y: Floats) -> bool:
        return True

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_flag("correction", self.correction)
        check_option("cov_type", self.cov_type, ("nonrobust", "cluster"))
        y, trials, self._dispersed = self._response(sample)
        y, deviance_unit, self._predictor_unit = self._rescale(y, sample)
        intercept = np.full(len(sample.y), geometry.n_rows**-0.5)
        basis = np.ascontiguousarray(np.vstack([intercept, geometry.orthonormal(sample.X).T]))
        weights = sample.frequencies * (1 if trials is None else trials)
        model = Model(self._likelihood(), basis, y, weights, sample.offset)
        self._full, self._failure = fit_full(model, self._dispersed, self._can_separate(y))
        self._full = replace(self._full, trials=trials)
        self.separated_ = self._full.pseudo_data is not None
        self.dispersion_, self._dispersion_df, self._robust = 1.0, np.inf, None
        if self._failure is None:
            try:
                self._calibrate(sample, geometry)
            except np.linalg.LinAlgError:
                self._failure = "its information matrix is singular"
        self._full = replace(self._full, unit=self._full.unit * deviance_unit)
        self.dispersion_ *= deviance_unit

    def warn_of_fit(self) -> None:
        """Warn of separation, unless it touches only a few rows, as a rare level's does."""
        if self._failure is None and self._full.separated_share > _FEW_ROWS:
            warn(
                f"Separation: the columns predict {self._full.separated_share:.0%} of the rows "
                "perfectly, so the tests use Firth's penalty. Check that no column gives the "
                "answer away. The findings may be few and large, so for prediction use "
                'cover="cv".',
                SeparationWarning,
            )

    def _coefficients(self) -> Coefficients | None:
        full = self._full
        if len(full.data.y) > 1:
            return None
        rows, dispersion = full.coefficients(self._geometry), self.dispersion_ / full.unit
        return Coefficients(
            rows, full.root @ full.theta, dispersion, self._robust, self._predictor_unit
        )

    def _calibrate(self, sample: Sample, geometry: Geometry) -> None:
        """Estimate what divides the statistics, and that estimate's degrees of freedom."""
        full, residual_df = self._full, geometry.residual_df
        model = full.real(self._likelihood())
        if self._dispersed:
            ratio = max(model.pearson(full.theta) / residual_df, 1e-12)
            self.dispersion_, self._dispersion_df = ratio * full.unit, residual_df
        elif self.correction and self.cov_type != "cluster":
            ratio, df = variance_ratio(model, full.theta, full.trials)
            # The penalty does the correction's work, unless the ratio still shows an excess.
            if ratio > 1 or not self.separated_:
                self.dispersion_, self._dispersion_df = max(ratio, 1.0), min(df, residual_df)

        labels = model.likelihood.binary and full.trials is None and not self._dispersed
        if self.cov_type == "cluster" or (self.correction and not labels):
            working = Working(full, model.likelihood, self.dispersion_)
            coefficients = full.coefficients(geometry)
            if self.cov_type == "cluster":
                self._robust = cluster(sample, coefficients, *working.for_clusters())
            else:
                moderator = moderate(working.as_rows(self._dispersed), coefficients)
                self._robust = moderator if moderator.contradicts else None

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        batches = restrictions(self._geometry, sets)
        ranks = degrees_of_freedom(batches, len(sets))
        df = ranks * len(self._full.data.y)
        statistics, exact = np.full(len(sets), np.nan), None
        if self._failure is None and batches:
            problem = self._problem(threshold)
            statistics = run_batches(likelihood_ratios, problem, batches, len(sets), work)
            exact = ~(statistics < problem.floors[ranks])
            statistics *= self._full.unit

        read = self._calibration().read(statistics, df, self._geometry, sets, threshold, exact)
        return Outcome(statistics, read.pvalues, df, read.exact)

    def _calibration(self) -> Calibration:
        return Calibration(
            dispersion=self.dispersion_,
            residual_df=self._dispersion_df,
            f_is_exact=self._dispersed,
            robust=self._robust,
        )

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return what each of these rows adds to the score of each of these columns."""
        if self._failure is not None:
            return None
        working = Working(self._full, self._likelihood(), self.dispersion_)
        directions = self._full.coefficients(self._geometry)[columns, : len(self._full.theta)]
        return working.scores_along(directions, rows)

    def _problem(self, threshold: float) -> Problem:
        full, rank = self._full, self._geometry.rank
        model, inverse_root = full.fitted(self._likelihood()), invert_upper(full.root)
        floors = critical_values(threshold, rank, len(model.y))
        if self._dispersed:
            # The F tail can lie under the chi-squared one, but not beyond the mean plus 2.
            floors[floors < np.arange(rank + 1) + 2] = 0
        floors *= self._calibration().least_divisor / full.unit
        coefficients, reach = full.coefficients(self._geometry), None
        if model.likelihood.self_concordant and floors.any():
            reach = np.abs(coefficients @ inverse_root.T @ model.basis).max(axis=1)
        return Problem(
            full.theta, full.root, inverse_root, coefficients, floors, model, full, reach
        )

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the problem by which the cover compares columns."""
        if self._failure is not None:
            return None
        full, expansion = self._full, None
        if around is not None:
            expansion = expand_at_submodel(full, self._likelihood(), self._geometry, around)
        root, target = expansion or (full.root, full.root @ full.theta)
        target = target * np.sqrt(full.unit / self.dispersion_)
        return as_quadratic(root, target, self._geometry, len(full.data.y))
