"""The frames and columns of pandas, polars and Arrow, read alike and without losing their types."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import shortlist


def library_of(values: Any) -> str:
    """Name the package that an object's class comes from, without importing any."""
    return type(values).__module__.partition(".")[0]


def as_series(values: Any) -> Any:
    """Return a polars or Arrow column, or a frame of one column, as a series. Others pass."""
    library = library_of(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif library == "polars" and getattr(values, "width", 1) == 1:
        return _from_polars(values.to_series() if hasattr(values, "width") else values)
    elif library == "pyarrow" and getattr(values, "num_columns", 1) == 1:
        return (values.column(0) if hasattr(values, "num_columns") else values).to_pandas()
    if isinstance(values, pd.Series) and values.dtype.name.startswith("dictionary"):
        converted = values.array.__arrow_array__().to_pandas()
        return converted.set_axis(values.index).rename(values.name)
    return values


def _from_polars(column: Any) -> pd.Series:
    # Series.to_pandas would need pyarrow, which polars users may not have.
    if _is_too_wide(column.dtype):
        return pd.Series(column.to_list(), name=column.name)
    if column.dtype.is_numeric():
        numbers = column.cast(float) if column.dtype.is_decimal() else column
        return pd.Series(numbers.to_numpy(), name=column.name)
    dtype: Any = "category" if str(column.dtype).startswith("Categorical") else object
    if str(column.dtype).startswith("Enum"):
        dtype = pd.CategoricalDtype(column.dtype.categories.to_list(), ordered=True)
    return pd.Series(column.to_list(), name=column.name, dtype=dtype)


def _is_too_wide(dtype: Any) -> bool:
    """Tell whether a polars type holds integers for which NumPy has no type."""
    return str(dtype) in ("Int128", "UInt128")


def for_numpy(X: Any) -> Any:
    """Cast the columns of a polars frame that NumPy could not take. Anything else passes."""
    if library_of(X) != "polars" or not is_frame(X):
        return X
    narrowed = []
    for column in X.get_columns():
        if _is_too_wide(column.dtype):
            integers = column.cast(int, strict=False)
            overflows = integers.null_count() > column.null_count()
            narrowed.append(column.cast(float) if overflows else integers)
    return X.with_columns(narrowed)


def label_order(values: Any) -> list[Any] | None:
    """Return the labels of an ordered category, lowest first."""
    dtype = getattr(as_series(values), "dtype", None)
    return (
        list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None
    )


def with_uniform_names(X: Any) -> Any:
    """Turn a mix of string and other column names, which scikit-learn refuses, into strings."""
    if isinstance(X, pd.DataFrame) and len({type(name) is str for name in X.columns}) > 1:
        return X.set_axis([str(name) for name in X.columns], axis=1)
    return X


def is_frame(X: Any) -> bool:
    """Tell whether X is a pandas or polars data frame, or an Arrow table."""
    return isinstance(X, pd.DataFrame) or hasattr(
        X, "column_names" if _is_arrow(X) else "get_columns"
    )


def is_lazy(values: Any) -> bool:
    """Tell whether these values are a Dask collection."""
    return library_of(values) in ("dask", "dask_expr")


def frame_names(X: Any) -> list[Any]:
    """Return the labels of a frame's columns."""
    return list(X.column_names if _is_arrow(X) else X.columns)


def frame_series(X: Any) -> list[pd.Series]:
    """Return a frame's columns as pandas series."""
    if isinstance(X, pd.DataFrame):
        return [as_series(column) for _, column in X.items()]
    columns = X.columns if _is_arrow(X) else X.get_columns()
    return [
        as_series(each).rename(name) for each, name in zip(columns, frame_names(X), strict=True)
    ]


def as_objects(X: Any) -> np.ndarray:
    """Return a frame's values in one array, whatever their types."""
    values = np.empty(X.shape, dtype=object)
    for index, column in enumerate(frame_series(X)):
        values[:, index] = column.to_numpy(dtype=object)
    return values


def is_declared_category(values: Any) -> bool:
    """Tell whether the user has said that these values are labels."""
    return isinstance(getattr(as_series(values), "dtype", None), pd.CategoricalDtype)


def check_same_order(X: Any, **arguments: Any) -> None:
    """Refuse a pandas argument whose index is X's in another order: rows pair up by position."""
    has_index = any(isinstance(each, pd.Series | pd.DataFrame) for each in arguments.values())
    if has_index and is_lazy(X) and hasattr(X, "index"):
        # Dask sorts a frame by its index, unless it is told not to.
        X = pd.DataFrame(index=X.index.compute())
    for name, values in arguments.items():
        if not (isinstance(X, pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame)):
            continue
        ours = X.index
        theirs = values.index
        if len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if Counter(ours) == Counter(theirs):
            row = int(np.argmax(ours != theirs))
            raise ValueError(
                f"{name} has X's index in another order: row {row} is labelled "
                f"{shortlist([theirs[row]])} in {name} and {shortlist([ours[row]])} in X. To "
                f"match rows by label, pass {name}.loc[X.index]. To match them by position, pass "
                f"{name}.to_numpy()."
            )


def _is_arrow(X: Any) -> bool:
    return library_of(X) == "pyarrow"
