"""Which sets are tested. Nothing here sees the response, as the theorems require."""

import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from ._checks import check_integer, check_option, is_collection, is_integer, shortlist
from ._columns import Columns
from ._design import Design
from ._family import SetFamily, read_sets
from ._geometry import Geometry
from ._restrictions import degrees_of_freedom, restrictions
from ._substitutes import clusters, substitute_sets
from ._typing import Ints

MAX_SETS = 15_000_000
_SMALLEST_AUTO_CLUSTER = 4

# The name of a family that depends on X, the largest size of all small sets, or listed sets.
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
    """Refuse a family that is too large, before anything is allocated for it."""
    if isinstance(request, int):
        count = 0
        for size in range(1, min(request, n_vertices) + 1):
            count += math.comb(n_vertices, size)
            if count > 10**30:
                break
        _check_count(count)


def _check_count(count: int) -> None:
    if count > MAX_SETS:
        shown = "1e30" if count > 10**30 else f"{count:,}"
        raise ValueError(
            f"sets asks for at least {shown} sets, over the limit of {MAX_SETS:,}. Use "
            'sets="auto", which tests a few sets per column, or list fewer sets.'
        )


def build_family(
    request: Request, design: Design, n_inputs: int, geometry: Geometry | None
) -> SetFamily:
    """Return the distinct, testable sets of vertices."""
    vertices = np.arange(len(design))
    if isinstance(request, int):
        sizes = range(1, min(request, len(design)) + 1)
        family = SetFamily.concatenate(SetFamily.combinations(vertices, size) for size in sizes)
    elif isinstance(request, list):
        family = _by_vertex(request, design.inputs.owners(n_inputs))
    else:
        assert geometry is not None
        family = _from_geometry(request, design, geometry)
    if geometry is None or not np.any(geometry.collinear & ~geometry.constant):
        return family
    batches = restrictions(geometry, family.expand(design.blocks))
    return family.take(degrees_of_freedom(batches, len(family)) > 0)


def _from_geometry(name: str, design: Design, geometry: Geometry) -> SetFamily:
    sets: list[Iterable[int]] = list(design.blocks)
    if name == "auto" and len(design) > 1:
        sets += substitute_sets(geometry, design.blocks.members)
    small = _by_vertex(sets, design.blocks.owners(len(geometry.shift)))
    if len(design) < 2:
        return small
    tree = clusters(geometry, design.blocks, _SMALLEST_AUTO_CLUSTER if name == "auto" else 2)
    known = {edge for edge in small if len(edge) >= _SMALLEST_AUTO_CLUSTER}
    sizes = {len(edge) for edge in known}
    new = [size not in sizes or tree[i] not in known for i, size in enumerate(tree.sizes.tolist())]
    return SetFamily.concatenate([small, tree.take(np.array(new, dtype=bool))])


def _by_vertex(sets: Iterable[Iterable[int]], owners: Ints) -> SetFamily:
    """Replace columns by their vertices, leaving out columns that have none, and repeats."""
    owner = owners.tolist().__getitem__
    mapped = (frozenset(map(owner, columns)) - {-1} for columns in sets)
    return SetFamily.from_sets(dict.fromkeys(filter(None, mapped)))
