"""Reading the containers that a table may come in, and handing some of their columns back.

They are arrays, sparse matrices, the frames of pandas, polars and Arrow, and Dask collections. A
frame's columns keep their types, and a Dask table is never gathered.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._algebra.chunks import ClusterTable, fold
from .._base.checks import shortlist
from .._base.typing import Mask
from .dates import array_in_days

IF_IT_FITS = "If X fits in memory, pass X.compute()."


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


def read_matrix(X: Any) -> Any:
    """Return X as a numeric array, CSR matrix or `ClusterTable`, with NaN for a missing value."""
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if is_lazy(X):
        return _read_lazy(X)
    if np.ma.isMA(X):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = np.where(pd.isna(X), np.nan, X)
    try:
        matrix = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if matrix.dtype.kind in "mM":
            return array_in_days(matrix).values
        if matrix.dtype == object:
            return np.where(pd.isna(matrix), np.nan, matrix).astype(float)
    except ValueError as error:
        if "string" not in str(error):
            raise
        raise ValueError(
            f"{error}\nText is read as categories only in a pandas or polars data frame."
        ) from error
    return matrix


def is_finite(matrix: Any) -> bool:
    """Tell whether a matrix from `read_matrix` has neither a missing value nor infinity."""
    if isinstance(matrix, ClusterTable) or matrix.dtype.kind != "f":
        return True
    if sparse.issparse(matrix):
        return bool(np.isfinite(matrix.data).all())
    return fold(matrix, _is_finite, all)


def _is_finite(chunk: np.ndarray) -> bool:
    return bool(np.isfinite(chunk).all())


def computed(values: Any) -> Any:
    """Bring a Dask collection to this process. Others pass."""
    return values.compute() if is_lazy(values) else values


def outline(X: Any) -> Any:
    """Return one row of zeros with a lazy X's columns, for scikit-learn's checks. Others pass."""
    if not is_lazy(X):
        return X
    if hasattr(X, "columns"):
        return pd.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has {X.ndim} dimension(s).")
    return np.zeros((1, X.shape[1]))


def _read_lazy(X: Any) -> ClusterTable:
    """Check the types and values of a Dask array or frame, and count its rows."""
    names = outline(X)
    if isinstance(names, pd.DataFrame):
        others = [name for name, dtype in X.dtypes.items() if dtype.kind not in "biuf"]
        if others:
            raise ValueError(
                f"A Dask frame must hold numbers, but column(s) {shortlist(others)} do not. Encode "
                "categories with dask.dataframe.get_dummies, tie their columns together with "
                f"feature_groups, and turn times into numbers. {IF_IT_FITS}"
            )
        X = X.astype(float).to_dask_array()
    if X.dtype.kind not in "biuf":
        raise ValueError(f"A Dask array must hold numbers, but has dtype {X.dtype}. {IF_IT_FITS}")
    if np.isnan(X.shape).any():
        # That method changes its own array, so it gets a copy of the recipe.
        X = X.copy().compute_chunk_sizes()
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    table = ClusterTable(X)
    if X.dtype.kind == "f" and not fold(table, _is_finite, all):
        raise ValueError(
            "X has missing values (NaN) or infinity, which are not allowed for in a Dask table. "
            f"Drop those rows from X and y. {IF_IT_FITS}"
        )
    return table


def kept_lazily(X: Any, keep: Mask, output: str) -> Any:
    """Return some of the columns, and compute nothing."""
    if output != "default":
        raise ValueError(
            f'set_output(transform="{output}") would gather a Dask table. Use '
            f'set_output(transform="default"), which keeps it lazy. {IF_IT_FITS}'
        )
    positions = np.flatnonzero(keep).tolist()
    return X.iloc[:, positions] if hasattr(X, "columns") else X[:, positions]


def stays_a_frame(X: Any, keep: Mask, has_labels: bool, output: str) -> bool:
    """Tell whether `kept_frame` is needed, as scikit-learn would pass X through one array.

    ``output`` is the setting of ``set_output``. Where it asks for a frame, scikit-learn itself
    leaves a pandas frame whole.
    """
    if not is_frame(X):
        return False
    would_lose_types = output != "default" and not isinstance(X, pd.DataFrame) and keep.any()
    return bool(has_labels or would_lose_types)


def kept_frame(X: Any, keep: Mask, output: str) -> Any:
    """Return some of a frame's columns, in a frame that ``set_output`` will leave as it is."""
    if isinstance(X, pd.DataFrame):
        return X.loc[:, keep].copy()
    names = np.array(frame_names(X), dtype=object)
    if library_of(X) == "pyarrow":
        kept = X.select(names[keep].tolist())
        columns = kept.columns
    else:
        kept = X.drop(names[~keep].tolist())
        columns = kept.get_columns()
    if output == "polars" and library_of(X) == "pyarrow":
        import polars

        return polars.from_arrow(kept)
    if output == "pandas":
        converted = dict(zip(names[keep], map(_to_pandas, columns), strict=True))
        return pd.DataFrame(converted, index=range(len(X)))
    return kept


def _to_pandas(column: Any) -> pd.Series:
    """Convert a polars or Arrow column, to a nullable type if its missing values need one."""
    from_polars = library_of(column) == "polars"
    if from_polars and column.dtype.is_decimal():
        return pd.Series(column.to_list(), dtype=object)
    converted = as_series(column).infer_objects()
    if not converted.hasnans:
        return converted
    # Missing values turn integers into floats, and booleans into objects.
    present = column.drop_nulls() if from_polars else column.drop_null()
    complete = as_series(present).infer_objects()
    if complete.dtype.kind not in "biu":
        return converted
    values = column.to_list() if from_polars else column.to_pylist()
    return pd.Series(values, dtype=complete.convert_dtypes().dtype)
