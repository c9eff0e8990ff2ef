"""Likelihood ratio tests in models with a random intercept."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._algebra.geometry import Geometry
from ..._base.checks import check_option
from ..._base.diagnostic import CLEARLY_LOST
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.response import Counts, Numbers, Response, binomial_kind
from ..._inputs.sample import Sample
from ..._loss.glm import LogisticLoss, PoissonLoss
from .._base import BaseTest
from .._calibration import Calibration
from .._coefficients import Coefficients
from .._protocol import Cost, Offers, Outcome, Quadratic, ScaledLoss, WorkingRows
from .._refit.restricted import critical_values, refit_cost
from .._robust.contrasts import RobustContrasts
from .._robust.moderated import Moderator, moderate
from .generalised import GeneralisedMixedFit, fit_generalised_mixed
from .layers import LEAST_DF, LayeredFit, as_rows, read_groups, separate_layers
from .linear import LinearMixedFit, fit_linear_mixed
from .varying import LayeredContrasts, VaryingEffects, varying_effects

# What kind of response each family takes a y for.
_RESPONSES: dict[str, Callable[[np.ndarray], type[Response]]] = {
    "gaussian": lambda y: Numbers,
    "binomial": binomial_kind,
    "poisson": lambda y: Counts,
}
# A rough count of quadrature's operations on each row, for the notice of a long fit.
_OPERATIONS_PER_ROW = 3000


class MixedTest(BaseTest):
    """Likelihood ratio tests with a random intercept per group. This is ``test="mixed"``.

    Models are fitted by maximum likelihood, and the variance of the intercepts is
    estimated anew for every set. `fit` needs ``groups``.

    Parameters
    ----------
    correction : "auto" or bool, default="auto"
        False gives the chi-squared test of the paper and of lme4, which is liberal
        when groups or rows are few for the columns. True reads the statistics
        against an F distribution, and never lowers a p-value. ``"auto"`` does so
        if some statistic may be over 8% too large. Unless it is False, the tests
        are also moderated if the residuals have heavy tails or unequal variances,
        and counts are corrected for overdispersion.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        The response distribution. The last two take y as `GLMTest` does, and are
        integrated by adaptive quadrature.
    cov_type : {"nonrobust", "auto"}, default="nonrobust"
        ``"auto"`` allows for columns that act differently in each group, as with
        random slopes. It raises each variance toward the clustered one, as far as
        the groups' scores call for that. ``test="auto"`` uses it.

    Attributes
    ----------
    group_variance_ : float
        Variance of the random intercept. It can be exactly zero.
    residual_variance_ : float
        Variance of the errors, in the Gaussian family.
    dispersion_ : float
        What the statistics are divided by.
    loglikelihood_ : float
        Log-likelihood of the full model.
    corrected_ : bool
        Whether the p-values are corrected for few groups.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from hvs_sklearn.backends import MixedTest
    >>> rng = np.random.default_rng(0)
    >>> groups, X = np.arange(400) % 40, rng.normal(size=(400, 2))
    >>> y = X[:, 0] + rng.normal(size=40)[groups] + rng.normal(size=400)
    >>> (MixedTest().fit(X, y, groups=groups).pvalues([(0,), (1,)]) < 0.001).tolist()
    [True, False]
    """

    def __init__(
        self, correction: bool | str = "auto", family: str = "gaussian", cov_type: str = "nonrobust"
    ) -> None:
        self.correction = correction
        self.family = family
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        check_option("family", self.family, _RESPONSES)
        return Offers(_RESPONSES[self.family](y), "intercepts", measure="global")

    @property
    def _is_linear(self) -> bool:
        return self.family == "gaussian"

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        if self._is_linear:
            return super().cost(sample, sets)
        return refit_cost(len(sample.y), sample.X.shape[1], sets, _OPERATIONS_PER_ROW)

    def _check_parameters(self) -> None:
        if not isinstance(self.correction, bool | np.bool_):
            check_option("correction", self.correction, ("auto",), "True or False")
        check_option("cov_type", self.cov_type, ("nonrobust", "auto"))

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        self.dispersion_ = 1.0
        self._dispersion_df = np.inf
        self._full: LinearMixedFit | GeneralisedMixedFit
        if self._is_linear:
            self._fit_linear(sample, geometry)
        else:
            self._fit_generalised(sample, geometry)

        self.corrected_ = bool(self.correction)
        if self.correction == "auto":
            self.corrected_ = self._full.sources(geometry).need_correction
        self._moderator = self._robust_variances(sample, geometry)

    def _robust_variances(
        self, sample: Sample, geometry: Geometry
    ) -> Moderator | VaryingEffects | None:
        """Return the variances that replace the model's, if asked for or called for."""
        effects_may_vary = self.cov_type == "auto"
        if not (self.correction or effects_may_vary):
            return None
        fit = self._full.linearised(sample, geometry, self.dispersion_)
        moderator = None
        if self.correction and not fit.are_labels:
            moderated = moderate(as_rows(fit, sample.frequencies), fit.coefficients)
            moderator = moderated if moderated.contradicts else None
        return varying_effects(sample, geometry, fit, moderator) if effects_may_vary else moderator

    def _fit_linear(self, sample: Sample, geometry: Geometry) -> None:
        result = fit_linear_mixed(sample, geometry)
        self._full = result.fit
        self.group_variance_ = result.group_variance
        self.residual_variance_ = result.residual_variance
        self.loglikelihood_ = result.loglikelihood

    def _fit_generalised(self, sample: Sample, geometry: Geometry) -> None:
        full = fit_generalised_mixed(sample, geometry, binomial=self.family == "binomial")
        self._full = full
        self.group_variance_ = full.group_sd**2
        self.loglikelihood_ = full.loglikelihood(sample.frequencies)
        if self.correction:
            dispersion = full.dispersion(sample.frequencies)
            self.dispersion_ = max(dispersion.ratio, 1.0)
            self._dispersion_df = dispersion.df

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        geometry = self._geometry
        critical = critical_values(threshold, geometry.rank) * self.dispersion_
        statistics = self._full.ratios(geometry, sets, critical, work)
        return self._calibration().read(statistics, geometry, sets, threshold)

    def _calibration(self) -> Calibration:
        few_groups = self._full.sources(self._geometry).f_statistics if self.corrected_ else None
        return Calibration(
            dispersion=self.dispersion_,
            residual_df=self._dispersion_df,
            robust=self._moderator,
            few_groups=few_groups,
        )

    def loss(self, sample: Sample) -> ScaledLoss:
        """Return the loss of the fitted family, without the groups' intercepts."""
        if isinstance(self._full, LinearMixedFit):
            return super().loss(sample)
        data = self._full.data
        kind = LogisticLoss if data.binomial else PoissonLoss
        return ScaledLoss(kind(data.y[None], data.weights))

    def contrast_variances(self, sample: Sample, rows: WorkingRows) -> RobustContrasts:
        """Allow for varying effects, heavy tails and few groups in any contrast of these rows."""
        weights = sample.frequencies
        table = np.hstack([rows.basis, rows.residuals]) / np.sqrt(rows.precisions)[:, None]
        # The rows have been prewhitened, so the group means have no variance but theirs.
        layers = separate_layers(table, read_groups(sample).codes, weights, rows.precisions, 0.0)
        fit = LayeredFit(layers, rows.coefficients, rows.kurtosis)
        moderator = moderate(as_rows(fit, weights), rows.coefficients, any_direction=True)
        between = layers.between[:, :-1]
        between_df = max(len(between) - float(np.sum(between**2)), LEAST_DF)
        effects = varying_effects(sample, self._geometry, fit, moderator)
        return LayeredContrasts(effects, between, between_df)

    def loses_to_varying_effects(self, fdr: float) -> bool:
        """Tell whether some column would be found, but that effects differ by group."""
        if not isinstance(self._moderator, VaryingEffects):
            return False
        singles = SetList.combinations(np.arange(self.n_features_in_), 1)
        # Bonferroni's level stands in for the step-up's cut-off.
        level = fdr / len(singles)
        critical = critical_values(level, self._geometry.rank) * self.dispersion_
        statistics = self._full.ratios(self._geometry, singles, critical, Work())
        as_varying = self._calibration()
        as_equal = replace(as_varying, robust=self._moderator.moderator)
        if_varying = as_varying.read(statistics, self._geometry, singles, level).pvalues
        if_equal = as_equal.read(statistics, self._geometry, singles, level).pvalues
        return bool(np.any((if_equal < level) & (if_varying > CLEARLY_LOST * level)))

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return what each of these rows adds to the score of each of these columns."""
        if self.cov_type == "auto":
            # The tests do not take a group's scores to be uncorrelated, so nothing needs checking.
            return None
        layers = self._full.layers(sample, self._geometry, columns)
        return layers.scores(read_groups(sample).codes)[rows]

    def _coefficients(self) -> Coefficients:
        unit = self.residual_variance_**0.5 if self._is_linear else 1.0
        plain = self._full.as_coefficients(self._geometry)
        return plain._replace(dispersion=self.dispersion_, robust=self._moderator, unit=unit)

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        return self._full.quadratic(self._geometry, self.dispersion_)
