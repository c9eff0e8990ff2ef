"""A strip of columns for each selector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.typing import Ints, Mask
from .._covers.cover import ALONE, UNPROVEN, WITHOUT_GUARANTEE
from .._findings.record import Findings
from .._selector import HypergraphSelector
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The fill and outline of a column's tile. All tiles have the same size.
_TILES = {
    "found alone": (_style.BLUE, _style.BLUE),
    "within a set": (_style.ORANGE, _style.ORANGE),
    "not found": ("#DDDDDD", "#DDDDDD"),
    "not tested": ("white", _style.GREY),
}
_KEPT = {"kept": _style.INK, UNPROVEN: "white"}
# Up to this many columns, each has a slot. Beyond it, runs of the uninteresting ones share a slot.
_ALL_SHOWN = 60
# Beyond this many columns within sets, runs of those that are not kept share a slot too.
_ALL_MEMBERS = 300


def plot_selection(
    selector: HypergraphSelector | Mapping[Any, HypergraphSelector], ax: Axes | None = None
) -> Axes:
    """Draw which columns were found alone, found within a set, and kept.

    Whatever was found or kept is labelled. In a wide table, each run of other
    columns shares one slot, which gives their number.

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
    names = next(iter(strips.values())).names
    kinds = np.array([_kinds(each) for each in strips.values()])
    slots = _slots(kinds, np.any([each.support for each in strips.values()], axis=0))
    labels = [_label(names, slot, kinds) for slot in slots]
    keys = [_style.shorten(key) for key in strips]
    ax = _style.slot_figure(ax, labels, 0.6 + 0.08 * max(map(len, keys)), 0.8 + 0.45 * len(strips))
    pitch = _style.label_slots(ax, labels)

    shown: set[str] = set()
    for row, each in enumerate(strips.values()):
        # A run that mixes untested columns with others is drawn as the others.
        tiles = [min(kinds[row, slot], key=list(_TILES).index) for slot in slots]
        for kind, (face, edge) in _TILES.items():
            at = [index for index, tile in enumerate(tiles) if tile == kind]
            ax.bar(at, 0.45, 0.8, bottom=row - 0.3, color=face, edgecolor=edge, lw=0.7, label=kind)
        marks = [UNPROVEN if r in WITHOUT_GUARANTEE else "kept" for r in each.reasons]
        for kind, face in _KEPT.items():
            at = [
                i
                for i, slot in enumerate(slots)
                if each.support[slot[0]] and marks[slot[0]] == kind
            ]
            area = np.clip(0.8 * pitch, 2.5, 7) ** 2
            ax.scatter(
                at, np.full(len(at), row + 0.35), area, face, marker="^", edgecolors=_style.INK,
                lw=0.8, label=kind,
            )  # fmt: skip
            shown.update(tiles, [kind] * bool(at))

    ax.set_yticks(range(len(keys)), keys, **_style.as_text(keys))
    ax.set_ylim(len(keys) - 0.45, -0.4)
    entries = [_style.marker(kind, "s", *colours) for kind, colours in _TILES.items()]
    entries += [_style.marker(kind, "^", face, _style.INK) for kind, face in _KEPT.items()]
    _style.legend_above(ax, [entry for entry in entries if entry.get_label() in shown], per_row=6)
    return ax


def _kinds(findings: Findings) -> np.ndarray:
    tested = np.bincount(findings.evidence.sets.members, minlength=len(findings.design) + 1) > 0
    kinds = np.where(tested[findings.owners], "not found", "not tested").astype(object)
    kinds[[column for members in findings.rejected_columns for column in members]] = "within a set"
    kinds[np.array(findings.reasons) == ALONE] = "found alone"
    return kinds


def _slots(kinds: np.ndarray, kept: Mask) -> list[Ints]:
    """Cut the columns into runs, of which those that matter have one column."""
    within = np.any(kinds == "within a set", axis=0)
    own = kept | (within & (within.sum() <= _ALL_MEMBERS)) | (len(kept) <= _ALL_SHOWN)
    changes = np.diff(kinds == "within a set", axis=1).any(axis=0)
    return np.split(np.arange(len(kept)), np.flatnonzero(own[1:] | own[:-1] | changes) + 1)


def _label(names: list[str], slot: Ints, kinds: np.ndarray) -> str:
    if len(slot) == 1:
        return _style.shorten(names[slot[0]])
    if np.any(kinds[:, slot[0]] == "within a set"):
        return f"{_style.shorten(names[slot[0]])} to {_style.shorten(names[slot[-1]])}"
    return f"({len(slot):,} more)"
