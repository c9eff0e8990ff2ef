"""Reading the arguments that have a value for each row: y, groups, weights and offset."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.typing import Floats, Ints, Mask
from .._base.wording import warn_of
from .containers import (
    as_series,
    for_numpy,
    frame_series,
    is_declared_category,
    is_frame,
    library_of,
)
from .text import tidy_labels

# What pandas.api.types.infer_dtype calls the values that are numbers.
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
FOR_CLASSES_AMONG_SEVERAL = (
    "Several responses must be numbers or 0/1 labels. Encode classes with pandas.get_dummies."
)
_FOR_SEVERAL_VALUES = (
    " For censored times, pass numpy.rec.fromarrays([event, time]). For successes and failures, "
    'pass numpy.column_stack([successes, failures]) with test="binomial". For several labels in a '
    "row, pass the output of sklearn.preprocessing.MultiLabelBinarizer."
)
FOR_ONE_GROUPING = (
    "pass the grouping with more levels as groups, add the other to X as a category, and name that "
    "in always_include"
)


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


def read_vector(
    name: str, values: Any, n_rows: int, skipped: Mask | None = None, as_numbers: bool = True
) -> np.ndarray:
    """Return a value for each row that is not ``skipped``.

    Labels are objects and, if asked, numbers are float64.
    """
    given = values
    if sparse.issparse(values):
        values = values.toarray()
    values = as_series(values)
    categorical = is_declared_category(values)
    array = _as_array(values)
    if array.dtype.names:
        raise TypeError(f"{name} is a structured array. Pass just one value for each row.")
    if array.ndim == 2 and array.shape[1] == 1:
        if name == "y":
            warn_of(Diagnostic(Cause.COLUMN_VECTOR))
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(
            f"{name} should be a 1d array with one value for each of the {n_rows} rows of X; "
            f"got shape {array.shape}."
        )
    _refuse_collections(name, array)
    missing = pd.isna(array) | (np.ma.getmaskarray(values).ravel() if np.ma.isMA(values) else False)
    if skipped is not None:
        missing &= ~skipped
        array = array[~skipped]
    _refuse_missing(name, missing, given)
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


def _refuse_missing(name: str, missing: Mask, values: Any) -> None:
    if missing.any():
        way_out = " or supply the values."
        if name == "y":
            way_out = f", from any groups, weights and offset too:{_code_to_drop_rows(values)}"
        raise ValueError(
            f"{name} has {missing.sum()} missing value(s) (NaN), first in row {missing.argmax()}. "
            f"Drop those rows{way_out}"
        )


def _code_to_drop_rows(y: Any) -> str:
    """Return an indented block of code, for an X of the same library as y."""
    in_all_columns = ".all(axis=1)" if np.ndim(y) == 2 else ""
    dropping = "X, y = X[keep], y[keep]"
    if library_of(y) in ("polars", "pyarrow"):
        dropping = "X, y = X.filter(keep), y.filter(keep)"
    elif not hasattr(y, "shape"):
        dropping = "X, y = X[keep], numpy.asarray(y, dtype=object)[keep]"
    lines = ["import numpy, pandas", f"keep = pandas.notna(numpy.asarray(y)){in_all_columns}"]
    return "\n\n" + "\n".join(f"    {line}" for line in [*lines, dropping])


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


def read_numbers(name: str, values: Any, n_rows: int, skipped: Mask | None = None) -> Floats:
    """Return a finite number for each row that is not ``skipped``."""
    values = np.full(n_rows, values) if np.isscalar(values) else values
    array = read_vector(name, values, n_rows, skipped)
    if array.dtype == object:
        raise TypeError(
            f"{name} must hold numbers; got {shortlist(array[:3])}. Convert it with "
            "pandas.to_numeric."
        )
    return array


def read_response(y: Any, n_rows: int, skipped: Mask | None = None) -> np.ndarray:
    """Return y as a vector, as a structured array of numbers, or as a matrix of numbers."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if names := getattr(getattr(y, "dtype", None), "names", None):
        for name in names:
            read_numbers(f"Field {name!r} of y", y[name], n_rows, skipped)
        fields = np.array(y).reshape(n_rows)
        return fields if skipped is None else fields[~skipped]
    columns = split_columns(y)
    if len(columns) == 1:
        return read_vector("y", y, n_rows, skipped)
    if any(is_declared_category(column) and column.nunique() > 2 for column in columns):
        raise ValueError(
            f"y has several columns, and one is a category. {FOR_CLASSES_AMONG_SEVERAL}"
        )
    if len(columns[0]) == n_rows:
        missing = np.any([pd.isna(np.asarray(column)) for column in columns], axis=0)
        _refuse_missing("y", missing if skipped is None else missing & ~skipped, y)
    return np.column_stack([read_vector("y", column, n_rows, skipped) for column in columns])


def split_columns(values: Any) -> list[Any]:
    """Return the columns of a table, each with its own type. Anything else is one column."""
    if isinstance(values, list | tuple):
        values = _as_array(values)
    if isinstance(values, pd.MultiIndex) and values.nlevels == 2:
        values = values.to_frame(index=False, allow_duplicates=True)
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) != 2 or shape[1] < 2:
        return [values]
    if is_frame(values):
        return frame_series(values)
    return list(_as_array(values.toarray() if sparse.issparse(values) else values).T)


class Groupings(NamedTuple):
    """Each row's label in the main grouping, and its code in one that crosses that, if any."""

    main: np.ndarray | None
    crossing: Ints | None = None
    # Whether there are two, crossed or nested. Intercepts for the main one then do not suffice.
    are_two: bool = False


def read_groupings(groups: Any, n_rows: int, skipped: Mask | None = None) -> Groupings:
    """Of nested groupings keep the coarser. Of crossed ones, that with more levels is the main."""
    if groups is None:
        return Groupings(None)
    columns = split_columns(groups)
    if len(columns) > 2:
        raise ValueError(
            f"groups has {len(columns)} columns, and takes one or two, as from "
            "numpy.column_stack([firm, year]). Of more nested groupings, pass the coarsest. Add "
            "any others to X as categories, and name them in always_include."
        )
    labels = [read_vector("groups", each, n_rows, skipped, as_numbers=False) for each in columns]
    # A grouping with a single level ties no row more than any other.
    labels = [each for each in labels if len(pd.unique(each)) > 1] or labels[:1]
    if len(labels) == 1:
        return Groupings(labels[0])
    finer, coarser = sorted(map(encode_labels, labels), key=lambda each: -len(each.labels))
    n_cells = len(np.unique(finer.codes * len(coarser.labels) + coarser.codes))
    if n_cells == len(finer.labels):
        # The same grouping twice is one, and groups of single rows are none.
        is_finer = n_cells > len(coarser.labels)
        return Groupings(
            coarser.labels[coarser.codes], are_two=is_finer and n_cells < len(finer.codes)
        )
    return Groupings(finer.labels[finer.codes], coarser.codes, are_two=True)
