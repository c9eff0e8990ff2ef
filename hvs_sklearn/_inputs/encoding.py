"""Reading the user's table into numbers, and refusing what would be misread."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.linalg import dense
from .._base.batches import check_room
from .._base.checks import Complaints, shortlist
from .._base.setlist import SetList
from .._base.typing import Floats, Mask
from .containers import (
    IF_IT_FITS,
    frame_series,
    is_declared_category,
    is_finite,
    is_frame,
    is_lazy,
    read_lazy,
    read_matrix,
)
from .dates import read_clock_text, read_days
from .labels import BOOLEAN_LEVELS, MISSING, Labels, Levels, References, read_labels
from .large import LargeCategory, find_large
from .sample import MissingValues
from .vectors import NUMBER_KINDS, read_numbers

# Why an input column is left out.
EMPTY = "empty"
IDENTIFIER = "identifier or free text"

# A numeric column gets a flag for its gaps if it has this many. Fewer could show nothing, and would
# only cost its test a degree of freedom. A rule of thumb.
_FEWEST_FLAGGED = 5
# A message names at most this many columns.
_NAMES_SHOWN = 20
# Filling gaps holds about so many copies of the table at once.
_COPIES_WITH_GAPS = 5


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

    # The design columns: an array, a CSR matrix or a `ClusterTable`. A gap in a number is NaN.
    matrix: Any
    # The design columns of each input column.
    encoding: SetList
    # The last so many design columns are flags for the gaps of their input columns.
    n_flags: int = 0
    missing: MissingValues | None = None
    contents: Contents = field(default_factory=Contents)
    large: LargeCategory | None = None


class _Column(NamedTuple):
    """An input column as numbers with NaN in their gaps, or as labels."""

    values: Floats | Labels
    is_date: bool = False
    left_out: str | None = None


def read_table(
    X: Any,
    sample_weight: Any = None,
    pools: bool = False,
    covariates: Collection[int] = (),
    absorbs: bool = False,
) -> Table:
    """Turn the input columns into design columns.

    If it ``pools`` rare levels, it spares those of the ``covariates``, which are in every model.
    If it ``absorbs``, one large category may go without indicators.

    An array or sparse matrix without gaps is not copied. A categorical column has an indicator for
    each level but its commonest.
    """
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if is_lazy(X):
        return _read_lazy(X)
    if not is_frame(X):
        return _read_array(read_matrix(X))
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    series = frame_series(X)
    empty_rows = _empty_rows([each.isna().to_numpy() for each in series])
    given = 1 if sample_weight is None else sample_weight
    if empty_rows is not None:
        series = [each[~empty_rows] for each in series]

    complaints = Complaints()
    weights: Floats = np.ones(len(series[0]))
    with complaints.noted():
        weights = read_numbers("sample_weight", given, len(X), empty_rows)
    columns = []
    for index, each in enumerate(series):
        with complaints.noted():
            columns.append(_read_series(each, weights, pools and index not in covariates))
            if index in covariates and columns[-1].left_out == IDENTIFIER:
                raise _identifier_as_covariate(each)
    complaints.raise_any()
    labels = {i: each.values for i, each in enumerate(columns) if isinstance(each.values, Labels)}
    large = find_large(labels, len(columns) - len(labels)) if absorbs else None
    if large is not None:
        columns[large.input_column] = _Column(np.zeros(len(weights)))
    _check_room_for_levels(series, columns, absorbs)
    table = _encode(columns, weights, empty_rows)
    booleans = [index for index, each in enumerate(series) if each.dtype.kind == "b"]
    contents = replace(
        table.contents,
        not_numbers=[index for index, each in enumerate(series) if not _holds_numbers(each)],
        levels=dict.fromkeys(booleans, BOOLEAN_LEVELS) | table.contents.levels,
    )
    return replace(table, contents=contents, large=large)


def _as_it_is(matrix: Any) -> Table:
    width = matrix.shape[1]
    return Table(matrix, SetList.from_sizes(np.arange(width), np.ones(width)))


def _read_lazy(X: Any) -> Table:
    matrix = read_lazy(X)
    if not is_finite(matrix):
        raise ValueError(
            "X has gaps (NaN) or infinity, which are not allowed for in a Dask table. Drop those "
            f"rows from X and y. {IF_IT_FITS}"
        )
    return _as_it_is(matrix)


def _read_array(matrix: Any) -> Table:
    if is_finite(matrix):
        return _as_it_is(matrix)
    check_room(
        _COPIES_WITH_GAPS * np.prod(matrix.shape, dtype=float),
        "X has gaps (NaN) or infinity. To allow for gaps it is made dense, and so",
        "Drop those rows or columns.",
    )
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


def _identifier_as_covariate(column: pd.Series) -> ValueError:
    return ValueError(
        f"Column {column.name!r} is in always_include, but looks like an identifier: it has "
        f"{column.nunique()} distinct values in {len(column)} rows, too many for a model. Pass it "
        "as groups, or take it out of always_include."
    )


def _check_room_for_levels(series: list[pd.Series], columns: list[_Column], absorbs: bool) -> None:
    widths = [len(each.values.names) if isinstance(each.values, Labels) else 1 for each in columns]
    widest = int(np.argmax(widths))
    if widths[widest] == 1:
        return
    absorbing = (
        " One large category needs no such room with one response, no groups, and the default "
        "test, screening, sets and dependence."
    )
    check_room(
        # The indicators are made, and then copied into one matrix.
        2 * len(series[0]) * sum(widths),
        f"Column {series[widest].name!r} has {widths[widest]:,} levels, and the table",
        "If its rows belong together, take it out of X and pass it as groups. Otherwise merge "
        f"its levels, or use fewer rows.{'' if absorbs else absorbing}",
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
    is_text = not is_declared_category(column)
    try:
        days = read_days(name, column) if is_text else None
        labels = None if days else read_labels(name, column, weights, pools)
    except TypeError as error:
        raise TypeError(
            f"{name} holds values that are neither numbers nor labels ({error}). Drop it, or "
            "spread it over several columns."
        ) from error
    if labels is not None:
        return _Column(labels)
    # A few times of day are labels, as the hours of appointments are. Many are a quantity.
    days = days or (read_clock_text(column) if is_text else None)
    if days is None:
        return _Column(np.zeros(len(column)), left_out=IDENTIFIER)
    return _of_numbers(days.values)._replace(is_date=days.from_epoch)


def _of_numbers(values: Floats) -> _Column:
    if np.isnan(values).all():
        return _Column(np.zeros(len(values)), left_out=EMPTY)
    return _Column(values)


def _encode(columns: list[_Column], weights: Floats, empty_rows: Mask | None) -> Table:
    """Lay out each column's values or indicators, and after all of those the flags for gaps."""
    labels = {i: each.values for i, each in enumerate(columns) if isinstance(each.values, Labels)}
    numbers = {
        i: each.values for i, each in enumerate(columns) if isinstance(each.values, np.ndarray)
    }
    codes = [each.codes for each in labels.values()]
    references = References(list(numbers.values()), codes, weights)

    blocks = {index: values[None] for index, values in numbers.items()}
    unknown = {index: np.isnan(values) for index, values in numbers.items()}
    flags = {index: gaps for index, gaps in unknown.items() if gaps.sum() >= _FEWEST_FLAGGED}
    levels = {}
    for index, each in labels.items():
        marked = each.marked(references)
        levels[index] = each.levels(marked)
        # A single level is constant. Only its flag tells it from any gaps.
        blocks[index] = 1.0 * (marked[:, None] == each.codes) * (len(each.names) > 1)
        is_gap = each.codes == MISSING
        unknown[index] = is_gap | each.is_pooled
        if is_gap.any():
            flags[index] = is_gap

    in_order = [blocks[index] for index in range(len(columns))]
    owners = np.repeat(np.arange(len(columns)), [len(block) for block in in_order])
    owners = np.r_[owners, np.array(list(flags), dtype=int)]
    return Table(
        matrix=np.vstack([*in_order, *flags.values()], dtype=float).T,
        encoding=SetList.from_sizes(np.argsort(owners, kind="stable"), np.bincount(owners)),
        n_flags=len(flags),
        missing=_gaps(unknown, labels),
        contents=Contents(
            levels=levels,
            dates=frozenset(index for index, each in enumerate(columns) if each.is_date),
            left_out={index: each.left_out for index, each in enumerate(columns) if each.left_out},
            empty_rows=empty_rows,
        ),
    )


def _gaps(unknown: dict[int, Mask], labels: dict[int, Labels]) -> MissingValues | None:
    inputs = [index for index in sorted(unknown) if unknown[index].any()]
    if not inputs:
        return None
    levels = {index: labels[index].unpooled for index in inputs if index in labels}
    return MissingValues(
        np.array(inputs), np.column_stack([unknown[index] for index in inputs]), levels
    )
