"""Reading an argument that has a value for each row."""

import reprlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._base.checks import shortlist
from .._base.typing import Floats
from .._base.warning import warn
from .containers import as_series, for_numpy, is_declared_category
from .text import tidy_labels
from .values import NUMBER_KINDS

_FOR_SEVERAL_VALUES = (
    " For censored times, pass numpy.rec.fromarrays([event, time]). For successes and failures, "
    'pass numpy.column_stack([successes, failures]) with test="binomial". For several labels in a '
    "row, fit a selector to each column of sklearn.preprocessing.MultiLabelBinarizer's output."
)


def read_vector(name: str, values: Any, n_rows: int, as_numbers: bool = True) -> np.ndarray:
    """Return a value for each row: labels as objects and, if asked, numbers as float64."""
    if sparse.issparse(values):
        values = values.toarray()
    values = as_series(values)
    categorical = is_declared_category(values)
    array = _as_array(values)
    if array.dtype.names:
        raise TypeError(f"{name} is a structured array. Pass just one value for each row.")
    if array.ndim == 2 and array.shape[1] == 1:
        if name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. It is read as one "
                "response; pass y.ravel() to silence this.",
                DataConversionWarning,
            )
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(
            f"{name} should be a 1d array with one value for each of the {n_rows} rows of X; "
            f"got shape {array.shape}."
        )
    _refuse_collections(name, array)
    missing = pd.isna(array) | (np.ma.getmaskarray(values).ravel() if np.ma.isMA(values) else False)
    if missing.any():
        raise ValueError(
            f"{name} has {missing.sum()} missing value(s) (NaN), first in row {missing.argmax()}. "
            "Drop those rows or fill them in."
        )
    if array.dtype.kind in "OUT" and not categorical and name in ("y", "groups"):
        array = tidy_labels(name, array.astype(object))
    if not as_numbers:
        return array
    kind = pd.api.types.infer_dtype(array)
    if kind.startswith(("complex", "date", "time", "period")):
        raise ValueError(
            f"{name} holds {kind} values, which are not supported. Convert them to real numbers, "
            "such as days."
        )
    if categorical or kind not in NUMBER_KINDS:
        return array.astype(object)
    array = array.astype(float)
    if np.isinf(array).any():
        raise ValueError(
            f"{name} has infinity in row {np.isinf(array).argmax()}, as the log of a zero would "
            "give. Drop such rows or transform them otherwise."
        )
    return array


def _as_array(values: Any) -> np.ndarray:
    if not isinstance(values, list | tuple):
        return np.asarray(for_numpy(values))
    try:
        # As objects, a NaN in a list of strings stays missing instead of becoming "nan".
        return np.asarray(values, dtype=object)
    except ValueError:
        # NumPy cannot stack arrays that agree in only their first dimension.
        return np.fromiter(values, dtype=object)


def _refuse_collections(name: str, array: np.ndarray) -> None:
    """Refuse lists and their like, which are neither numbers nor labels. A tuple is a label."""
    if array.dtype != object or pd.api.types.infer_dtype(array) in (*NUMBER_KINDS, "string"):
        return
    for row, value in enumerate(array):
        if not pd.api.types.is_hashable(value):
            raise ValueError(
                f"{name} must have one number or label in each row, but row {row} holds the "
                f"{type(value).__name__} {reprlib.repr(value)}. Take one value from each, as with "
                f"[value for (value,) in {name}] if each holds just one."
                + (_FOR_SEVERAL_VALUES if name == "y" else "")
            )


def read_numbers(name: str, values: Any, n_rows: int) -> Floats:
    """Return a finite number for each row."""
    array = read_vector(name, np.full(n_rows, values) if np.isscalar(values) else values, n_rows)
    if array.dtype == object:
        raise TypeError(
            f"{name} must hold numbers; got {shortlist(array[:3])}. Convert it with "
            "pandas.to_numeric."
        )
    return array


def read_response(y: Any, n_rows: int) -> np.ndarray:
    """Return y as a vector, as a structured array of numbers, or as a matrix of numbers."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if names := getattr(getattr(y, "dtype", None), "names", None):
        for name in names:
            read_numbers(f"Field {name!r} of y", y[name], n_rows)
        return np.array(y).reshape(n_rows)
    if isinstance(y, list | tuple):
        y = _as_array(y)
    shape: tuple[int, ...] = getattr(y, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        columns = _as_array(y.toarray() if sparse.issparse(y) else y).T
        fields = [read_vector("y", column, n_rows) for column in columns]
        return np.column_stack(fields)
    return read_vector("y", y, n_rows)
