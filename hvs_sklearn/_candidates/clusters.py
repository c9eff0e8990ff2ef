"""The tree of clusters of correlated vertices."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from .._base.setlist import SetList
from .._base.typing import Floats


def _merges(vectors: Floats, encoding: SetList) -> list[list[int]]:
    """Return the merges of average linkage on 1 - r**2.

    Between vertices of several columns, r is the strongest correlation of any two.
    """
    vectors = vectors[encoding.members]
    similarity = vectors @ vectors.T
    del vectors
    similarity **= 2
    if len(encoding.members) > len(encoding):
        for axis in (0, 1):
            similarity = np.maximum.reduceat(similarity, encoding.offsets[:-1], axis=axis)
    distances = np.maximum(np.round(1 - squareform(similarity, checks=False), 13), 0)
    return list(linkage(distances, "average")[:, :2].astype(int).tolist())


def clusters(vectors: Floats, encoding: SetList, smallest: int, growth: float = 1) -> SetList:
    """Return the clusters from ``smallest`` vertices up, given the columns as unit vectors.

    A cluster is left out if it is neither ``growth`` times the largest one kept inside it, nor
    that many times smaller than its parent. That thins out the long chains of a wide table.
    """
    nodes = list(np.arange(len(encoding), dtype=np.int32)[:, None])
    largest_inside, kept = [1] * len(nodes), [False] * (2 * len(nodes) - 1)
    for pair in _merges(vectors, encoding):
        nodes.append(np.sort(np.concatenate([nodes[pair[0]], nodes[pair[1]]])))
        for child in pair:
            kept[child] |= len(nodes[-1]) >= growth * len(nodes[child])
        inside = max(len(nodes[child]) if kept[child] else largest_inside[child] for child in pair)
        largest_inside.append(inside)
        kept[len(nodes) - 1] = len(nodes[-1]) >= growth * inside or len(nodes) == len(kept)
    chosen = [
        node for node, keep in zip(nodes, kept, strict=True) if keep and len(node) >= smallest
    ]
    return SetList.from_sizes(np.concatenate([nodes[0][:0], *chosen]), [len(n) for n in chosen])
