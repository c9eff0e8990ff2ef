"""Telling whole numbers that are codes of classes from ratings, counts and other quantities.

The values and their frequencies say how likely codes are. The likelier they are, the less evidence
it takes that the columns differ between the values in a way that their order does not explain.
The comments name the rows of the table in docs/reference/inputs.md, under "Whole numbers as y".
"""

import numpy as np

from .._base.typing import Floats, Ints
from .sample import Sample
from .trend import find_trend
from .vectors import encode_labels

# Only a warning hangs on the answer, and each of these is a rule of thumb.
# Classes are at most so many, with at least so many rows each on average.
_MOST_CLASSES = 200
_ROWS_PER_CLASS = 3
# Values that all lie in this range are years.
_FIRST_YEAR = 1500
_LAST_YEAR = 2100
# Codes that are numbered from 0 or 1 use at least this share of the numbers up to their last.
_FILLED = 0.8
# Ratings start at 1 and end by this value, or run from 0 to it.
_TOP_RATING = 10
# By its values alone, a longer run is as likely to be a score, a week or a percentage.
_LONGEST_RUN = 50
# Frequencies are even if at most this share of the values have under this share of the average.
_FEW_VALUES = 0.15
_RARE = 0.4
# A dip in the frequencies is this many standard errors deep.
_DIP_DEPTH = 3
# The roughness that tells of classes where the frequencies do too, and where they do not.
_ROUGH = 0.5
_VERY_ROUGH = 0.75
# The tail of a count can be rough by chance, unless it has at least this many values.
_MANY_VALUES = 10


def looks_like_codes(sample: Sample) -> bool:
    """Tell whether a numeric y of one column seems to number unordered classes."""
    if np.any(sample.y % 1):
        return False
    codes, values = encode_labels(sample.y)
    weights = _independent_rows(sample, codes)
    counts = np.bincount(codes, weights).astype(float)
    if are_years(values) or len(values) > min(_MOST_CLASSES, counts.sum() / _ROWS_PER_CLASS):
        # The last row: years, too many values, or too few rows for each.
        return False

    is_even = np.mean(counts < _RARE * counts.mean()) <= _FEW_VALUES
    is_numbered = values[0] in (0, 1) and len(values) >= _FILLED * (values[-1] - values[0] + 1)
    is_regular = is_numbered or len(np.unique(np.diff(values))) == 1
    if not (is_even or is_regular):
        # The last row again: a quantity trails off, and leaves gaps as it does.
        return False
    if is_even and values.tolist() == [0, 1, 2]:
        # The first row: three classes often lie along a line, so the columns cannot clear them.
        return True

    trend = find_trend(sample, codes, weights)
    if is_even and is_numbered and len(values) <= _LONGEST_RUN and not _is_rating_scale(values):
        # The second row: an even run warns unless the columns follow its order.
        return trend is None or trend.roughness >= _ROUGH or trend.worst_roughness >= _VERY_ROUGH

    # The rest is the third row, which takes evidence from the columns.
    if trend is None or not trend.is_significant:
        return False
    if is_even and len(values) == 3:
        return trend.worst_roughness >= _VERY_ROUGH
    if is_even or _has_dip(counts):
        return trend.roughness >= (_ROUGH if is_regular else _VERY_ROUGH)
    # One peak is the shape of a count, and also of classes that were numbered by their size.
    return is_numbered and len(values) >= _MANY_VALUES and trend.roughness >= _VERY_ROUGH


def are_years(values: Floats) -> bool:
    """Tell whether all these numbers lie in the range of calendar years."""
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _independent_rows(sample: Sample, codes: Ints) -> Floats:
    """Weigh the rows so that those of one group and one value count once together."""
    groups = sample.group_codes
    if groups is None:
        return np.ones(len(codes)) if sample.has_fractional_weights else sample.frequencies
    cells = encode_labels(groups * (codes.max() + 1) + codes).codes
    return 1 / np.bincount(cells)[cells]


def _is_rating_scale(values: Floats) -> bool:
    return bool(values[-1] == _TOP_RATING or (values[0] == 1 and values[-1] < _TOP_RATING))


def _has_dip(counts: Floats) -> bool:
    """Tell whether some value is clearly rarer than one below it and one above it."""
    highest_below = np.maximum.accumulate(counts)
    highest_above = np.maximum.accumulate(counts[::-1])[::-1]
    rims = np.minimum(highest_below, highest_above)
    # The difference of two Poisson counts has their sum as its variance.
    return bool(np.any(rims - counts > _DIP_DEPTH * np.sqrt(rims + counts)))
