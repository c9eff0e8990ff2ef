"""A strip of columns for each selector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.typing import Ints, Mask
from .._covers.cover import ALONE, UNPROVEN, WITHOUT_GUARANTEE
from .._findings.record import Findings
from .._selector import HypergraphSelector
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The look of a column's tile. All tiles have the same size.
_TILES = {
    "found alone": _style.Look("s", _style.BLUE, _style.BLUE),
    "within a set": _style.Look("s", _style.ORANGE, _style.ORANGE),
    "not found": _style.Look("s", _style.LIGHT_GREY, _style.LIGHT_GREY),
    "not tested": _style.Look("s", "white", _style.GREY),
}
# The look of the pointer under a kept column's tile.
_POINTERS = {"kept": _style.Look("^", _style.INK, _style.INK), UNPROVEN: _style.UNPROVEN_LOOK}
# Up to this many columns, each has a slot. Beyond it, runs of the uninteresting ones share a slot.
_ALL_SHOWN = 60
# Beyond this many columns within sets, runs of those that are not kept share a slot too.
_ALL_MEMBERS = 300

# In inches: the margins, the room for a letter of a strip's label, and the height of a strip.
_MARGIN_WIDTH = 0.6
_MARGIN_HEIGHT = 0.8
_KEY_LETTER_WIDTH = 0.08
_STRIP_HEIGHT = 0.45
# In slots across, and in strips down from the strip's label.
_TILE_WIDTH = 0.8
_TILE_HEIGHT = 0.45
_STRIP_TOP = -0.4
_TILE_TOP = -0.3
_POINTER_MIDDLE = 0.35
_STRIP_BOTTOM = 0.55
# Above the tiles, each set of several columns has a line through its members. The lines lie in up
# to so many lanes, this far apart, and any that find no room are counted.
_MOST_LANES = 10
_LANE = 0.22
_LINK = _style.Look("_", _style.INK, _style.INK)
_LINK_POINTS = 3
# A pointer fills this share of its slot, within these widths in points.
_POINTER_SHARE = 0.8
_POINTER_POINTS = (2.5, 7)


def plot_selection(
    selector: HypergraphSelector | Mapping[Any, HypergraphSelector], ax: Axes | None = None
) -> Axes:
    """Draw which columns were found alone, found within a set, and kept.

    A line above the tiles joins the columns of each finding, so sets that overlap can
    be told apart. Whatever was found or kept is labelled. In a wide table, each run of
    other columns shares one slot, which gives their number.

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
    margin = _MARGIN_WIDTH + _KEY_LETTER_WIDTH * max(map(len, keys))
    lanes = [_lanes(findings, slots) for findings in strips.values()]
    headroom = _LANE * np.array([len(own.lanes) + bool(own.n_left_out) for own in lanes])
    # The height at which each strip's label stands.
    rows = np.arange(len(strips)) + np.cumsum(headroom) - headroom[0]
    height = _MARGIN_HEIGHT + _STRIP_HEIGHT * (len(strips) + headroom.sum())
    ax = _style.slot_figure(ax, labels, margin, height)
    pitch = _style.label_slots(ax, labels)

    shown: set[str] = set()
    for row, findings, own_kinds, own_lanes in zip(
        rows, strips.values(), kinds, lanes, strict=True
    ):
        shown |= _draw_tiles(ax, row, slots, own_kinds)
        shown |= _draw_pointers(ax, row, slots, findings, pitch)
        shown |= _draw_links(ax, row, own_lanes)

    ax.set_yticks(rows, keys, **_style.as_text(keys))
    ax.set_ylim(rows[-1] + _STRIP_BOTTOM, _STRIP_TOP - headroom[0])
    looks = _TILES | {"one set": _LINK} | _POINTERS
    entries = [_style.legend_entry(kind, look) for kind, look in looks.items() if kind in shown]
    _style.legend_above(ax, entries, per_row=len(looks))
    return ax


class _Lanes(NamedTuple):
    """The slots of each set in each lane, and how many sets found no room."""

    lanes: list[list[Ints]]
    n_left_out: int


def _lanes(findings: Findings, slots: list[Ints]) -> _Lanes:
    """Put each set, strongest first, in the first lane in which it crosses no other."""
    slot_of = np.repeat(np.arange(len(slots)), [len(slot) for slot in slots])
    lanes: list[list[Ints]] = [[] for _ in range(_MOST_LANES)]
    n_left_out = 0
    for columns in findings.rejected_columns:
        if len(columns) == 1:
            continue
        own = np.unique(slot_of[list(columns)])
        for lane in lanes:
            if all(own[-1] < other[0] or other[-1] < own[0] for other in lane):
                lane.append(own)
                break
        else:
            n_left_out += 1
    return _Lanes([lane for lane in lanes if lane], n_left_out)


def _draw_links(ax: Axes, row: float, lanes: _Lanes) -> set[str]:
    """Join the members of each of one strip's sets, and return the legend's name for that."""
    heights = row + _TILE_TOP - _LANE * (np.arange(len(lanes.lanes) + 1) + 0.7)
    for lane, height in zip(lanes.lanes, heights[:-1], strict=True):
        for places in lane:
            line = np.full(len(places), height)
            ax.plot(places, line, "o-", color=_LINK.fill, lw=0.8, ms=_LINK_POINTS, label="one set")
    if lanes.n_left_out:
        note = f"and {lanes.n_left_out:,} weaker sets; see plot_hypergraph"
        ax.text(0, heights[-1], note, size=_style.SMALL_POINTS, va="center")
    return {"one set"} if lanes.lanes else set()


def _draw_tiles(ax: Axes, row: float, slots: list[Ints], kinds: np.ndarray) -> set[str]:
    """Draw one strip's tiles, and return the kinds that it has."""
    # A run that mixes untested columns with others is drawn as the others.
    tiles = [min(kinds[slot], key=list(_TILES).index) for slot in slots]
    for kind, look in _TILES.items():
        places = [place for place, tile in enumerate(tiles) if tile == kind]
        ax.bar(
            places,
            height=_TILE_HEIGHT,
            width=_TILE_WIDTH,
            bottom=row + _TILE_TOP,
            color=look.fill,
            edgecolor=look.outline,
            lw=0.7,
            label=kind,
        )
    return set(tiles)


def _draw_pointers(
    ax: Axes, row: float, slots: list[Ints], findings: Findings, pitch: float
) -> set[str]:
    """Point at one strip's kept columns, and return the kinds of pointer that it has."""
    pointers = {}
    # A kept column has a slot to itself.
    for place, (column, *_) in enumerate(slots):
        if findings.support[column]:
            pointers[place] = UNPROVEN if findings.reasons[column] in WITHOUT_GUARANTEE else "kept"
    area = np.clip(_POINTER_SHARE * pitch, *_POINTER_POINTS) ** 2
    for kind, look in _POINTERS.items():
        x = [place for place, pointer in pointers.items() if pointer == kind]
        y = np.full(len(x), row + _POINTER_MIDDLE)
        ax.scatter(
            x, y, area, look.fill, marker=look.shape, edgecolors=look.outline, lw=0.8, label=kind
        )
    return set(pointers.values())


def _kinds(findings: Findings) -> np.ndarray:
    """Return each input column's key in `_TILES`."""
    # The extra last entry is for a column that belongs to no vertex, whose owner is -1.
    tested = np.bincount(findings.evidence.sets.members, minlength=len(findings.design) + 1) > 0
    kinds = np.where(tested[findings.owners], "not found", "not tested").astype(object)
    kinds[[column for members in findings.rejected_columns for column in members]] = "within a set"
    kinds[np.array(findings.reasons) == ALONE] = "found alone"
    return kinds


def _slots(kinds: np.ndarray, kept: Mask) -> list[Ints]:
    """Cut the columns into runs, of which those that matter have one column."""
    within = kinds == "within a set"
    ever_within = np.any(within, axis=0)
    has_own_slot = kept | (len(kept) <= _ALL_SHOWN)
    if ever_within.sum() <= _ALL_MEMBERS:
        has_own_slot |= ever_within
    # A run ends on each side of such a column, and where any strip enters or leaves its sets.
    ends_run = has_own_slot[1:] | has_own_slot[:-1] | np.diff(within, axis=1).any(axis=0)
    return np.split(np.arange(len(kept)), np.flatnonzero(ends_run) + 1)


def _label(names: list[str], slot: Ints, kinds: np.ndarray) -> str:
    if len(slot) == 1:
        return _style.shorten(names[slot[0]])
    if np.any(kinds[:, slot[0]] == "within a set"):
        return f"{_style.shorten(names[slot[0]])} to {_style.shorten(names[slot[-1]])}"
    return f"({len(slot):,} more)"
