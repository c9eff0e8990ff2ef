"""Reading ``groups``, which may be one grouping of the rows or two."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.typing import Ints, Mask
from .values import encode_labels
from .vectors import read_vector, split_columns

FOR_ONE_GROUPING = (
    "pass the grouping with more levels as groups, add the other to X as a category, and name that "
    "in always_include"
)


class Groupings(NamedTuple):
    """Each row's label in the main grouping, and its code in one that crosses that, if any."""

    main: np.ndarray | None
    crossing: Ints | None = None
    # Whether there are two, crossed or nested. Intercepts for the main one then do not suffice.
    are_two: bool = False


def read_groupings(groups: Any, n_rows: int, skipped: Mask | None = None) -> Groupings:
    """Of nested groupings keep the coarser. Of crossed ones, that with more levels is the main."""
    if groups is None:
        return Groupings(None)
    columns = split_columns(groups)
    if len(columns) > 2:
        raise ValueError(
            f"groups has {len(columns)} columns, and takes one or two, as from "
            "numpy.column_stack([firm, year]). Of more nested groupings, pass the coarsest. Add "
            "any others to X as categories, and name them in always_include."
        )
    labels = [read_vector("groups", each, n_rows, skipped, as_numbers=False) for each in columns]
    # A grouping with a single level ties no row more than any other.
    labels = [each for each in labels if len(pd.unique(each)) > 1] or labels[:1]
    if len(labels) == 1:
        return Groupings(labels[0])
    finer, coarser = sorted(map(encode_labels, labels), key=lambda each: -len(each.labels))
    n_cells = len(np.unique(finer.codes * len(coarser.labels) + coarser.codes))
    if n_cells == len(finer.labels):
        # The same grouping twice is one, and groups of single rows are none.
        is_finer = n_cells > len(coarser.labels)
        return Groupings(
            coarser.labels[coarser.codes], are_two=is_finer and n_cells < len(finer.codes)
        )
    return Groupings(finer.labels[finer.codes], coarser.codes, are_two=True)
