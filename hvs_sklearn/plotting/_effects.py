"""A panel for each found column, with the shape of its effect."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import check_integer, is_collection, is_integer, shortlist
from .._findings.record import Findings
from .._selector import HypergraphSelector
from . import _style
from ._panel import draw_panel, level_names, write_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.gridspec import GridSpecBase

_PANELS_PER_ROW = 3
_PANEL = _style.Inches(3.2, 2.5)
_NOTE_INCHES = 0.3
# The gaps between panels, as shares of a panel, in a figure that does not lay itself out.
_GAPS = {"wspace": 0.45, "hspace": 0.7}
_LABEL_LETTERS = 28


def plot_effects(
    selector: HypergraphSelector, ax: Any = None, *, features: Any = None, max_panels: int = 12
) -> np.ndarray:
    """Draw the fitted effect of each found column, with the other columns held fixed.

    An effect is the change from the column's median, or from its reference level.
    Bands and bars are pointwise 95% intervals, not adjusted for selection. An
    interaction has a line for a few values of the strongest partner, and three
    classes or more have a line each. Far outliers are left off the axis.

    Parameters
    ----------
    selector : HypergraphSelector
        Fitted.
    ax : matplotlib Axes or array of them, default=None
        One Axes is the box that all the panels share. An array has an Axes for
        each panel. None makes a new figure.
    features : list of str or int, default=None
        The found or kept columns to draw, in this order. None is the findings,
        strongest first. A larger set is drawn by the members that were kept, and
        those that its curves and interactions were fitted to.
    max_panels : int, default=12
        The most panels to draw if ``features`` is None.

    Returns
    -------
    ndarray of matplotlib Axes
        The panels, in a flat array.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from hvs_sklearn import HypergraphSelector
    >>> from hvs_sklearn.plotting import plot_effects
    >>> selector = HypergraphSelector().fit(*load_diabetes(return_X_y=True, as_frame=True))
    >>> [ax.get_xlabel() for ax in plot_effects(selector, features=["bmi", "bp"])]
    ['bmi', 'bp']
    """
    findings = _style.findings_of(selector)
    check_integer("max_panels", max_panels, 1)
    note = "95% intervals, not adjusted for selection."
    if features is None:
        columns = _found_columns(findings)
        if len(columns) > max_panels:
            note += f"\nThe strongest {max_panels} of {len(columns):,} columns."
        columns = columns[:max_panels]
    else:
        columns = _named_columns(findings.names, features)

    panels = _panels(ax, max(len(columns), 1), _label_inches(findings, columns))
    if not columns:
        write_message(panels[0], "Nothing was found.")
        return panels
    drawn = [
        panel
        for panel, column in zip(panels, columns, strict=True)
        if draw_panel(panel, findings, column)
    ]
    if findings.units is not None and drawn:
        _label_rows(drawn, f"change in {findings.units.predictor}", note)
    return panels


def _found_columns(findings: Findings) -> list[int]:
    """Return the input columns that stand for each finding, strongest first."""
    columns: dict[int, None] = {}
    for roles in findings.roles_by_set:
        with_terms = [column for column, role in roles.items() if role.has_term]
        kept = [column for column in sorted(roles) if findings.support[column]]
        columns |= dict.fromkeys(with_terms + kept)
    return list(columns)


def _named_columns(names: list[str], features: Any) -> list[int]:
    columns = []
    for feature in features if is_collection(features) else [features]:
        if is_integer(feature) and 0 <= feature < len(names):
            columns.append(int(feature))
        elif str(feature) in names:
            columns.append(names.index(str(feature)))
        else:
            raise ValueError(
                f"Unknown column {shortlist([feature])} in features. Use an index from 0 to "
                f"{len(names) - 1}, or one of the names {shortlist(names)}."
            )
    if not columns:
        raise ValueError("features is empty. Name a column, or leave it out to draw the findings.")
    return columns


def _label_inches(findings: Findings, columns: list[int]) -> list[float]:
    """Return the room that the names of levels may take under each row of panels."""
    letters = [max(map(len, level_names(findings, column)), default=0) for column in columns]
    starts = range(0, len(columns), _PANELS_PER_ROW)
    return [_style.LETTER_INCHES * max(letters[at : at + _PANELS_PER_ROW]) for at in starts]


def _panels(ax: Any, count: int, label_inches: list[float]) -> np.ndarray:
    """Return this many axes: the given ones, or a grid in the place of one."""
    if is_collection(ax):
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != count:
            raise ValueError(
                f"ax holds {len(given)} axes, for {count} panels. Pass one Axes for them to "
                "share, or choose as many columns with features."
            )
        return given
    n_across = min(count, _PANELS_PER_ROW)
    n_down = -(-count // n_across)
    height = n_down * _PANEL.height + sum(label_inches) + _NOTE_INCHES
    box = _style.axes(ax, _style.Inches(n_across * _PANEL.width, height))
    if count == 1:
        return np.array([box], dtype=object)

    figure = box.figure
    gaps = _GAPS if figure.figure.get_layout_engine() is None else {}
    place = box.get_subplotspec()
    grid: GridSpecBase
    if place is None:
        edges = zip(("left", "bottom", "right", "top"), box.get_position().extents, strict=True)
        grid = figure.add_gridspec(n_down, n_across, **dict(edges), **gaps)
    else:
        grid = place.subgridspec(n_down, n_across, **gaps)
    if ax is None:
        box.remove()
    else:
        box.set_axis_off()
    return np.array([figure.add_subplot(grid[index]) for index in range(count)], dtype=object)


def _label_rows(panels: list[Axes], label: str, note: str) -> None:
    """Name the scale at the start of each row of panels, and put the note under the last."""
    firsts: dict[float, Axes] = {}
    for panel in panels:
        firsts.setdefault(panel.get_position().y0, panel)
    for panel in firsts.values():
        wrapped = textwrap.fill(label, _LABEL_LETTERS, max_lines=3, placeholder="…")
        panel.set_ylabel(wrapped, size=_style.FONT_POINTS, **_style.as_text([label]))
    last = firsts[min(firsts)]
    last.annotate(
        note,
        xy=(0, 0),
        xycoords=("axes fraction", last.xaxis.label),
        xytext=(0, -_style.SMALL_POINTS),
        textcoords="offset points",
        va="top",
        size=_style.SMALL_POINTS,
        **_style.as_text([note]),
    )
