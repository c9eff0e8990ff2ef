"""The rejected hypergraph, with its cover."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._covers.cover import UNPROVEN
from .._findings.graph import to_graph
from .._selector import HypergraphSelector
from . import _style
from ._layout import layout
from ._matrix import draw_matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        ax = _style.axes(ax, (5, 2))
        ax.text(0.5, 0.5, "No set was rejected", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    labels = {n: _style.shorten(n) for n in graph}
    label_width = 0.075 * max(map(len, labels.values())) + 0.25
    positions = layout(graph, aspect=1.5 * 0.55 / max(label_width, 0.55))
    points = np.array(list(positions.values()))
    low, high = points.min(axis=0) - 0.6, points.max(axis=0) + 0.6
    wanted = (high - low) * (max(label_width, 0.55), 0.55) + (0, 0.4)
    ax = _style.axes(ax, tuple(np.clip(wanted, (7, 2), (16, 12))))
    pitch = np.array(_style.inches(ax)) / (high - low)
    scale = float(np.clip(min(pitch[0] / label_width, pitch[1] / 0.3), 0.6, 1))

    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    ends = [(positions[a], positions[b]) for a, b in graph.edges]
    ax.add_collection(LineCollection(ends, colors=_style.INK, linewidths=0.9 * scale))
    entries = []
    for kind, (shape, face, edge) in _style.NODES.items():
        at = [positions[node] for node, data in graph.nodes(data=True) if _kind(data) == kind]
        if at:
            x, y = np.transpose(at)
            ax.scatter(
                x, y, 90 * scale**2, face, marker=shape, edgecolors=edge, zorder=3, label=kind
            )
            entries.append(_style.marker(kind, shape, face, edge))
    if any(len(edge) == 2 for edge in findings.result.rejected_sets):
        entries.append(Line2D([], [], color=_style.INK, linewidth=0.9, label="set of 2"))
    properties = _style.as_text(labels.values())
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}
    for node, label in labels.items():
        ax.annotate(
            label, tuple(positions[node]), (0, -7 * scale), textcoords="offset points",
            ha="center", va="top", size=9 * scale, bbox=backing, **properties,
        )  # fmt: skip
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    _style.legend_above(ax, entries)
    return ax


def _kind(data: dict[str, object]) -> str:
    if data["found_alone"]:
        return "found alone, kept"
    return "in a set, kept" if data["kept"] else "in a set, not kept"
