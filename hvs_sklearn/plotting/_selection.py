"""A strip of columns for each selector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._covers.cover import ALONE
from .._selector import HypergraphSelector
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Colour and height of the bar for a column found alone, within a set, and not found.
_BARS = {
    "found alone": (_style.BLUE, 0.55),
    "within a set": (_style.ORANGE, 0.33),
    "not found": (_style.GREY, 0.06),
}


def plot_selection(
    selector: HypergraphSelector | Mapping[Any, HypergraphSelector], ax: Axes | None = None
) -> Axes:
    """Draw which columns were found alone, found within a set, and kept.

    Parameters
    ----------
    selector : HypergraphSelector or dict of them
        Fitted on the same columns. Each gets a strip, labelled by its key.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from hvs_sklearn import HypergraphSelector
    >>> from hvs_sklearn.plotting import plot_selection
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> fits = {sets: HypergraphSelector(sets=sets).fit(X, y) for sets in ["auto", "singletons"]}
    >>> ax = plot_selection(fits)
    """
    selectors = selector if isinstance(selector, Mapping) else {"": selector}
    strips = {key: _style.findings_of(each) for key, each in selectors.items()}
    if len({tuple(each.names) for each in strips.values()}) != 1:
        raise ValueError("plot_selection needs one or more selectors fitted on the same columns.")
    names = [_style.shorten(name) for name in next(iter(strips.values())).names]
    longest = max(map(len, names))
    size = np.clip(3 + 0.16 * len(names), 6.5, 13), 0.9 + 0.55 * len(strips) + 0.075 * longest
    ax = _style.axes(ax, size)
    pitch = 72 * _style.inches(ax)[0] / len(names)

    for row, each in enumerate(strips.values()):
        kinds = np.full(len(names), "not found", dtype=object)
        kinds[[column for members in each.rejected_columns for column in members]] = "within a set"
        kinds[np.array(each.reasons) == ALONE] = "found alone"
        for kind, (colour, height) in _BARS.items():
            columns = np.flatnonzero(kinds == kind)
            ax.bar(columns, -height, 0.8, bottom=row + 0.25, color=colour, label=kind, snap=False)
        kept = np.flatnonzero(each.support)
        area = np.clip(0.9 * pitch, 2.5, 7) ** 2
        ax.scatter(
            kept, np.full(len(kept), row + 0.4), area, _style.INK, marker="^", lw=0, label="kept"
        )

    step = int(np.ceil(10 / pitch))
    ticks = range(0, len(names), step if step < 3 else -(-step // 5) * 5)
    upright = 5.5 * longest > pitch
    ax.set_xticks(
        ticks, [names[i] for i in ticks], rotation=90 * upright, size=9, **_style.as_text(names)
    )
    keys = [_style.shorten(key) for key in strips]
    ax.set_yticks(range(len(keys)), keys, **_style.as_text(keys))
    ax.set(xlim=(-0.7, len(names) - 0.3), ylim=(len(keys) - 0.4, -0.45))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    entries = [_style.marker(kind, "s", colour, colour) for kind, (colour, _) in _BARS.items()]
    _style.legend_above(ax, [*entries, _style.marker("kept", "^", _style.INK, _style.INK)])
    return ax
