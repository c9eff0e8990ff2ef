"""What the figures share: axes, colours and the handling of users' text."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._findings.record import Findings
from .._selector import HypergraphSelector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's colour-blind safe palette. Shapes and fills repeat what colours say.
BLUE, ORANGE, GREY, INK = "#0072B2", "#E69F00", "#BBBBBB", "#222222"
# Shape, fill and outline of each kind of feature in the rejected sets.
NODES = {
    "found alone, kept": ("s", BLUE, BLUE),
    "in a set, kept": ("o", ORANGE, INK),
    "in a set, not kept": ("o", "white", ORANGE),
}
_LONGEST_LABEL = 32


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


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return ``ax``, or new axes of this size in inches."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with `pip install matplotlib`, or install "
            'the "plot" extra from a clone with `pip install ".[plot]"`.'
        ) from error
    return plt.subplots(figsize=size, layout="constrained")[1]


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and height of the axes."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def label_slots(ax: Axes, labels: list[str]) -> float:
    """Label the x axis at 0, 1, 2, ... without overlap. Return a slot's width in points."""
    pitch = 72 * inches(ax)[0] / len(labels)
    upright = 5.5 * max(map(len, labels)) > pitch
    size = float(np.clip(0.9 * pitch, 1, 9))
    ax.set_xticks(range(len(labels)), labels, rotation=90 * upright, size=size, **as_text(labels))
    ax.set_xlim(-0.7, len(labels) - 0.3)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return pitch


def slot_figure(ax: Axes | None, labels: list[str], margin: float, height: float) -> Axes:
    """Return ``ax``, or new axes with room for every label and this much more, in inches."""
    width = float(np.clip(margin + 0.16 * len(labels), 7.5, 300))
    return axes(ax, (width, min(height + 0.075 * max(map(len, labels)), 300)))


def shorten(name: Any) -> str:
    """Cut the middle out of a name that would crowd out the figure."""
    text, half = " ".join(str(name).splitlines()), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def as_text(names: Iterable[str]) -> dict[str, Any]:
    """Return text properties that show names literally, in fonts that have their letters."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    default = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for name in names for letter in name} - _letters(default)
    for font in font_manager.fontManager.ttflist if missing else ():
        plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if plain and missing & _letters(font.fname):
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


def marker(label: str, shape: str, face: str, edge: str) -> Any:
    """Return a legend entry."""
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle="", marker=shape, mfc=face, mec=edge, label=label)


def legend_above(ax: Axes, handles: list[Any], per_row: int = 5) -> None:
    """Put a legend in a row above the axes, where it hides nothing."""
    ax.legend(
        handles=handles, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize=9,
        ncols=per_row if inches(ax)[0] > 5 else min(per_row, 2), handletextpad=0.3, columnspacing=1,
        borderaxespad=0.1,
    )  # fmt: skip
