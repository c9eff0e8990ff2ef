"""Likelihood ratio tests in generalised linear models."""

from typing import Any

import numpy as np

from ..._base.typing import Floats
from ..._inputs.response import Trials
from ..._inputs.sample import Sample
from .._protocol import Offers
from .base import Observed, RatioTest, Rescaled
from .families import SUPPORTS, identify
from .likelihoods import Likelihood


class GLMTest(RatioTest):
    """Likelihood ratio tests for two classes, counts and other GLM responses.

    This is ``test="binomial"`` and ``test="poisson"``. Under separation it uses
    Firth's penalty, and warns if that touches many rows. A binomial y may also be
    two columns, of successes and failures, or proportions with any trials as
    ``sample_weight``.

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
        family, support = identify(self.family)
        response = SUPPORTS[support].response(y)
        is_plain = isinstance(family, str) and response is not Trials
        return self._offers(response, family if is_plain else None)

    def _response(self, sample: Sample) -> Observed:
        self._family, self._kind = identify(self.family)
        return SUPPORTS[self._kind].read(sample)

    def _rescale(self, y: Floats, sample: Sample) -> Rescaled:
        if not SUPPORTS[self._kind].has_units:
            return Rescaled(y)
        from statsmodels.genmod.families import links

        # statsmodels clips means under 1e-16. These links pass a change of units to the
        # coefficients, so y can be brought near 1.
        link = self._family.link
        is_power = isinstance(link, links.Power) and sample.offset is None
        if not (isinstance(link, links.Log) or is_power):
            return Rescaled(y)
        size = float(np.abs(y).mean())
        variance_at_size, variance_at_one = self._family.variance(np.array([size, 1.0]))
        return Rescaled(
            y=y / size,
            deviance_unit=size * size * variance_at_one / variance_at_size,
            predictor_unit=size ** getattr(link, "power", 0),
        )

    def _can_separate(self, y: Floats) -> bool:
        return SUPPORTS[self._kind].reaches_limit(y)

    def _likelihood(self) -> Likelihood:
        return SUPPORTS[self._kind].likelihood(self._family)
