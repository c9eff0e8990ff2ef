"""The response, as each kind of model needs it."""

import numpy as np
import pandas as pd

from .._base.checks import shortlist
from .._base.typing import Floats, Ints

NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def numeric_response(y: np.ndarray, model: str) -> Floats:
    """Return y as numbers, or explain that labels need another test."""
    if not holds_numbers(y):
        raise ValueError(
            f"{model} needs a numeric y, but it holds labels such as {shortlist(y[:1])}. Use "
            'test="binomial" or test="multinomial" for classes, or convert y to numbers.'
        )
    return y.astype(float, copy=False)


def encode_labels(labels: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Return a code for each row, and the distinct labels in sorted order."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes, np.asarray(distinct)


def check_varies(y: np.ndarray) -> None:
    """Refuse a constant response."""
    if np.all(y == y[0]):
        raise ValueError(
            f"y is constant: all {len(y)} sample(s) have one class or value, {shortlist(y[:1])}, "
            "so no column can explain it. Check the response, and the split that made these rows."
        )


def has_fields(y: np.ndarray) -> bool:
    """Tell whether each row's response is several values, such as an event and its time."""
    return y.ndim > 1 or y.dtype.names is not None


def holds_classes(y: np.ndarray) -> bool:
    """Tell whether y holds labels, or just two numbers."""
    return not has_fields(y) and (y.dtype == object or len(np.unique(y)) == 2)


def holds_numbers(y: np.ndarray) -> bool:
    """Tell whether y's values are numbers, even if they were declared to be labels."""
    return y.dtype != object or pd.api.types.infer_dtype(y) in NUMBER_KINDS
