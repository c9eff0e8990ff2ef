"""From the ``test`` argument, and what was passed to ``fit``, to a backend."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from .._algebra.geometry import Geometry
from .._base.checks import check_option
from .._base.diagnostic import Cause, Diagnostic
from .._base.typing import Ints
from .._base.wording import warn_of
from .._inputs.codes import looks_like_codes
from .._inputs.response import CensoredTimes, SeveralResponses, Trials, apparent_kind
from .._inputs.sample import Sample
from .._inputs.several import read_several
from .._inputs.text import refuse_disguised
from .._inputs.vectors import encode_labels
from ._base import BaseTest
from ._cox import CoxTest
from ._glm.backend import GLMTest, MultinomialTest
from ._linear import LinearTest
from ._mixed.backend import MixedTest
from ._mixed.layers import NoMixedModelError
from ._protocol import Backend, Quadratic
from ._user import as_backend

# Up to this many integers stored as text may as well be classes as a quantity: a rule of thumb.
_FEW_INTEGERS = 20
# Logarithms of exposures span less than this, and leave under this share of the variance that they
# would as a plain term. Rules of thumb.
_WIDEST_LOG_EXPOSURE = 30
_CLOSER = 0.95

_NAMED: dict[str, BaseTest] = {
    "gaussian": LinearTest(),
    "binomial": GLMTest("binomial"),
    "poisson": GLMTest("poisson"),
    "multinomial": MultinomialTest(),
    "mixed": MixedTest(),
    "cox": CoxTest(),
}


def choose_backend(test: Any, sample: Sample) -> tuple[Backend, Sample]:
    """Return an unfitted backend of the selector's own, and the sample as it reads it.

    Of several responses, that is the first one's backend.
    """
    if not _has_several_responses(test, sample.y):
        if is_automatic(test) and _infer_test(sample) == "gaussian" and looks_like_codes(sample):
            _warn_of_codes(sample)
        if is_automatic(test) and _looks_like_exposures(sample):
            warn_of(Diagnostic(Cause.COUNTS_WITH_EXPOSURE))
        return backend_for_one(test, sample)
    sample = read_several(sample, asks=is_automatic(test))
    backend, first = backend_for_one(test, replace(sample, y=sample.y[:, 0]))
    if sample.y.shape[1] == 1:
        return backend, first
    # The backend may have rescaled the weights.
    weights = None if sample.weights is None else first.weights
    return backend, replace(sample, weights=weights, kind=SeveralResponses)


def _has_several_responses(test: Any, y: np.ndarray) -> bool:
    """Tell a table of responses from the two fields of trials or of censored times."""
    # A user's backend gets y as it is.
    if y.ndim == 1 or is_foreign(test):
        return False
    if y.shape[1] > 2 or is_automatic(test):
        return True
    # "mixed" takes two columns for trials, and a name that is unknown is refused later.
    backend = _NAMED.get(test) if isinstance(test, str) else test
    if test == "mixed" or not isinstance(backend, BaseTest):
        return False
    return backend.offers(y).response not in (Trials, CensoredTimes)


def backend_for_one(test: Any, sample: Sample) -> tuple[Backend, Sample]:
    """Do the same for a single response, without asking what its values stand for."""
    backend: Backend
    if isinstance(test, str | None):
        check_option("test", test, ("auto", *_NAMED), "a backend object")
        if test == "auto":
            backend, sample = _automatic(sample)
        elif test == "mixed" and (sample.y.ndim == 2 or _infer_test(sample) == "binomial"):
            backend = MixedTest(family="binomial")
        else:
            backend = clone(_NAMED[str(test)])
    elif isinstance(test, type):
        raise TypeError(f"test must be an instance, not a class. Write {test.__name__}().")
    elif all(callable(getattr(test, method, None)) for method in ("fit", "pvalues")):
        backend = as_backend(clone(test, safe=False))
    else:
        raise TypeError(
            f"test must be one of 'auto', {', '.join(map(repr, _NAMED))}, or a backend object "
            f"with the methods fit(X, y) and pvalues(sets); got {test!r}."
        )
    return backend, backend.prepare(sample)


def is_automatic(test: Any) -> bool:
    """Tell whether the choice of test was left to the selector."""
    return isinstance(test, str) and test == "auto"


def is_foreign(test: Any) -> bool:
    """Tell whether ``test`` is an object of the user's own."""
    return not isinstance(test, str) and as_backend(test) is not test


def lost_to_varying_effects(test: Any, fdr: float) -> bool:
    """Tell whether a fitted test would find a column, but that effects differ by group."""
    return isinstance(test, MixedTest) and test.loses_to_varying_effects(fdr)


def fit_backend(test: Any, backend: Backend, sample: Sample, geometry: Any) -> Backend:
    """Fit the backend. Where "auto" chose a mixed model that cannot be fitted, use clusters."""
    try:
        backend.fit_sample(sample, geometry)
    except NoMixedModelError:
        if not is_automatic(test):
            raise
        backend = _clustered(_infer_test(sample)).fit_sample(sample, geometry)
    return backend


def _automatic(sample: Sample) -> tuple[BaseTest, Sample]:
    name = _infer_test(sample)
    if name == "multinomial" and not sample.declared:
        _check_labels(sample.y)
    sample = sample.with_relative_weights()
    codes = sample.group_codes
    if sample.has_fractional_weights or sample.has_two_groupings:
        groups = np.arange(len(sample.y)) if codes is None else sample.groups
        return _clustered(name), replace(sample, groups=groups)
    if codes is None:
        plain = LinearTest("moderated") if name == "gaussian" else clone(_NAMED[name])
        return plain, replace(sample, groups=None)
    # A response that never varies within a group leaves no errors to set the intercepts against.
    _, first = np.unique(codes, return_index=True)
    if name in ("gaussian", "binomial") and np.any(sample.y != sample.y[first[codes]]):
        return MixedTest(family=name, cov_type="auto"), sample
    return _clustered(name), sample


def clustered_like(sample: Sample) -> Backend:
    """Return the model that "auto" takes for this response, with clustered errors."""
    return _clustered(sample.response.test_name)


def _clustered(name: str) -> BaseTest:
    return clone(_NAMED[name]).set_params(cov_type="cluster")


def _infer_test(sample: Sample) -> str:
    return apparent_kind(sample.y)(sample.y, sample.frequencies).test_name


def _looks_like_exposures(sample: Sample) -> bool:
    """Tell whether counts follow a multiple of exp(offset) more closely than the offset itself."""
    if sample.offset is None or _infer_test(sample) != "gaussian":
        return False
    y = sample.y
    if y.min() < 0 or np.any(y % 1) or np.ptp(sample.offset) > _WIDEST_LOG_EXPOSURE:
        return False
    exposures = np.exp(sample.offset - sample.offset.max())
    as_rates = np.var(y - exposures * y.sum() / exposures.sum())
    return bool(as_rates < _CLOSER * np.var(y - sample.offset))


def _warn_of_codes(sample: Sample) -> None:
    facts = {"n_values": len(np.unique(sample.y)), "has_groups": sample.group_codes is not None}
    warn_of(Diagnostic(Cause.CLASS_CODES, facts))


def _check_labels(y: np.ndarray) -> None:
    """Make sure that text which is about to become classes is not a quantity."""
    labels = encode_labels(y).labels
    if len(labels) > _FEW_INTEGERS or not all(str(label).isdecimal() for label in labels):
        refuse_disguised("y", y)
    else:
        warn_of(Diagnostic(Cause.INTEGERS_AS_TEXT, {"n_values": len(labels), "first": labels[0]}))


class BackendMeasure:
    """The `FitMeasure` of a backend's likelihood or, if it has none, of the default test's."""

    def __init__(self, backend: Backend, sample: Sample, geometry: Geometry | None) -> None:
        self._backend = backend
        self._sample = sample
        self._geometry = geometry
        self.is_own = backend.offers(sample.y).measure is not None

    @cached_property
    def _source(self) -> Backend | None:
        if self.is_own:
            return self._backend
        if self._geometry is None:
            return None
        given = self._sample
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sample = Sample(given.X, given.y, groups=None, weights=given.weights, offset=None)
            try:
                backend, sample = choose_backend("auto", sample)
                same_weights = sample.weights is given.weights
                backend.fit_sample(sample, self._geometry if same_weights else sample.geometry())
            except ValueError:
                # No default test suits this response, so the cover has only the p-values.
                return None
        return backend

    @cached_property
    def overall(self) -> Quadratic | None:
        """The likelihood as a least-squares problem, exact at the full model."""
        return None if self._source is None else self._source.quadratic()

    @property
    def is_local(self) -> bool:
        """Whether `overall` loses accuracy away from the full model."""
        return self._source is not None and self._source.offers(self._sample.y).measure == "local"

    def around(self, columns: Ints) -> Quadratic | None:
        """Return the problem that is exact at the model on these design columns."""
        return None if self._source is None else self._source.quadratic(columns)
