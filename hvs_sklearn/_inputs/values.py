"""What a vector of values holds: numbers, labels or several fields."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.typing import Ints

# What pandas.api.types.infer_dtype calls the values that are numbers.
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


class Encoded(NamedTuple):
    """The distinct labels in sorted order, and each row's position among them."""

    codes: Ints
    labels: np.ndarray


def encode_labels(values: np.ndarray) -> Encoded:
    """Number the distinct values from 0."""
    codes, labels = pd.factorize(values, sort=True)
    return Encoded(codes, np.asarray(labels))


def has_fields(y: np.ndarray) -> bool:
    """Tell whether each row's response is several values, such as an event and its time."""
    return y.ndim > 1 or y.dtype.names is not None


def holds_classes(y: np.ndarray) -> bool:
    """Tell whether y holds labels, or just two numbers."""
    return not has_fields(y) and (y.dtype == object or len(np.unique(y)) == 2)


def holds_numbers(y: np.ndarray) -> bool:
    """Tell whether y's values are numbers, even if they were declared to be labels."""
    return y.dtype != object or pd.api.types.infer_dtype(y) in NUMBER_KINDS
