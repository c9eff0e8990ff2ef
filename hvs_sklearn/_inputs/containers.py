"""Turning the columns of other libraries into pandas series, without losing their types."""

from typing import Any

import pandas as pd


def as_series(values: Any) -> Any:
    """Return a polars or Arrow column, or a frame of one column, as a series. Others pass."""
    library = type(values).__module__.partition(".")[0]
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
    if column.dtype.is_numeric():
        numbers = column if column.dtype.is_integer() else column.cast(float)
        return pd.Series(numbers.to_numpy(), name=column.name)
    dtype: Any = "category" if str(column.dtype).startswith("Categorical") else object
    if str(column.dtype).startswith("Enum"):
        dtype = pd.CategoricalDtype(column.dtype.categories.to_list(), ordered=True)
    return pd.Series(column.to_list(), name=column.name, dtype=dtype)


def label_order(values: Any) -> list[Any] | None:
    """Return the labels of an ordered category, lowest first."""
    dtype = getattr(as_series(values), "dtype", None)
    return (
        list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None
    )
