"""The generalised linear step-up procedure: from sets and p-values to rejections."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import as_generator, check_fdr, check_option, check_pvalues
from .._base.hypergraph import minimal_sets
from .._base.parse import number_vertices
from .._base.setlist import SetList
from .._base.typing import Floats, Seed
from ..sizing._base import Sizing, assured, reported
from ..sizing._choice import resolve_sizing
from .bounds import TIE, highest_cutoff, hold_rejected_singleton, most_rejections
from .slopes import DEPENDENCES, inherit_from_ancestors, proved_slope


@dataclass(frozen=True)
class GLSUPResult:
    """What `glsup` found.

    Attributes
    ----------
    rejected_sets : list of tuple
        The minimal rejected sets, strongest first.
    rejected_pvalues : ndarray
        Their p-values; under ``"pprds"``, the largest along each one's ancestors.
    cutoff : float
        Every set with a p-value up to this is rejected.
    slope : float
        The paper's α.
    n_discoveries : float
        σ of the rejected sets.
    n_discoveries_se : float
        Its Monte Carlo standard error; 0 if it was counted.
    sizing_exact : bool
        Whether it was counted rather than estimated.

    Examples
    --------
    >>> from hvs_sklearn import glsup
    >>> result = glsup([0.001, 0.9], [(0,), (1,)])
    >>> result.slope, result.cutoff, result.n_discoveries
    (40.0, 0.025, 1.0)
    """

    rejected_sets: list[tuple[Any, ...]]
    rejected_pvalues: Floats
    cutoff: float
    slope: float
    n_discoveries: float
    n_discoveries_se: float
    sizing_exact: bool


def glsup(
    pvalues: ArrayLike,
    sets: Iterable[Iterable[Any]],
    *,
    fdr: float = 0.05,
    dependence: str = "prds",
    slope: float | None = None,
    sizing: str | Sizing = "auto",
    random_state: Seed = None,
    floor: float = 0.0,
) -> GLSUPResult:
    """Run the generalised linear step-up procedure on anyone's p-values.

    It rejects up to the largest cut-off c at which σ of the rejected sets is
    at least ``slope * c``.

    Parameters
    ----------
    pvalues : array-like of shape (n_sets,)
        For each set, a p-value for the hypothesis that none of its members matters.
    sets : iterable of iterables
        All the tested sets, of non-negative integers or of strings, chosen
        without looking at the response. A repeated set counts once, with its
        largest p-value.
    fdr : float, default=0.05
        The level at which the generalised false discovery rate is held.
    dependence : {"prds", "arbitrary", "pprds"}, default="prds"
        What is assumed of the p-values' dependence. ``"pprds"`` is SHREDDER, and
        needs nested sets.
    slope : float, default=None
        A slope to use in place of the proved one. A smaller one voids the guarantee.
    sizing : {"auto", "exact", "sampled"} or Sizing, default="auto"
        How σ is computed; see `hvs_sklearn.sizing`.
    random_state : int, RandomState or Generator, default=None
        Seed for any sampling.
    floor : float, default=0.0
        The least that any rejections are worth, which lets very large sets be
        found. The slope pays for it. The selector uses 0.05 with ``sets="auto"``.

    Returns
    -------
    GLSUPResult
        The rejected sets, the cut-off, the slope and σ.

    Examples
    --------
    >>> from hvs_sklearn import glsup
    >>> glsup([0.3, 0.2, 0.0001], [("a",), ("b",), ("a", "b")]).rejected_sets
    [('a', 'b')]
    """
    check_fdr(fdr)
    check_option("dependence", dependence, DEPENDENCES)
    if slope is not None and not (isinstance(slope, Real) and 0 < slope < np.inf):
        raise ValueError(f"slope must be a positive number or None; got {slope!r}.")
    if not (isinstance(floor, Real) and 0 <= floor <= 1) or (floor and dependence == "pprds"):
        raise ValueError(f'floor must be from 0 to 1, and 0 under "pprds"; got {floor!r}.')
    tested, labels = number_vertices(sets)
    values = check_pvalues(pvalues, len(tested), "pvalues")
    tested, values = _merge_repeats(tested, values)
    if dependence == "pprds":
        values = inherit_from_ancestors(values, tested)
    if slope is None:
        slope = proved_slope(tested, fdr, dependence, floor)
    result = step_up(
        values, tested, slope, resolve_sizing(sizing), as_generator(random_state), floor
    )
    named = [tuple(labels[vertex] for vertex in edge) for edge in result.rejected_sets]
    return replace(result, rejected_sets=named)


def _merge_repeats(sets: SetList, pvalues: Floats) -> tuple[SetList, Floats]:
    """Keep each distinct set once, with its largest p-value."""
    keep = np.zeros(len(sets), dtype=bool)
    for positions, members in sets.by_size():
        # Sorting brings repeats together, the largest p-value first.
        order = np.lexsort((-pvalues[positions], *members.T))
        differs_from_previous = np.diff(members[order], axis=0).any(axis=1)
        keep[positions[order]] = np.r_[True, differs_from_previous]
    return sets.take(keep), pvalues[keep]


def step_up(
    pvalues: Floats,
    sets: SetList,
    slope: float,
    sizing: Sizing,
    rng: np.random.Generator,
    floor: float,
) -> GLSUPResult:
    """Run the procedure on distinct sets. A NaN marks one that cannot affect the result."""
    sets, pvalues = _contenders(sets, pvalues, slope)
    # The σ at which each set is rejected. Any findings count for the floor at least.
    needed = slope * pvalues * TIE
    needed[needed <= floor] = 0
    ceiling = most_rejections(sets, needed)
    count, size = sizing.step_up(sets.first(ceiling), needed[:ceiling], rng)
    size = reported(size)

    cutoff = 0.0
    if count:
        # Sets that tie with the last rejected one are rejected with it.
        last_pvalue = pvalues[count - 1]
        count = int(np.searchsorted(pvalues, last_pvalue, side="right"))
        if slope:
            cutoff = float(np.clip(max(assured(size), floor) / slope, last_pvalue, 1))
    pvalue_of = dict(zip(sets[:count], pvalues[:count], strict=True))
    rejected = minimal_sets(pvalue_of)
    return GLSUPResult(
        rejected_sets=rejected,
        rejected_pvalues=np.array([pvalue_of[edge] for edge in rejected], dtype=float),
        cutoff=cutoff,
        slope=float(slope),
        n_discoveries=size.value,
        n_discoveries_se=size.standard_error,
        sizing_exact=size.exact,
    )


def _contenders(sets: SetList, pvalues: Floats, slope: float) -> tuple[SetList, Floats]:
    """Return the sets that can affect the result and their p-values, strongest first."""
    within_reach = pvalues <= highest_cutoff(sets, slope)
    sets = sets.take(within_reach)
    pvalues = pvalues[within_reach]

    may_be_minimal = ~hold_rejected_singleton(sets, pvalues, slope)
    sets = sets.take(may_be_minimal)
    pvalues = pvalues[may_be_minimal]

    order = np.lexsort((sets.sizes, pvalues))
    return sets.take(order), pvalues[order]
