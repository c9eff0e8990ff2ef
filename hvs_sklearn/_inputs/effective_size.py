"""The effective sample size of a test, and when that is small for the columns.

Rows count for less when they are censored, lie in clusters, or follow each other in a series.
"""

import numpy as np

from .._algebra.linalg import dense, squared_norms
from .._base.numerics import TINY
from .._base.typing import Floats, Mask
from .response import EffectiveSize
from .sample import Sample

# The columns' autocorrelation is read from this many rows, which is ample for an average.
_ROWS_READ = 4000


def effective_size(sample: Sample, use_of_groups: str) -> EffectiveSize:
    """Count whatever limits a test, given what it makes of groups, as in `Offers.groups`."""
    codes = sample.group_codes
    if use_of_groups == "passed":
        return EffectiveSize(float(sample.frequencies.sum()), "rows")
    if use_of_groups == "clusters" and codes is not None:
        # Of two groupings, the crossing one has the fewer groups.
        fewest = codes if sample.crossing is None else sample.crossing
        return EffectiveSize(fewest.max() + 1.0, "groups")
    if use_of_groups == "series":
        return effective_length(sample)
    return sample.response.effective_size


def are_few(size: EffectiveSize, n_columns: int, per_column: float, in_all: float = 0) -> bool:
    """Tell whether the effective sample size is under so much a column, or so much in all."""
    return size.amount < max(per_column * n_columns, in_all)


def effective_length(sample: Sample) -> EffectiveSize:
    """Return the effective sample size of a series, from its columns alone."""
    n_rows = len(sample.y)
    codes = sample.group_codes
    if codes is None:
        codes = np.zeros(n_rows, dtype=int)
    rows = np.argsort(codes, kind="stable")[:_ROWS_READ]
    columns = dense(sample.X[rows]).T
    columns = (columns - columns.mean(axis=1, keepdims=True)) / sample.summary.divisors[:, None]
    follows = np.r_[False, np.diff(codes[rows]) == 0]
    share = bartlett_size(columns[~sample.summary.constant], follows) / len(rows)
    return EffectiveSize(float(np.ceil(n_rows * share)), "effective rows")


def bartlett_size(columns: Floats, follows: Mask) -> float:
    """Return Bartlett's (1935) size for two AR(1) series as persistent as the average column.

    The centred ``columns`` have shape (columns, rows), and any of zeros do not count. ``follows``
    marks the rows that continue the series of the row before.
    """
    squares = squared_norms(columns)
    products = (columns[:, 1:] * columns[:, :-1]) @ follows[1:]
    correlations = products / np.maximum(squares, TINY)
    squared = np.sum(correlations**2) / max(int(np.count_nonzero(squares)), 1)
    return float(len(follows) * (1 - squared) / (1 + squared))
