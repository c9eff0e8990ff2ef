"""What to say of the table itself: rows that were left out, and findings that only count rows."""

import numpy as np

from .._algebra.linalg import dense
from .._base.checks import shortlist
from .._base.typing import Floats
from .._inputs.codes import are_years
from .._problem import Problem
from .record import Findings

# Whole numbers count the rows if none recurs, and they fill this share of their range, as they
# still do in a training fold. Among so many rows, measurements would recur. Rules of thumb.
_FILLED = 1 / 3
_FEWEST_ROWS = 40
# A finding of more columns than this says little of any one.
_LARGEST_SET = 3


def remarks_on_table(findings: Findings, problem: Problem) -> list[str]:
    """Return a message for each such thing."""
    remarks = []
    empty_rows = problem.contents.empty_rows
    if empty_rows is not None:
        remarks.append(
            f"X has {empty_rows.sum():,} wholly empty row(s), first row {empty_rows.argmax()}, and "
            "they were left out. To silence this, drop them from X and y beforehand."
        )
    if counters := _found_counters(findings, problem):
        remarks.append(
            f"Column(s) {shortlist(counters)} only seem to count the rows, and were found. So y "
            "depends on the order of the table, as when it is sorted by y or by time, and new "
            "rows will not follow that. Unless the count is a time that you mean to use, drop it "
            "or make it the index, and fit again."
        )
    return remarks


def _found_counters(findings: Findings, problem: Problem) -> list[str]:
    sample = problem.sample
    small = [members for members in findings.rejected_columns if len(members) <= _LARGEST_SET]
    found = np.setdiff1d(np.concatenate([[], *small]), problem.contents.not_numbers).astype(int)
    # The origins ascend, so this finds each input column's first design column.
    columns = problem.design.origins.searchsorted(found)
    n_rows = len(sample.y)
    # Nearly every column is ruled out by its range alone.
    ranges = sample.summary.ranges[columns]
    is_possible = (ranges % 1 == 0) & (ranges >= n_rows - 1) & (ranges * _FILLED < n_rows)
    return [
        problem.names[input_column]
        for input_column, column in zip(found[is_possible], columns[is_possible], strict=True)
        if _counts_rows(dense(sample.X[:, [column]]).ravel())
    ]


def _counts_rows(values: Floats) -> bool:
    if len(values) < _FEWEST_ROWS or np.any(values % 1) or are_years(values):
        return False
    return len(np.unique(values)) == len(values)
