"""Noticing columns that give a numeric response away.

Each check reads a few hundred rows first. Only what passes there is read in all rows.
"""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.linalg import dense, triangular_factor
from .._base.batches import batches_within
from .._base.checks import shortlist
from .._base.typing import Floats, Ints, Mask
from .._inputs.response import Counts, Numbers
from .._inputs.sample import Sample
from .._problem import Problem
from .functions import are_functions, is_function, numbered_in_order
from .record import Findings

# The numbers here are rules of thumb.
# The rows of the first look, and the cells in a work array.
_SAMPLED_ROWS = 256
_CELLS_PER_BATCH = 2_000_000
# A sum of counts is sought among all columns of a table this narrow. Any sum is sought among no
# more columns than the second number.
_NARROW = 40
_MOST_PARTS = 100
# An exact fit says something only if it has this many more distinct rows than columns.
_SPARE_ROWS = 20
# Single precision leaves less than this share of y's spread. A part of the second size is real.
_EXACT = 1e-5
_LEAST_PART = 1e-3

_ADVICE = (
    "A leak gives the answer away, and hides what the other columns contribute. Unless {} known "
    "before y is, drop {} from X and fit again."
)


def find_leak(findings: Findings, problem: Problem) -> str | None:
    """Name the columns that are exact functions of y, or that add up to it, if there are any."""
    sample = problem.sample
    if sample.kind not in (Numbers, Counts) or sample.y.ndim > 1 or sample.y.dtype.kind != "f":
        return None
    origins = problem.design.origins
    rows = _first_rows(sample.y)

    names = [problem.names[column] for column in _functions_of_y(sample, origins, rows)]
    if len(names) == 1:
        advice = _ADVICE.format("it is", "it")
        return f"Possible leak: column {shortlist(names)} is an exact function of y. {advice}"
    advice = _ADVICE.format("they are", "them")
    if names:
        return f"Possible leak: columns {shortlist(names)} are exact functions of y. {advice}"

    columns = np.flatnonzero(~sample.summary.constant)
    # A linear model keeps every part of an exact sum. A model of counts may miss a small one.
    if sample.response.is_additive or len(columns) > _NARROW:
        columns = columns[findings.support[origins[columns]]]
    parts = np.unique(origins[_parts_of_y(sample, columns, rows)])
    if len(parts) < 2:
        return None
    names = [problem.names[column] for column in parts]
    return f"Possible leak: y is an exact weighted sum of columns {shortlist(names)}. {advice}"


def _first_rows(y: Floats) -> Ints:
    """Return rows from all over the table, with the least and the largest y among them."""
    spread_out = np.linspace(0, len(y) - 1, min(len(y), _SAMPLED_ROWS)).astype(int)
    return np.union1d(spread_out, [y.argmin(), y.argmax()])


def _functions_of_y(sample: Sample, origins: Ints, rows: Ints) -> list[int]:
    """Return the input columns that are exact functions of y."""
    rows = rows[np.argsort(sample.y[rows], kind="stable")]
    some = sample.X[rows]
    some_y = sample.y[rows]
    widths = np.bincount(origins)
    suspected = np.zeros(len(widths), dtype=bool)
    for part in batches_within(len(origins), len(rows), _CELLS_PER_BATCH):
        suspected[origins[part][are_functions(dense(some[:, part]), some_y)]] = True
    # A category is judged by its levels, and not by any one of its design columns.
    for column in np.flatnonzero(widths > 1).tolist():
        levels = numbered_in_order(_values(some, np.flatnonzero(origins == column)))
        suspected[column] = np.all(np.diff(levels) >= 0) or are_functions(levels[:, None], some_y)
    if not suspected.any():
        return []

    order = np.argsort(sample.y)
    y = sample.y[order]
    found = []
    for column in np.flatnonzero(suspected).tolist():
        values = _values(sample.X, np.flatnonzero(origins == column))[order]
        if is_function(values, y, are_labels=widths[column] > 1):
            found.append(column)
    return found


def _values(X: Any, columns: Ints) -> Floats:
    """Return a design column, or a code for each row's level if there are several."""
    codes = np.arange(1.0, len(columns) + 1)
    parts = batches_within(X.shape[0], len(columns), _CELLS_PER_BATCH)
    # An input column's design columns lie side by side.
    block = slice(columns.min(), columns.max() + 1)
    return np.concatenate([dense(X[rows, block]) @ codes for rows in parts])


class _ExactFit(NamedTuple):
    """Each column's coefficient, and whether it has a real part in y."""

    coefficients: Floats
    has_part: Mask


def _parts_of_y(sample: Sample, columns: Ints, rows: Ints) -> Ints:
    """Return the design columns that add up to y, unless y looks simulated without noise."""
    if not 1 < len(columns) <= _MOST_PARTS or _exact_fit(sample, columns, [rows]) is None:
        return columns[:0]
    every_row = batches_within(len(sample.y), sample.X.shape[1], _CELLS_PER_BATCH)
    fit = _exact_fit(sample, columns, every_row)
    if fit is None:
        return columns[:0]
    some = dense(sample.X[rows][:, columns])
    n_distinct = len(np.unique(some, axis=0))
    if n_distinct < len(columns) + _SPARE_ROWS:
        return columns[:0]

    # A simulation draws arbitrary coefficients, and columns in which no value recurs. A total or a
    # difference has coefficients of one size, and in recorded data values recur.
    sizes = np.abs(fit.coefficients[fit.has_part])
    is_plain_sum = np.allclose(sizes, sizes[:1], rtol=_LEAST_PART, atol=0)
    is_recorded = any(len(np.unique(values)) < n_distinct for values in some.T[fit.has_part])
    return columns[fit.has_part] if is_plain_sum or is_recorded else columns[:0]


def _exact_fit(sample: Sample, columns: Ints, parts: list[Any]) -> _ExactFit | None:
    """Fit y by least squares on these batches of rows, and return the fit if it is exact."""
    means = sample.summary.means[columns]
    divisors = sample.summary.divisors[columns]
    lowest = sample.y.min()
    width = np.ptp(sample.y)
    root: Floats = np.empty((0, len(columns) + 2))
    for rows in parts:
        scaled = (dense(sample.X[rows][:, columns]) - means) / divisors
        y = (sample.y[rows] - lowest) / width
        table = np.column_stack([np.ones(len(y)), scaled, y])
        root = triangular_factor(np.vstack([root, table]))

    # Without the factor's first row and column, the table is centred.
    design = root[1:, 1:-1]
    target = root[1:, -1]
    spread = np.linalg.norm(target)
    if len(root) < len(columns) + 2 or not abs(target[-1]) < _EXACT * spread:
        return None
    coefficients, *_ = np.linalg.lstsq(design, target, rcond=_EXACT**2)
    if np.linalg.norm(target - design @ coefficients) > _EXACT * spread:
        return None
    has_part = np.abs(coefficients) * np.linalg.norm(design, axis=0) > _LEAST_PART * spread
    return _ExactFit(coefficients / divisors, has_part)
