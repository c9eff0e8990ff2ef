"""The tree of clusters of correlated vertices."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from .._algebra.geometry import Geometry
from .._base.setlist import SetList


def clusters(geometry: Geometry, encoding: SetList, smallest: int) -> SetList:
    """Return the clusters of average linkage on 1 - r**2, from ``smallest`` vertices up.

    Between vertices of several columns, r is the strongest correlation of any two.
    """
    factor = geometry.factor[:, encoding.members]
    similarity = factor.T @ factor
    del factor
    similarity **= 2
    if len(encoding.members) > len(encoding):
        for axis in (0, 1):
            similarity = np.maximum.reduceat(similarity, encoding.offsets[:-1], axis=axis)
    distances = np.maximum(np.round(1 - squareform(similarity, checks=False), 13), 0)
    nodes = list(np.arange(len(encoding), dtype=np.int32)[:, None])
    for left, right in linkage(distances, "average")[:, :2].astype(int).tolist():
        nodes.append(np.sort(np.concatenate([nodes[left], nodes[right]])))
    kept = [node for node in nodes if len(node) >= smallest]
    return SetList.from_sizes(np.concatenate([nodes[0][:0], *kept]), [len(n) for n in kept])
