"""Reading the user's table into numbers, and refusing what would be misread."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._algebra.linalg import row_chunks
from .._base.checks import shortlist
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .containers import frame_series, is_declared_category, is_frame, label_order
from .reference import References
from .text import refuse_disguised, tidy_labels
from .values import NUMBER_KINDS, Encoded, encode_labels
from .vectors import read_numbers

# A column of labels is an identifier if its levels average fewer rows than this: a rule of thumb.
_ROWS_PER_LEVEL = 2
# A message names at most this many columns with gaps.
_NAMES_SHOWN = 20


class Levels(NamedTuple):
    """A category's levels in their order, and the position of the one that each indicator marks."""

    names: tuple[str, ...]
    marked: tuple[int, ...]

    @property
    def by_indicator(self) -> list[str]:
        """The name of the level that has no indicator, and then that of each indicator's."""
        unmarked = set(range(len(self.names))).difference(self.marked)
        return [self.names[position] for position in (*unmarked, *self.marked)]


_BOOLEAN_LEVELS = Levels(("False", "True"), marked=(1,))


class Table(NamedTuple):
    """The user's table as numbers."""

    # The design columns, as an array or a CSR matrix.
    matrix: Any
    # The design columns of each input column.
    encoding: SetList
    # The input columns that hold labels.
    categorical: Ints
    # Of those columns, and of the boolean ones.
    levels: dict[int, Levels]


def read_table(X: Any, sample_weight: Any = None) -> Table:
    """Turn the input columns into design columns.

    An array or sparse matrix is not copied. A categorical column has an indicator for each
    level but its commonest.
    """
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if not is_frame(X):
        matrix = read_matrix(X)
        width = matrix.shape[1]
        one_each = SetList.from_sizes(np.arange(width), np.ones(width))
        return Table(matrix, one_each, categorical=np.arange(0), levels={})
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    columns = frame_series(X)
    booleans = [index for index, column in enumerate(columns) if column.dtype.kind == "b"]
    levels = dict.fromkeys(booleans, _BOOLEAN_LEVELS)
    columns = _without_gaps(columns)
    categorical = np.flatnonzero([not _holds_numbers(column) for column in columns])
    encoded = [column.to_numpy()[:, None] for column in columns]
    weights = read_numbers("sample_weight", 1 if sample_weight is None else sample_weight, len(X))
    labels = {index: _read_labels(columns[index], weights) for index in categorical.tolist()}
    numbers = [column.to_numpy() for index, column in enumerate(columns) if index not in labels]
    references = References(numbers, [each.codes for each in labels.values()], weights)
    for index, each in labels.items():
        order = label_order(columns[index])
        marked = _marked_codes(each, order, references)
        encoded[index] = (each.codes[:, None] == marked).astype(float)
        levels[index] = _levels(each.labels, order, marked)
    sizes = [part.shape[1] for part in encoded]
    matrix = np.vstack([part.T for part in encoded]).astype(float, copy=False).T
    encoding = SetList.from_sizes(np.arange(matrix.shape[1]), sizes)
    return Table(matrix, encoding, categorical, levels)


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


def _without_gaps(columns: list[pd.Series]) -> list[pd.Series]:
    """Refuse missing values, and return the columns with numbers as float64."""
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
            f"X has missing values (NaN) or infinity in column(s) "
            f"{shortlist(names, _NAMES_SHOWN)}. Drop those rows, or put an imputer such as "
            "sklearn.impute.SimpleImputer before the selector. If X mixes numbers and text, give "
            'each kind its own imputer in a ColumnTransformer with set_output(transform="pandas"), '
            "so that numbers stay numbers."
        )


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return True
    return not is_declared_category(column) and _kind(column) in NUMBER_KINDS


def _kind(column: pd.Series) -> str:
    return str(pd.api.types.infer_dtype(column.to_numpy(dtype=object)))


def _read_labels(column: pd.Series, weights: Floats) -> Encoded:
    name = f"Column {column.name!r}"
    values = column.to_numpy(dtype=object)
    try:
        if not is_declared_category(column):
            values = tidy_labels(name, values)
            refuse_disguised(name, values)
        codes, levels = encode_labels(values)
    except TypeError as error:
        raise TypeError(
            f"{name} holds values that are neither numbers nor labels ({error}). Drop it, or "
            "spread it over several columns."
        ) from error
    are_frequencies = not np.any(weights % 1)
    n_rows = max(len(column), weights.sum()) if are_frequencies else len(column)
    if len(levels) > 2 and len(levels) * _ROWS_PER_LEVEL > n_rows:
        raise ValueError(
            f"{name} looks like an identifier: it has {len(levels)} distinct values in "
            f"{len(column)} rows. Drop it, make it the index, or merge its rare values."
        )
    return Encoded(codes, levels)


def _marked_codes(labels: Encoded, order: list[Any] | None, references: References) -> Ints:
    """Return the codes of the levels that get an indicator."""
    codes, levels = labels
    if len(levels) == 1:
        # A single level keeps one indicator, which is constant and so never tested.
        return np.array([0])
    if len(levels) == 2:
        # The later level is set against the earlier, so that a coefficient's sign is known.
        order = order or list(levels)
        reference = int(order.index(levels[0]) > order.index(levels[1]))
    else:
        reference = references.choose(codes)
    return np.delete(np.arange(len(levels)), reference)


def _levels(labels: np.ndarray, order: list[Any] | None, marked: Ints) -> Levels:
    ranks = np.arange(len(labels)) if order is None else pd.Index(order).get_indexer(labels)
    ascending = np.argsort(ranks)
    positions = np.argsort(ascending)
    return Levels(tuple(map(str, labels[ascending])), tuple(positions[marked].tolist()))
