"""Likelihood ratio tests for any statsmodels likelihood model, by refitting."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.geometry import Geometry
from .._algebra.linalg import dense
from .._algebra.restrictions import Restrictions, degrees_of_freedom, restrictions
from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats
from .._base.work import Shared, Work
from .._inputs.response import Classes, Numbers
from .._inputs.sample import FOR_SAMPLING_WEIGHTS, Sample
from .._inputs.vectors import encode_labels, holds_classes, holds_numbers
from ._base import BaseTest
from ._calibration import Statistics
from ._coefficients import Coefficients
from ._protocol import Cost, Offers, Outcome
from ._refit.newton import NO_MAXIMUM, complement

# Enough refits to be worth sending to a worker: a rule of thumb.
_SETS_PER_TASK = 8
# Rough counts for the notice of a long fit: what statsmodels spends on any fit, and on each row and
# pair of columns.
_OPERATIONS_PER_FIT = 2e8
_OPERATIONS_PER_PRODUCT = 200.0
# These have thresholds or a baseline in its place, and refuse one.
_WITHOUT_INTERCEPT = ("OrderedModel", "PHReg", "ConditionalLogit", "ConditionalPoisson")
# Arguments for a model's fit, where it takes them. Most allow too few steps of their own accord.
_FIT_DEFAULTS: dict[str, Any] = {"disp": 0, "maxiter": 500, "reml": False}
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


class StatsmodelsTest(BaseTest):
    """Likelihood ratio tests for any statsmodels model, refitted for each set.

    This is the slow, general backend, and its chi-squared tests are uncorrected.
    A fit that fails gives p = 1, and one warning counts the failures. Weights must
    be whole numbers, because rows are repeated. What a likelihood ratio cannot
    honour is refused: GEE, a robust ``cov_type``, and a count's estimated ``scale``.

    Parameters
    ----------
    model : class or callable
        Called as ``model(y, exog, **model_kwargs)``. ``exog`` is an intercept and
        then an orthogonal basis of the columns left in the model. ``OrderedModel``
        gets no intercept. If the signature names ``groups``, ``offset`` or ``X``, it
        receives those too; ``X`` is the whole design, for building a random slope.
    model_kwargs : dict, default=None
        More arguments for the model.
    fit_kwargs : dict, default=None
        Arguments for the model's ``fit``. Where it takes them, the defaults are
        ``disp=0``, ``maxiter=500`` and ``reml=False``.
    n_jobs : int, default=None
        Workers for the refits, through joblib. None means the selector's ``n_jobs``.

    Attributes
    ----------
    loglikelihood_ : float
        Log-likelihood of the full model; NaN if it failed.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels.api import NegativeBinomial
    >>> from hvs_sklearn.backends import StatsmodelsTest
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = rng.negative_binomial(2, 1 / (1 + np.exp(X[:, 0])))
    >>> (StatsmodelsTest(NegativeBinomial).fit(X, y).pvalues([(0,), (1,)]) < 0.001).tolist()
    [True, False]
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        model_kwargs: Mapping[str, Any] | None = None,
        fit_kwargs: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.model_kwargs = model_kwargs
        self.fit_kwargs = fit_kwargs
        self.n_jobs = n_jobs

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        takes_groups = callable(self.model) and "groups" in inspect.signature(self.model).parameters
        # One round of refits, so that a cluster is sent the data once.
        return Offers(
            Classes if holds_classes(y) else Numbers,
            groups="passed" if takes_groups else "ignored",
            staged=False,
        )

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        n_rows, n_columns = sample.X.shape
        each = _OPERATIONS_PER_FIT + _OPERATIONS_PER_PRODUCT * n_rows * n_columns**2
        return Cost(each * len(sets), 'n_jobs=-1, sets="singletons" or a built-in test')

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        if not callable(self.model):
            raise TypeError(
                "model must be a statsmodels model class, such as statsmodels.api.Probit, or a "
                f"function that builds a model; got {self.model!r}."
            )
        if (self.fit_kwargs or {}).get("reml"):
            raise ValueError("REML likelihoods of different columns do not compare. Remove reml.")
        if sample.weights is not None:
            if sample.has_fractional_weights:
                raise ValueError(
                    "StatsmodelsTest cannot honour a fractional sample_weight, as it repeats "
                    "rows. Use whole numbers. " + FOR_SAMPLING_WEIGHTS
                )
            sample = sample.take(np.repeat(np.arange(len(sample.y)), sample.weights.astype(int)))
        self._y = sample.y
        if sample.y.dtype == object:
            ranks = sample.y
            if sample.order is not None:
                ranks = pd.Index(sample.order).get_indexer(sample.y)
            self._y = encode_labels(ranks).codes
        self._basis = geometry.orthonormal(sample.X) * np.sqrt(geometry.n_rows)
        self._row_arguments = _row_arguments(self.model, sample)
        full = maximise(self._specification(geometry), self._basis)
        refuse_unless_likelihood(full.model or self.model, full.result, self.fit_kwargs or {})
        unordered = sample.y.dtype == object and sample.order is None and self._y.max() > 1
        if unordered and is_kind(full.model, "OrderedModel") and not holds_numbers(sample.y):
            raise ValueError(
                f"OrderedModel needs the order of labels such as {shortlist(sample.y[:1])}. "
                "Pass y as pandas.Categorical(y, categories=[lowest, ..., highest], ordered=True)."
            )
        self.loglikelihood_ = full.loglikelihood
        self._n_parameters = full.n_parameters
        self._failure = full.failure
        # The coefficients of the basis, and the root of their covariance.
        self._slopes = basis_coefficients(full, self._basis)
        self._dispersion = poisson_dispersion(full.model, full.result)

    def _coefficients(self) -> Coefficients | None:
        if self._slopes is None:
            return None
        coefficients, root = self._slopes
        rows = self._geometry.inverse @ root
        estimate = np.linalg.solve(root, coefficients)
        return Coefficients(rows, estimate, unit=self._geometry.n_rows**0.5)

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say so if a Poisson model has found something in overdispersed counts."""
        if self._dispersion == 1 or len(found) == 0:
            return None
        return Diagnostic(Cause.OVERDISPERSION, {"dispersion": self._dispersion})

    def _specification(self, geometry: Geometry) -> "Specification":
        arguments = {**self._row_arguments, **(self.model_kwargs or {})}
        options = dict(self.fit_kwargs or {})
        return Specification(self.model, arguments, options, self._y, self._basis, geometry.inverse)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        batches = restrictions(self._geometry, sets, chains=False)
        df = degrees_of_freedom(batches, len(sets))
        statistics = np.full(len(sets), np.nan)
        if self._failure is None:
            parts = [part for batch in batches for part in batch.in_parts(_SETS_PER_TASK)]
            if self.n_jobs is not None:
                work = work._replace(n_jobs=self.n_jobs)
            results = work.map(refit_each, self._specification(self._geometry), parts)
            for part, maxima in zip(parts, results, strict=True):
                ratios = 2 * (self.loglikelihood_ - maxima.loglikelihoods)
                statistics[part.positions] = np.maximum(ratios, 0)
                # A model with several equations, such as MNLogit, loses a parameter in each.
                df[part.positions] = np.fmax(self._n_parameters - maxima.n_parameters, part.df)
        return self._calibration().read(Statistics(statistics, df), self._geometry, sets, threshold)


def _row_arguments(model: Callable[..., Any], sample: Sample) -> dict[str, Any]:
    accepted = inspect.signature(model).parameters
    name = getattr(model, "__name__", "The model")
    arguments: dict[str, Any] = {}
    if sample.offset is not None:
        if "offset" not in accepted:
            raise ValueError(f"{name} takes no offset. Leave it out, or use a model that does.")
        arguments["offset"] = sample.offset
    if "groups" in accepted and sample.groups is not None:
        arguments["groups"] = encode_labels(sample.groups).codes
    elif "groups" in accepted and accepted["groups"].default is inspect.Parameter.empty:
        raise ValueError(f"{name} needs groups: call fit(X, y, groups=...).")
    if "X" in accepted:
        arguments["X"] = dense(sample.X).copy()
    return arguments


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


def basis_coefficients(fit: Maximum, basis: Floats) -> tuple[Floats, Floats] | None:
    """Return the coefficients of the basis, and the lower Cholesky factor of their covariance."""
    try:
        given = fit.model.exog[:, -basis.shape[1] :]
        names = list(fit.model.exog_names)
        at = [names.index(f"x{j + 1}") for j in range(basis.shape[1])]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = np.linalg.cholesky(np.asarray(fit.result.cov_params())[np.ix_(at, at)])
        plain = np.ndim(fit.result.params) == 1 and np.array_equal(given, basis)
    except (AttributeError, IndexError, TypeError, ValueError, np.linalg.LinAlgError):
        return None
    return (np.asarray(fit.result.params)[at], root) if plain else None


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
