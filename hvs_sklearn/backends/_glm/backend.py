"""Likelihood ratio tests in generalised linear models."""

from typing import Any

import numpy as np

from ..._base.checks import check_option
from ..._base.typing import Floats
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Classes, Counts, Numbers, binomial_kind
from ..._inputs.sample import Sample
from .._protocol import Offers
from .base import RatioTest
from .likelihoods import Likelihood, Logistic, Poisson, StatsmodelsFamily

_NAMED = {"binomial": Logistic, "poisson": Poisson}


class GLMTest(RatioTest):
    """Likelihood ratio tests for two classes, counts and other GLM responses.

    This is ``test="binomial"`` and ``test="poisson"``. Under separation it uses
    Firth's penalty, and warns if that touches many rows. A binomial y may also be two columns, of
    successes and failures, or proportions with any trials as ``sample_weight``.

    Parameters
    ----------
    family : {"binomial", "poisson"} or statsmodels family, default="binomial"
        The response distribution. A family object brings its own link. Gamma,
        Tweedie, Gaussian and inverse Gaussian families have their dispersion
        estimated, and get F tests.
    correction : bool, default=True
        For the other families, divide the statistics by the ratio of observed to
        expected squared residuals, if that is above 1, and allow for the error in
        that ratio. This repairs overdispersed counts, and logistic fits with many
        columns. Except for classes, also moderate each test if the residuals'
        variance changes with a column. False is the paper's plain test.
    cov_type : {"nonrobust", "cluster"}, default="nonrobust"
        ``"cluster"`` allows any dependence within ``groups``, and sampling
        weights. It takes the place of the correction.

    Attributes
    ----------
    dispersion_ : float
        What the statistics are divided by.
    separated_ : bool
        Whether Firth's penalty was needed.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> from hvs_sklearn.backends import GLMTest
    >>> from hvs_sklearn.datasets import make_correlated_regression
    >>> X, y, coef = make_correlated_regression(500, 4, 1, response="poisson", random_state=0)
    >>> pvalues = GLMTest("poisson").fit(X, y).pvalues([(0,), (1,), (2,), (3,)])
    >>> bool(pvalues.argmin() == abs(coef).argmax())
    True
    """

    def __init__(
        self, family: Any = "binomial", correction: bool = True, cov_type: str = "nonrobust"
    ) -> None:
        self.family = family
        self.correction = correction
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        family, kind = _identify(self.family)
        name = family if isinstance(family, str) else None
        if kind != "binomial":
            return self._offers(Numbers if kind == "real" else Counts, name)
        response = binomial_kind(y)
        return self._offers(response, name if response is Classes else None)

    def _response(self, sample: Sample) -> tuple[Floats, Floats | None, bool]:
        self._family, self._kind = _identify(self.family)
        if self._kind == "binomial":
            shares, trials = sample.successes()
            # Without their trials, nothing is known of how much proportions vary.
            return shares[None], trials, trials is None and bool(np.any(shares % 1))
        if self._kind == "real":
            return numeric_response(sample.y, "This family")[None], None, True
        y = read_counts(sample.y, positive=self._kind == "positive")
        return y[None], None, self._kind != "count"

    def _rescale(self, y: Floats, sample: Sample) -> tuple[Floats, float, float]:
        if self._kind in ("binomial", "count"):
            return y, 1.0, 1.0
        from statsmodels.genmod.families import links

        # statsmodels clips means under 1e-16. These links pass a change of units to the
        # coefficients, so y can be brought near 1.
        link, size = self._family.link, float(np.abs(y).mean())
        if isinstance(link, links.Log) or (isinstance(link, links.Power) and sample.offset is None):
            variances = self._family.variance(np.array([size, 1.0]))
            return (
                y / size,
                size * size * variances[1] / variances[0],
                size ** getattr(link, "power", 0),
            )
        return y, 1.0, 1.0

    def _can_separate(self, y: Floats) -> bool:
        return self._kind != "real" and bool(
            y.min() == 0 or (self._kind == "binomial" and y.max() == 1)
        )

    def _likelihood(self) -> Likelihood:
        if isinstance(self._family, str):
            return _NAMED[self._family]()
        lowest = -np.inf if self._kind == "real" else 0
        return StatsmodelsFamily(self._family, lowest, 1 if self._kind == "binomial" else np.inf)


def _identify(family: Any) -> tuple[Any, str]:
    """Return the family, by name if it has a fast path, and the kind of response it takes."""
    if not isinstance(family, str):
        # statsmodels takes a second to import, and the named families do not need it.
        from statsmodels.genmod import families

        if isinstance(family, families.Binomial):
            return "binomial" if type(family.link) is families.links.Logit else family, "binomial"
        if isinstance(family, families.Poisson) and type(family.link) is families.links.Log:
            return "poisson", "count"
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            return family, "count"
        if isinstance(family, families.Tweedie) and family.var_power < 2:
            return family, "non-negative"
        if isinstance(family, families.Gamma | families.InverseGaussian | families.Tweedie):
            return family, "positive"
        if isinstance(family, families.Family):
            return family, "real"
    check_option("family", family, _NAMED, "an instance of a statsmodels family, as in Gamma()")
    return family, "binomial" if family == "binomial" else "count"
