"""What the figures share: axes, colours and the handling of users' text.

Every length and shade in this package's figures was chosen by eye.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._findings.record import Findings
from .._selector import HypergraphSelector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's colour-blind safe palette. Shapes and fills repeat what colours say.
BLUE = "#0072B2"
ORANGE = "#E69F00"
INK = "#222222"
GREY = "#BBBBBB"
LIGHT_GREY = "#DDDDDD"

POINTS_PER_INCH = 72
FONT_POINTS = 9
SMALL_POINTS = 7
# The room that a label takes for each of its letters.
LETTER_INCHES = 0.075
_LETTER_POINTS = 5.5
_LONGEST_LABEL = 32
# A label shrinks to fill no more than this share of its slot, down to the smallest font.
_LABEL_SHARE = 0.9
_SMALLEST_FONT_POINTS = 1
_SLOT_INCHES = 0.16
# From the middle of the first or last slot to the edge of the axes, in slots.
_END_MARGIN = 0.7
_NARROWEST_INCHES = 7.5
# Matplotlib refuses an image of 2**16 pixels a side, which this stays under at 200 dpi.
_LARGEST_INCHES = 300
# Axes up to this wide have room for only two legend entries in a row.
_NARROW_INCHES = 5
# The number that fonts give to the weight that is neither light nor bold.
_REGULAR_WEIGHT = 400
# Marks are drawn above lines, which Matplotlib puts at 2.
_ABOVE_LINES = 3


class Look(NamedTuple):
    """How a kind of mark is drawn."""

    shape: str
    fill: str
    outline: str


class Inches(NamedTuple):
    """The size of a figure, or of axes."""

    width: float
    height: float


# Each kind of feature in the rejected sets.
NODES = {
    "found alone, kept": Look("s", BLUE, BLUE),
    "in a set, kept": Look("o", ORANGE, INK),
    "in a set, not kept": Look("o", "white", ORANGE),
}
# A column that is kept without the guarantee.
UNPROVEN_LOOK = Look("^", "white", INK)


def node_kind(found_alone: bool, kept: bool) -> str:
    """Return a feature's key in `NODES`."""
    if found_alone:
        return "found alone, kept"
    return "in a set, kept" if kept else "in a set, not kept"


def findings_of(selector: Any) -> Findings:
    """Return the record of a fitted selector."""
    if not isinstance(selector, HypergraphSelector):
        raise TypeError(
            f"Expected a fitted HypergraphSelector; got {type(selector).__name__}. From a "
            "Pipeline, or a search's best_estimator_, take its step by name, as in "
            'pipeline["select"]. plot_selection takes several selectors as a dict.'
        )
    check_is_fitted(selector)
    return selector.findings_


def axes(ax: Axes | None, size: Inches) -> Axes:
    """Return ``ax``, or new axes of this size."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with `pip install matplotlib`, or install "
            'the "plot" extra from a clone with `pip install ".[plot]"`.'
        ) from error
    _, new = plt.subplots(figsize=size, layout="constrained")
    return new


def inches(ax: Axes) -> Inches:
    """Return the width and height of the axes."""
    return Inches(ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi)


def label_size(pitch: float) -> float:
    """Return the font size for labels that are ``pitch`` points apart."""
    return float(np.clip(_LABEL_SHARE * pitch, _SMALLEST_FONT_POINTS, FONT_POINTS))


def label_slots(ax: Axes, labels: list[str]) -> float:
    """Label the x axis at 0, 1, 2, ... without overlap. Return a slot's width in points."""
    pitch = POINTS_PER_INCH * inches(ax).width / len(labels)
    fits_across = _LETTER_POINTS * max(map(len, labels)) <= pitch
    rotation = 0 if fits_across else 90
    slots = range(len(labels))
    ax.set_xticks(slots, labels, rotation=rotation, size=label_size(pitch), **as_text(labels))
    ax.set_xlim(-_END_MARGIN, len(labels) - 1 + _END_MARGIN)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return pitch


def slot_figure(ax: Axes | None, labels: list[str], margin: float, height: float) -> Axes:
    """Return ``ax``, or new axes with room for every label and this much more, in inches."""
    width = margin + _SLOT_INCHES * len(labels)
    width = float(np.clip(width, _NARROWEST_INCHES, _LARGEST_INCHES))
    height += LETTER_INCHES * max(map(len, labels))
    return axes(ax, Inches(width, min(height, _LARGEST_INCHES)))


def shorten(name: Any) -> str:
    """Cut the middle out of a name that would crowd out the figure."""
    text = " ".join(str(name).splitlines())
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def as_text(names: Iterable[str]) -> dict[str, Any]:
    """Return text properties that show names literally, in fonts that have their letters."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    default = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for name in names for letter in name} - _letters(default)
    for font in font_manager.fontManager.ttflist if missing else ():
        plain = font.style == "normal" and font.weight == _REGULAR_WEIGHT
        # Last Resort claims every letter, and draws a placeholder for it.
        if plain and "Last Resort" not in font.name and missing & _letters(font.fname):
            families.append(font.name)
            missing -= _letters(font.fname)
            if not missing:
                break
    return {"parse_math": False, "usetex": False, "fontfamily": families}


@cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib import font_manager

    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def draw_marks(ax: Axes, points: list[Any], area: float, label: str, look: Look) -> Any:
    """Draw marks of one kind at some (x, y), and return their legend entry."""
    x, y = np.transpose(points)
    ax.scatter(
        x,
        y,
        area,
        look.fill,
        marker=look.shape,
        edgecolors=look.outline,
        zorder=_ABOVE_LINES,
        label=label,
    )
    return legend_entry(label, look)


def legend_entry(label: str, look: Look) -> Any:
    """Return the legend entry of a kind of mark."""
    from matplotlib.lines import Line2D

    return Line2D(
        [], [], linestyle="", marker=look.shape, mfc=look.fill, mec=look.outline, label=label
    )


def legend_above(ax: Axes, handles: list[Any], per_row: int = 5) -> None:
    """Put a legend in a row above the axes, where it hides nothing."""
    if inches(ax).width <= _NARROW_INCHES:
        per_row = min(per_row, 2)
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize=FONT_POINTS,
        ncols=per_row,
        handletextpad=0.3,
        columnspacing=1,
        borderaxespad=0.1,
    )
