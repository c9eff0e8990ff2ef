"""The tree of clusters of correlated vertices."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from .._base.setlist import SetList
from .._base.typing import Floats, Ints

# Distances are rounded, so that equal ones stay equal and the tree does not hang on rounding.
_DECIMALS = 10
# The same, for sums of many similarities.
_CENTRALITY_DECIMALS = 8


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
    """Return the merges of average linkage on 1 - r**2."""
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
