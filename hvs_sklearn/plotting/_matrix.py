"""The rejected sets as a matrix of sets against features."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from .._covers.cover import UNPROVEN
from .._findings.record import Findings
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many features in larger sets, those that are in the same sets share a slot.
_ALL_SHOWN = 80


def draw_matrix(findings: Findings, ax: Axes | None) -> Axes:
    """Draw a row for the features found alone, and one for each larger set."""
    sets, design, numbers = (
        findings.result.rejected_sets,
        findings.design,
        findings.component_numbers,
    )
    larger = sorted((i for i, each in enumerate(sets) if len(each) > 1), key=numbers.__getitem__)
    alone = [members[0] for members in sets if len(members) == 1]
    rows = [alone] * bool(alone) + [list(sets[index]) for index in larger]
    keys = ["each alone"] * bool(alone) + [f"set {index} ({len(sets[index])})" for index in larger]
    kept = design.inputs.reduce(np.logical_or, findings.support)

    # Features go by component, and within one by the rows that hold them.
    holders: dict[int, list[int]] = defaultdict(list)
    for row, members in enumerate(rows):
        for vertex in members:
            holders[vertex].append(row)
    merge = len(holders) - len(alone) > _ALL_SHOWN
    slots: dict[Any, list[int]] = defaultdict(list)
    for vertex in sorted(holders, key=lambda v: (holders[v][0], holders[v][-1])):
        slots[tuple(holders[vertex]) if merge and not kept[vertex] else vertex].append(vertex)
    firsts = [members[0] for members in slots.values()]
    labels = [
        _style.shorten(design.names[first]) + (f" + {len(rest)} more" if rest else "")
        for first, *rest in slots.values()
    ]
    extra = np.flatnonzero(np.array(findings.reasons) == UNPROVEN)
    marks: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for column in extra:
        if findings.owners[column] in firsts:
            marks[UNPROVEN].append((firsts.index(findings.owners[column]), len(rows)))
        else:
            marks[UNPROVEN].append((len(labels), len(rows)))
            labels.append(_style.shorten(findings.names[column]))
    keys += ["for prediction"] * bool(len(extra))
    ax = _style.slot_figure(ax, labels, 1.2, 0.9 + 0.24 * len(keys))
    pitch = min(_style.label_slots(ax, labels), 72 * _style.inches(ax)[1] / len(keys))

    for at, vertex in enumerate(firsts):
        kind = "in a set, kept" if kept[vertex] else "in a set, not kept"
        marks["found alone, kept" if vertex in alone else kind] += [
            (at, row) for row in holders[vertex]
        ]
    entries = []
    for kind, (shape, face, edge) in {**_style.NODES, UNPROVEN: ("^", "white", _style.INK)}.items():
        if marks[kind]:
            x, y = np.transpose(marks[kind])
            area = np.clip(0.7 * pitch, 2, 9) ** 2
            ax.scatter(x, y, area, face, marker=shape, edgecolors=edge, zorder=3, label=kind)
            entries.append(_style.marker(kind, shape, face, edge))
    for row in range(0, len(keys), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", lw=0, zorder=0)
    ax.grid(axis="x", color="#DDDDDD", lw=0.5)
    ax.set_axisbelow(True)
    ax.set_yticks(range(len(keys)), keys, size=float(np.clip(0.9 * pitch, 1, 9)))
    ax.set_ylim(len(keys) - 0.5, -0.5)
    _style.legend_above(ax, entries)
    return ax
