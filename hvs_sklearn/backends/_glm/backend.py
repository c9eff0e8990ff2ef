"""`GLMTest` and `MultinomialTest`, and how each reads its response."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_option
from ..._base.typing import Floats
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Classes, Counts, Numbers, Response, Trials, binomial_kind
from ..._inputs.sample import Sample
from ..._inputs.vectors import encode_labels
from ..._loss.glm import FamilyLoss, GLMLoss, LogisticLoss, MultinomialLoss, PoissonLoss
from .._protocol import Offers
from .base import Observed, RatioTest, Rescaled

_NAMED = {"binomial": LogisticLoss, "poisson": PoissonLoss}
# The information matrix of this many coefficients takes 800 MB.
_MAX_PARAMETERS = 10_000


class Support:
    """The values that a family's response may take. The answers here are for any real number."""

    lowest = -np.inf
    highest = np.inf
    # Whether y has units of its own, and so a dispersion to estimate.
    has_units = True

    def response(self, y: np.ndarray) -> type[Response]:
        """Say what kind of response the other stages should take y for."""
        return Numbers

    def read(self, sample: Sample) -> Observed:
        """Check the response."""
        y = numeric_response(sample.y, "This family")
        return Observed(y[None], trials=None, dispersed=True)

    def reaches_limit(self, y: Floats) -> bool:
        """Tell whether some response is one that only an infinite predictor fits exactly."""
        return bool(y.min() == self.lowest or y.max() == self.highest)

    def loss(self, family: Any, y: Floats, weights: Floats) -> GLMLoss:
        """Return the loss of a family with this support."""
        if isinstance(family, str):
            return _NAMED[family](y, weights)
        return FamilyLoss(y, weights, family, self.lowest, self.highest)


class _Amounts(Support):
    lowest = 0.0

    def __init__(self, has_units: bool, positive: bool) -> None:
        self.has_units = has_units
        self._positive = positive

    def response(self, y: np.ndarray) -> type[Response]:
        return Counts

    def read(self, sample: Sample) -> Observed:
        y = read_counts(sample.y, positive=self._positive)
        return Observed(y[None], trials=None, dispersed=self.has_units)


class _Shares(Support):
    lowest = 0.0
    highest = 1.0
    has_units = False

    def response(self, y: np.ndarray) -> type[Response]:
        return binomial_kind(y)

    def read(self, sample: Sample) -> Observed:
        shares, trials = sample.successes()
        # Without their trials, nothing is known of how much proportions vary.
        dispersed = trials is None and bool(np.any(shares % 1))
        return Observed(shares[None], trials, dispersed)


# A fitted backend stores the key.
SUPPORTS = {
    "real": Support(),
    "count": _Amounts(has_units=False, positive=False),
    "non-negative": _Amounts(has_units=True, positive=False),
    "positive": _Amounts(has_units=True, positive=True),
    "binomial": _Shares(),
}


class Identified(NamedTuple):
    """A family, by name if it has a fast path, and its key in `SUPPORTS`."""

    family: Any
    support: str


def identify(family: Any) -> Identified:
    """Check the ``family`` argument, and find its support."""
    if not isinstance(family, str):
        # statsmodels takes a second to import, and the named families do not need it.
        from statsmodels.genmod import families

        if isinstance(family, families.Binomial):
            is_logistic = type(family.link) is families.links.Logit
            return Identified("binomial" if is_logistic else family, "binomial")
        if isinstance(family, families.Poisson) and type(family.link) is families.links.Log:
            return Identified("poisson", "count")
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            return Identified(family, "count")
        if isinstance(family, families.Tweedie) and family.var_power < 2:
            return Identified(family, "non-negative")
        if isinstance(family, families.Gamma | families.InverseGaussian | families.Tweedie):
            return Identified(family, "positive")
        if isinstance(family, families.Family):
            return Identified(family, "real")
    check_option("family", family, _NAMED, "an instance of a statsmodels family, as in Gamma()")
    return Identified(family, "binomial" if family == "binomial" else "count")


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

    def _loss(self, y: Floats, weights: Floats) -> GLMLoss:
        return SUPPORTS[self._kind].loss(self._family, y, weights)


class MultinomialTest(RatioTest):
    """Likelihood ratio tests for unordered classes. This is ``test="multinomial"``.

    A column is tested on its coefficients for all classes together, so the names
    and order of the classes do not matter. Under separation it uses Firth's
    penalty, and warns if that touches many rows. It takes no ``offset``.

    Parameters
    ----------
    correction : bool, default=True
        Correct the statistics for many columns, as `GLMTest` does.
    cov_type : {"nonrobust", "cluster"}, default="nonrobust"
        ``"cluster"`` allows any dependence within ``groups``, and sampling
        weights. It takes the place of the correction.

    Attributes
    ----------
    classes_ : ndarray
        The distinct labels.
    dispersion_ : float
        What the statistics are divided by.
    separated_ : bool
        Whether Firth's penalty was needed.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from hvs_sklearn.backends import MultinomialTest
    >>> X, y = load_iris(return_X_y=True)
    >>> bool(MultinomialTest().fit(X[:, :1], y).pvalues([(0,)])[0] < 1e-10)
    True
    """

    def __init__(self, correction: bool = True, cov_type: str = "nonrobust") -> None:
        self.correction = correction
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        return self._offers(Classes, "multinomial")

    def _response(self, sample: Sample) -> Observed:
        indicators, self.classes_ = class_indicators(sample)
        if len(indicators) * (sample.X.shape[1] + 1) > _MAX_PARAMETERS:
            raise ValueError(
                f"y has {len(self.classes_)} classes, too many for {sample.X.shape[1]} columns: "
                f'the model may have {_MAX_PARAMETERS:,} coefficients. Use screening="double", or '
                "merge the rare classes."
            )
        return Observed(indicators, trials=None, dispersed=False)

    def _loss(self, y: Floats, weights: Floats) -> GLMLoss:
        return MultinomialLoss(y, weights)


def class_indicators(sample: Sample) -> tuple[Floats, np.ndarray]:
    """Return an indicator for each class but the first, and the classes."""
    if sample.offset is not None:
        raise ValueError(
            "MultinomialTest cannot honour an offset, as it has a linear predictor for each "
            "class. Add it as a column and name that in always_include."
        )
    codes, classes = encode_labels(sample.y)
    if len(classes) > max(sample.frequencies.sum() / 2, 2):
        raise ValueError(
            f"y has {len(classes)} classes, too many for {sample.frequencies.sum():g} rows. If it "
            'is a quantity, convert it to numbers and use test="auto"; otherwise merge the rare '
            "classes."
        )
    return (codes == np.arange(1, len(classes))[:, None]).astype(float), classes
