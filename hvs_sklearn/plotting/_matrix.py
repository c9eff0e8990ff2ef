"""The rejected sets as a matrix of sets against features."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.typing import Mask
from .._covers.cover import UNPROVEN
from .._findings.record import Findings
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many features in larger sets, those that are in the same sets share a slot.
_ALL_SHOWN = 80
# In inches: the width of the rows' labels, the height of a row, and that of the legend and margins.
_MARGIN_WIDTH = 1.2
_ROW_HEIGHT = 0.24
_MARGIN_HEIGHT = 0.9
# A mark fills this share of its cell, within these widths in points.
_MARK_SHARE = 0.7
_MARK_POINTS = (2, 9)
_STRIPE = "#F2F2F2"
_LOOKS = {**_style.NODES, UNPROVEN: _style.UNPROVEN_LOOK}


class _Cell(NamedTuple):
    """A place in the matrix, which is also its (x, y)."""

    slot: int
    row: int


class _Matrix:
    """What the figure shows: the labels of its rows and slots, and the cells with each mark."""

    def __init__(self, findings: Findings) -> None:
        self.row_labels: list[str] = []
        self.slot_labels: list[str] = []
        self.marks: dict[str, list[_Cell]] = defaultdict(list)
        self._findings = findings
        self._rows_of_vertex: dict[int, list[int]] = defaultdict(list)
        self._slot_of_vertex: dict[int, int] = {}

        sets = findings.result.rejected_sets
        alone = [members[0] for members in sets if len(members) == 1]
        if alone:
            self._add_row("each alone", alone)
        larger = [index for index, members in enumerate(sets) if len(members) > 1]
        for index in sorted(larger, key=findings.component_numbers.__getitem__):
            self._add_row(f"set {index} ({len(sets[index])})", list(sets[index]))
        self._add_slots(set(alone))
        self._add_unproven_row()

    def _add_row(self, label: str, vertices: list[int]) -> None:
        for vertex in vertices:
            self._rows_of_vertex[vertex].append(len(self.row_labels))
        self.row_labels.append(label)

    def _add_slots(self, alone: set[int]) -> None:
        design = self._findings.design
        kept = design.inputs.reduce(np.logical_or, self._findings.support)
        crowded = len(self._rows_of_vertex) - len(alone) > _ALL_SHOWN
        for slot, (vertex, *others) in enumerate(self._vertices_by_slot(kept, crowded)):
            more = f" + {len(others)} more" if others else ""
            self.slot_labels.append(_style.shorten(design.names[vertex]) + more)
            self._slot_of_vertex[vertex] = slot
            kind = _style.node_kind(vertex in alone, kept[vertex])
            self.marks[kind] += [_Cell(slot, row) for row in self._rows_of_vertex[vertex]]

    def _vertices_by_slot(self, kept: Mask, crowded: bool) -> list[list[int]]:
        """Order the vertices by component, and within one by their first and last rows."""
        rows = self._rows_of_vertex
        slots: dict[Any, list[int]] = defaultdict(list)
        for vertex in sorted(rows, key=lambda vertex: (min(rows[vertex]), max(rows[vertex]))):
            shares_slot = crowded and not kept[vertex]
            slots[tuple(rows[vertex]) if shares_slot else vertex].append(vertex)
        return list(slots.values())

    def _add_unproven_row(self) -> None:
        """Mark the columns kept for prediction, in new slots where they have none."""
        findings = self._findings
        columns = np.flatnonzero(np.array(findings.reasons) == UNPROVEN)
        for column in columns:
            slot = self._slot_of_vertex.get(findings.owners[column])
            if slot is None:
                slot = len(self.slot_labels)
                self.slot_labels.append(_style.shorten(findings.names[column]))
            self.marks[UNPROVEN].append(_Cell(slot, len(self.row_labels)))
        if len(columns):
            self.row_labels.append("for prediction")


def draw_matrix(findings: Findings, ax: Axes | None) -> Axes:
    """Draw a row for the features found alone, and one for each larger set."""
    matrix = _Matrix(findings)
    n_rows = len(matrix.row_labels)
    height = _MARGIN_HEIGHT + _ROW_HEIGHT * n_rows
    ax = _style.slot_figure(ax, matrix.slot_labels, _MARGIN_WIDTH, height)
    slot_pitch = _style.label_slots(ax, matrix.slot_labels)
    row_pitch = _style.POINTS_PER_INCH * _style.inches(ax).height / n_rows
    pitch = min(slot_pitch, row_pitch)

    area = np.clip(_MARK_SHARE * pitch, *_MARK_POINTS) ** 2
    entries = []
    for kind, look in _LOOKS.items():
        if matrix.marks[kind]:
            entries.append(_style.draw_marks(ax, matrix.marks[kind], area, kind, look))
    for row in range(0, n_rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=_STRIPE, lw=0, zorder=0)
    ax.grid(axis="x", color=_style.LIGHT_GREY, lw=0.5)
    ax.set_axisbelow(True)
    ax.set_yticks(range(n_rows), matrix.row_labels, size=_style.label_size(pitch))
    ax.set_ylim(n_rows - 0.5, -0.5)
    _style.legend_above(ax, entries)
    return ax
