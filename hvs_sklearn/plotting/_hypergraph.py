"""The rejected hypergraph, with its cover."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._base.typing import Floats
from .._covers.cover import UNPROVEN
from .._findings.reports import to_graph
from .._selector import HypergraphSelector
from . import _style
from ._layout import layout
from ._matrix import draw_matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches: the room that a node is given, the gap between labels, and the legend's height.
_NODE_ROOM = 0.55
_LABEL_GAP = 0.25
_LEGEND_HEIGHT = 0.4
# On crowded axes, all shrinks once a node has less height than this, down to the smallest scale.
_LEAST_NODE_HEIGHT = 0.3
_SMALLEST_SCALE = 0.6
_EMPTY_FIGURE = _style.Inches(5, 2)
_SMALLEST_FIGURE = _style.Inches(7, 2)
_LARGEST_FIGURE = _style.Inches(16, 12)
# The figure's preferred width over its height.
_ASPECT = 1.5
# The margin around the graph, in distances between neighbours.
_MARGIN = 0.6
# In points.
_NODE_AREA = 90
_LINE_WIDTH = 0.9
_LABEL_DROP = 7
_LABEL_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}


def plot_hypergraph(selector: HypergraphSelector, ax: Axes | None = None) -> Axes:
    """Draw the rejected sets and their columns, with the kept columns filled in.

    If no set is larger than a pair, a line joins each pair. Otherwise each set is
    a row of a matrix, with a mark under each of its columns. Rows are numbered
    as in ``summary()``, and overlapping sets lie together. The extra columns
    of ``cover="cv"`` get a row of their own.

    Parameters
    ----------
    selector : HypergraphSelector
        A fitted selector.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure, sized to the graph.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from hvs_sklearn import HypergraphSelector
    >>> from hvs_sklearn.plotting import plot_hypergraph
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> ax = plot_hypergraph(HypergraphSelector().fit(X, y))
    """
    findings = _style.findings_of(selector)
    graph = to_graph(findings)
    if UNPROVEN in findings.reasons or any(len(each) > 2 for each in findings.result.rejected_sets):
        return draw_matrix(findings, ax)
    if len(graph) == 0:
        ax = _style.axes(ax, _EMPTY_FIGURE)
        ax.text(0.5, 0.5, "No set was rejected", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    return _draw_graph(graph, ax)


def _draw_graph(graph: nx.Graph, ax: Axes | None) -> Axes:
    """Draw singletons and pairs as labelled nodes and lines."""
    labels = {node: _style.shorten(node) for node in graph}
    label_width = _style.LETTER_INCHES * max(map(len, labels.values())) + _LABEL_GAP
    room = _style.Inches(max(label_width, _NODE_ROOM), _NODE_ROOM)
    positions = layout(graph, aspect=_ASPECT * room.height / room.width)

    points = np.array(list(positions.values()))
    left, bottom = points.min(axis=0) - _MARGIN
    right, top = points.max(axis=0) + _MARGIN
    wanted = _style.Inches(
        (right - left) * room.width, (top - bottom) * room.height + _LEGEND_HEIGHT
    )
    ax = _style.axes(ax, _style.Inches(*np.clip(wanted, _SMALLEST_FIGURE, _LARGEST_FIGURE)))

    # The share of the room that each node needs which the axes can give it.
    size = _style.inches(ax)
    across = size.width / (right - left) / label_width
    down = size.height / (top - bottom) / _LEAST_NODE_HEIGHT
    scale = float(np.clip(min(across, down), _SMALLEST_SCALE, 1))

    line_entries = _draw_lines(ax, graph, positions, scale)
    node_entries = _draw_nodes(ax, graph, positions, scale)
    _draw_labels(ax, labels, positions, scale)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    _style.legend_above(ax, node_entries + line_entries)
    return ax


def _draw_lines(ax: Axes, graph: nx.Graph, positions: dict[Any, Floats], scale: float) -> list[Any]:
    """Join each pair, and return any legend entry."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    ends = [(positions[one], positions[other]) for one, other in graph.edges]
    ax.add_collection(LineCollection(ends, colors=_style.INK, linewidths=_LINE_WIDTH * scale))
    if not ends:
        return []
    return [Line2D([], [], color=_style.INK, linewidth=_LINE_WIDTH, label="set of 2")]


def _draw_nodes(ax: Axes, graph: nx.Graph, positions: dict[Any, Floats], scale: float) -> list[Any]:
    """Mark each node, and return the legend entries."""
    kinds = {
        node: _style.node_kind(data["found_alone"], data["kept"])
        for node, data in graph.nodes(data=True)
    }
    entries = []
    for kind, look in _style.NODES.items():
        points = [positions[node] for node in graph if kinds[node] == kind]
        if points:
            entries.append(_style.draw_marks(ax, points, _NODE_AREA * scale**2, kind, look))
    return entries


def _draw_labels(
    ax: Axes, labels: dict[Any, str], positions: dict[Any, Floats], scale: float
) -> None:
    properties = _style.as_text(labels.values())
    for node, label in labels.items():
        ax.annotate(
            label,
            xy=tuple(positions[node]),
            xytext=(0, -_LABEL_DROP * scale),
            textcoords="offset points",
            ha="center",
            va="top",
            size=_style.FONT_POINTS * scale,
            bbox=_LABEL_BACKING,
            **properties,
        )
