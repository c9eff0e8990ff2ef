"""How the vertices of the hypergraph relate to input columns and to the numeric design."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.linalg import dense
from .._base.checks import is_collection, is_integer, shortlist
from .._base.setlist import SetList
from .._base.typing import Ints, Mask
from .containers import frame_names, is_frame, outline
from .encoding import Encoder
from .labels import MISSING
from .sample import Sample


class Group(NamedTuple):
    """Input columns that are tested and kept as one."""

    name: str
    members: list[int]


class Columns:
    """The input columns of a table."""

    def __init__(self, X: Any, n_columns: int) -> None:
        X = outline(X)
        labels = frame_names(X) if is_frame(X) else []
        self.names = [str(label) for label in labels] or [f"x{i}" for i in range(n_columns)]
        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise ValueError(f"X has duplicate column names: {shortlist(repeated)}. Rename them.")
        self._positions = {label: index for index, label in enumerate(labels)}

    def __len__(self) -> int:
        return len(self.names)

    def find(self, column: Any, argument: str) -> int:
        """Return the position of a column given by name or index."""
        if isinstance(column, bool | np.bool_):
            raise TypeError(
                f"{argument} takes column names or indices, not a mask. Pass "
                "numpy.flatnonzero(mask)."
            )
        named = self._positions.get(column) if isinstance(column, Hashable) else None
        if is_integer(column) and 0 <= column < len(self):
            if named not in (None, column):
                raise ValueError(
                    f"{column} in {argument} is ambiguous: it is the index of one column and the "
                    "name of another. Make the names strings, with X.rename(columns=str)."
                )
            return int(column)
        if named is None:
            names = (
                f"or one of the names {shortlist(self._positions)}"
                if self._positions
                else "as X is not a data frame and has no names"
            )
            raise ValueError(
                f"Unknown column {shortlist([column])} in {argument}. Use an index from 0 to "
                f"{len(self) - 1}, {names}."
            )
        return named

    def find_all(self, columns: Any, argument: str) -> Ints:
        """Return the sorted positions of no, one or several columns."""
        if not is_collection(columns):
            columns = [] if columns is None else [columns]
        return np.array(sorted({self.find(column, argument) for column in columns}), dtype=int)

    def partition(self, feature_groups: Any) -> list[Group]:
        """Return each group's name and columns. A column in no group is a group of its own."""
        groups = [] if feature_groups is None else list(self._groups(feature_groups).items())
        counts = Counter(column for _, members in groups for column in members)
        shared = [self.names[column] for column, count in counts.items() if count > 1]
        if shared:
            raise ValueError(
                f"feature_groups puts column(s) {shortlist(shared)} in more than one group. "
                "Merge those groups, or use sets= for overlapping sets."
            )
        groups += [(None, [column]) for column in range(len(self)) if column not in counts]
        named = [
            Group(str(label) if len(members) > 1 else self.names[members[0]], members)
            for label, members in groups
        ]
        return sorted(named, key=lambda group: group.members)

    def _groups(self, feature_groups: Any) -> dict[Any, list[int]]:
        forms = (
            "feature_groups must be one label per column, or a mapping from each label to a list "
            "of columns"
        )
        groups: dict[Any, list[int]] = {}
        if isinstance(feature_groups, Mapping):
            for label, members in feature_groups.items():
                if not is_collection(members):
                    raise TypeError(f"{forms}, but {label!r} maps to {members!r}.")
                groups[label] = self.find_all(members, "feature_groups").tolist()
                if not groups[label]:
                    raise ValueError(f"Group {label!r} in feature_groups is empty. Remove it.")
            return groups
        if not is_collection(feature_groups):
            raise TypeError(f"{forms}; got {feature_groups!r}.")
        if isinstance(feature_groups, pd.Series) and {*feature_groups.index} == {*self._positions}:
            feature_groups = map(feature_groups.to_dict().get, self._positions)
        labels = list(feature_groups)
        if len(labels) != len(self) or any(map(is_collection, labels)):
            raise ValueError(f"{forms}. X has {len(self)} columns; got {shortlist(labels, 4)}.")
        for column, label in enumerate(labels):
            if not pd.isna(label):
                groups.setdefault(label, []).append(column)
        return groups


@dataclass(frozen=True)
class Design:
    """The vertices: each is a column or a group of columns, tested and kept whole.

    Vertex v is called ``names[v]``, holds the input columns ``inputs[v]``, and is encoded by the
    design columns ``encoding[v]``. The input columns ``always`` belong to no vertex, and are
    encoded by the design columns ``forced``. ``origins`` has the input column of each design
    column that has a coefficient to report. The missing indicator of input column i is no part of
    its values, and has the origin ``n_inputs + i``.
    """

    names: list[str]
    inputs: SetList
    encoding: SetList
    always: Ints
    forced: Ints
    origins: Ints
    n_inputs: int
    # The constant design column that holds the place of an absorbed category, if there is one.
    placeholder: int | None = None

    @property
    def large_category(self) -> int | None:
        """The input column whose levels are fixed effects, and have no indicators."""
        return None if self.placeholder is None else int(self.origins[self.placeholder])

    @property
    def is_missing_indicator(self) -> Mask:
        """Mark the design columns that tell where an input column is missing."""
        return self.origins >= self.n_inputs

    def missing_indicator_of(self, column: int) -> int | None:
        """Return the design column that tells where an input column is missing, if it has one."""
        found = np.flatnonzero(self.origins == self.n_inputs + column)
        return int(found[0]) if len(found) else None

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
    columns: Columns, encoder: Encoder, feature_groups: Any, always_include: Any
) -> Design:
    """Form the vertices of a table's input columns."""
    encoding = encoder.encoding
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
        origins=encoder.origins,
        n_inputs=len(columns),
        placeholder=None if encoder.absorbed is None else encoding[encoder.absorbed][0],
    )


class Category(NamedTuple):
    """An input column of three or more levels. One of two levels is just an indicator."""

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
        found.append(
            Category(input_column, np.array([design.placeholder]), sample.levels - MISSING)
        )
    return found
