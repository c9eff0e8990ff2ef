"""Reading categories back from their indicators."""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import dense
from .._base.typing import Ints
from .design import Design
from .labels import GAP
from .sample import Sample


class Category(NamedTuple):
    """An input column of three or more levels. One of two levels is just a flag."""

    input_column: int
    # The design columns that mark its levels.
    indicators: Ints
    # For each row, the position of its indicator from 1, or 0 at the level that has none.
    levels: Ints


def categories(sample: Sample, design: Design) -> list[Category]:
    """Return the input columns that are encoded by one indicator a level, or absorbed."""
    varying = np.flatnonzero(~sample.summary.constant)
    origins = design.origins[varying]
    found = []
    for input_column in np.flatnonzero(np.bincount(origins) > 1).tolist():
        indicators = varying[origins == input_column]
        marks = dense(sample.X[:, indicators])
        levels = marks @ np.arange(1, len(indicators) + 1)
        found.append(Category(input_column, indicators, levels.astype(int)))
    if design.placeholder is not None and sample.levels is not None:
        input_column = int(design.origins[design.placeholder])
        found.append(Category(input_column, np.array([design.placeholder]), sample.levels - GAP))
    return found
