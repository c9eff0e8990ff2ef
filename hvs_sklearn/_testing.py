"""Choosing a backend, fitting it, and asking it for no more p-values than the step-up reads."""

import inspect
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone

from ._checks import check_option
from ._family import SetFamily
from ._geometry import Geometry
from ._glsup import check_pvalues, highest_cutoff, hold_rejected_singleton
from ._linalg import dense
from ._sample import Sample, encode_labels
from ._slopes import inherit_from_ancestors
from ._typing import Floats
from ._work import Work
from .backends import GLMTest, LinearTest, MixedTest, MultinomialTest
from .backends._base import Backend

_NAMED = {
    "gaussian": LinearTest(),
    "binomial": GLMTest("binomial"),
    "poisson": GLMTest("poisson"),
    "multinomial": MultinomialTest(),
    "mixed": MixedTest(),
}


def choose_backend(test: Any, y: np.ndarray) -> Any:
    """Return an unfitted backend of the selector's own."""
    if isinstance(test, str | None):
        check_option("test", test, ("auto", *_NAMED), "a backend object")
        return clone(_NAMED[_infer_test(y) if test == "auto" else str(test)])
    if isinstance(test, type):
        raise TypeError(f"test must be an instance, not a class. Write {test.__name__}().")
    if not all(callable(getattr(test, method, None)) for method in ("fit", "pvalues")):
        raise TypeError(
            f"test must be one of 'auto', {', '.join(map(repr, _NAMED))}, or a backend object "
            f"with the methods fit(X, y) and pvalues(sets); got {test!r}."
        )
    return clone(test, safe=False)


def _infer_test(y: np.ndarray) -> str:
    n_values = len(encode_labels(y)[1] if y.dtype == object else np.unique(y))
    if n_values == 2:
        return "binomial"
    if y.dtype == object:
        return "multinomial"
    if n_values <= 20 and not np.any(y % 1):
        warnings.warn(
            f"y holds {n_values} distinct integers, and is treated as a continuous quantity. Use "
            'test="poisson" if they are counts, test="multinomial" if they are classes, or '
            'test="gaussian" to silence this.',
            UserWarning,
            stacklevel=4,
        )
    return "gaussian"


def response_kind(backend: Any, y: np.ndarray) -> str:
    """Say whether the backend takes y for "classes", "counts" or plain "numbers"."""
    if isinstance(backend, MultinomialTest) or y.dtype == object or len(np.unique(y)) == 2:
        return "classes"
    return "counts" if isinstance(backend, GLMTest) else "numbers"


def is_built_in(backend: Any) -> bool:
    """Tell whether the shortcuts apply. They would bypass a subclass's own methods."""
    return isinstance(backend, Backend) and all(
        getattr(type(backend), method) is getattr(Backend, method) for method in ("fit", "pvalues")
    )


def fit_backend(backend: Any, sample: Sample, geometry: Geometry | None) -> None:
    """Fit a backend. A user's gets copies, and only the arguments that its ``fit`` takes."""
    if is_built_in(backend):
        backend._fit_sample(sample, geometry)
        return
    parameters = inspect.signature(backend.fit).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    given = {"groups": sample.groups, "sample_weight": sample.weights, "offset": sample.offset}
    arguments = {}
    for name, values in given.items():
        if values is not None and (takes_any or name in parameters):
            arguments[name] = values.copy()
        elif values is not None and name != "groups":
            raise ValueError(
                f"{type(backend).__name__} cannot honour {name}: its fit method does not take it. "
                f"Add that argument to the backend, or leave {name} out."
            )
    backend.fit(dense(sample.X).copy(), sample.y.copy(), **arguments)


def find_pvalues(
    backend: Any, sets: SetFamily, blocks: SetFamily, slope: float, nested: bool, work: Work
) -> tuple[Floats, Floats]:
    """Return the p-values for the step-up, and each vertex's own.

    Among the former, NaN marks a set that holds a rejected singleton, and a value above the
    highest possible cut-off may be inexact. Neither can change the result.
    """
    single = sets.sizes == 1
    if len(sets) == 0:
        pvalues: Floats = np.empty(0)
    elif is_built_in(backend):
        pvalues = _in_stages(backend, sets, blocks, None if nested else slope, work)
    else:
        answer = backend.pvalues(sets.expand(blocks))
        pvalues = check_pvalues(answer, len(sets), f"{type(backend).__name__}.pvalues")
    alone = np.full(len(blocks), np.nan)
    alone[sets.take(single).members] = pvalues[single]
    return inherit_from_ancestors(pvalues, sets) if nested else pvalues, alone


def _in_stages(
    backend: Backend, sets: SetFamily, blocks: SetFamily, slope: float | None, work: Work
) -> Floats:
    pvalues: Floats = np.full(len(sets), np.nan)
    tested = np.ones(len(sets), dtype=bool)
    single = sets.sizes == 1
    if slope is None or not backend._staged or single.all():
        pvalues = backend._test(sets.expand(blocks), 1.0, work).pvalues
    else:
        # The singletons are tested here, so that a cluster is sent the data only once.
        here = work._replace(local=True)
        pvalues[single] = backend._test(sets.take(single).expand(blocks), 1.0, here).pvalues
        tested = ~hold_rejected_singleton(sets, np.nan_to_num(pvalues, nan=1), slope)
        rest = tested & ~single
        threshold = highest_cutoff(sets, slope)
        pvalues[rest] = backend._test(sets.take(rest).expand(blocks), threshold, work).pvalues
    failed = tested & np.isnan(pvalues)
    pvalues[failed] = 1
    backend._warn_of_failures(int(failed.sum()), int(tested.sum()))
    return pvalues


def complete_pvalues(
    backend: Any, sets: SetFamily, blocks: SetFamily, pvalues: Floats, threshold: float
) -> Floats:
    """Fill in the p-values that `find_pvalues` skipped, exactly up to ``threshold``."""
    skipped, complete = np.isnan(pvalues), pvalues.copy()
    if skipped.any():
        found = backend._test(sets.take(skipped).expand(blocks), threshold, Work()).pvalues
        complete[skipped] = np.nan_to_num(found, nan=1)
    return complete
