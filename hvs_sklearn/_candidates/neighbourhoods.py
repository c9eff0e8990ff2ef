"""Sets of correlated vertices: the clusters of a tree, and each vertex's nearest neighbours.

They need only the columns' marginal correlations, and so are all that a wide table offers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from .._algebra.linalg import leading_directions, squared_norms
from .._base.batches import batches_within
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask

# Distances are rounded, so that equal ones stay equal and the tree does not hang on rounding.
_DECIMALS = 10
# The same, for sums of many similarities.
_CENTRALITY_DECIMALS = 8
# The constants from here on affect power and speed. The guarantee holds at any values.
# A vertex is tested with this many of its nearest neighbours, itself included. Without these sets,
# double selection loses 0.06 of gPower on the AR(1) columns of `python -m benchmarks.wide`.
_SIZES = (2, 3, 5, 8)
# A neighbour with a weaker correlation is easily told apart from a vertex, and its sets would only
# raise the slope.
_CLOSE = 0.5
# The tree is thinned to clusters that differ in size by this factor. Unthinned, that of 2,000
# columns with one common factor is a chain, whose clusters have 200 times as many members.
_GROWTH = 1.5
# The most vertices that are clustered at once. The similarities of all their pairs take 200 MB.
LARGEST_TREE = 5000
# Halving more vertices than that takes this many steps of two-means.
_TWO_MEANS_STEPS = 8
# Each step puts the boundary between these quantiles, to keep the halves of like size.
_BOUNDARY_QUANTILES = (0.2, 0.8)
# If ties still leave a half with no more than this share, the vertices are halved by position.
_LEAST_SHARE = 0.1
# The correlations that are held at once. Each batch reads all the columns, so the usual quarter of
# this takes half as long again on 50,000 of them.
_CELLS_PER_BATCH = 4_000_000
# Similarities this close may be equal but for rounding, in single and in double precision.
_ROUGHLY_TIED = 2e-6
_TIED = 1e-12


@dataclass
class _Cluster:
    """A node of the tree, and the size of the largest cluster kept strictly inside it."""

    vertices: Ints
    largest_inside: int = 1
    kept: bool = False


def similarities(vectors: Floats, some: SetList, others: Floats, encoding: SetList) -> Floats:
    """Return r**2 between some vertices and all, given their members' unit vectors in order.

    Between vertices of several columns, r is the strongest correlation of any two.
    """
    similarity = vectors @ others.T
    similarity **= 2
    if len(encoding.members) > len(encoding):
        similarity = np.maximum.reduceat(similarity, some.offsets[:-1], axis=0)
        similarity = np.maximum.reduceat(similarity, encoding.offsets[:-1], axis=1)
    return similarity


def _merges(vectors: Floats, encoding: SetList) -> list[list[int]]:
    """Return the merges of average linkage (Sokal and Michener, 1958) on 1 - r**2."""
    vectors = vectors[encoding.members]
    similarity = similarities(vectors, encoding, vectors, encoding)
    del vectors
    # Discrete columns have equal distances, which linkage settles by position. So the positions
    # come from the columns' own content.
    order = np.argsort(np.round(similarity.sum(axis=1), _CENTRALITY_DECIMALS), kind="stable")
    similarity = similarity[np.ix_(order, order)]
    distances = np.maximum(np.round(1 - squareform(similarity, checks=False), _DECIMALS), 0)
    # A row of SciPy's linkage starts with the numbers of the two clusters that it merges.
    children = linkage(distances, "average")[:, :2]
    numbers = np.r_[order, len(order) + np.arange(len(children))]
    return list(numbers[children.astype(int)].tolist())


def clusters(vectors: Floats, encoding: SetList, smallest: int, growth: float = 1) -> SetList:
    """Return the clusters from ``smallest`` vertices up, given the columns as unit vectors.

    A cluster is left out if it is neither ``growth`` times the largest one kept inside it, nor
    that many times smaller than its parent. That thins out the long chains of a wide table.
    """
    vertices = np.arange(len(encoding), dtype=np.int32)
    tree = [_Cluster(alone) for alone in vertices[:, None]]
    for left, right in _merges(vectors, encoding):
        tree.append(_merge(tree[left], tree[right], growth))
    root = tree[-1]
    root.kept = True

    chosen = [node.vertices for node in tree if node.kept and len(node.vertices) >= smallest]
    members = np.concatenate(chosen) if chosen else vertices[:0]
    return SetList.from_sizes(members, [len(each) for each in chosen])


def _merge(left: _Cluster, right: _Cluster, growth: float) -> _Cluster:
    """Return the parent of two clusters, and keep a child that is much smaller than it."""
    vertices = np.sort(np.concatenate([left.vertices, right.vertices]))
    largest_inside = 1
    for child in (left, right):
        if len(vertices) >= growth * len(child.vertices):
            child.kept = True
        largest_kept = len(child.vertices) if child.kept else child.largest_inside
        largest_inside = max(largest_inside, largest_kept)
    return _Cluster(vertices, largest_inside, kept=len(vertices) >= growth * largest_inside)


def wide_sets(units: Floats, encoding: SetList) -> SetList:
    """Return each vertex, its neighbourhoods, and the clusters of a thinned tree."""
    vectors = leading_directions(units, encoding)
    found: list[Edge] = [(vertex,) for vertex in range(len(encoding))]
    found += _neighbourhoods(units, encoding)
    for part in _parts(vectors, np.arange(len(encoding))):
        if 1 < len(part) <= LARGEST_TREE:
            tree = clusters(units, encoding.take(part), smallest=2, growth=_GROWTH)
            found += SetList(part[tree.members], tree.offsets)
        else:
            found.append(tuple(part.tolist()))
    return SetList.from_sets(dict.fromkeys(found))


def _neighbourhoods(units: Floats, encoding: SetList) -> Iterator[Edge]:
    """Yield each vertex with its nearest neighbours, at each size that has only close ones.

    A size that would part two equally near neighbours is left out, as only the order of the
    columns could choose between them.
    """
    precise = units[encoding.members]
    rough = precise.astype(np.float32)
    vertices = np.arange(len(encoding))
    cells_each = len(rough) * int(encoding.sizes.max())
    for batch in batches_within(len(vertices), cells_each, _CELLS_PER_BATCH):
        some = vertices[batch]
        nearest = _nearest(rough, encoding, some, _ROUGHLY_TIED)
        unsure = np.count_nonzero(nearest.is_close & nearest.ties_with_next, axis=1) > 0
        if unsure.any():
            for values, better in zip(
                nearest, _nearest(precise, encoding, some[unsure], _TIED), strict=True
            ):
                values[unsure] = better
        may_end = nearest.is_close & ~nearest.ties_with_next
        for neighbours, ends in zip(nearest.vertices.tolist(), may_end.tolist(), strict=True):
            for size in _SIZES:
                if size <= len(ends) and ends[size - 1]:
                    yield tuple(sorted(neighbours[:size]))


class _Nearest(NamedTuple):
    """Some vertices' nearest neighbours, from themselves on."""

    vertices: Ints
    is_close: Mask
    ties_with_next: Mask


def _nearest(vectors: Floats, encoding: SetList, some: Ints, tied: float) -> _Nearest:
    """Rank the neighbours of some vertices, given the unit vectors of all the members in order."""
    own = SetList(np.arange(len(vectors)), encoding.offsets).take(some)
    similarity = similarities(vectors[own.members], own, vectors, encoding)
    # Each vertex comes first among its own copies.
    similarity[np.arange(len(some)), some] = np.inf
    # Pick out the nearest few, and sort only those.
    count = min(max(_SIZES) + 1, len(encoding))
    nearest = np.argpartition(similarity, -count, axis=1)[:, -count:]
    similarity = np.take_along_axis(similarity, nearest, axis=1)
    order = np.argsort(-similarity, axis=1)
    similarity = np.take_along_axis(similarity, order, axis=1)
    return _Nearest(
        vertices=np.take_along_axis(nearest, order, axis=1),
        is_close=similarity > _CLOSE**2 + _ROUGHLY_TIED,
        ties_with_next=-np.diff(similarity, axis=1, append=-1) < tied,
    )


def _parts(vectors: Floats, part: Ints) -> Iterator[Ints]:
    """Yield the vertices, and then their halves, down to parts that can be clustered."""
    yield part
    if len(part) <= LARGEST_TREE:
        return
    in_first = _halve(vectors[part])
    yield from _parts(vectors, part[in_first])
    yield from _parts(vectors, part[~in_first])


def _halve(vectors: Floats) -> Mask:
    """Mark one of two halves, by two-means without regard to sign. Near-copies stay together."""
    least_like_first = int(np.argmin(np.abs(vectors @ vectors[0])))
    centres = vectors[[0, least_like_first]]
    for _ in range(_TWO_MEANS_STEPS):
        loadings = vectors @ centres.T
        # How much nearer each vector is to the first centre than to the second.
        margins = np.abs(loadings[:, 0]) - np.abs(loadings[:, 1])
        lowest, highest = np.quantile(margins, _BOUNDARY_QUANTILES)
        in_first = margins > np.clip(0, lowest, highest)
        # Each centre moves towards the first principal component of its half.
        centres = (loadings * np.column_stack([in_first, ~in_first])).T @ vectors
        centres /= np.sqrt(np.maximum(squared_norms(centres), TINY))[:, None]
    if _LEAST_SHARE < in_first.mean() < 1 - _LEAST_SHARE:
        return in_first
    return np.arange(len(vectors)) < len(vectors) // 2
