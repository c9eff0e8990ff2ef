"""σ against the p-value cut-off."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base.hypergraph import minimal_sets
from .._base.typing import Edge, Floats
from .._findings.record import Findings
from .._selector import HypergraphSelector
from ..sizing._exact import AutoSizing
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 100


def plot_sizing(selector: HypergraphSelector, ax: Axes | None = None) -> Axes:
    """Draw what the sets under each p-value cut-off are worth, against the line αc.

    The line is how many discoveries a cut-off needs; its slope α is ``slope_``.
    The chosen cut-off is the last at which the curve is on or above the line.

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
    ax = _style.axes(ax, (6.5, 4.4))
    slope, cutoff, found = result.slope, result.cutoff, result.n_discoveries
    # Beyond the number of vertices σ cannot follow the line, and p-values need not be exact.
    height = min(max(1.6 * found, 3), len(findings.design))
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
    top = max(height, sizes.max(), 1)
    ax.set(xlabel="p-value cut-off c", ylabel="discoveries", xlim=(0, last))
    ax.set_ylim(-0.02 * top, 1.02 * top)
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)
    _style.legend_above(ax, entries, per_row=1)
    return ax


def _curve(findings: Findings, last: float) -> tuple[Floats, Floats]:
    """Return σ at every p-value up to ``last``, or on a grid if there are many."""
    sets, cutoff = findings.evidence.sets, findings.result.cutoff
    pvalues = findings.set_pvalues(last)
    steps = np.unique(pvalues[pvalues <= last])
    if len(steps) > _POINTS:
        grid = np.r_[np.linspace(0, last, _POINTS), cutoff]
        steps = steps[np.maximum(steps.searchsorted(grid, side="right") - 1, 0)]
    cutoffs = np.unique(np.r_[0, steps, last])

    sizing, rng = AutoSizing(budget=20_000, n_samples=200), np.random.default_rng(0)
    edges: list[Edge] = []
    sizes, previous = [], -1.0
    for value in cutoffs:
        edges = minimal_sets([*edges, *sets.take((pvalues > previous) & (pvalues <= value))])
        sizes.append(max(sizing.measure(edges, rng).value, findings.floor * bool(edges)))
        previous = value
    return cutoffs, np.array(sizes)
