"""The proved slopes of the step-up procedure, and the nesting that one of them needs."""

import numpy as np
from scipy.special import xlogy

from .._base.hypergraph import set_weights
from .._base.setlist import SetList
from .._base.typing import Floats, Ints

DEPENDENCES = ("prds", "arbitrary", "pprds")
# Under sets="auto", any findings count as at least this much. docs/how/method.md has the proof.
FLOOR = 0.05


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
        # Singletons admit the tighter harmonic sum, which is Benjamini-Yekutieli.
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
