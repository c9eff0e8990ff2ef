"""Building and fitting a statsmodels model on some of the columns."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats
from ..._base.work import Shared
from .._refit.newton import NO_MAXIMUM, complement

# These have thresholds or a baseline in its place, and refuse one.
_WITHOUT_INTERCEPT = ("OrderedModel", "PHReg", "ConditionalLogit", "ConditionalPoisson")
# Arguments for a model's fit, where it takes them. Most allow too few steps of their own accord.
_FIT_DEFAULTS: dict[str, Any] = {"disp": 0, "maxiter": 500, "reml": False}


@dataclass(eq=False)
class Specification(Shared):
    """The model, its arguments and those of its ``fit``, and the data."""

    model: Callable[..., Any]
    arguments: dict[str, Any]
    options: dict[str, Any]
    y: np.ndarray
    basis: Floats
    inverse: Floats


class Maxima(NamedTuple):
    """The log-likelihood and the number of parameters under each of some hypotheses."""

    loglikelihoods: Floats
    n_parameters: Floats


def refit_each(specification: Specification, batch: Restrictions) -> Maxima:
    """Fit the model under each hypothesis."""
    maxima = Maxima(np.empty(len(batch.df)), np.empty(len(batch.df)))
    for index, free in enumerate(complement(batch.directions(specification.inverse), batch.df[0])):
        fit = maximise(specification, specification.basis @ free.T)
        maxima.loglikelihoods[index] = fit.loglikelihood
        maxima.n_parameters[index] = fit.n_parameters
    return maxima


class Maximum(NamedTuple):
    """A fit's log-likelihood and number of parameters, or NaNs and the reason.

    ``model`` and ``result`` are statsmodels' objects, as far as it came.
    """

    loglikelihood: float
    n_parameters: float
    failure: str | None
    model: Any
    result: Any


def maximise(specification: Specification, columns: Floats) -> Maximum:
    """Fit the model on an intercept and these columns."""
    exog = columns
    if not is_kind(specification.model, *_WITHOUT_INTERCEPT):
        exog = np.column_stack([np.ones(len(columns)), columns])
    model = None
    result = None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Convergence is read from the result; one warning per set would bury the user.
        warnings.simplefilter("ignore")
        try:
            model = specification.model(
                specification.y.copy(), exog if exog.size else None, **specification.arguments
            )
            accepted = inspect.signature(model.fit).parameters
            defaults = dict(_FIT_DEFAULTS)
            if is_kind(model, "OrderedModel"):
                # Its own default, Nelder-Mead, stops short beyond a few columns.
                defaults["method"] = "bfgs"
            options = {key: value for key, value in defaults.items() if key in accepted}
            result = model.fit(**options | specification.options)
            value = float(result.llf)
        except Exception as error:
            return Maximum(np.nan, np.nan, f"{type(error).__name__}: {error}", model, result)
    report = getattr(result, "mle_retvals", None) or {}
    converged = getattr(result, "converged", report.get("converged", True))
    if np.isfinite(value) and converged:
        n_parameters = np.size(result.params) if hasattr(result, "params") else exog.shape[1]
        return Maximum(value, n_parameters, None, model, result)
    return Maximum(np.nan, np.nan, NO_MAXIMUM, model, result)


def is_kind(model: Any, *names: str) -> bool:
    """Tell whether a class, an instance or a `functools.partial` descends from a named class."""
    model = getattr(model, "func", model)
    ancestors = (model if isinstance(model, type) else type(model)).__mro__
    return any(ancestor.__name__ in names for ancestor in ancestors)
