"""Refusing statsmodels fits whose ``llf`` is not the likelihood that the user means to test."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.numerics import TINY
from .refits import is_kind

# A dispersion is plainly above 1 beyond this many standard errors, and matters above the second
# value: rules of thumb.
_PLAIN_ERRORS = 3
_HARMLESS_DISPERSION = 1.1

_FOR_GROUPS = (
    'For dependent rows, pass groups to fit and use LinearTest or GLMTest with cov_type="cluster".'
)
_FOR_VARIANCES = (
    'For unequal variances or heavy tails, use LinearTest(cov_type="moderated"). For overdispersed '
    'counts, use test="poisson", which allows for it.'
)


def refuse_unless_likelihood(model: Any, result: Any, options: Mapping[str, Any]) -> None:
    """Raise if ratios of this model's likelihoods would ignore what was asked for."""
    if is_kind(model, "GEE", "QIF"):
        _refuse("GEE and QIF solve estimating equations, and have no likelihood", _FOR_GROUPS)
    if is_kind(model, "RLM", "QuantReg"):
        _refuse("RLM and QuantReg have no likelihood", _FOR_VARIANCES)
    for cov_type in (options.get("cov_type"), getattr(result, "cov_type", None)):
        if cov_type not in (None, "nonrobust", "eim", "oim"):
            _refuse(f"they ignore cov_type={cov_type!r}", f"{_FOR_GROUPS} {_FOR_VARIANCES}")
    fixed_scale = is_kind(getattr(model, "family", None), "Poisson", "Binomial", "NegativeBinomial")
    if fixed_scale and getattr(result, "scale", 1) != 1:
        _refuse(
            "a count's likelihood has no scale",
            "Use GLMTest with the same family, which estimates the dispersion and allows for it.",
        )


def _refuse(cause: str, remedy: str) -> None:
    raise ValueError(f"StatsmodelsTest makes likelihood ratio tests, but {cause}. {remedy}")


def poisson_dispersion(model: Any, result: Any) -> float:
    """Return a Poisson fit's dispersion if it is plainly above 1, and otherwise 1."""
    kinds = (model, getattr(model, "family", None))
    if result is None or not any(type(kind).__name__ == "Poisson" for kind in kinds):
        return 1.0
    mean = np.maximum(result.predict(), TINY)
    ratio = np.sum((model.endog - mean) ** 2) / mean.sum() * len(mean) / result.df_resid
    # A Poisson count's squared residual has the variance mean + 2 mean**2.
    error = np.sqrt(np.sum(mean + 2 * mean**2)) / mean.sum()
    limit = max(1 + _PLAIN_ERRORS * error, _HARMLESS_DISPERSION)
    return float(ratio) if ratio > limit else 1.0
