"""Noticing columns that give the response away.

Each check reads a few hundred rows first. Only what passes there is read in all rows. An exact
function of a quantity is told from a strong predictor in rows that are sorted by y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .._algebra.linalg import dense, triangular_factor
from .._base.batches import batches_within
from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.typing import Floats, Ints, Mask
from .._inputs.codes import are_years
from .._inputs.response import Facet
from .._inputs.sample import Sample
from .._problem import Problem
from .record import Findings

# The numbers here are rules of thumb. tests/findings/test_leaks.py has the cases that set them.
# The rows of the first look.
_SAMPLED_ROWS = 256
# A sum of counts is sought among all columns of a table this narrow. Any sum is sought among no
# more columns than the second number.
_NARROW = 40
_MOST_PARTS = 100
# An exact fit says something only if it has this many more distinct rows than columns.
_SPARE_ROWS = 20
# Single precision leaves less than this share of y's spread. A part of the second size is real.
_EXACT = 1e-5
_LEAST_PART = 1e-3
# A column that the classes fix is named if chance would give one in under this share of tables.
_CHANCE = 1e-3
# y is a trend if its rank correlation with time is above this.
_TREND = 0.95
# Values that differ by less than this share of the largest are equal but for rounding.
_ROUNDING = 1e-12
# As y rises, noise changes direction at two moves in three. A function may do so once, or once in
# this many moves.
_MOVES_PER_TURN = 25
# Fewer rows than this could line up with y by chance.
_TELLING_ROWS = 20
# In a smaller table, a flag that was cut from y looks too much like one that has a strong effect.
_TELLING_ROWS_FOR_A_FLAG = 100
# On each side of a step, up to so many gaps between values of y are read. One in `_NEAR` of them
# counts as near the step. So many steps are read.
_GAPS_READ = 25
_NEAR = 5
_STEPS_READ = 15
# The gaps near a step are wide beyond this many standard errors.
_WIDE = 4
# Up to so many slopes are read. They are steady if most change by less than this share.
_SLOPES_READ = 200
_STEADY = 1e-4


def find_leak(findings: Findings, problem: Problem) -> Diagnostic | None:
    """Name the columns that are exact functions of y, or that add up to it, if there are any."""
    facets = problem.sample.response.facets
    claims = []
    named: list[int] = []
    for facet in facets:
        found = _FINDERS[facet.form](problem.sample, problem.design.origins, facet.values)
        columns = [column for column in found if column not in named]
        named += columns
        names = shortlist([problem.origin_names[column] for column in columns])
        if len(columns) == 1:
            claims.append(f"column {names} is an exact function of {facet.name}")
        elif columns:
            claims.append(f"columns {names} are exact functions of {facet.name}")
    if not claims:
        sums = [_sum(findings, problem, facet) for facet in facets if facet.form == "quantity"]
        claims = [claim for claim in sums if claim]
    if not claims:
        return None
    return Diagnostic(Cause.LEAK, {"claims": ", and ".join(claims), "is_one": len(named) == 1})


def _sum(findings: Findings, problem: Problem, facet: Facet) -> str | None:
    """Say which columns add up to a quantity, if any do."""
    sample = problem.sample
    origins = problem.design.origins
    if np.ptp(facet.values) == 0:
        return None
    columns = np.flatnonzero(~sample.summary.constant)
    # A linear model keeps every part of an exact sum. Any other may miss a small one.
    if sample.response.is_additive or len(columns) > _NARROW:
        columns = columns[findings.support[origins[columns] % len(problem.names)]]
    parts = np.unique(origins[_parts_of_y(sample, facet.values, columns)])
    if len(parts) < 2:
        return None
    names = [problem.origin_names[column] for column in parts]
    return f"{facet.name} is an exact weighted sum of columns {shortlist(names)}"


def _spread_out(n_rows: int) -> Ints:
    return np.linspace(0, n_rows - 1, min(n_rows, _SAMPLED_ROWS)).astype(int)


def _first_rows(y: Floats) -> Ints:
    """Return rows from all over the table, with the least and the largest y among them."""
    return np.union1d(_spread_out(len(y)), [y.argmin(), y.argmax()])


def _functions_of_quantity(sample: Sample, origins: Ints, y: Floats) -> list[int]:
    """Return the input columns that are exact functions of a quantity."""
    if np.ptp(y) == 0:
        return []
    rows = _first_rows(y)
    rows = rows[np.argsort(y[rows], kind="stable")]
    some = sample.X[rows]
    widths = np.bincount(origins)
    suspected = np.zeros(len(widths), dtype=bool)
    for part in batches_within(len(origins), len(rows)):
        suspected[origins[part][_follow_y(dense(some[:, part]), y[rows])]] = True
    # A category is judged by its levels, and not by any one of its design columns.
    for column in np.flatnonzero(widths > 1).tolist():
        levels = _numbered_in_order(_values(some, np.flatnonzero(origins == column)))
        suspected[column] = np.all(np.diff(levels) >= 0) or _follow_y(levels[:, None], y[rows])
    if not suspected.any():
        return []

    # If y rises or falls with time, so does any other trend, without being made from y.
    is_trend = _is_trend(some, rows, y[rows])
    order = np.argsort(y)
    y = y[order]
    found = []
    for column in np.flatnonzero(suspected).tolist():
        values = _values(sample.X, np.flatnonzero(origins == column))[order]
        if is_trend and not _is_smooth(values, y):
            continue
        if _is_beyond_chance(values, y, are_labels=widths[column] > 1):
            found.append(column)
    return found


def _is_trend(X: Any, rows: Ints, y: Floats) -> bool:
    """Tell whether y rises or falls with the numbers of these rows, or with a column of years."""
    clocks = [rows, *(values for values in dense(X).T if are_years(values) and np.ptp(values))]
    correlations = np.corrcoef(stats.rankdata([y, *clocks], axis=1))[0, 1:]
    return bool(np.abs(correlations).max() > _TREND)


def _functions_of_classes(sample: Sample, origins: Ints, codes: Ints) -> list[int]:
    """Return the input columns that have one value in each class, beyond what chance could give."""
    _, first_of_class = np.unique(codes, return_index=True)
    rows = _spread_out(len(codes))
    some = sample.X[rows]
    typical = sample.X[first_of_class]
    varies = np.zeros(len(origins), dtype=bool)
    strays = np.zeros(len(origins), dtype=bool)
    for part in batches_within(len(origins), len(rows)):
        by_class = dense(typical[:, part])
        varies[part] = np.ptp(by_class, axis=0) > 0
        strays[part] = np.any(dense(some[:, part]) != by_class[codes[rows]], axis=0)

    found = []
    for column in np.setdiff1d(origins[varies], origins[strays]).tolist():
        values = _values(sample.X, np.flatnonzero(origins == column))
        _, counts = np.unique(values, return_counts=True)
        # The commonest value could lie in so many ways, of which about one for each class fits.
        n_ways = special.comb(len(values), counts.max())
        is_telling = _CHANCE * n_ways > len(first_of_class) * len(origins)
        if is_telling and np.array_equal(values, values[first_of_class][codes]):
            found.append(column)
    return found


def _copies_of_tally(sample: Sample, origins: Ints, tally: Floats) -> list[int]:
    """Return the input columns that equal a tally. One that only follows it may be its total."""
    if np.count_nonzero(tally != np.median(tally)) < _SPARE_ROWS:
        return []
    summary = sample.summary
    suspected = np.isclose(summary.means, tally.mean(), rtol=_EXACT, atol=0)
    return [
        int(origins[column])
        for column in np.flatnonzero(suspected)
        if np.allclose(_values(sample.X, np.array([column])), tally)
    ]


_FINDERS: dict[str, Callable[[Sample, Ints, Any], list[int]]] = {
    "quantity": _functions_of_quantity,
    "codes": _functions_of_classes,
    "tally": _copies_of_tally,
}


def _values(X: Any, columns: Ints) -> Floats:
    """Return a design column, or a code for each row's level if there are several."""
    codes = np.arange(1.0, len(columns) + 1)
    parts = batches_within(X.shape[0], len(columns))
    # An input column's design columns lie side by side.
    block = slice(columns.min(), columns.max() + 1)
    return np.concatenate([dense(X[rows, block]) @ codes for rows in parts])


class _ExactFit(NamedTuple):
    """Each column's coefficient, and whether it has a real part in y."""

    coefficients: Floats
    has_part: Mask


def _parts_of_y(sample: Sample, y: Floats, columns: Ints) -> Ints:
    """Return the design columns that add up to y, unless y looks simulated without noise."""
    rows = _first_rows(y)
    if not 1 < len(columns) <= _MOST_PARTS or _exact_fit(sample, y, columns, [rows]) is None:
        return columns[:0]
    every_row = batches_within(len(sample.y), sample.X.shape[1])
    fit = _exact_fit(sample, y, columns, every_row)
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


def _exact_fit(sample: Sample, y: Floats, columns: Ints, parts: list[Any]) -> _ExactFit | None:
    """Fit y by least squares on these batches of rows, and return the fit if it is exact."""
    means = sample.summary.means[columns]
    divisors = sample.summary.divisors[columns]
    lowest = y.min()
    width = np.ptp(y)
    root: Floats = np.empty((0, len(columns) + 2))
    for rows in parts:
        scaled = (dense(sample.X[rows][:, columns]) - means) / divisors
        table = np.column_stack([np.ones(len(scaled)), scaled, (y[rows] - lowest) / width])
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


def _follow_y(values: Floats, y: Floats) -> Mask:
    """Mark columns that are functions of y with few turns, or rise or fall strictly with it."""
    starts = _starts_of_ties(y)
    lows = values
    highs = values
    if len(starts) < len(y):
        lows = np.minimum.reduceat(values, starts)
        highs = np.maximum.reduceat(values, starts)
    # Ranks may break y's ties at will, and an unrounded copy of y does too.
    rise = np.all(lows[1:] > highs[:-1], axis=0)
    fall = np.all(highs[1:] < lows[:-1], axis=0)

    rounding = _ROUNDING * np.abs(values).max(axis=0)
    keep_ties = np.all(highs - lows <= rounding, axis=0)
    changes = np.diff(lows, axis=0)
    ups = changes > rounding
    downs = changes < -rounding
    n_moves = ups.sum(axis=0) + downs.sum(axis=0)
    most_turns = np.maximum(n_moves // _MOVES_PER_TURN, 1)
    # Turns between neighbouring moves are quick to count, and rule out nearly every column.
    quick_turns = np.sum((ups[1:] & downs[:-1]) | (downs[1:] & ups[:-1]), axis=0)
    found = keep_ties & (n_moves > 0) & (quick_turns <= most_turns)
    # A flag on one value in the middle of y is no more than a rare flag.
    marks_one_value = (n_moves == 2) & (quick_turns == 1)
    if len(starts) >= _TELLING_ROWS:
        found &= ~marks_one_value
    for column in np.flatnonzero(found):
        directions = ups[ups[:, column] | downs[:, column], column]
        found[column] = np.count_nonzero(directions[1:] != directions[:-1]) <= most_turns[column]
    return rise | fall | found


def _is_beyond_chance(values: Floats, y: Floats, are_labels: bool) -> bool:
    """Tell whether one column follows y as neither chance nor a strong effect would make it."""
    if are_labels:
        values = _numbered_in_order(values)
    _, counts = np.unique(values, return_counts=True)
    tie_sizes = np.diff(_starts_of_ties(y), append=len(y))
    if len(y) - max(counts.max(), tie_sizes.max()) < _TELLING_ROWS:
        return False
    if len(counts) == 2 and len(y) < _TELLING_ROWS_FOR_A_FLAG:
        return False
    # Each label must have one stretch of y. One that has a single row always does.
    if are_labels and (len(y) - len(counts) < _TELLING_ROWS or np.any(np.diff(values) < 0)):
        return False
    return bool(_follow_y(values[:, None], y).item()) and not _steps_in_valleys(values, y)


def _is_smooth(values: Floats, y: Floats) -> bool:
    """Tell whether a column's slope against y is steady or has few turns, as a formula's is.

    Two series that merely both rise have a slope that jumps about.
    """
    starts = _starts_of_ties(y)
    if not np.allclose(values, np.repeat(values[starts], np.diff(starts, append=len(y)))):
        return False
    points = starts[:: len(starts) // _SLOPES_READ + 1]
    slopes = np.diff(values[points]) / np.diff(y[points])
    moving = slopes[slopes != 0]
    # A few steps could as well be eras as bins of y.
    if len(moving) < min(len(slopes), _TELLING_ROWS):
        return False
    if len(moving) < 2 or np.median(np.abs(np.diff(moving) / moving[1:])) < _STEADY:
        return True
    return bool(_follow_y(moving[:, None], np.arange(float(len(moving)))).item())


def _numbered_in_order(labels: Floats) -> Floats:
    """Replace each label by the row in which it first appears."""
    _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    return first_rows[codes].astype(float)


def _starts_of_ties(y: Floats) -> Ints:
    return np.flatnonzero(np.r_[True, y[1:] > y[:-1]])


def _steps_in_valleys(values: Floats, y: Floats) -> bool:
    """Tell whether y thins out where the column steps from one value to the next.

    A strong predictor with few values moves y into separate heaps, each with its tails. Bins that
    were cut from y meet where it is as dense as further in.
    """
    starts = _starts_of_ties(y)
    gaps = np.diff(y[starts])
    steps = np.flatnonzero(np.diff(values[starts]))
    edges = np.r_[-1, steps, len(gaps)]
    scores = []
    for index in np.unique(np.linspace(0, len(steps) - 1, _STEPS_READ).astype(int)):
        previous, step, following = edges[index : index + 3]
        # Each side's gaps are listed from the step outwards.
        sides = (gaps[previous + 1 : step][::-1], gaps[step + 1 : following])
        relative = _near_gaps(gaps[step], [side for side in sides if len(side)])
        scores.append((np.mean(relative) - 1) * np.sqrt(len(relative)))
    return bool(np.median(scores) > _WIDE)


def _near_gaps(at_step: float, sides: list[Floats]) -> Floats:
    """Return the gaps at and near a step, over those further in. For bins they average about 1."""
    if not sides:
        return np.ones(1)
    relative = []
    usual = []
    for side in sides:
        # The far half of a heap has a tail of its own.
        read = side[: min(_GAPS_READ, (len(side) + 1) // 2)]
        n_near = len(read) // _NEAR
        usual.append(read[n_near:].mean())
        relative.extend(read[:n_near] / usual[-1])
    return np.array([at_step / np.mean(usual), *relative])
