"""Reading the user's table into numbers, and refusing what would be misread."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._algebra.linalg import row_chunks
from .._base.checks import shortlist
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .containers import as_series
from .response import NUMBER_KINDS, encode_labels
from .vectors import read_numbers

_NUMBER = re.compile(
    r"[-+\u2212(]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?\s*[%$€£¥]?\)?-?", re.I
)
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[a-z]{3})\3(\d{4}|\d\d))([ T]\d\d?:.*)?", re.I
)
_PLACEHOLDERS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "missing"}


def is_frame(X: Any) -> bool:
    """Tell whether X is a pandas or polars data frame."""
    return isinstance(X, pd.DataFrame) or hasattr(X, "get_columns")


def with_uniform_names(X: Any) -> Any:
    """Turn a mix of string and other column names, which scikit-learn refuses, into strings."""
    if isinstance(X, pd.DataFrame) and len({type(name) is str for name in X.columns}) > 1:
        return X.set_axis([str(name) for name in X.columns], axis=1)
    return X


def take_columns(X: Any, keep: Mask, as_pandas: bool) -> Any:
    """Return some of a frame's columns, each with its own type."""
    if isinstance(X, pd.DataFrame):
        return X.loc[:, keep].copy()
    X = X.drop([name for name, kept in zip(X.columns, keep, strict=True) if not kept])
    if not as_pandas:
        return X
    # scikit-learn would convert through one array, which turns the numbers into objects.
    columns = {column.name: as_series(column).infer_objects() for column in X.get_columns()}
    return pd.DataFrame(columns, index=range(len(X)))


def read_table(X: Any, sample_weight: Any = None) -> tuple[Any, SetList, Ints]:
    """Return a numeric design, the design columns of each input column, and the categorical ones.

    An array or sparse matrix is not copied. A categorical column has an indicator for each
    level but its commonest.
    """
    if not is_frame(X):
        matrix = read_matrix(X)
        width = matrix.shape[1]
        return matrix, SetList.from_sizes(np.arange(width), np.ones(width)), np.arange(0)
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    columns = frame_columns(X)
    categorical = np.flatnonzero([not _holds_numbers(column) for column in columns])
    encoded = [column.to_numpy()[:, None] for column in columns]
    weights = read_numbers("sample_weight", 1 if sample_weight is None else sample_weight, len(X))
    for index in categorical:
        encoded[index] = _indicators(columns[index], weights)
    sizes = [part.shape[1] for part in encoded]
    design = np.vstack([part.T for part in encoded]).astype(float, copy=False).T
    return design, SetList.from_sizes(np.arange(design.shape[1]), sizes), categorical


def read_matrix(X: Any) -> Any:
    """Return X as a finite numeric array or CSR matrix."""
    if np.ma.isMA(X):
        X = np.ma.filled(X.astype(float), np.nan)
    try:
        matrix = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if matrix.dtype.kind in "mM":
            raise TypeError("X holds dates or durations. Convert them to numbers, such as days.")
        if matrix.dtype == object:
            matrix = matrix.astype(float)
    except ValueError as error:
        if "string" not in str(error):
            raise
        raise ValueError(
            f"{error}\nText is read as categories only in a pandas or polars data frame."
        ) from error
    if matrix.dtype.kind == "f":
        finite = np.ones(matrix.shape[1], dtype=bool)
        if sparse.issparse(matrix):
            finite[matrix.indices[~np.isfinite(matrix.data)]] = False
        else:
            for _, chunk in row_chunks(matrix):
                finite &= np.isfinite(chunk).all(axis=0)
        _refuse_missing(np.flatnonzero(~finite).tolist())
    return matrix


def frame_columns(X: Any) -> list[pd.Series]:
    """Return a frame's columns as pandas series without gaps, numbers as float64."""
    if isinstance(X, pd.DataFrame):
        columns = [as_series(column) for _, column in X.items()]
    else:
        columns = [as_series(column) for column in X.get_columns()]
    missing = []
    for index, column in enumerate(columns):
        if column.isna().any():
            missing.append(column.name)
        elif _holds_numbers(column):
            columns[index] = column.astype(float)
            if not np.isfinite(columns[index].to_numpy()).all():
                missing.append(column.name)
    _refuse_missing(missing)
    return columns


def _refuse_missing(names: Sequence[Any]) -> None:
    if names:
        raise ValueError(
            f"X has missing values (NaN) or infinity in column(s) {shortlist(names, 20)}. Drop "
            "those rows, or put an imputer such as sklearn.impute.SimpleImputer before the "
            "selector."
        )


def _is_declared_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return True
    return not _is_declared_category(column) and _kind(column) in NUMBER_KINDS


def _kind(column: pd.Series) -> str:
    return str(pd.api.types.infer_dtype(column.to_numpy(dtype=object)))


def _indicators(column: pd.Series, weights: Floats) -> Floats:
    name = f"Column {column.name!r}"
    try:
        codes, levels = encode_labels(column.to_numpy(dtype=object))
    except TypeError as error:
        raise TypeError(
            f"{name} holds values that are neither numbers nor labels ({error}). Drop it, or "
            "spread it over several columns."
        ) from error
    if not _is_declared_category(column):
        _refuse_disguised(name, _kind(column), [str(level).strip() for level in levels])
    if len(levels) > max(len(column), 0 if np.any(weights % 1) else weights.sum(), 4) / 2:
        raise ValueError(
            f"{name} looks like an identifier: it has {len(levels)} distinct values in "
            f"{len(column)} rows. Drop it, make it the index, or merge its rare values."
        )
    # A single level keeps one indicator, which is constant and so never tested.
    tested = np.delete(np.arange(len(levels)), np.bincount(codes, weights).argmax())
    return (codes[:, None] == (tested if len(tested) else 0)).astype(float)


def _refuse_disguised(name: str, kind: str, levels: list[str]) -> None:
    """Refuse dates and numbers that would otherwise be taken for labels."""
    as_labels = "If the values are labels, say so with .astype('category')."
    if kind == "complex":
        raise ValueError(f"Complex data not supported. {name} must be split into real columns.")
    filled = [level for level in levels if level.lower() not in _PLACEHOLDERS]
    if kind.startswith(("date", "time", "period")) or _mostly(_DATE, filled):
        raise ValueError(
            f"{name} holds dates or times, such as {levels[0]!r}. Convert it to a number, such as "
            "(dates - dates.min()).dt.days after pandas.to_datetime, or to parts such as the "
            f"month. {as_labels}"
        )
    if _mostly(_NUMBER, filled):
        odd = [level for level in levels if not _NUMBER.fullmatch(level)]
        besides = f", besides {shortlist(odd, 3)}" if odd else ""
        raise ValueError(
            f"{name} holds numbers stored as text, such as "
            f"{next(filter(_NUMBER.fullmatch, filled))!r}{besides}. Convert it with "
            "pandas.to_numeric, or read the file with the right decimal=, thousands= and "
            f"na_values=. {as_labels}"
        )


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> bool:
    return sum(bool(pattern.fullmatch(text)) for text in texts) >= max(0.9 * len(texts), 1)
