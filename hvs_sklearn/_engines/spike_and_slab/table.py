"""The data as the sampler reads them, in an order that does not depend on the user's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._algebra.linalg import dense
from ..._base.typing import Floats, Ints, Mask
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from .rows import Rows
from .working import Intercepts

# Stands where there is no vertex, or no line.
NOBODY = -1
# Differences between standardised values are rounding errors under this many decimals.
_DECIMALS = 9
# Spreads the correlations with y over many turns of a sine, so that like columns count unlike.
_SCRAMBLE = 1000
# A row with this many values that are not their columns' usual ones is unique. A rule of thumb.
_TELLING_VALUES = 10


@dataclass(frozen=True)
class Table:
    """Line j is the design column ``design_columns[j]``, less ``centres[j]``, over ``units[j]``.

    It belongs to the vertex ``owners[j]``, or is always in the model. ``outcomes`` has the fields
    of the response, and last the offset.
    """

    lines: Floats
    design_columns: Ints
    centres: Floats
    units: Floats
    owners: Ints
    outcomes: Floats
    rows: Rows
    # Whether each line flags gaps.
    is_flag: Mask
    # The share of the vertices that it has. The others keep their prior weight, and stay out.
    listed_share: float = 1.0

    def values(self, line: int) -> Floats:
        """Return a line in the units of its design column."""
        return self.centres[line] + self.units[line] * self.lines[line]

    def take_lines(self, which: Ints) -> "Table":
        """Return some of the design columns."""
        return replace(
            self,
            lines=self.lines[which],
            design_columns=self.design_columns[which],
            centres=self.centres[which],
            units=self.units[which],
            owners=self.owners[which],
            is_flag=self.is_flag[which],
        )


class Arranged(NamedTuple):
    """The table, and which of its rows stands for each row of the sample."""

    table: Table
    positions: Ints


def arrange(sample: Sample, design: Design, fields: Floats) -> Arranged:
    """Put the rows and columns in an order that follows from their values, and merge copies.

    A chain then takes the same path however the table was sorted, and whether a row was repeated
    or given a frequency.
    """
    table = _read(sample, design, fields)
    groups = table.rows.groups
    positions: Ints = np.arange(len(sample.y))
    if groups is not None and _is_constant_within(fields, groups):
        table = _average_groups(table, groups)
        positions = groups
    table, places = _sort_rows(table)
    if len(table.rows) < len(table.lines) + 2:
        table = replace(table, rows=_without_false_copies(table))
    return Arranged(_sort_lines(table), places[positions])


def _read(sample: Sample, design: Design, fields: Floats) -> Table:
    columns, spreads = sample.standardised
    owners = np.full(len(columns), NOBODY)
    owners[design.encoding.members] = np.repeat(np.arange(len(design)), design.encoding.sizes)
    ones = np.ones(len(sample.y))
    rows = Rows(sample.frequencies, ones, sample.group_codes)
    if sample.has_fractional_weights:
        rows = Rows(ones, _as_effective_rows(sample.frequencies), sample.group_codes)
    offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
    outcomes = np.vstack([fields, offset])
    spreads = np.where(sample.summary.constant, 1, spreads)
    centres = dense(sample.X[[0]])[0] - spreads * columns[:, 0]
    numbers = np.arange(len(columns))
    table = Table(
        columns, numbers, centres, spreads, owners, outcomes, rows, design.is_missing_indicator
    )
    used = np.union1d(design.encoding.members, design.forced).astype(int)
    return table.take_lines(used[~sample.summary.constant[used]])


def _as_effective_rows(weights: Floats) -> Floats:
    """Scale sampling weights to add up to Kish's effective number of rows."""
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)


def _without_false_copies(table: Table) -> Rows:
    """Read the copies of a wide table's row as a sampling weight, unless the row is nearly blank.

    So many values do not recur by chance, and a model that took the copies for independent would
    fit their noise.
    """
    rows = table.rows
    if rows.counts.max() == 1:
        return rows
    usual = np.sort(table.lines, axis=1)[:, [len(rows) // 2]]
    is_telling = np.count_nonzero(table.lines != usual, axis=0) >= _TELLING_VALUES
    if not is_telling.any():
        return rows
    importance = rows.importance.copy()
    importance[is_telling] = _as_effective_rows(rows.weights[is_telling])
    return replace(rows, counts=np.where(is_telling, 1, rows.counts), importance=importance)


def _is_constant_within(fields: Floats, groups: Ints) -> bool:
    first = np.unique(groups, return_index=True)[1]
    return np.array_equal(fields, fields[:, first[groups]])


def _average_groups(table: Table, groups: Ints) -> Table:
    """Make one row of each group. A response that a group shares was only seen once."""
    sums = Intercepts(groups).sums
    weights = table.rows.weights
    totals = sums(weights)
    rows = Rows(np.ones(len(totals)), _as_effective_rows(totals / sums(table.rows.counts)))
    means = sums((table.lines * weights).T).T / totals
    shifts = rows.mean(means)
    means -= shifts[:, None]
    spreads = np.sqrt(rows.mean(means**2))
    outcomes = table.outcomes[:, np.unique(groups, return_index=True)[1]]
    outcomes[-1] = sums(table.outcomes[-1] * weights) / totals
    averaged = replace(
        table,
        lines=rows.standardise(means.round(_DECIMALS)),
        centres=table.centres + table.units * shifts,
        units=table.units * spreads,
        outcomes=outcomes,
        rows=rows,
    )
    return averaged.take_lines(np.flatnonzero(spreads > 10.0**-_DECIMALS))


def _sort_rows(table: Table) -> tuple[Table, Ints]:
    """Sort by the response and a digest of the columns that ignores their order. Merge copies."""
    rows = table.rows
    target = rows.ranks(table.outcomes[:1])[0]
    digest = np.sin(_SCRAMBLE * rows.mean(table.lines * target)) @ table.lines
    groups = np.zeros(len(rows)) if rows.groups is None else rows.groups
    keys = np.vstack([table.outcomes, rows.importance, digest.round(_DECIMALS - 3), groups])
    order = np.lexsort(keys[::-1])
    lines = table.lines[:, order]
    is_new = np.r_[True, np.diff(keys[:, order]).any(axis=0) | np.diff(lines).any(axis=0)]
    places = np.empty(len(rows), dtype=int)
    places[order] = np.cumsum(is_new) - 1
    kept = order[is_new]
    merged = Rows(
        counts=np.bincount(places, rows.counts).astype(float),
        importance=rows.importance[kept],
        groups=None if rows.groups is None else pd.factorize(rows.groups[kept])[0],
    )
    lines = np.ascontiguousarray(lines[:, is_new])
    return replace(table, lines=lines, outcomes=table.outcomes[:, kept], rows=merged), places


def _sort_lines(table: Table) -> Table:
    """Give each column a sign and a place by its product with a fixed vector."""
    products = table.lines @ probe(len(table.rows))
    # The indicators of a category must stay indicators. Adding 1 lets `NOBODY` be counted.
    is_alone = np.bincount(table.owners + 1)[table.owners + 1] == 1
    signs = np.where((products < 0) & (is_alone | (table.owners == NOBODY)), -1.0, 1.0)
    signed = replace(table, lines=table.lines * signs[:, None], units=table.units * signs)
    return signed.take_lines(np.argsort(np.abs(products).round(_DECIMALS), kind="stable"))


def probe(length: int) -> Floats:
    """Return a fixed vector with no pattern, which gives columns an order and a sign."""
    return np.random.default_rng(0).normal(size=length)
