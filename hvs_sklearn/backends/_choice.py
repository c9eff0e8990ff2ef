"""From the ``test`` argument to a backend."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._base.checks import check_option
from .._base.warning import warn
from .._inputs.response import encode_labels, has_fields
from ._glm.backend import GLMTest
from ._glm.multinomial import MultinomialTest
from ._linear.backend import LinearTest
from ._mixed.backend import MixedTest
from ._protocol import Backend
from ._user import as_backend

_NAMED = {
    "gaussian": LinearTest(),
    "binomial": GLMTest("binomial"),
    "poisson": GLMTest("poisson"),
    "multinomial": MultinomialTest(),
    "mixed": MixedTest(),
}


def choose_backend(test: Any, y: np.ndarray) -> Backend:
    """Return an unfitted backend of the selector's own."""
    if isinstance(test, str | None):
        check_option("test", test, ("auto", *_NAMED), "a backend object")
        if test == "auto" and (test := _infer_test(y)) == "gaussian":
            return LinearTest("moderated")
        return clone(_NAMED[str(test)])
    if isinstance(test, type):
        raise TypeError(f"test must be an instance, not a class. Write {test.__name__}().")
    if not all(callable(getattr(test, method, None)) for method in ("fit", "pvalues")):
        raise TypeError(
            f"test must be one of 'auto', {', '.join(map(repr, _NAMED))}, or a backend object "
            f"with the methods fit(X, y) and pvalues(sets); got {test!r}."
        )
    return as_backend(clone(test, safe=False))


def _infer_test(y: np.ndarray) -> str:
    if has_fields(y):
        return "gaussian"
    n_values = len(encode_labels(y)[1] if y.dtype == object else np.unique(y))
    if n_values == 2:
        return "binomial"
    if y.dtype == object:
        return "multinomial"
    if n_values <= 20 and not np.any(y % 1):
        warn(
            f"y holds {n_values} distinct integers, and is treated as a continuous quantity. Use "
            'test="poisson" if they are counts, test="multinomial" if they are classes, or '
            'test=LinearTest(cov_type="moderated") to silence this.',
        )
    return "gaussian"
