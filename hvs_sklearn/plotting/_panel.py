"""One column's effect: lines with bands for a quantity, and points with bars for levels."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .._additive.effects import GAPS, INTERACTION, LINEAR, Shape, Span
from .._base.typing import Floats
from .._findings.record import Findings
from .._findings.shapes import Partner, level_shape, missingness_shape, partner_of, quantity_shape
from .._findings.units import PlotUnits
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The rest of Okabe and Ito's palette, but for its yellow, which is faint on white.
_COLOURS = (_style.BLUE, _style.ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", _style.INK)
_MARKERS = "os^Dv"
_DASHES = ("-", "--", ":", "-.")
_BAND_OPACITY = 0.18
_MARKER_POINTS = 4
# The marks of the deciles, as a share of the panel's height.
_RUG_HEIGHT = 0.035
_TITLE_LETTERS = 42
_MESSAGE_LETTERS = 32
# Each end of a 95% interval leaves this share beyond it.
_TAIL = 0.025
# An outlier lies beyond the middle of a column by more than this many times the middle's width.
_OUTLYING = 3
# The middle is all but this many percent at each end: the first choice that is not constant.
_MIDDLES = (10, 5, 2, 1, 0)
# A curve gets a logarithmic axis if the median is within this share of the axis from its start.
_CROWDED = 0.1
# The points of one level share this much of its slot.
_DODGE = 0.5


class _Series(NamedTuple):
    """One line's effects, the half widths of their intervals, and its look."""

    effects: Floats
    margins: Floats
    style: dict[str, Any]


def draw_panel(ax: Axes, findings: Findings, column: int) -> bool:
    """Draw an input column's effect and return True, or say in the panel why it is unknown."""
    name = _style.shorten(findings.names[column])
    ax.set_xlabel(name, size=_style.FONT_POINTS, **_style.as_text([name]))
    _set_title(ax, _caption(findings, column))
    units = findings.units
    if units is None:
        write_message(ax, _from_older_release(findings, column))
        return False
    if not (column in findings.roles or findings.support[column]):
        write_message(ax, "Only found or kept columns are drawn.")
        return False

    if column == findings.design.large_category:
        write_message(ax, "It has too many levels to draw, and they were given no coefficients.")
        return False

    partner = partner_of(findings, column)
    names = level_names(findings, column)
    if _is_by_missingness(findings, column):
        shape = missingness_shape(findings, column)
    elif column in units.levels:
        shape = level_shape(findings, column, units.levels[column], partner)
    else:
        percentiles = units.percentiles[column]
        is_flag = column in units.binary
        span = Span(percentiles[0], percentiles[-1], percentiles[0])
        shape = quantity_shape(findings, column, span if is_flag else _span(percentiles), partner)
    # The reference is at 0 whatever is known.
    if not np.any(np.isfinite(shape.effects) & (shape.errors > 0)):
        write_message(ax, _why_unknown(findings, column))
        return False

    classes = list(units.classes) if len(shape.effects) > 1 else []
    if classes and partner and partner.column not in units.levels:
        # A quantity's middle value is left out, as each class has its own lines.
        shape = shape.at_partner_values([0, -1])
    ax.axhline(0, color=_style.GREY, lw=0.7, zorder=0)
    ax.tick_params(labelsize=_style.FONT_POINTS - 1)
    ax.spines[["top", "right"]].set_visible(False)
    if names:
        _draw_points(ax, shape if len(names) > 2 else shape.at_values([0, -1]), names)
    else:
        _draw_lines(ax, shape)
        _mark_values(ax, shape, percentiles, are_dates=column in units.dates)
        if not shape.is_straight and column in findings.roles:
            _set_title(ax, _caption(findings, column, is_bent=True))
    _add_legend(ax, shape, classes, _partner_labels(findings, units, partner, shape))
    return True


def level_names(findings: Findings, column: int) -> list[str]:
    """Return the labels of a category's or a flag's values, and none for a quantity."""
    units = findings.units
    if units is None:
        return []
    if _is_by_missingness(findings, column):
        return ["present", "missing"]
    if column in units.levels:
        return [_style.shorten(name) for name in units.levels[column].names]
    return _numbers(units.percentiles[column][[0, -1]]) if column in units.binary else []


def _is_by_missingness(findings: Findings, column: int) -> bool:
    return column in findings.roles and findings.roles[column].kind == GAPS


def write_message(ax: Axes, message: str) -> None:
    """Fill a panel with words in place of a picture."""
    ax.text(
        0.5,
        0.5,
        textwrap.fill(message, _MESSAGE_LETTERS),
        transform=ax.transAxes,
        ha="center",
        va="center",
        size=_style.FONT_POINTS - 1,
        **_style.as_text([message]),
    )
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_color(_style.LIGHT_GREY)


def _caption(findings: Findings, column: int, is_bent: bool = False) -> str:
    """Say what the evidence is for, and whether it is about this column alone."""
    role = findings.roles.get(column)
    if role is None:
        return findings.reasons[column]
    words = "by level" if role.kind == LINEAR and level_names(findings, column) else role.kind
    if role.kind == LINEAR and is_bent:
        words += " (bend not proved)"
    if role.partners:
        partners = [_style.shorten(findings.names[each]) for each in role.partners]
        words += " with " if role.kind == INTERACTION else ", and interacts with "
        words += partners[0] + (f" and {len(partners) - 1} more" if len(partners) > 1 else "")
    size = min(len(roles) for roles in findings.roles_by_set if column in roles)
    if size > 1:
        words += f"; one of a set of {size:,}"
    if role.stands_in_for is not None:
        words += f", whose {role.kind} is fitted to "
        words += _style.shorten(findings.names[role.stands_in_for])
    return words


def _set_title(ax: Axes, caption: str) -> None:
    wrapped = textwrap.fill(caption, _TITLE_LETTERS)
    ax.set_title(wrapped, size=_style.FONT_POINTS - 1, **_style.as_text([caption]))


def _from_older_release(findings: Findings, column: int) -> str:
    message = "An older release stored this fit without the column's values. Fit again to draw it."
    slope = findings.estimates.coefficients[column]
    error = findings.estimates.errors[column]
    if np.isfinite(slope + error):
        message += f" Its coefficient is {slope:.3g}, with standard error {error:.2g}."
    return message


def _why_unknown(findings: Findings, column: int) -> str:
    if column in findings.roles and np.isfinite(findings.estimates.coefficients).any():
        return "Its effect is unknown: other columns determine it, so they cannot be held fixed."
    return "Its effect is unknown: the model gives no coefficient for it."


def _span(percentiles: Floats) -> Span:
    """Return the range of a column without its far outliers, and its median."""
    for percent in _MIDDLES:
        low = percentiles[percent]
        high = percentiles[-1 - percent]
        if low < high:
            break
    reach = _OUTLYING * (high - low)
    inside = percentiles[(percentiles >= low - reach) & (percentiles <= high + reach)]
    return Span(inside[0], inside[-1], float(np.median(percentiles)))


def _series(shape: Shape) -> list[_Series]:
    """Return the lines of each predictor at each of the partner's values."""
    margins = shape.errors * -special.stdtrit(shape.df, _TAIL)
    n_predictors, n_held, _ = shape.effects.shape
    return [
        _Series(shape.effects[one, held], margins[one, held], _look(n_predictors, one, held))
        for one in range(n_predictors)
        for held in range(n_held)
    ]


def _look(n_predictors: int, predictor: int, held: int) -> dict[str, Any]:
    """Dashes tell the partner's values apart. Colours and markers do too, or else the classes."""
    index = predictor if n_predictors > 1 else held
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": _MARKER_POINTS,
        "linestyle": _DASHES[held],
        "fillstyle": "none" if held and n_predictors > 1 else "full",
    }


def _draw_lines(ax: Axes, shape: Shape) -> None:
    series = _series(shape)
    ends = [0, -1] if len(series) > 1 else []
    for effects, margins, style in series:
        ax.plot(shape.values, effects, markevery=ends, **style)
        ax.fill_between(
            shape.values,
            effects - margins,
            effects + margins,
            color=style["color"],
            alpha=_BAND_OPACITY,
            lw=0,
        )


def _mark_values(ax: Axes, shape: Shape, percentiles: Floats, are_dates: bool) -> None:
    """Show where the rows are, and spread them out if a curve's are crowded near 0."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import FuncFormatter, NullFormatter

    low = shape.values[0]
    high = shape.values[-1]
    median = np.median(percentiles)
    deciles = percentiles[10:-1:10]
    ax.vlines(deciles, 0, _RUG_HEIGHT, _style.INK, lw=0.7, transform=ax.get_xaxis_transform())
    remarks = []
    if are_dates:
        # Matplotlib too counts days from the start of 1970.
        locator = AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif low >= 0 and 0 < median < _CROWDED * high and not shape.is_straight:
        if low > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(median)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        remarks.append("log scale")
    else:
        ax.locator_params(axis="x", nbins=5)
    if low > percentiles[0] or high < percentiles[-1]:
        remarks.append("outliers left off")
    if remarks:
        ax.xaxis.label.set_text(f"{ax.get_xlabel()} ({', '.join(remarks)})")


def _draw_points(ax: Axes, shape: Shape, names: list[str]) -> None:
    series = _series(shape)
    shifts = _DODGE * ((np.arange(len(series)) + 0.5) / len(series) - 0.5)
    for shift, (effects, margins, style) in zip(shifts, series, strict=True):
        places = np.arange(len(names)) + shift
        style["linestyle"] = ""
        ax.errorbar(places, effects, margins, elinewidth=1, **style)
    for place in np.flatnonzero(np.isnan(shape.effects).all(axis=(0, 1))).tolist():
        ax.text(
            place, 0, " unknown", rotation=90, ha="center", va="bottom", size=_style.SMALL_POINTS
        )
    _style.label_slots(ax, names)
    ax.spines[["left", "bottom"]].set_visible(True)


def _partner_labels(
    findings: Findings, units: PlotUnits, partner: Partner | None, shape: Shape
) -> list[str]:
    """Say where the partner is held for each line."""
    if partner is None or len(shape.partner_values) < 2:
        return []
    name = _style.shorten(findings.names[partner.column])
    if partner.column not in units.levels:
        return [f"{name} = {number}" for number in _numbers(shape.partner_values)]
    names = units.levels[partner.column].by_indicator
    return [f"{name} = {_style.shorten(names[int(value)])}" for value in shape.partner_values]


def _numbers(values: Floats) -> list[str]:
    """Write distinct numbers with three digits, or as many as tell them apart."""
    for digits in range(3, 18):
        texts = [f"{float(f'{value:.{digits}g}'):.15g}" for value in values]
        if len(set(texts)) == len(texts):
            break
    return texts


def _add_legend(ax: Axes, shape: Shape, classes: list[str], held: list[str]) -> None:
    from matplotlib.lines import Line2D

    n_predictors = len(shape.effects)
    looks = [_look(n_predictors, one, 0) for one in range(len(classes))]
    neutral = {"color": _style.INK} if classes else {}
    looks += [_look(n_predictors, 0, each) | neutral for each in range(len(held))]
    if not looks:
        return
    labels = [*map(_style.shorten, classes), *held]
    handles = [Line2D([], [], **look) for look in looks]
    # Matplotlib would drop a label that starts with an underscore, so they are set afterwards.
    legend = ax.legend(
        handles, [""] * len(handles), loc="best", fontsize=_style.SMALL_POINTS, edgecolor="none"
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_style.as_text(labels))
