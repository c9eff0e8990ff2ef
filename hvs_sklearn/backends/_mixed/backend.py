"""Likelihood ratio tests in models with a random intercept."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._base.checks import check_option
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.response import Counts, Numbers, binomial_kind
from ..._inputs.sample import Sample
from .._base import BaseTest, Coefficients
from .._calibration import Calibration
from .._protocol import Cost, Offers, Outcome, Quadratic
from .._refit.ratios import critical_values, refit_cost
from .._robust.moderated import Moderator
from .generalised import GeneralisedMixedFit, fit_generalised_mixed
from .groups import read_groups
from .linear import LinearMixedFit, fit_linear_mixed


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

    _moderator: Moderator | None = None

    def __init__(self, correction: bool | str = "auto", family: str = "gaussian") -> None:
        self.correction = correction
        self.family = family

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        check_option("family", self.family, ("gaussian", "binomial", "poisson"))
        response = {"gaussian": Numbers, "poisson": Counts}.get(self.family) or binomial_kind(y)
        return Offers(response, "intercepts", measure="global")

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        if self.family == "gaussian":
            return super().cost(sample, sets)
        return refit_cost(len(sample.y), sample.X.shape[1], sets, 3000)

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        if not isinstance(self.correction, bool | np.bool_):
            check_option("correction", self.correction, ("auto",), "True or False")
        self.dispersion_, self._dispersion_df = 1.0, np.inf
        self._full: LinearMixedFit | GeneralisedMixedFit
        if self.family == "gaussian":
            self._full, self.group_variance_, self.residual_variance_, self.loglikelihood_ = (
                fit_linear_mixed(sample, geometry)
            )
        else:
            full, self.loglikelihood_ = fit_generalised_mixed(
                sample, geometry, self.family == "binomial"
            )
            self._full, self.group_variance_ = full, float(full.optimum.theta[0] ** 2)
            if self.correction:
                ratio, self._dispersion_df = full.dispersion(sample.frequencies)
                self.dispersion_ = max(ratio, 1.0)

        automatic = self.correction == "auto"
        self.corrected_ = (
            self._full.sources(geometry).are_few if automatic else bool(self.correction)
        )
        moderator = (
            self._full.moderator(sample, geometry, self.dispersion_) if self.correction else None
        )
        self._moderator = moderator if moderator is not None and moderator.contradicts else None

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        geometry = self._geometry
        floors = critical_values(threshold, geometry.rank) * self.dispersion_
        statistics, _, df, exact = self._full.ratios(geometry, sets, floors, work)
        read = self._calibration().read(statistics, df, geometry, sets, threshold, exact)
        return Outcome(statistics, read.pvalues, df, read.exact)

    def _calibration(self) -> Calibration:
        few_groups = self._full.sources(self._geometry).f_statistics if self.corrected_ else None
        return Calibration(
            dispersion=self.dispersion_,
            residual_df=self._dispersion_df,
            robust=self._moderator,
            few_groups=few_groups,
        )

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these columns."""
        split = self._full.split(sample, self._geometry, columns)
        return split.scores(read_groups(sample)[0])[rows]

    def _coefficients(self) -> Coefficients:
        unit = self.residual_variance_**0.5 if self.family == "gaussian" else 1.0
        terms = self._full.as_coefficients(self._geometry)
        return terms._replace(dispersion=self.dispersion_, robust=self._moderator, unit=unit)

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        return self._full.quadratic(self._geometry, self.dispersion_)
