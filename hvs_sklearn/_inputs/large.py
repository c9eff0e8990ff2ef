"""A category with so many levels that it is absorbed, and gets no indicators.

Its one design column is a constant that only holds its place. The sample has each row's level.
"""

from typing import NamedTuple

import numpy as np

from .._base.typing import Ints
from .labels import MISSING, Labels

# These are rules of thumb, which benchmarks/absorbed.py checks. Up to this many levels, indicators
# are quick, and there would be too few levels to compare as clusters.
_MOST_INDICATORS = 300
# Beyond the first row of each level, there must be so many rows for each other design column.
_ROWS_PER_COLUMN = 5


class LargeCategory(NamedTuple):
    """The input column, and each row's level or `MISSING`. No level is pooled."""

    input_column: int
    levels: Ints


def find_large(labels: dict[int, Labels], n_numbers: int) -> LargeCategory | None:
    """Return the category of most levels, if it is large and leaves rows to test the others on."""
    if not labels:
        return None
    widths = {index: len(each.names) for index, each in labels.items()}
    widest = max(widths, key=widths.__getitem__)
    levels = labels[widest].unpooled
    n_within = np.count_nonzero(levels != MISSING) - levels.max() - 1
    n_others = n_numbers + sum(widths.values()) - widths[widest]
    if widths[widest] <= _MOST_INDICATORS or n_within < _ROWS_PER_COLUMN * n_others:
        return None
    return LargeCategory(widest, levels)
