"""σ against the p-value cut-off."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.hypergraph import minimal_sets
from .._base.typing import Edge, Floats
from .._engines.protocol import LevelPath
from .._findings.record import Findings
from .._selector import HypergraphSelector
from ..sizing._exact import AutoSizing
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The curve has about this many steps at most, each sized with a small effort. Rules of thumb.
_POINTS = 100
_BUDGET = 20_000
_SAMPLES = 200
_FIGURE = _style.Inches(6.5, 4.4)
# The line is drawn up to this many times the discoveries found, and to a few at least.
_HEADROOM = 1.6
_LEAST_HEIGHT = 3
# The margin below and above the curve, as a share of its height.
_MARGIN = 0.02
# A posterior's levels are drawn up to this many times the fitted one.
_LEVELS_SHOWN = 4


def plot_sizing(selector: HypergraphSelector, ax: Axes | None = None) -> Axes:
    """Draw what the sets under each p-value cut-off are worth, against the line αc.

    The line is how many discoveries a cut-off needs; its slope α is ``slope_``.
    The chosen cut-off is the last at which the curve is on or above the line.
    Under ``screening="sparse"`` there is no such line, and it draws what the accepted
    sets are worth at each ``fdr``.

    Parameters
    ----------
    selector : HypergraphSelector
        A fitted selector.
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
    >>> from hvs_sklearn.plotting import plot_sizing
    >>> ax = plot_sizing(HypergraphSelector().fit(*load_diabetes(return_X_y=True)))
    """
    findings = _style.findings_of(selector)
    result = findings.result
    ax = _style.axes(ax, _FIGURE)
    highest = min(_LEVELS_SHOWN * findings.fdr, 1)
    if (path := findings.evidence.level_path(highest)) is not None:
        return _plot_levels(path, highest, findings, ax)
    slope = result.slope
    cutoff = result.cutoff
    found = result.n_discoveries
    # Beyond the number of vertices σ cannot follow the line, and p-values need not be exact.
    height = min(max(_HEADROOM * found, _LEAST_HEIGHT), len(findings.design))
    last = min(height / slope, 1) if slope else 1.0
    cutoffs, sizes = _curve(findings, last)
    needed = "αc: discoveries needed to hold the gFDR"
    entries = [
        *ax.step(
            cutoffs,
            sizes,
            where="post",
            color=_style.BLUE,
            label="σ(c): discoveries found, a set counting as a fraction",
        ),
        *ax.plot([0, last], [0, slope * last], "--", color=_style.ORANGE, label=needed),
    ]
    if result.rejected_sets:
        label = f"chosen cut-off {cutoff:.3g}, with {found:.3g} discoveries"
        entries.append(ax.axvline(cutoff, linestyle=":", color=_style.INK, label=label))
    else:
        ax.text(0.03, 0.95, "No set was rejected", va="top", transform=ax.transAxes)
    ax.set(xlabel="p-value cut-off c", xlim=(0, last))
    return _finish(ax, entries, max(height, sizes.max()))


def _plot_levels(path: LevelPath, last: float, findings: Findings, ax: Axes) -> Axes:
    """Draw σ of the sets that a posterior accepts, against the level."""
    levels = [0, *path.levels, last]
    sizes = [0, *path.n_discoveries]
    label = "σ: discoveries accepted, a set counting as a fraction"
    chosen = f"chosen fdr {findings.fdr:g}, with {findings.result.n_discoveries:.3g} discoveries"
    entries = [
        *ax.step(levels, [*sizes, sizes[-1]], where="post", color=_style.BLUE, label=label),
        ax.axvline(findings.fdr, linestyle=":", color=_style.INK, label=chosen),
    ]
    ax.set(xlabel="fdr: the bound on the expected gFDP", xlim=(0, last))
    return _finish(ax, entries, max(sizes))


def _finish(ax: Axes, entries: list[Any], highest: float) -> Axes:
    top = max(highest, 1)
    ax.set(ylabel="discoveries", ylim=(-_MARGIN * top, (1 + _MARGIN) * top))
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)
    _style.legend_above(ax, entries, per_row=1)
    return ax


def _curve(findings: Findings, last: float) -> tuple[Floats, Floats]:
    """Return σ at every p-value up to ``last``, or on a grid if there are many."""
    sets = findings.evidence.sets
    pvalues = findings.set_pvalues(last)
    steps = np.unique(pvalues[pvalues <= last])
    if len(steps) > _POINTS:
        # Keep the last step up to each point of the grid.
        grid = np.r_[np.linspace(0, last, _POINTS), findings.result.cutoff]
        steps = steps[np.maximum(steps.searchsorted(grid, side="right") - 1, 0)]
    cutoffs = np.unique(np.r_[0, steps, last])

    sizing = AutoSizing(budget=_BUDGET, n_samples=_SAMPLES)
    rng = np.random.default_rng(0)
    edges: list[Edge] = []
    sizes = []
    previous = -np.inf
    for cutoff in cutoffs:
        newly_rejected = sets.take((pvalues > previous) & (pvalues <= cutoff))
        edges = minimal_sets([*edges, *newly_rejected])
        least = findings.floor if edges else 0.0
        sizes.append(max(sizing.measure(edges, rng).value, least))
        previous = cutoff
    return cutoffs, np.array(sizes)
