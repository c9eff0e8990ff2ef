"""How the vertices of the hypergraph relate to input columns and to the numeric design."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import shortlist
from .._base.setlist import SetList
from .._base.typing import Ints, Mask
from .columns import Columns
from .table import Table


@dataclass(frozen=True)
class Design:
    """The vertices: each is a column or a group of columns, tested and kept whole.

    Vertex v is called ``names[v]``, holds the input columns ``inputs[v]``, and is encoded by the
    design columns ``encoding[v]``. The input columns ``always`` belong to no vertex, and are
    encoded by the design columns ``forced``. ``origins`` has the input column of each design
    column that has a coefficient to report. The flag for the gaps of input column i is no part of
    its values, and has the origin ``n_inputs + i``.
    """

    names: list[str]
    inputs: SetList
    encoding: SetList
    always: Ints
    forced: Ints
    origins: Ints
    # An older pickle has no flags, and takes this default.
    n_inputs: int = 2**31
    # The constant design column that holds the place of an absorbed category, if there is one.
    placeholder: int | None = None

    @property
    def is_flag(self) -> Mask:
        """Mark the design columns that flag gaps."""
        return self.origins >= self.n_inputs

    def flag_of(self, column: int) -> int | None:
        """Return the design column that flags an input column's gaps, if it has one."""
        flags = np.flatnonzero(self.origins == self.n_inputs + column)
        return int(flags[0]) if len(flags) else None

    def __len__(self) -> int:
        return len(self.names)

    def take(self, keep: Mask) -> "Design":
        """Return some of the vertices, over the same design columns."""
        names = [name for name, kept in zip(self.names, keep, strict=True) if kept]
        return replace(
            self, names=names, inputs=self.inputs.take(keep), encoding=self.encoding.take(keep)
        )

    def varying(self, constant: Mask) -> "Design":
        """Leave out the vertices whose design columns are all constant, but no `placeholder`."""
        constant = constant & (np.arange(len(constant)) != self.placeholder)
        return self.take(self.encoding.reduce(np.logical_or, ~constant))

    def compact(self) -> "Compacted":
        """Number the design columns in use from 0, and return their old numbers too."""
        used = np.union1d(self.encoding.members, self.forced).astype(int)
        encoding = SetList(used.searchsorted(self.encoding.members), self.encoding.offsets)
        forced = used.searchsorted(self.forced)
        design = replace(self, encoding=encoding, forced=forced, origins=self.origins[used])
        return Compacted(design, used)


class Compacted(NamedTuple):
    """A design over fewer design columns, and the number that each of them had before."""

    design: Design
    used: Ints


def build_design(
    columns: Columns, table: Table, feature_groups: Any, always_include: Any
) -> Design:
    """Form the vertices of a table's input columns."""
    encoding = table.encoding
    origins = encoding.owners(len(encoding.members))
    origins[len(origins) - table.n_flags :] += len(columns)
    always = columns.find_all(always_include, "always_include")
    covariates = set(always.tolist())
    names = []
    groups = []
    for name, members in columns.partition(feature_groups):
        if covariates.isdisjoint(members):
            names.append(name)
            groups.append(members)
        elif not covariates.issuperset(members):
            raise ValueError(
                f"always_include names only part of the group {name!r}, which is kept or dropped "
                f"whole. Include all of {shortlist(columns.names[i] for i in members)}, or none."
            )
    inputs = SetList.from_sets(groups)
    return Design(
        names=names,
        inputs=inputs,
        encoding=inputs.expand(encoding),
        always=always,
        forced=np.sort(encoding.take(always).members),
        origins=origins,
        n_inputs=len(columns),
        placeholder=None if table.large is None else encoding[table.large.input_column][0],
    )
