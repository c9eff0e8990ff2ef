"""Slow, literal versions of what the package computes, and checks that several tests share."""

from itertools import combinations

import numpy as np
from hypothesis import strategies as st

hypergraphs = st.lists(st.frozensets(st.integers(0, 8), min_size=1, max_size=5), max_size=14)


def brute_force_size(sets):
    vertices = sorted(set().union(*sets))
    subsets = np.arange(2 ** len(vertices))
    independent = np.ones(len(subsets), dtype=bool)
    for members in sets:
        mask = sum(1 << vertices.index(vertex) for vertex in set(members))
        independent &= subsets & mask != mask
    return len(vertices) - np.log2(independent.sum())


def literal_glsup(pvalues, sets, slope, floor=0):
    """Try every p-value as the cut-off. Return the minimal sets at the last that passes."""
    rejected = []
    for cutoff in sorted(pvalues):
        under = [frozenset(s) for s, p in zip(sets, pvalues, strict=True) if p <= cutoff]
        if max(brute_force_size(under), floor) >= slope * cutoff * (1 - 1e-12):
            rejected = under
    return {tuple(sorted(s)) for s in rejected if not any(other < s for other in rejected)}


def up_to_pairs(n_columns):
    return [*combinations(range(n_columns), 1), *combinations(range(n_columns), 2)]


def without(X, columns=()):
    """Return an intercept and the columns of X that are not dropped."""
    return np.column_stack([np.ones(len(X)), np.delete(X, list(columns), axis=1)])


def assert_controlled(proportions, level):
    """Allow the mean false discovery proportion three standard errors over the level."""
    proportions = np.asarray(proportions)
    assert proportions.mean() <= level + 3 * proportions.std(ddof=1) / len(proportions) ** 0.5


class Listed:
    """A user's backend that looks its p-values up."""

    def __init__(self, known, otherwise=1.0):
        self.known, self.otherwise = known, otherwise

    def fit(self, X, y):
        return self

    def pvalues(self, sets):
        return [self.known.get(members, self.otherwise) for members in sets]
