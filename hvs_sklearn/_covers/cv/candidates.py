"""The candidates for prediction, laid out as one least-squares problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.design import Design
from ..._inputs.sample import Sample


@dataclass(frozen=True)
class Candidates:
    """Weighted columns and targets of unit variance, less what the forced columns explain.

    Vertex v owns the columns ``encoding[v]`` of ``X``, however many they are. Column j of ``X``
    comes from the sample's design column ``design_columns[j]``.
    """

    X: Floats
    targets: Floats
    encoding: SetList
    design_columns: Ints

    def vertices_of(self, columns: Ints) -> Ints:
        """Return the vertices that own these columns, each where it first appears."""
        return pd.unique(self._owners[columns])

    @cached_property
    def _owners(self) -> Ints:
        return self.encoding.owners(len(self.design_columns))


def lay_out(sample: Sample, design: Design) -> Candidates:
    """Put the design columns of each vertex side by side."""
    # A unit vector has unit variance once its squared length is the number of rows.
    scale = np.sqrt(sample.frequencies.sum())
    design_columns = design.encoding.members
    X = np.ascontiguousarray(sample.unit_columns(design.forced)[design_columns].T)
    X *= scale
    return Candidates(
        X=X,
        targets=scale * sample.unit_responses(design.forced).T,
        encoding=SetList(np.arange(len(design_columns)), design.encoding.offsets),
        design_columns=design_columns,
    )
