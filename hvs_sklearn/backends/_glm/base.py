"""Likelihood ratio tests by batched refits, shared by the GLM and multinomial backends."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import may_be_copied
from ..._algebra.geometry import Geometry
from ..._algebra.linalg import dense, invert_upper
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._base.checks import check_flag, check_option
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import LEAST_VARIANCE
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.wording import warn_of
from ..._base.work import Work
from ..._inputs.response import Response
from ..._inputs.sample import Sample
from ..._loss.glm import GLMLoss
from .._base import BaseTest
from .._calibration import Calibration, Statistics
from .._coefficients import Coefficients
from .._protocol import Cost, Offers, Outcome, Quadratic, ScaledLoss
from .._refit.newton import SINGULAR
from .._refit.restricted import critical_values, refit_cost, run_batches
from .._robust.contrasts import Robust
from .._robust.moderated import moderate
from .full import Expansion, as_quadratic, expand_at_submodel, fit_full
from .model import GLMObjective, transposed
from .refit import GLMRefits, likelihood_ratios
from .residuals import GLMResiduals, variance_ratio
from .separation import HARMLESS_SEPARATION, is_due_to_rare_levels

# Rough counts for the notice of a long fit: the operations of a likelihood on each row and
# predictor, and a column's evaluations of the exact penalty.
_OPERATIONS_PER_ROW = 200
_PENALISED_STEPS = 60.0


class Observed(NamedTuple):
    """The checked response, any trials, and whether it has a dispersion to estimate."""

    y: Floats
    trials: Floats | None
    dispersed: bool


class Rescaled(NamedTuple):
    """y in convenient units, and what that divides the deviance and the coefficients by."""

    y: Floats
    deviance_unit: float = 1.0
    predictor_unit: float = 1.0


class RatioTest(BaseTest):
    """Turns the statistics of a GLM's refits into p-values."""

    correction: bool
    cov_type: str

    @abstractmethod
    def _loss(self, y: Floats, weights: Floats) -> GLMLoss:
        """Return the kind of loss that `_response` settled on, for these rows."""

    @abstractmethod
    def _response(self, sample: Sample) -> Observed:
        """Check the response."""

    def _offers(self, response: type[Response], likelihood: str | None) -> Offers:
        groups = "clusters" if self.cov_type == "cluster" else "ignored"
        return Offers(
            response,
            groups,
            measure="local",
            likelihood=likelihood,
            reads_chunks=self.cov_type != "cluster",
        )

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing, which separation multiplies."""
        n_rows, n_columns = sample.X.shape
        n_predictors = sample.response.n_predictors
        n_parameters = n_predictors * n_columns
        per_row = _OPERATIONS_PER_ROW * n_predictors
        operations, faster = refit_cost(n_rows, n_parameters, sets, per_row)
        if getattr(self, "separated_", False):
            # Each step under the exact penalty has a factorisation of its own.
            operations += _PENALISED_STEPS * n_columns * n_rows * n_parameters**2
        if self.offers(sample.y).likelihood is not None:
            faster = f'screening="double", {faster}'
        return Cost(operations, faster)

    def _rescale(self, y: Floats, sample: Sample) -> Rescaled:
        """Bring y to convenient units."""
        return Rescaled(y)

    def _can_separate(self, y: Floats) -> bool:
        return True

    def _check_parameters(self) -> None:
        check_flag("correction", self.correction)
        check_option("cov_type", self.cov_type, ("nonrobust", "cluster"))

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        observed = self._response(sample)
        rescaled = self._rescale(observed.y, sample)
        self._dispersed = observed.dispersed
        self._predictor_unit = rescaled.predictor_unit

        basis = transposed(sample.basis(geometry))
        weights = sample.frequencies * (1 if observed.trials is None else observed.trials)
        model = GLMObjective(self._loss(rescaled.y, weights), basis, sample.offset)
        attempt = fit_full(model, self._dispersed, self._can_separate(rescaled.y))
        self._failure = attempt.failure
        full = attempt.fit
        is_notable = full.separated_share > HARMLESS_SEPARATION and may_be_copied(sample.X)
        if is_notable and is_due_to_rare_levels(model, dense(sample.X), geometry):
            full = replace(full, separated_share=0.0)
        self._full = replace(full, trials=observed.trials)
        self.separated_ = full.is_penalised

        self.dispersion_ = 1.0
        self._dispersion_df = np.inf
        self._robust: Robust | None = None
        if self._failure is None:
            try:
                self._estimate_dispersion(geometry)
                self._robust = self._robust_variances(sample, geometry)
            except np.linalg.LinAlgError:
                self._failure = SINGULAR
        self._full = replace(self._full, unit=full.unit * rescaled.deviance_unit)
        self.dispersion_ *= rescaled.deviance_unit

    def warn_of_fit(self) -> None:
        """Warn of separation, unless it touches only a few rows or rare levels explain it."""
        if self._failure is None and self._full.separated_share > HARMLESS_SEPARATION:
            warn_of(Diagnostic(Cause.SEPARATION, {"share": self._full.separated_share}))

    def loss(self, sample: Sample) -> ScaledLoss:
        """Return the loss of the fitted family and link."""
        full = self._full
        weights = sample.frequencies * (1 if full.trials is None else full.trials)
        return ScaledLoss(self._loss(full.y, weights), self._predictor_unit)

    def _coefficients(self) -> Coefficients:
        full = self._full
        return Coefficients(
            rows=full.coefficients(self._geometry),
            estimate=full.root @ full.theta,
            dispersion=self.dispersion_ / full.unit,
            robust=self._robust,
            unit=self._predictor_unit,
        )

    def _estimate_dispersion(self, geometry: Geometry) -> None:
        """Estimate what divides the statistics, and that estimate's degrees of freedom."""
        full = self._full
        model = full.real(self._loss)
        if self._dispersed:
            ratio = max(model.pearson(full.theta) / geometry.residual_df, LEAST_VARIANCE)
            self.dispersion_ = ratio * full.unit
            self._dispersion_df = geometry.residual_df
        elif self.correction and self.cov_type != "cluster":
            root = model.information_root(full.theta) if self.separated_ else full.root
            found = variance_ratio(model, full.theta, full.trials, root)
            # The penalty does the correction's work, unless the ratio still shows an excess.
            if found.ratio > 1 or not self.separated_:
                self.dispersion_ = max(found.ratio, 1.0)
                self._dispersion_df = min(found.df, geometry.residual_df)

    def _robust_variances(self, sample: Sample, geometry: Geometry) -> Robust | None:
        """Return the variances that replace the model's, if asked for or called for."""
        full = self._full
        is_of_shares = self._loss(full.y, full.weights).is_of_shares
        # A label's variance follows from its mean, so its residuals have nothing to show.
        are_labels = is_of_shares and full.trials is None and not self._dispersed
        if self.cov_type != "cluster" and (are_labels or not self.correction):
            return None
        residuals = GLMResiduals(full, self._loss, self.dispersion_)
        coefficients = full.coefficients(geometry)
        if self.cov_type == "cluster":
            return residuals.clusters(sample, coefficients)
        moderator = moderate(residuals.as_rows(self._dispersed), coefficients)
        return moderator if moderator.contradicts else None

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        batches = restrictions(self._geometry, sets)
        ranks = degrees_of_freedom(batches, len(sets))
        df = ranks * len(self._full.y)
        statistics = Statistics(np.full(len(sets), np.nan), df)
        if self._failure is None and batches:
            problem = self._problem(threshold)
            ratios = run_batches(likelihood_ratios, problem, batches, len(sets), work)
            exact = ~(ratios < problem.critical[ranks])
            statistics = Statistics(ratios * self._full.unit, df, exact)
        return self._calibration().read(statistics, self._geometry, sets, threshold)

    def _calibration(self) -> Calibration:
        return Calibration(
            dispersion=self.dispersion_,
            residual_df=self._dispersion_df,
            f_is_exact=self._dispersed,
            robust=self._robust,
        )

    def _problem(self, threshold: float) -> GLMRefits:
        full = self._full
        if full.basis is None:
            raise ValueError(
                "This test was fitted on a Dask table, and was stored without its rows. The "
                "findings, summaries and plots are whole, but to test other sets, fit it again."
            )
        rank = self._geometry.rank
        model = full.fitted(self._loss)
        inverse_root = invert_upper(full.root)
        coefficients = full.coefficients(self._geometry)
        critical = critical_values(threshold, rank, len(full.y))
        if self._dispersed:
            # The F tail can lie under the chi-squared one, but not beyond the mean plus 2.
            critical[critical < np.arange(rank + 1) + 2] = 0
        critical *= self._calibration().least_divisor / full.unit
        reach = None
        if model.loss.is_self_concordant and critical.any():
            reach = model.reach(coefficients @ inverse_root.T)
        return GLMRefits(
            theta=full.theta,
            root=full.root,
            inverse_root=inverse_root,
            coefficients=coefficients,
            critical=critical,
            model=model,
            real=full.real(self._loss),
            full=full,
            reach=reach,
        )

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the problem by which the cover compares columns."""
        if self._failure is not None:
            return None
        full = self._full
        expansion = None
        if around is not None:
            expansion = expand_at_submodel(full, self._loss, self._geometry, around)
        if expansion is None:
            expansion = Expansion(full.root, full.root @ full.theta)
        target = expansion.target * np.sqrt(full.unit / self.dispersion_)
        return as_quadratic(expansion.root, target, self._geometry, len(full.y))
