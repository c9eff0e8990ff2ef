"""Filling each gap with what the row's other columns predict of it. y has no part in this.

A constant such as the median would leave a true column's effect in the residuals of its empty rows,
and its neighbours would be found for that.
"""

from dataclasses import replace

import numpy as np

from .._base.numerics import TINY
from .._inputs.design import Design
from .._inputs.sample import Sample
from .joint import fill_jointly, is_affordable
from .neighbours import fill_from_neighbours


def fill_gaps(sample: Sample, design: Design) -> Sample:
    """Return the sample with a number in the place of each NaN."""
    if sample.gaps is None or not sample.gaps.is_number.any():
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

    used = np.flatnonzero((lows < highs) & ~design.is_flag)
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
