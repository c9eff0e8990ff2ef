"""Reading the lists of sets that users write."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .checks import is_collection, is_integer
from .setlist import SetList
from .typing import Edge, Ints


def read_sets(sets: Any) -> list[list[Any]]:
    """Check that ``sets`` is a collection of non-empty collections, and list them."""
    example = "such as [(0,), (1, 2)]"
    if not is_collection(sets):
        raise TypeError(f"sets must be a list of sets, {example}; got {sets!r}.")
    rows = []
    for position, members in enumerate(sets):
        if not is_collection(members):
            raise TypeError(
                f"sets must be a list of sets, {example}, but item {position} is {members!r}. "
                f"Write a set of one as ({members!r},)."
            )
        rows.append(list(members))
        if not rows[-1]:
            raise ValueError(f"Item {position} of sets is an empty set. Remove it.")
    return rows


class NumberedSets(NamedTuple):
    """Sets of vertices numbered from 0, and the user's label of each vertex."""

    sets: SetList
    labels: list[Any]


def number_vertices(sets: Any) -> NumberedSets:
    """Number the vertices of a user's sets from 0, and return their labels too."""
    if isinstance(sets, SetList):
        return NumberedSets(sets, list(range(sets.width)))
    rows = read_sets(sets)
    # The type is kept so that True and 1.0 are not taken for the index 1.
    found = {(type(label), label) for row in rows for label in row}
    labels: list[Any]
    if all(is_integer(label) and label >= 0 for _, label in found):
        labels = sorted({int(label) for _, label in found})
    elif all(isinstance(label, str) for _, label in found):
        labels = sorted({str(label) for _, label in found})
    else:
        raise ValueError("The members of sets must be all non-negative integers or all strings.")
    number = {label: index for index, label in enumerate(labels)}
    numbered = SetList.from_sets([number[label] for label in row] for row in rows)
    return NumberedSets(numbered, labels)


class GroupedSets(list[Edge]):
    """Sets of columns that remember which columns count as one. ``firsts`` leads their groups."""

    firsts: Ints


def as_groups(sets: Any, members: Iterable[Any]) -> list[Any]:
    """Replace each of these columns by the first of its group, if the sets know of groups."""
    firsts = dict(enumerate(sets.firsts.tolist())) if isinstance(sets, GroupedSets) else {}
    return [firsts.get(member, member) if is_integer(member) else member for member in members]
