"""Reading the user's table into numbers, and refusing what would be misread."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.linalg import dense
from .._base.checks import shortlist
from .._base.complaints import Complaints
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .arrays import is_finite, read_matrix
from .containers import frame_series, is_declared_category, is_frame
from .dates import read_days
from .labels import BOOLEAN_LEVELS, GAP, Labels, Levels, read_labels
from .reference import References
from .sample import Gaps
from .values import NUMBER_KINDS
from .vectors import read_numbers

# Why an input column is left out.
EMPTY = "empty"
IDENTIFIER = "identifier or free text"

# A numeric column gets a flag for its gaps if it has this many. Fewer could show nothing, and would
# only cost its test a degree of freedom. A rule of thumb.
_FEWEST_FLAGGED = 5
# A message names at most this many columns.
_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Contents:
    """What the user's table holds besides plain numbers. The keys are input columns."""

    # The columns of labels or of times, with which a frame cannot become an array of numbers.
    not_numbers: list[int] = field(default_factory=list)
    # Of the columns of labels or of booleans.
    levels: dict[int, Levels] = field(default_factory=dict)
    dates: frozenset[int] = frozenset()
    # The reason for each column that is not tested. Its one design column is constant.
    left_out: dict[int, str] = field(default_factory=dict)
    # Marks the rows that have no value at all, and so are left out. None if there are none.
    empty_rows: Mask | None = None


@dataclass(frozen=True)
class Table:
    """The user's table as numbers."""

    # The design columns, as an array or a CSR matrix. Those of numbers have NaN in their gaps.
    matrix: Any
    # The design columns of each input column.
    encoding: SetList
    # The last so many design columns are flags for the gaps of their input columns.
    n_flags: int = 0
    gaps: Gaps | None = None
    contents: Contents = field(default_factory=Contents)


class _Column(NamedTuple):
    """An input column as numbers with NaN in their gaps, or else as labels."""

    numbers: Floats | None = None
    labels: Labels | None = None
    is_date: bool = False
    left_out: str | None = None


def read_table(X: Any, sample_weight: Any = None, pools: bool = False) -> Table:
    """Turn the input columns into design columns, and if asked pool their rare levels.

    An array or sparse matrix without gaps is not copied. A categorical column has an indicator for
    each level but its commonest.
    """
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if not is_frame(X):
        return _read_array(read_matrix(X))
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    series = frame_series(X)
    empty_rows = _empty_rows([each.isna().to_numpy() for each in series])
    given = 1 if sample_weight is None else sample_weight
    weights = read_numbers("sample_weight", given, len(X), empty_rows)
    if empty_rows is not None:
        series = [each[~empty_rows] for each in series]

    complaints = Complaints()
    columns = []
    for each in series:
        with complaints.noted():
            columns.append(_read_series(each, weights, pools))
    complaints.raise_any()
    table = _encode(columns, weights, empty_rows)
    booleans = [index for index, each in enumerate(series) if each.dtype.kind == "b"]
    contents = replace(
        table.contents,
        not_numbers=[index for index, each in enumerate(series) if not _holds_numbers(each)],
        levels=dict.fromkeys(booleans, BOOLEAN_LEVELS) | table.contents.levels,
    )
    return replace(table, contents=contents)


def _read_array(matrix: Any) -> Table:
    width = matrix.shape[1]
    if is_finite(matrix):
        return Table(matrix, SetList.from_sizes(np.arange(width), np.ones(width)))
    by_column = dense(matrix).T
    if infinite := np.flatnonzero(np.isinf(by_column).any(axis=1)).tolist():
        raise _infinity(f"X has infinity in column(s) {shortlist(infinite, _NAMES_SHOWN)}")
    empty_rows = _empty_rows(list(np.isnan(by_column)))
    if empty_rows is not None:
        by_column = by_column[:, ~empty_rows]
    columns = [_of_numbers(values) for values in by_column]
    return _encode(columns, np.ones(by_column.shape[1]), empty_rows)


def _empty_rows(gaps_by_column: list[Mask]) -> Mask | None:
    is_empty = np.all(gaps_by_column, axis=0)
    if is_empty.all():
        raise ValueError("X has only missing values (NaN). Check how it was read.")
    return is_empty if is_empty.any() else None


def _infinity(where: str) -> ValueError:
    return ValueError(
        f"{where}, as the log of a zero or a division by it would give. Correct those values, or "
        "make them gaps with X.replace([numpy.inf, -numpy.inf], numpy.nan) or numpy.where."
    )


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return True
    if is_declared_category(column) or column.dtype.kind in "mM":
        return False
    return pd.api.types.infer_dtype(column.dropna().to_numpy(dtype=object)) in NUMBER_KINDS


def _read_series(column: pd.Series, weights: Floats, pools: bool) -> _Column:
    name = f"Column {column.name!r}"
    if _holds_numbers(column) or column.isna().all():
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(numbers).any():
            raise _infinity(f"{name} has infinity in row {np.isinf(numbers).argmax()}")
        return _of_numbers(numbers)
    try:
        days = None if is_declared_category(column) else read_days(name, column)
        if days is not None:
            return _of_numbers(days.values)._replace(is_date=days.are_dates)
        labels = read_labels(name, column, weights, pools)
    except TypeError as error:
        raise TypeError(
            f"{name} holds values that are neither numbers nor labels ({error}). Drop it, or "
            "spread it over several columns."
        ) from error
    if labels is None:
        return _Column(np.zeros(len(column)), left_out=IDENTIFIER)
    return _Column(labels=labels)


def _of_numbers(values: Floats) -> _Column:
    if np.isnan(values).all():
        return _Column(np.zeros(len(values)), left_out=EMPTY)
    return _Column(values)


def _encode(columns: list[_Column], weights: Floats, empty_rows: Mask | None) -> Table:
    """Lay out each column's values or indicators, and after all of those the flags for gaps."""
    references = References(
        [column.numbers for column in columns if column.numbers is not None],
        [column.labels.codes for column in columns if column.labels is not None],
        weights,
    )
    blocks = []
    levels = {}
    flags = {}
    unknown = {}
    for index, column in enumerate(columns):
        if column.labels is not None:
            marked = column.labels.marked(references)
            levels[index] = column.labels.levels(marked)
            # A single level is as good as constant: its flag tells it from the gaps.
            blocks.append((marked[:, None] == column.labels.codes) & (len(levels[index].names) > 1))
            is_gap = column.labels.codes == GAP
            is_unknown = is_gap | column.labels.is_pooled
        elif column.numbers is not None:
            blocks.append(column.numbers[None])
            is_gap = is_unknown = np.isnan(column.numbers)
        if np.count_nonzero(is_gap) >= (1 if index in levels else _FEWEST_FLAGGED):
            flags[index] = is_gap
        if is_unknown.any():
            unknown[index] = is_unknown

    owners = np.repeat(np.arange(len(columns)), [len(block) for block in blocks])
    owners = np.r_[owners, np.array(list(flags), dtype=int)]
    return Table(
        matrix=np.vstack([*blocks, *flags.values()], dtype=float).T,
        encoding=SetList.from_sizes(np.argsort(owners, kind="stable"), np.bincount(owners)),
        n_flags=len(flags),
        gaps=_gaps(unknown, levels),
        contents=Contents(
            levels=levels,
            dates=frozenset(index for index, each in enumerate(columns) if each.is_date),
            left_out={index: each.left_out for index, each in enumerate(columns) if each.left_out},
            empty_rows=empty_rows,
        ),
    )


def _gaps(unknown: dict[int, Mask], levels: dict[int, Levels]) -> Gaps | None:
    if not unknown:
        return None
    inputs: Ints = np.array(list(unknown))
    is_number = [index not in levels for index in unknown]
    return Gaps(inputs, np.array(is_number), np.column_stack(list(unknown.values())))
