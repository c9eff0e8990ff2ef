"""The data as the sampler reads them, in an order that does not depend on the user's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._additive.ranks import Ranks
from ..._algebra.linalg import dense
from ..._algebra.order import Variables, column_keys, copies, row_keys
from ..._base.numerics import DECIMALS, ROUNDING
from ..._base.typing import Floats, Ints, Mask
from ..._inputs.design import Design
from ..._inputs.sample import Sample

# Stands where there is no vertex, or no column.
ABSENT = -1
# A row with this many values that are not their columns' usual ones does not recur by chance. A
# rule of thumb: test_copies_in_a_wide_table_are_no_further_evidence needs the rule.
_TELLING_VALUES = 10


@dataclass(frozen=True)
class RowWeights:
    """Row i occurred ``counts[i]`` times, each with the sampling weight ``importance[i]``.

    ``groups`` numbers the groups of rows from 0, if there are any.
    """

    counts: Floats
    importance: Floats
    groups: Ints | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def weights(self) -> Floats:
        """The power to which each row's likelihood is raised."""
        return self.counts * self.importance

    @cached_property
    def total(self) -> float:
        """The effective sample size."""
        return float(self.weights.sum())

    def mean(self, values: Floats) -> Floats:
        """Average over the last axis, which runs over the rows."""
        return values @ (self.weights / self.total)

    def standardise(self, columns: Floats) -> Floats:
        """Give each column a mean of 0 and a variance of 1. A constant one becomes zeros."""
        centred = columns - self.mean(columns)[:, None]
        spreads = np.sqrt(self.mean(centred**2))
        spreads[np.ptp(columns, axis=1) == 0] = np.inf
        return centred / spreads[:, None]

    def support(self, columns: Floats) -> Floats:
        """Count the rows that each standardised column rests on: (Σx²)² / Σx⁴, weighted."""
        squares = columns**2
        fourths = squares**2 @ (self.weights * self.importance)
        return (squares @ self.weights) ** 2 / np.where(fourths > 0, fourths, np.inf)


@dataclass(frozen=True)
class SamplerTable:
    """Column j is the design column ``design_columns[j]``, less ``centres[j]``, over ``scales[j]``.

    It belongs to ``vertices[j]``, or is forced if that is `ABSENT`. ``y`` has a row for each field
    of the response, such as a time and its event. The columns of one vertex, or of one forced input
    column, have the same number among the ``origins``.
    """

    columns: Floats
    design_columns: Ints
    centres: Floats
    scales: Floats
    vertices: Ints
    origins: Ints
    is_missing_indicator: Mask
    y: Floats
    offset: Floats
    rows: RowWeights
    # The share of the problem's vertices that it has. The others keep their prior weight.
    listed_share: float = 1.0

    @property
    def vertex_weight(self) -> float:
        """The prior weight of each vertex."""
        return self.listed_share / len(np.setdiff1d(self.vertices, ABSENT))

    @property
    def forced(self) -> Floats:
        """The features that are in every model: the forced columns, and last a row of ones."""
        return np.vstack([self.columns[self.vertices == ABSENT], np.ones(len(self.rows))])

    @cached_property
    def column_shares(self) -> Floats:
        """Each column's share of all those that are tested, or of all those that are forced."""
        is_forced = self.vertices == ABSENT
        counts = np.where(is_forced, is_forced.sum(), np.sum(~is_forced) / self.listed_share)
        return 1 / counts

    @cached_property
    def ranks(self) -> Ranks:
        """The weighted ranks of the columns."""
        return Ranks(
            Sample(self.columns.T, self.y[0], None, self.rows.weights, None), is_exact=True
        )

    def ranks_of(self, columns: Ints | list[int]) -> Floats:
        """Return some columns' ranks, from -1 to 1."""
        return self.ranks.of(np.asarray(columns), slice(None)).astype(float)

    def siblings(self, column: int) -> Ints:
        """Return the columns of the same origin as this one, less any missing indicator."""
        return np.flatnonzero((self.origins == self.origins[column]) & ~self.is_missing_indicator)

    def values(self, column: int) -> Floats:
        """Return a column in the units of its design column."""
        return self.centres[column] + self.scales[column] * self.columns[column]

    def take_columns(self, which: Ints) -> Self:
        """Return some of the columns."""
        return replace(
            self,
            columns=self.columns[which],
            design_columns=self.design_columns[which],
            centres=self.centres[which],
            scales=self.scales[which],
            vertices=self.vertices[which],
            origins=self.origins[which],
            is_missing_indicator=self.is_missing_indicator[which],
        )

    def take_rows(self, which: Ints, counts: Floats) -> Self:
        """Return some of the rows, with new counts. Groups are numbered by their first rows."""
        groups = self.rows.groups
        if groups is not None:
            groups = pd.factorize(groups[which])[0]
        return replace(
            self,
            columns=self.columns.take(which, axis=1),
            y=self.y[:, which],
            offset=self.offset[which],
            rows=RowWeights(counts, self.rows.importance[which], groups),
        )


class Arranged(NamedTuple):
    """The table, and which of its rows stands for each row of the sample."""

    table: SamplerTable
    positions: Ints


def arrange(sample: Sample, design: Design, y: Floats) -> Arranged:
    """Merge copies of rows, and put the rows and columns in their canonical order.

    A chain then takes the same path however the table was sorted, and whether a row was repeated
    or given a frequency.
    """
    table = _read(sample, design, y)
    groups = table.rows.groups
    positions: Ints = np.arange(len(sample.y))
    if groups is not None and np.array_equal(y, y[:, _first_rows(groups)[groups]]):
        table = _average_groups(table, groups)
        positions = groups

    has_classes = sample.response.strata is not None
    codes = copies(*_variables(table, has_classes))
    counts = np.bincount(codes, table.rows.counts).astype(float)
    table = table.take_rows(_first_rows(codes), counts)
    if len(table.rows) < len(table.columns) + 2:
        table = replace(table, rows=_copies_as_sampling_weights(table))

    of_columns, *others = _variables(table, has_classes)
    of_rows = row_keys(*others, Variables.of_vectors(table.rows.counts), of_columns)
    keys = column_keys(of_columns, of_rows)
    table = _with_signs(table, keys.signs).take_columns(keys.order())
    order = of_rows.order()
    table = table.take_rows(order, table.rows.counts[order])
    return Arranged(table, of_rows.places()[codes[positions]])


def membership(groups: Ints) -> sparse.csr_array:
    """Return the matrix that adds up the rows of each group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def is_graded(columns: Floats) -> Mask:
    """Tell which columns take more than two values."""
    above_least = columns > columns.min(axis=1, keepdims=True)
    below_most = columns < columns.max(axis=1, keepdims=True)
    return np.any(above_least & below_most, axis=1)


def is_unusual(columns: Floats) -> Mask:
    """Tell which values differ from their column's median, as a rare flag does where it is set."""
    return columns != np.sort(columns, axis=1)[:, [columns.shape[1] // 2]]


def _read(sample: Sample, design: Design, y: Floats) -> SamplerTable:
    columns, spreads = sample.standardised
    spreads = np.where(sample.summary.constant, 1, spreads)
    vertices = np.full(len(columns), ABSENT)
    vertices[design.encoding.members] = np.repeat(np.arange(len(design)), design.encoding.sizes)
    ones = np.ones(len(sample.y))
    rows = RowWeights(sample.frequencies, ones, sample.group_codes)
    if sample.has_fractional_weights:
        rows = RowWeights(ones, _as_effective_rows(sample.frequencies), sample.group_codes)
    table = SamplerTable(
        columns=columns,
        design_columns=np.arange(len(columns)),
        centres=dense(sample.X[[0]])[0] - spreads * columns[:, 0],
        scales=spreads,
        vertices=vertices,
        origins=np.where(vertices == ABSENT, len(design) + design.origins, vertices),
        is_missing_indicator=design.is_missing_indicator,
        y=y,
        offset=np.zeros(len(sample.y)) if sample.offset is None else sample.offset,
        rows=rows,
    )
    used = np.union1d(design.encoding.members, design.forced).astype(int)
    return table.take_columns(used[~sample.summary.constant[used]])


def _first_rows(codes: Ints) -> Ints:
    return np.unique(codes, return_index=True)[1]


def _as_effective_rows(weights: Floats) -> Floats:
    """Scale sampling weights to add up to Kish's (1965) effective sample size."""
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)


def _average_groups(table: SamplerTable, groups: Ints) -> SamplerTable:
    """Make one row of each group. A response that a group shares was only seen once."""
    sums = membership(groups)
    weights = table.rows.weights
    totals = sums @ weights
    rows = RowWeights(np.ones(len(totals)), _as_effective_rows(totals / (sums @ table.rows.counts)))
    means = (table.columns * weights) @ sums.T / totals
    shifts = rows.mean(means)
    means -= shifts[:, None]
    spreads = np.sqrt(rows.mean(means**2))
    averaged = replace(
        table,
        # Rounding keeps equal means tied. It is too fine to change the keys of the rows.
        columns=rows.standardise(means.round(DECIMALS + 2)),
        centres=table.centres + table.scales * shifts,
        scales=table.scales * spreads,
        y=table.y[:, _first_rows(groups)],
        offset=sums @ (table.offset * weights) / totals,
        rows=rows,
    )
    return averaged.take_columns(np.flatnonzero(spreads > ROUNDING))


def _variables(table: SamplerTable, has_classes: bool) -> list[Variables]:
    """Return all that tells the rows apart but their counts, starting with the columns."""
    # The last digits of a standardised value depend on the order of the rows.
    variables = [
        Variables.of_table(table.columns.T.round(DECIMALS)),
        Variables.of_labels(table.y[0].astype(int))
        if has_classes
        else Variables.of_vectors(table.y.T),
        Variables.of_vectors(table.offset, table.rows.importance),
    ]
    if table.rows.groups is not None:
        variables.append(Variables.of_labels(table.rows.groups))
    return variables


def _copies_as_sampling_weights(table: SamplerTable) -> RowWeights:
    """Read the copies of a wide table's row as a sampling weight, unless the row is nearly blank.

    So many values do not recur by chance, and a model that took the copies for independent would
    fit their noise.
    """
    rows = table.rows
    if rows.counts.max() == 1:
        return rows
    is_telling = is_unusual(table.columns).sum(axis=0) >= _TELLING_VALUES
    if not is_telling.any():
        return rows
    importance = rows.importance.copy()
    importance[is_telling] = _as_effective_rows(rows.weights[is_telling])
    return replace(rows, counts=np.where(is_telling, 1, rows.counts), importance=importance)


def _with_signs(table: SamplerTable, signs: Floats) -> SamplerTable:
    """Turn round the columns that are alone in their vertex. Indicators must stay indicators."""
    # Adding 1 lets `ABSENT` be counted.
    is_alone = np.bincount(table.vertices + 1)[table.vertices + 1] == 1
    signs = np.where(is_alone | (table.vertices == ABSENT), signs, 1.0)
    return replace(table, columns=table.columns * signs[:, None], scales=table.scales * signs)
