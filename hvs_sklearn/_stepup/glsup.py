"""The generalised linear step-up procedure (GLSUP): from sets and p-values to rejections.

It extends Benjamini and Hochberg (1995) from a count of rejections to their size σ. The slopes
that hold the gFDR are those of Organ, Kenney and Gu (2026). Last come the bounds on its result
that are known before all the p-values are, and so spare tests and sizing.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from .._base.checks import as_generator, check_fdr, check_option, check_pvalues
from .._base.hypergraph import minimal_sets, number_vertices, set_weights
from .._base.numerics import ROUNDING
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask, Seed
from ..sizing._base import Sizing, assured, last_affordable, reported, size_bounds
from ..sizing._exact import resolve_sizing

DEPENDENCES = ("prds", "arbitrary", "pprds")
# Under sets="auto", any findings count as at least this much. docs/how/method.md has the proof.
FLOOR = 0.05
# A p-value on the line is rejected, and rounding in slope * p must not undo that.
TIE = 1 - 1e-13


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


def proved_slope(sets: SetList, fdr: float, dependence: str, floor: float = 0.0) -> float:
    """Return α for distinct sets. Sums run over all of them, as the null ones are unknown."""
    sizes = sets.sizes
    if dependence == "pprds":
        # Only the sets that hold no other are paid for.
        sizes = np.delete(sizes, [parent for parent in parents(sets) if parent >= 0])
    # How many sets there are of each size from 1 up, and what one of them is worth.
    counts = np.bincount(sizes, minlength=2)[1:]
    weights = np.maximum(set_weights(np.arange(1, len(counts) + 1)), floor)
    if dependence != "arbitrary":
        return float(counts @ weights / fdr)
    if len(counts) == 1:
        # Singletons admit the tighter harmonic sum, of Benjamini and Yekutieli (2001).
        return float(len(sets) * np.sum(1 / np.arange(1, len(sets) + 1)) / fdr)
    prices = weights * (1 + np.log(sets.n_vertices)) - xlogy(weights, weights)
    return float(counts @ prices / fdr)


def parents(sets: SetList) -> Ints:
    """Return the position of each set's smallest proper superset, or -1, among nested sets."""
    smallest_holder = np.full(sets.width, -1)
    found = np.full(len(sets), -1)
    for position in np.argsort(-sets.sizes, kind="stable"):
        members = list(sets[position])
        holders = np.unique(smallest_holder[members])
        if len(holders) > 1:
            raise ValueError(
                'dependence="pprds" needs nested sets, in which two sets that overlap are '
                'one inside the other, and these are not. Use sets="tree", or '
                'dependence="prds".'
            )
        found[position] = holders[0]
        smallest_holder[members] = position
    return found


def inherit_from_ancestors(pvalues: Floats, sets: SetList) -> Floats:
    """Raise each p-value to the largest among the sets that hold it, as SHREDDER does."""
    parent = parents(sets)
    raised = pvalues.copy()
    for position in np.argsort(-sets.sizes, kind="stable"):
        if parent[position] >= 0:
            raised[position] = max(raised[position], raised[parent[position]])
    return raised


def highest_cutoff(sets: SetList, slope: float) -> float:
    """Bound the cut-off without any p-value: σ is at most the number of vertices."""
    return min(1.0, sets.n_vertices / slope / TIE**2) if slope else 0.0


def hold_rejected_singleton(sets: SetList, pvalues: Floats, slope: float) -> Mask:
    """Mark the larger sets that hold a singleton which is rejected whatever they give.

    They add nothing to σ at the final cut-off and are not minimal, so their p-values are not
    read. More rejections only raise the cut-off, so what the singletons reject alone is sure.
    """
    single = sets.sizes == 1
    alone = pvalues[single]
    vertices = sets.members[sets.offsets[:-1][single]]
    rejected = np.zeros(sets.width, dtype=bool)
    needed = slope * alone * TIE
    # Among singletons alone, k of them have σ = k.
    n_rejected = last_affordable(np.arange(len(alone) + 1.0), np.sort(needed))
    rejected[vertices] = needed <= n_rejected
    return sets.reduce(np.logical_or, rejected) & ~single


def most_rejections(sets: SetList, needed: Floats) -> int:
    """Bound the number of rejections cheaply, to spare the sizing the densest hypergraphs."""
    # σ of the first k sets is at most their number of vertices.
    _, first_places = np.unique(sets.members, return_index=True)
    sets_until_seen = sets.offsets.searchsorted(first_places, "right")
    n_vertices = np.cumsum(np.bincount(sets_until_seen, minlength=len(sets) + 1))
    highest_sizes = np.minimum(size_bounds(sets).upper, n_vertices)
    return last_affordable(highest_sizes * (1 + ROUNDING), needed)
