"""Telling whole numbers that are codes of classes from ratings, counts and other quantities.

The values and their frequencies say how likely codes are. The likelier they are, the less evidence
it takes that the columns differ between the values in a way that their order does not explain.
The comments name the rows of the table in docs/reference/inputs.md, under "Whole numbers as y".
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._algebra.chunks import total
from .._algebra.geometry import ColumnSummary
from .._algebra.linalg import group_sums, squared_norms
from .._base.batches import CACHE_CELLS, batch_size
from .._base.numerics import LEAST_VARIANCE, SMALL
from .._base.typing import Floats, Ints, Mask
from .sample import Sample
from .vectors import encode_labels

# Only a warning hangs on the answer, and each of these is a rule of thumb.
# tests/inputs/test_codes.py has the cases that they were set by.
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
# The roughness that tells of classes where the frequencies do too, and where they do not.
_ROUGH = 0.5
_VERY_ROUGH = 0.75
# A value needs this many rows before the columns' means at it are read.
_FEWEST_ROWS = 5
# The chance that noise passes for a difference, in any of the columns.
_LEVEL = 1e-3
# A trend is a line, then a parabola from the first of these numbers of values, then a cubic.
_VALUES_FOR_A_BEND = (5, 12)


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

    trend = _find_trend(sample, codes, weights)
    if is_even and is_numbered and len(values) <= _LONGEST_RUN and not _is_rating_scale(values):
        # The second row: an even run warns unless the columns follow its order.
        return trend is None or trend.roughness >= _ROUGH or trend.worst_roughness >= _VERY_ROUGH

    # The rest is the third row, which takes evidence from the columns.
    if trend is None or not trend.is_significant:
        return False
    if is_even and len(values) == 3:
        return trend.worst_roughness >= _VERY_ROUGH
    # Uneven frequencies are the shape of a count, so they take more roughness.
    return trend.roughness >= (_ROUGH if is_even else _VERY_ROUGH)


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


class _Trend(NamedTuple):
    """How much of the differences between the values' means a smooth trend leaves.

    Roughness is near 0 along a quantity, and near 1 along values in an arbitrary order.
    """

    # Over the columns whose means differ.
    roughness: float
    # Whether what is left is more than noise.
    is_significant: bool
    # In the roughest column where it is, or 0.
    worst_roughness: float


class _ByValue(NamedTuple):
    """Each value's rows, and each standardised column's mean and variance within them."""

    counts: Floats
    means: Floats
    variances: Floats


class _Misfit(NamedTuple):
    """What a polynomial leaves of each column's means, beyond noise and per degree of freedom."""

    excess: Floats
    is_significant: Mask


def _find_trend(sample: Sample, codes: Ints, weights: Floats) -> _Trend | None:
    """Follow the columns along the values that ``codes`` number. None if their means are alike."""
    by_value = _summarise(sample, codes, weights)
    if by_value is None:
        return None
    level = _misfit(by_value, degree=0)
    differs = level.is_significant
    if not differs.any():
        return None
    n_bends = sum(len(by_value.counts) >= needed for needed in _VALUES_FOR_A_BEND)
    smooth = _misfit(by_value, degree=1 + n_bends)
    is_rough = differs & smooth.is_significant
    return _Trend(
        roughness=float(smooth.excess[differs].sum() / level.excess[differs].sum()),
        is_significant=bool(is_rough.any()),
        worst_roughness=float(np.max(smooth.excess[is_rough] / level.excess[is_rough], initial=0)),
    )


def _summarise(sample: Sample, codes: Ints, weights: Floats) -> _ByValue | None:
    """Summarise the columns at the common values, if there are enough of those to bend a line."""
    counts = np.bincount(codes, weights).astype(float)
    is_common = counts >= _FEWEST_ROWS
    if is_common.sum() < 3:
        return None
    add = partial(_sums_and_squares, sample.summary, len(counts))
    size = max(batch_size(sample.X.shape[1], CACHE_CELLS), len(counts))
    sums, squares = total(sample.X, add, codes, weights, size=size)

    counts = counts[is_common]
    means = sums[is_common] / counts[:, None]
    mean_squares = squares[is_common] / counts[:, None]
    shares = counts / counts.sum()
    overall = shares @ mean_squares - (shares @ means) ** 2
    varies = overall > LEAST_VARIANCE
    if not varies.any():
        return None
    within = np.maximum(mean_squares - means**2, 0) * (counts / (counts - 1))[:, None]
    return _ByValue(
        counts=counts,
        means=means[:, varies] / np.sqrt(overall[varies]),
        variances=within[:, varies] / overall[varies],
    )


def _sums_and_squares(
    summary: ColumnSummary, n_values: int, chunk: Floats, codes: Ints, weights: Floats
) -> Floats:
    scaled = (chunk - summary.means) / summary.divisors
    totals = np.zeros((2, n_values, chunk.shape[1]))
    totals[:, : codes.max() + 1] = [group_sums(scaled**power, codes, weights) for power in (1, 2)]
    return totals


def _misfit(by_value: _ByValue, degree: int) -> _Misfit:
    """Test each column's means for lack of fit, as in an analysis of variance."""
    counts = by_value.counts
    roots = np.sqrt(counts)[:, None]
    positions = np.linspace(-1, 1, len(counts))
    basis = np.linalg.qr(roots * np.vander(positions, degree + 1)).Q
    weighted = roots * by_value.means
    residuals = weighted - basis @ (basis.T @ weighted)
    df = len(counts) - degree - 1
    mean_squares = np.sum(residuals**2, axis=0) / df

    # Rare values may be noisier than common ones, so the noise is the larger of two estimates.
    pooled = np.average(by_value.variances, weights=counts - 1, axis=0)
    unpooled = (1 - squared_norms(basis)) @ by_value.variances / df
    noise = np.maximum(np.maximum(pooled, unpooled), SMALL)
    critical = stats.f.isf(_LEVEL / len(noise), df, counts.sum() - len(counts))
    # The F test is for noise, but a column that y determines leaves only rounding.
    is_significant = mean_squares > np.maximum(critical * noise, LEAST_VARIANCE)
    return _Misfit(np.maximum(mean_squares - noise, 0), is_significant)
