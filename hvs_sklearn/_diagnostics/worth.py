"""What the rows are worth to a test, and when that is few for the columns.

Rows count for less when they are censored, lie in clusters, or follow each other in a series.
"""

import numpy as np

from .._base.numerics import TINY
from .._inputs.effective_size import are_few, effective_length
from .._inputs.response import Worth
from .._inputs.sample import Sample

# The other numbers are rules of thumb, which benchmarks/few_rows.py checks.
# With fewer rows than this for each column, or in all, residuals may hide their dependence.
_TELLING_ROWS_PER_COLUMN = 5
_TELLING_ROWS = 150
# A series is short if it is worth fewer independent rows than this, and under this share of its
# own. It is very short under the third number.
_SHORT = 50
_SHORT_SHARE = 0.75
_VERY_SHORT = 15
# y outlasts a stretch if its autocorrelation over half of one is above this.
_LASTING = 0.2


def may_hide_dependence(sample: Sample) -> bool:
    """Tell whether the rows are so few that a fit could absorb their dependence.

    Weights do not count here, since a repeated row leaves no new residual.
    """
    rows = Worth(len(sample.y), "rows")
    return are_few(rows, sample.n_varying, _TELLING_ROWS_PER_COLUMN, _TELLING_ROWS)


def is_short_series(sample: Sample) -> bool:
    """Tell whether the columns are so persistent that the rows are worth few."""
    n_rows = len(sample.y)
    if n_rows >= _TELLING_ROWS:
        return is_very_short(sample)
    return effective_length(sample).amount < min(_SHORT, _SHORT_SHARE * n_rows)


def is_worth_few(sample: Sample) -> bool:
    """Tell whether a series, however many rows it has, is worth no more than a short one."""
    return effective_length(sample).amount < _SHORT


def is_very_short(sample: Sample) -> bool:
    """Tell whether a series is worth only a handful of independent rows."""
    return effective_length(sample).amount < _VERY_SHORT


def outlasts_stretches(sample: Sample, n_stretches: int) -> bool:
    """Tell whether the columns and y move so slowly that so many stretches would be dependent."""
    if effective_length(sample).amount > n_stretches:
        return False
    targets = sample.response.targets
    targets = (targets - targets.mean(axis=0)) / max(np.abs(targets).max(), TINY)
    half_stretch = max(len(targets) // (2 * n_stretches), 1)
    products = np.sum(targets[half_stretch:] * targets[:-half_stretch])
    return bool(products > _LASTING * np.sum(targets**2))
