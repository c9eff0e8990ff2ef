"""Whether the columns' means follow the order of a response that has few values."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._algebra.chunks import total
from .._algebra.geometry import ColumnSummary
from .._algebra.linalg import group_sums, squared_norms
from .._base.batches import batch_size
from .._base.numerics import SMALL
from .._base.typing import Floats, Ints, Mask
from .sample import Sample

# Only a warning hangs on what is found here, and each of these is a rule of thumb.
# A value needs this many rows before the columns' means at it are read.
_FEWEST_ROWS = 5
# The chance that noise passes for a difference, in any of the columns.
_LEVEL = 1e-3
# A trend is a line, then a parabola from the first of these numbers of values, then a cubic.
_VALUES_FOR_A_BEND = (5, 12)

# A column varies over these rows if its variance is above this share of its range squared.
_LEAST_VARIANCE = 1e-12
_CELLS_PER_BATCH = 150_000


class Trend(NamedTuple):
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


def find_trend(sample: Sample, codes: Ints, weights: Floats) -> Trend | None:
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
    return Trend(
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
    size = max(batch_size(sample.X.shape[1], _CELLS_PER_BATCH), len(counts))
    sums, squares = total(sample.X, add, codes, weights, size=size)

    counts = counts[is_common]
    means = sums[is_common] / counts[:, None]
    mean_squares = squares[is_common] / counts[:, None]
    shares = counts / counts.sum()
    overall = shares @ mean_squares - (shares @ means) ** 2
    varies = overall > _LEAST_VARIANCE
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
    is_significant = mean_squares > np.maximum(critical * noise, _LEAST_VARIANCE)
    return _Misfit(np.maximum(mean_squares - noise, 0), is_significant)
