"""The families of `GLMTest`, by the values that their response may take."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_option
from ..._base.typing import Floats
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Counts, Numbers, Response, binomial_kind
from ..._inputs.sample import Sample
from .base import Observed
from .likelihoods import Likelihood, Logistic, Poisson, StatsmodelsFamily

_NAMED = {"binomial": Logistic, "poisson": Poisson}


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

    def likelihood(self, family: Any) -> Likelihood:
        """Return the likelihood of a family with this support."""
        if isinstance(family, str):
            return _NAMED[family]()
        return StatsmodelsFamily(family, self.lowest, self.highest)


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
