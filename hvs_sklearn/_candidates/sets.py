"""From the ``sets`` argument to the sets of vertices that are tested."""

import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.restrictions import degrees_of_freedom, restrictions
from .._base.checks import check_integer, check_option, is_collection, is_integer, shortlist
from .._base.hypergraph import read_sets
from .._base.setlist import SetList
from .._base.typing import Ints
from .._inputs.design import Columns, Design
from .._inputs.sample import Sample
from .neighbourhoods import LARGEST_TREE, clusters, wide_sets
from .substitutes import substitute_sets

# More sets than this would take gigabytes and many minutes. It admits all pairs of 5,000 columns.
MAX_SETS = 15_000_000
# Counting stops at this power of ten, as the exact count can have thousands of digits.
_MOST_DIGITS = 30
# Smaller sets come from the search for substitutes, which finds better ones than a tree does.
# The tree's would add a third to the sets of the scenario "common 0.9", and no gPower.
_SMALLEST_AUTO_CLUSTER = 4

# The name of a rule that depends on X, the largest size of all small sets, or listed sets.
Request = str | int | list[list[int]]


def read_request(sets: Any, X: Any, columns: Columns, always: Ints) -> Request:
    """Check the ``sets`` argument, and resolve any names in it."""
    if is_integer(sets):
        check_integer("sets", sets, 1)
        return int(sets)
    if not (callable(sets) or is_collection(sets)):
        also = "an integer, a list of sets or a function of X"
        check_option("sets", sets, ("auto", "pairs", "singletons", "tree"), also)
        return {"singletons": 1, "pairs": 2}.get(sets, sets)
    if callable(sets):
        sets = sets(X)
    elif iter(sets) is sets:
        raise TypeError("sets is an iterator, which a second fit would find empty. Use list(sets).")
    if is_collection(sets):
        if not hasattr(sets, "__len__"):
            sets = list(islice(sets, MAX_SETS + 1))
        _check_count(len(sets))
    listed = [[columns.find(column, "sets") for column in row] for row in read_sets(sets)]
    if not listed:
        raise ValueError('sets is an empty list. Give at least one set, or use sets="auto".')
    covariates = set(always.tolist()).intersection(column for row in listed for column in row)
    if covariates:
        raise ValueError(
            f"Column(s) {shortlist(columns.names[i] for i in sorted(covariates))} are in both "
            "sets and always_include, whose columns are never tested. Remove them from one."
        )
    return listed


def check_limit(request: Request, n_vertices: int) -> None:
    """Refuse too many sets, before anything is allocated for them."""
    if isinstance(request, int):
        count = 0
        for size in range(1, min(request, n_vertices) + 1):
            count += math.comb(n_vertices, size)
            if count > 10**_MOST_DIGITS:
                break
        _check_count(count)


def _check_count(count: int) -> None:
    if count > MAX_SETS:
        shown = f"1e{_MOST_DIGITS}" if count > 10**_MOST_DIGITS else f"{count:,}"
        raise ValueError(
            f"sets asks for at least {shown} sets, over the limit of {MAX_SETS:,}. Use "
            'sets="auto", which tests a few sets per column, or list fewer sets.'
        )


def build_sets(
    request: Request,
    design: Design,
    n_inputs: int,
    geometry: Geometry | None,
    sample: Sample,
    may_bend: bool,
) -> SetList:
    """Return the distinct, testable sets of vertices, given whether the tests allow for curves."""
    vertices = np.arange(len(design))
    if isinstance(request, int):
        sizes = range(1, min(request, len(design)) + 1)
        tested = SetList.concatenate(SetList.combinations(vertices, size) for size in sizes)
    elif isinstance(request, list):
        tested = _by_vertex(request, design.inputs.owners(n_inputs))
    elif geometry is None:
        tested = _from_columns(request, design, sample)
    else:
        tested = _from_geometry(request, design, geometry, sample if may_bend else None)
    if geometry is None or not np.any(geometry.collinear & ~geometry.constant):
        return tested
    batches = restrictions(geometry, tested.expand(design.encoding))
    return tested.take(degrees_of_freedom(batches, len(tested)) > 0)


def _from_geometry(
    name: str, design: Design, geometry: Geometry, bending: Sample | None
) -> SetList:
    sets: list[Iterable[int]] = list(design.encoding)
    if name == "auto" and len(design) > 1:
        sets += substitute_sets(geometry, design, bending)
    small = _by_vertex(sets, design.encoding.owners(len(geometry.shift)))
    if len(design) < 2:
        return small
    tree = clusters(
        geometry.factor.T, design.encoding, _SMALLEST_AUTO_CLUSTER if name == "auto" else 2
    )
    known = {edge for edge in small if len(edge) >= _SMALLEST_AUTO_CLUSTER}
    sizes = {len(edge) for edge in known}
    new = [size not in sizes or tree[i] not in known for i, size in enumerate(tree.sizes.tolist())]
    return SetList.concatenate([small, tree.take(np.array(new, dtype=bool))])


def _from_columns(name: str, design: Design, sample: Sample) -> SetList:
    singles = SetList.combinations(np.arange(len(design)), 1)
    if len(design) < 2:
        return singles
    if name == "auto":
        return wide_sets(sample.unit_columns(design.forced), design.encoding)
    if len(design) > LARGEST_TREE:
        raise ValueError(
            f'sets="tree" takes up to {LARGEST_TREE:,} columns of a wide table, and this has '
            f'{len(design):,}. Use sets="auto", which thins the tree.'
        )
    return SetList.concatenate(
        [singles, clusters(sample.unit_columns(design.forced), design.encoding, 2)]
    )


def _by_vertex(sets: Iterable[Iterable[int]], owners: Ints) -> SetList:
    """Replace columns by their vertices, leaving out columns that have none, and repeats."""
    owner = owners.tolist().__getitem__
    mapped = (frozenset(map(owner, columns)) - {-1} for columns in sets)
    return SetList.from_sets(dict.fromkeys(filter(None, mapped)))
