"""The effective sample size of a test, and when that is small for the columns.

Rows count for less when they are censored, lie in clusters, or follow each other in a series.
"""

import numpy as np

from .._algebra.linalg import dense, squared_norms
from .._base.numerics import TINY
from .response import Worth
from .sample import Sample

# The columns' autocorrelation is read from this many rows, which is ample for an average.
_ROWS_READ = 4000


def effective_size(sample: Sample, use_of_groups: str) -> Worth:
    """Count whatever limits a test, given what it makes of groups, as in `Offers.groups`."""
    codes = sample.group_codes
    if use_of_groups == "passed":
        return Worth(float(sample.frequencies.sum()), "rows")
    if use_of_groups == "clusters" and codes is not None:
        # Of two groupings, the crossing one has the fewer groups.
        fewest = codes if sample.crossing is None else sample.crossing
        return Worth(fewest.max() + 1.0, "groups")
    if use_of_groups == "series":
        return effective_length(sample)
    return sample.response.worth


def are_few(worth: Worth, n_columns: int, per_column: float, in_all: float = 0) -> bool:
    """Tell whether the rows are worth less than so much for each column, or so much in all."""
    return worth.amount < max(per_column * n_columns, in_all)


def effective_length(sample: Sample) -> Worth:
    """Count the independent rows that a series is worth, from its columns alone.

    It is Bartlett's (1935) count for two first-order series as persistent as the average column.
    """
    n_rows = len(sample.y)
    codes = sample.group_codes
    if codes is None:
        codes = np.zeros(n_rows, dtype=int)
    rows = np.argsort(codes, kind="stable")[:_ROWS_READ]
    columns = dense(sample.X[rows]).T
    columns = (columns - columns.mean(axis=1, keepdims=True)) / sample.summary.divisors[:, None]
    follows = np.diff(codes[rows]) == 0
    products = (columns[:, 1:] * columns[:, :-1]) @ follows
    correlations = products / np.maximum(squared_norms(columns), TINY)
    squared = np.sum(correlations**2) / max(sample.n_varying, 1)
    return Worth(float(np.ceil(n_rows * (1 - squared) / (1 + squared))), "effective rows")
