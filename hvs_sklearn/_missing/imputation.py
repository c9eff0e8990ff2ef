"""Imputing each missing value by what the row's other columns predict of it, without y."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.batches import batches_within
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample
from .neighbours import fill_from_neighbours

# The numbers here are rules of thumb, which benchmarks/gaps.py checks.
# The law needs this many rows for each column.
_ROWS_PER_COLUMN = 2
# A column's ridge is this, times the columns over the rows in which it was seen.
_RIDGE = 0.3
# The rounds stop once no correlation moves by this much, after so many, or when they have used up
# so many multiplications. A table whose first round would do that is not filled jointly.
_SETTLED = 0.01
_MOST_ROUNDS = 15
_MOST_WORK = 2e10
# The cells in a work array.
_CELLS_PER_BATCH = 1_000_000


def fill_gaps(sample: Sample, design: Design) -> Sample:
    """Return the sample with a number in the place of each NaN."""
    if sample.missing is None or not sample.missing.is_number.any():
        return sample
    X = np.array(sample.X)
    weights = sample.frequencies
    is_missing = np.isnan(X)
    X[is_missing] = 0
    seen = ~is_missing * weights[:, None]
    totals = np.maximum(seen.sum(axis=0), TINY)
    lows = np.where(is_missing, np.inf, X).min(axis=0)
    highs = np.where(is_missing, -np.inf, X).max(axis=0)
    means = np.einsum("nc,nc->c", X, seen) / totals
    # A column of one value gets that very value, and not one that rounding has moved.
    X = np.where(is_missing, np.where(lows == highs, lows, means), X)

    used = np.flatnonzero((lows < highs) & ~design.is_missing_indicator)
    if is_missing[:, used].any():
        ranges = (highs - lows)[used]
        scaled = (X[:, used] - means[used]) / ranges
        spreads = np.sqrt(np.einsum("nc,nc->c", scaled**2, seen[:, used]) / totals[used])
        own_gaps = is_missing[:, used]
        fill = fill_jointly if is_affordable(own_gaps) else fill_from_neighbours
        filled = fill(np.where(own_gaps, 0, scaled / spreads), own_gaps, weights)
        # Nothing is known of a column beyond the values that it was seen to take.
        filled = np.clip(filled * spreads * ranges + means[used], lows[used], highs[used])
        X[:, used] = np.where(own_gaps, filled, X[:, used])
    return replace(sample, X=X)


class _Alike(NamedTuple):
    """Rows with the same number of gaps. Row i's are in the columns ``patterns[which[i]]``."""

    rows: Ints
    patterns: Ints
    which: Ints


def is_affordable(is_missing: Mask) -> bool:
    """Tell whether the rows are enough for a joint law, and few enough to fit it quickly."""
    n_rows, n_columns = is_missing.shape
    return n_rows >= _ROWS_PER_COLUMN * n_columns and _work(is_missing) < _MOST_WORK


def _work(is_missing: Mask) -> float:
    """Count the multiplications in one round's inverses."""
    return float(np.sum(is_missing.sum(axis=1) ** 3.0) + is_missing.shape[1] ** 3.0)


def fill_jointly(table: Floats, is_missing: Mask, weights: Floats) -> Floats:
    """Fill the gaps of standardised columns, which hold zeros until then."""
    shares = weights / weights.sum()
    ridges = _RIDGE * table.shape[1] / np.maximum(weights @ ~is_missing, TINY)
    # Only the columns with gaps change, so only their rows of the covariance are worked out again.
    gappy = np.flatnonzero(is_missing.any(axis=0))
    is_missing = is_missing[:, gappy]
    batches = _batches(is_missing)
    covariance = (table.T * shares) @ table
    np.fill_diagonal(covariance, 1)
    centred = table.copy()
    means = np.zeros(len(gappy))
    for _ in range(min(_MOST_ROUNDS, int(_MOST_WORK / _work(is_missing)))):
        precision = np.linalg.inv(covariance + np.diag(ridges))[:, gappy]
        centred[:, gappy] = own = np.where(is_missing, 0, table[:, gappy] - means)
        uncertainty = _expect(own, centred @ precision, precision[gappy], batches, shares)
        # The ridge steadies the fill, and is no part of a column's variance.
        uncertainty -= np.diag(ridges[gappy] * (shares @ is_missing))
        shifts = shares @ own
        means += shifts
        centred[:, gappy] = own - shifts
        updated = (centred[:, gappy].T * shares) @ centred
        updated[:, gappy] += uncertainty
        change = np.abs(updated - covariance[gappy]).max()
        covariance[gappy] = updated
        covariance[:, gappy] = updated.T
        if change < _SETTLED:
            break
    centred[:, gappy] += means
    return centred


def _batches(is_missing: Mask) -> list[_Alike]:
    counts = is_missing.sum(axis=1)
    found = []
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        for part in batches_within(len(alike), count**2, _CELLS_PER_BATCH):
            rows = alike[part]
            columns = np.nonzero(is_missing[rows])[1].reshape(-1, count)
            patterns, which = np.unique(columns, axis=0, return_inverse=True)
            found.append(_Alike(rows, patterns, which.ravel()))
    return found


def _expect(
    centred: Floats, pulls: Floats, precision: Floats, batches: list[_Alike], shares: Floats
) -> Floats:
    """Write the conditional means into the gaps, and return the mean conditional covariance.

    All are of the columns with gaps. ``pulls`` are the whole rows times the precision.
    """
    width = len(precision)
    uncertainty = np.zeros(width * width)
    for rows, patterns, which in batches:
        # Given the rest of a row, its gaps' covariance inverts their block of the precision.
        cells = patterns[:, :, None] * width + patterns[:, None]
        covariances = np.linalg.inv(precision.ravel()[cells])
        own = (rows[:, None], patterns[which])
        centred[own] = -np.einsum("nab,nb->na", covariances[which], pulls[own])
        covariances *= np.bincount(which, shares[rows])[:, None, None]
        uncertainty += np.bincount(cells.ravel(), covariances.ravel(), len(uncertainty))
    return uncertainty.reshape(width, width)
