"""Placing a graph's components side by side, with a unit of distance between neighbours."""

from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial.distance import pdist

from .._base.typing import Floats

_LARGEST_KAMADA_KAWAI = 300


def layout(graph: nx.Graph, aspect: float) -> dict[Any, Floats]:
    """Return each node's position: components in rows, largest first, then the lone nodes."""
    order = {node: index for index, node in enumerate(graph)}
    parts = [sorted(part, key=order.__getitem__) for part in nx.connected_components(graph)]
    parts.sort(key=len, reverse=True)
    shapes = [_place(graph, nodes) for nodes in parts]
    boxes = np.array([points.max(axis=0) + 1 for points in shapes])
    width = max(boxes[:, 0].max(), np.sqrt(aspect * boxes.prod(axis=1).sum()))

    positions: dict[Any, Floats] = {}
    left = top = height = 0.0
    for nodes, points, box in zip(parts, shapes, boxes, strict=True):
        if left + box[0] > width + 0.5 or (len(nodes) == 1 and height > 2):
            left, top, height = 0, top + height, 0
        positions.update(zip(nodes, (points + np.array([left, top])) * (1, -1), strict=True))
        left, height = left + box[0], max(height, box[1])
    return positions


def _place(graph: nx.Graph, nodes: list[Any]) -> Floats:
    """Lay out one component along its longest axis, with its corner at the origin."""
    if len(nodes) <= 2:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[: len(nodes)]
    # A subgraph view would order its nodes by their hashes, which differ between runs.
    part = nx.Graph()
    part.add_nodes_from(nodes)
    part.add_edges_from(graph.edges(nodes))
    found = nx.spring_layout(part, seed=0)
    if len(nodes) <= _LARGEST_KAMADA_KAWAI:
        found = nx.kamada_kawai_layout(part, pos=found)
    points = np.array([found[node] for node in nodes])
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    # The smallest distances, one per node, are those between neighbours on the page.
    points /= np.median(np.sort(pdist(points))[: len(nodes)]) / 0.8
    return points - points.min(axis=0)
