"""Placing a graph's components side by side, with a unit of distance between neighbours."""

from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial.distance import pdist

from .._base.typing import Floats

# Kamada and Kawai's layout is tidier than springs, but slow beyond this. A rule of thumb.
_LARGEST_KAMADA_KAWAI = 300
# In units of distance, chosen by eye: how far a row may run over the width, the tallest row that
# a lone node may join, and the usual gap between a component's nearest nodes.
_OVERRUN = 0.5
_TALLEST_SHARED_ROW = 2
_NEAREST_GAP = 0.8


def layout(graph: nx.Graph, aspect: float) -> dict[Any, Floats]:
    """Return each node's position: components in rows, largest first, then the lone nodes."""
    order = {node: index for index, node in enumerate(graph)}
    parts = [sorted(part, key=order.__getitem__) for part in nx.connected_components(graph)]
    parts.sort(key=len, reverse=True)
    shapes = [_place(graph, nodes) for nodes in parts]
    boxes = np.array([points.max(axis=0) + 1 for points in shapes])
    widths, heights = boxes.T
    page_width = max(widths.max(), np.sqrt(aspect * np.sum(widths * heights)))

    positions: dict[Any, Floats] = {}
    left = 0.0
    top = 0.0
    row_height = 0.0
    for nodes, points, width, height in zip(parts, shapes, widths, heights, strict=True):
        row_is_full = left + width > page_width + _OVERRUN
        would_look_lost = len(nodes) == 1 and row_height > _TALLEST_SHARED_ROW
        if row_is_full or would_look_lost:
            left = 0.0
            top += row_height
            row_height = 0.0
        # Rows go down the page, and y goes up it.
        placed = (points + np.array([left, top])) * (1, -1)
        positions.update(zip(nodes, placed, strict=True))
        left += width
        row_height = max(row_height, height)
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
    _, _, principal_axes = np.linalg.svd(points, full_matrices=False)
    points = points @ principal_axes.T
    # The smallest distances, one per node, are those between neighbours on the page.
    points /= np.median(np.sort(pdist(points))[: len(nodes)]) / _NEAREST_GAP
    return points - points.min(axis=0)
