"""The generalised linear step-up procedure: from sets and p-values to rejections."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import as_generator, check_fdr, check_option
from ._family import SetFamily, number_vertices
from ._hypergraph import minimal_sets
from ._slopes import DEPENDENCES, inherit_from_ancestors, proved_slope
from ._typing import Floats, Mask, Seed
from .sizing import Sizing
from .sizing._base import last_affordable, size_bounds
from .sizing._choice import resolve_sizing

# A p-value on the line is rejected, and rounding in slope * p must not undo that.
_TIE = 1 - 1e-13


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
    family, labels = number_vertices(sets)
    values = check_pvalues(pvalues, len(family), "pvalues")
    family, values = _merge_repeats(family, values)
    if dependence == "pprds":
        values = inherit_from_ancestors(values, family)
    if slope is None:
        slope = proved_slope(family, fdr, dependence)
    result = step_up(values, family, slope, resolve_sizing(sizing), as_generator(random_state))
    named = [tuple(labels[vertex] for vertex in edge) for edge in result.rejected_sets]
    return replace(result, rejected_sets=named)


def check_pvalues(pvalues: Any, n_sets: int, source: str) -> Floats:
    """Require one number in [0, 1] per set."""
    try:
        values = np.array(pvalues, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{source} must give p-values as numbers: {error}") from error
    if values.shape != (n_sets,):
        raise ValueError(
            f"{source} must give one p-value per set: expected length {n_sets}, "
            f"got shape {values.shape}."
        )
    bad = np.flatnonzero(~((values >= 0) & (values <= 1)))
    if len(bad):
        raise ValueError(
            f"{source} must give p-values in [0, 1], without NaN, but the one at position "
            f"{bad[0]} is {values[bad[0]]}. Use 1 for a test that failed."
        )
    return values


def _merge_repeats(sets: SetFamily, pvalues: Floats) -> tuple[SetFamily, Floats]:
    keep = np.zeros(len(sets), dtype=bool)
    for positions, members in sets.blocks():
        order = np.lexsort((-pvalues[positions], *members.T))
        keep[positions[order]] = np.r_[True, np.diff(members[order], axis=0).any(axis=1)]
    return sets.take(keep), pvalues[keep]


def step_up(
    pvalues: Floats, sets: SetFamily, slope: float, sizing: Sizing, rng: np.random.Generator
) -> GLSUPResult:
    """Run the procedure on distinct sets. A NaN marks one that cannot affect the result."""
    keep = pvalues <= highest_cutoff(sets, slope)
    sets, pvalues = sets.take(keep), pvalues[keep]
    keep = ~hold_rejected_singleton(sets, pvalues, slope)
    sets, pvalues = sets.take(keep), pvalues[keep]

    order = np.lexsort((sets.sizes, pvalues))
    sets, pvalues = sets.take(order), pvalues[order]
    needed = slope * pvalues * _TIE
    ceiling = _ceiling(sets, needed)
    count, size = sizing.step_up(sets.take(np.arange(ceiling)), needed[:ceiling], rng)
    count = int(np.searchsorted(pvalues, pvalues[count - 1], side="right")) if count else 0

    strength = dict(zip(sets[:count], pvalues[:count], strict=True))
    rejected = minimal_sets(strength)
    cutoff = float(np.clip(size.value / slope, pvalues[count - 1], 1)) if count and slope else 0.0
    return GLSUPResult(
        rejected_sets=rejected,
        rejected_pvalues=np.array([strength[edge] for edge in rejected], dtype=float),
        cutoff=cutoff,
        slope=float(slope),
        n_discoveries=size.value,
        n_discoveries_se=size.standard_error,
        sizing_exact=size.exact,
    )


def highest_cutoff(sets: SetFamily, slope: float) -> float:
    """Bound the cut-off without any p-value: σ is at most the number of vertices."""
    return min(1.0, sets.n_vertices / slope / _TIE**2) if slope else 0.0


def hold_rejected_singleton(sets: SetFamily, pvalues: Floats, slope: float) -> Mask:
    """Mark the larger sets that hold a singleton which is rejected whatever they give.

    They add nothing to σ at the final cut-off and are not minimal, so their p-values are not
    read. More rejections only raise the cut-off, so the singletons' own step-up is a floor.
    """
    single = sets.sizes == 1
    alone = pvalues[single]
    ascending = np.sort(alone)
    passing = ascending[slope * ascending * _TIE <= np.arange(1, len(alone) + 1)]
    rejected = np.zeros(sets.members.max(initial=-1) + 1, dtype=bool)
    rejected[sets.members[sets.offsets[:-1][single]]] = alone <= passing.max(initial=-1)
    return sets.reduce(np.logical_or, rejected) & ~single


def _ceiling(sets: SetFamily, needed: Floats) -> int:
    """Bound the number of rejections cheaply, to spare the sizing the densest hypergraphs."""
    first_seen = sets.offsets.searchsorted(np.unique(sets.members, return_index=True)[1], "right")
    n_vertices = np.cumsum(np.bincount(first_seen, minlength=len(sets) + 1))
    return last_affordable(np.minimum(size_bounds(sets)[1], n_vertices) * (1 + 1e-9), needed)
