"""Telling an exact function of y from a strong predictor, in rows that are sorted by y."""

import numpy as np

from .._base.typing import Floats, Ints, Mask

# Values that differ by less than this share of the largest are equal but for rounding.
_ROUNDING = 1e-12
# The other numbers here are rules of thumb.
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


def follow_y(values: Floats, y: Floats) -> Mask:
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


def is_beyond_chance(values: Floats, y: Floats, are_labels: bool) -> bool:
    """Tell whether one column follows y as neither chance nor a strong effect would make it."""
    if are_labels:
        values = numbered_in_order(values)
    _, counts = np.unique(values, return_counts=True)
    tie_sizes = np.diff(_starts_of_ties(y), append=len(y))
    if len(y) - max(counts.max(), tie_sizes.max()) < _TELLING_ROWS:
        return False
    if len(counts) == 2 and len(y) < _TELLING_ROWS_FOR_A_FLAG:
        return False
    # Each label must have one stretch of y. One that has a single row always does.
    if are_labels and (len(y) - len(counts) < _TELLING_ROWS or np.any(np.diff(values) < 0)):
        return False
    return bool(follow_y(values[:, None], y).item()) and not _steps_in_valleys(values, y)


def is_smooth(values: Floats, y: Floats) -> bool:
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
    return bool(follow_y(moving[:, None], np.arange(float(len(moving)))).item())


def numbered_in_order(labels: Floats) -> Floats:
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
