"""Encoding the user's table as design columns, and refusing what would be misread.

A number is itself, a time is a number of days, and a category has an indicator for each level but
its reference (treatment coding). A column with missing values also gets an indicator for those (the
missing-indicator method; Cohen and Cohen, 1975). `read_table` learns all this from the rows of a
fit, and its `Encoder` does the same to any other rows.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.linalg import dense
from .._base.batches import check_room
from .._base.checks import Complaints, shortlist
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .containers import (
    computed,
    frame_series,
    is_declared_category,
    is_finite,
    is_frame,
    read_matrix,
)
from .dates import Days, TimeFormat, read_clock_text, read_days
from .labels import (
    BOOLEAN_LEVELS,
    MISSING,
    Labels,
    Levels,
    Vocabulary,
    choose_references,
    read_labels,
)
from .large import find_large
from .sample import MissingValues
from .vectors import NUMBER_KINDS, read_numbers

# Why an input column is left out.
EMPTY = "empty"
IDENTIFIER = "identifier or free text"

# A numeric column gets a missing indicator if it lacks this many values. Fewer could show nothing,
# and would only cost its test a degree of freedom. A rule of thumb.
_FEWEST_MISSING = 5
# A message names at most this many columns.
_NAMES_SHOWN = 20
# Imputing holds about so many copies of the table at once.
_COPIES_TO_IMPUTE = 5

# An input column as it was read: numbers with NaN where they are missing, or labels.
_Column = Floats | Labels


@dataclass(frozen=True)
class Encoder:
    """The way from input columns to design columns. All keys and entries are input columns."""

    n_inputs: int
    categories: dict[int, Vocabulary] = field(default_factory=dict)
    times: dict[int, TimeFormat] = field(default_factory=dict)
    booleans: list[int] = field(default_factory=list)
    # The columns with which a frame cannot become an array of numbers.
    not_numbers: list[int] = field(default_factory=list)
    # The reason for each column that is not tested. Its one design column is zeros.
    left_out: dict[int, str] = field(default_factory=dict)
    # A category with too many levels for indicators. Its one design column is zeros too.
    absorbed: int | None = None
    # The columns that have a missing indicator. Those are the last design columns, in this order.
    indicated: list[int] = field(default_factory=list)

    @property
    def levels(self) -> dict[int, Levels]:
        """The levels of each column of labels or of booleans."""
        of_labels = {index: vocabulary.levels for index, vocabulary in self.categories.items()}
        return dict.fromkeys(self.booleans, BOOLEAN_LEVELS) | of_labels

    @property
    def dates(self) -> frozenset[int]:
        """The columns whose days are counted from 1970."""
        return frozenset(index for index, form in self.times.items() if form.is_date)

    @property
    def origins(self) -> Ints:
        """The input column i of each design column, or ``n_inputs + i`` for a missing indicator."""
        widths = np.ones(self.n_inputs, dtype=int)
        widths[list(self.categories)] = [len(each.marked) for each in self.categories.values()]
        of_values = np.repeat(np.arange(self.n_inputs), widths)
        return np.r_[of_values, self.n_inputs + np.array(self.indicated, dtype=int)]

    @property
    def is_missing_indicator(self) -> Mask:
        """Mark the design columns that tell where an input column is missing."""
        return self.origins >= self.n_inputs

    @property
    def encoding(self) -> SetList:
        """The design columns of each input column."""
        owners = self.origins % self.n_inputs
        return SetList.from_sizes(np.argsort(owners, kind="stable"), np.bincount(owners))

    def transform(self, X: Any) -> Floats:
        """Return the design columns of any rows, as an array with NaN for an `Imputer` to replace.

        Columns are matched by position. No row affects another, so pass a long table in chunks.

        A new label joins its category's rare levels, if those were pooled. Otherwise its indicators
        are NaN, as are those of a missing label in a category that had none.
        """
        X = computed(X)
        if self.not_numbers or is_frame(X):
            given: list[Any] = frame_series(X if is_frame(X) else pd.DataFrame(X))
        else:
            given = _split(read_matrix(X))
        if len(given) != self.n_inputs:
            raise ValueError(f"X has {len(given)} columns, but the fit had {self.n_inputs}.")
        return self.encode([self._read(index, each) for index, each in enumerate(given)])

    def encode(self, columns: list[_Column]) -> Floats:
        """Lay out each column's values or indicators, and after those the missing indicators."""
        blocks: list[np.ndarray] = [
            column.indicators(self.categories[index].marked, index in self.indicated)
            if isinstance(column, Labels)
            else column
            for index, column in enumerate(columns)
        ]
        blocks += [_is_missing(columns[index]) for index in self.indicated]
        return np.vstack(blocks, dtype=float).T

    def _read(self, index: int, column: pd.Series | Floats) -> _Column:
        if index in self.left_out or index == self.absorbed:
            return np.zeros(len(column))
        if isinstance(column, np.ndarray):
            return column
        if index in self.categories:
            return self.categories[index].read(column)
        name = f"Column {column.name!r}"
        if column.isna().all():
            return np.full(len(column), np.nan)
        if index in self.times:
            return self.times[index].read(name, column)
        if not _holds_numbers(column):
            raise ValueError(
                f"{name} held numbers in the fit, but has {shortlist(column.dropna(), 3)}. "
                "Convert it with pandas.to_numeric."
            )
        return _read_numbers(name, column)


class EncodedTable(NamedTuple):
    """The rows of a fit as design columns, and what was learnt on the way."""

    # An array, a CSR matrix or a `ClusterTable`. A missing number is NaN.
    matrix: Any
    encoder: Encoder
    missing: MissingValues | None = None
    # Marks the rows that have no value at all, and so were dropped. None if there are none.
    empty_rows: Mask | None = None
    # Each row's level of the absorbed category, or `MISSING`.
    absorbed_levels: Ints | None = None


def read_table(
    X: Any,
    sample_weight: Any = None,
    pools: bool = False,
    covariates: Collection[int] = (),
    absorbs: bool = False,
    drops_empty_rows: bool = True,
) -> EncodedTable:
    """Fit an `Encoder` to a table, and encode it. A complete array or sparse matrix is not copied.

    If it ``pools`` rare levels, it spares those of the ``covariates``, which are in every model.
    If it ``absorbs``, one large category may go without indicators. Unset ``drops_empty_rows`` if
    X is only some of the user's columns, as a row that has none of these is still a row.
    """
    if not is_frame(X):
        matrix = read_matrix(X)
        encoder = Encoder(matrix.shape[1])
        if is_finite(matrix):
            return EncodedTable(matrix, encoder)
        given: list[Any] = _split(matrix)
    elif 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    else:
        given = frame_series(X)
    n_rows = len(given[0])
    empty_rows = _empty_rows(given) if drops_empty_rows else None
    if empty_rows is not None:
        given = [each[~empty_rows] for each in given]

    complaints = Complaints()
    weights: Floats = np.ones(len(given[0]))
    with complaints.noted():
        if sample_weight is not None:
            weights = read_numbers("sample_weight", sample_weight, n_rows, empty_rows)
    if is_frame(X):
        encoder, columns = _read_frame(given, weights, pools, covariates, complaints)
    else:
        columns = given
    complaints.raise_any()

    labels = {index: each for index, each in enumerate(columns) if isinstance(each, Labels)}
    large = find_large(labels, len(columns) - len(labels)) if absorbs else None
    if large is not None:
        columns[large.input_column] = np.zeros(len(weights))
        del labels[large.input_column]
        encoder = replace(encoder, absorbed=large.input_column)
    _check_room_for_levels(given, labels, absorbs)

    is_missing = np.array([_is_missing(each) for each in columns])
    empty = np.flatnonzero(is_missing.all(axis=1)).tolist()
    for index in empty:
        columns[index] = np.zeros(len(weights))
        is_missing[index] = False
    counts = is_missing.sum(axis=1)
    often_missing = np.flatnonzero(counts >= _FEWEST_MISSING).tolist()
    encoder = replace(
        encoder,
        categories=choose_references(labels, columns, weights),
        left_out=encoder.left_out | dict.fromkeys(empty, EMPTY),
        indicated=[index for index in often_missing if index not in labels]
        + [index for index in labels if counts[index]],
    )
    missing = _unknown_values(is_missing, labels)
    levels = None if large is None else large.levels
    return EncodedTable(encoder.encode(columns), encoder, missing, empty_rows, levels)


def _split(matrix: Any) -> list[Floats]:
    """Return the columns of an array or a sparse matrix that may have missing values."""
    check_room(
        _COPIES_TO_IMPUTE * np.prod(matrix.shape, dtype=float),
        "X has missing values (NaN) or infinity. To impute them it is made dense, and so",
        "Drop those rows or columns.",
    )
    by_column = dense(matrix).T
    if infinite := np.flatnonzero(np.isinf(by_column).any(axis=1)).tolist():
        raise _infinity(f"X has infinity in column(s) {shortlist(infinite, _NAMES_SHOWN)}")
    return list(by_column)


def _empty_rows(columns: list[Any]) -> Mask | None:
    is_empty = np.all([np.asarray(pd.isna(each)) for each in columns], axis=0)
    if is_empty.all():
        raise ValueError("X has only missing values (NaN). Check how it was read.")
    return is_empty if is_empty.any() else None


def _read_frame(
    series: list[pd.Series],
    weights: Floats,
    pools: bool,
    covariates: Collection[int],
    complaints: Complaints,
) -> tuple[Encoder, list[_Column]]:
    """Find what each column holds and read it, or note why it cannot be read."""
    encoder = Encoder(len(series))
    columns: list[_Column] = []
    for index, each in enumerate(series):
        name = f"Column {each.name!r}"
        if each.dtype.kind == "b":
            encoder.booleans.append(index)
        if not (holds_numbers := _holds_numbers(each)):
            encoder.not_numbers.append(index)
        with complaints.noted():
            if holds_numbers or each.isna().all():
                columns.append(_read_numbers(name, each))
                continue
            found = _read_times_or_labels(name, each, weights, pools and index not in covariates)
            if isinstance(found, Days):
                encoder.times[index] = found.form
                columns.append(found.values)
            elif isinstance(found, Labels):
                encoder.categories[index] = found.vocabulary
                columns.append(found)
            elif index in covariates:
                raise ValueError(
                    f"{name} is in always_include, but looks like an identifier: it has "
                    f"{each.nunique()} distinct values in {len(each)} rows, too many for a model. "
                    "Pass it as groups, or take it out of always_include."
                )
            else:
                encoder.left_out[index] = IDENTIFIER
                columns.append(np.zeros(len(each)))
    return encoder, columns


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return True
    if is_declared_category(column) or column.dtype.kind in "mM":
        return False
    return pd.api.types.infer_dtype(column.dropna().to_numpy(dtype=object)) in NUMBER_KINDS


def _read_numbers(name: str, column: pd.Series) -> Floats:
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise _infinity(f"{name} has infinity in row {np.isinf(numbers).argmax()}")
    return numbers


def _infinity(where: str) -> ValueError:
    return ValueError(
        f"{where}, as the log of a zero or a division by it would give. Correct those values, or "
        "make them missing with X.replace([numpy.inf, -numpy.inf], numpy.nan) or numpy.where."
    )


def _read_times_or_labels(
    name: str, column: pd.Series, weights: Floats, pools: bool
) -> Days | Labels | None:
    """Return None for an identifier or free text."""
    try:
        if is_declared_category(column):
            return read_labels(name, column, weights, pools)
        # A few times of day are labels, as the hours of appointments are. Many are a quantity.
        return (
            read_days(name, column)
            or read_labels(name, column, weights, pools)
            or read_clock_text(column)
        )
    except TypeError as error:
        raise TypeError(
            f"{name} holds values that are neither numbers nor labels ({error}). Drop it, or "
            "spread it over several columns."
        ) from error


def _is_missing(column: _Column) -> Mask:
    return column.codes == MISSING if isinstance(column, Labels) else np.isnan(column)


def _check_room_for_levels(given: list[Any], labels: dict[int, Labels], absorbs: bool) -> None:
    widths = {index: len(each.vocabulary.names) for index, each in labels.items()}
    if max(widths.values(), default=1) == 1:
        return
    widest = max(widths, key=widths.__getitem__)
    absorbing = (
        " One large category needs no such room with one response, no groups, and the default "
        "test, screening, sets and dependence."
    )
    check_room(
        # The indicators are made, and then copied into one matrix.
        2 * len(given[0]) * (sum(widths.values()) + len(given) - len(widths)),
        f"Column {given[widest].name!r} has {widths[widest]:,} levels, and the table",
        "If its rows belong together, take it out of X and pass it as groups. Otherwise merge "
        f"its levels, or use fewer rows.{'' if absorbs else absorbing}",
    )


def _unknown_values(is_missing: Mask, labels: dict[int, Labels]) -> MissingValues | None:
    is_unknown = is_missing.copy()
    for index, each in labels.items():
        is_unknown[index] |= each.is_pooled
    inputs = np.flatnonzero(is_unknown.any(axis=1))
    levels = {index: labels[index].unpooled for index in inputs.tolist() if index in labels}
    return MissingValues(inputs, is_unknown[inputs].T, levels) if len(inputs) else None
