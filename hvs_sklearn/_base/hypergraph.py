"""Hypergraphs, which are lists of sets: reading a user's, and finding their structure.

Once it is read, a set is a sorted tuple of vertices, called an `Edge`.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .checks import is_collection, is_integer
from .setlist import SetList
from .typing import Edge, Floats, Ints

# Up to this size, looking up every subset of a set is quicker than scanning the kept sets.
# A rule of thumb.
_FEW_SUBSETS = 4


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


def set_weights(sizes: Any) -> Floats:
    """Return -log2(1 - 2**-size), without rounding a large set's weight to zero."""
    with np.errstate(under="ignore"):
        return -np.log1p(-np.exp2(-np.asarray(sizes, dtype=float))) / np.log(2)


def minimal_sets(edges: Iterable[Edge]) -> list[Edge]:
    """Return the distinct sets that contain no other, in their given order."""
    distinct = dict.fromkeys(edges)
    kept: set[Edge] = set()
    starting_at: dict[int, list[Edge]] = defaultdict(list)
    for edge in sorted(distinct, key=len):
        if len(edge) <= _FEW_SUBSETS:
            subsets = (part for k in range(1, len(edge)) for part in combinations(edge, k))
            redundant = not kept.isdisjoint(subsets)
        else:
            contains = set(edge).issuperset
            redundant = any(contains(other) for vertex in edge for other in starting_at[vertex])
        if not redundant:
            kept.add(edge)
            starting_at[edge[0]].append(edge)
    return [edge for edge in distinct if edge in kept]


def incidence(edges: Iterable[Edge]) -> dict[int, list[Edge]]:
    """Map each vertex to the sets that hold it."""
    incident = defaultdict(list)
    for edge in edges:
        for vertex in edge:
            incident[vertex].append(edge)
    return dict(incident)


class Reached(NamedTuple):
    """The vertices connected to a starting one, nearest first, and their sets."""

    vertices: list[int]
    edges: set[Edge]


def breadth_first(start: int, incident: dict[int, list[Edge]]) -> Reached:
    """Return all that is connected to ``start``."""
    order = [start]
    seen = {start}
    edges = set()
    for vertex in order:
        for edge in incident[vertex]:
            if edge not in edges:
                edges.add(edge)
                for other in edge:
                    if other not in seen:
                        seen.add(other)
                        order.append(other)
    return Reached(order, edges)


def end_to_end(start: int, incident: dict[int, list[Edge]]) -> list[int]:
    """Order the vertices connected to ``start`` by their distance from the farthest of them."""
    far_end = breadth_first(start, incident).vertices[-1]
    return breadth_first(far_end, incident).vertices


def components(edges: Iterable[Edge]) -> list[frozenset[Edge]]:
    """Split the sets into connected components, in the order of their first sets."""
    incident = incidence(edges)
    found = []
    seen: set[int] = set()
    for vertex in incident:
        if vertex not in seen:
            reached = breadth_first(vertex, incident)
            seen.update(reached.vertices)
            found.append(frozenset(reached.edges))
    return found


def component_numbers(edges: list[Edge]) -> list[int]:
    """Return the number of each set's connected component."""
    number = {edge: index for index, part in enumerate(components(edges)) for edge in part}
    return [number[edge] for edge in edges]
