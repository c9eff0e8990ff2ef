"""The user's ways to refer to input columns: names, indices and groups."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import is_collection, is_integer, shortlist
from .._base.typing import Ints
from .containers import frame_names, is_frame
from .lazy import outline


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
