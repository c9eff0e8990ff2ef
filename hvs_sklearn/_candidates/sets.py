"""From what ``sets`` asks for to the sets of vertices that are tested."""

from collections.abc import Iterable

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.restrictions import degrees_of_freedom, restrictions
from .._base.setlist import SetList
from .._base.typing import Ints
from .._inputs.design import Design
from .._inputs.sample import Sample
from .clusters import clusters
from .neighbourhoods import LARGEST_TREE, wide_sets
from .request import Request
from .substitutes import substitute_sets

# Smaller sets come from the search for substitutes, which finds better ones than a tree does.
_SMALLEST_AUTO_CLUSTER = 4


def build_sets(
    request: Request, design: Design, n_inputs: int, geometry: Geometry | None, sample: Sample
) -> SetList:
    """Return the distinct, testable sets of vertices."""
    vertices = np.arange(len(design))
    if isinstance(request, int):
        sizes = range(1, min(request, len(design)) + 1)
        tested = SetList.concatenate(SetList.combinations(vertices, size) for size in sizes)
    elif isinstance(request, list):
        tested = _by_vertex(request, design.inputs.owners(n_inputs))
    elif geometry is None:
        tested = _from_columns(request, design, sample)
    else:
        tested = _from_geometry(request, design, geometry)
    if geometry is None or not np.any(geometry.collinear & ~geometry.constant):
        return tested
    batches = restrictions(geometry, tested.expand(design.encoding))
    return tested.take(degrees_of_freedom(batches, len(tested)) > 0)


def _from_geometry(name: str, design: Design, geometry: Geometry) -> SetList:
    sets: list[Iterable[int]] = list(design.encoding)
    if name == "auto" and len(design) > 1:
        sets += substitute_sets(geometry, design.encoding.members)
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
