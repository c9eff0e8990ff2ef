"""The candidates for prediction, laid out as one least-squares problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._algebra.linalg import squared_norms
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.design import Design
from ..._inputs.sample import Sample

# Squared correlations that agree to so many places are equal but for rounding.
_DECIMALS = 10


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
    """Gather the vertices' design columns, those least correlated with the targets first.

    The elastic net is solved loosely and a column at a time, so the order of the columns shows in
    its result. This order does not depend on the user's. On spectra it predicts better than the
    reverse, and from fewer columns.
    """
    columns = sample.unit_columns(design.forced)
    targets = sample.unit_responses(design.forced).T
    members = design.encoding.members
    strengths = squared_norms(columns @ targets)[members].round(_DECIMALS)
    order = np.argsort(strengths, kind="stable")
    # A unit vector has unit variance once its squared length is the number of rows.
    scale = np.sqrt(sample.frequencies.sum())
    X = np.ascontiguousarray(columns[members[order]].T)
    X *= scale
    return Candidates(
        X=X,
        targets=scale * targets,
        encoding=SetList(np.argsort(order), design.encoding.offsets),
        design_columns=members[order],
    )
