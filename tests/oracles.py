"""Slow, literal versions of what the package computes, and checks that several tests share."""

from itertools import combinations, islice

import numpy as np
from hypothesis import strategies as st
from scipy.special import betainc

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
    """Fail if a one-sided quasi-binomial test puts the mean proportion over the level, at 0.005.

    Its power is what the given fits allow, and a few dozen with few findings each catch only a
    gross failure. `assert_error_rate` draws enough fits to catch twice the level.
    """
    proportions = np.asarray(proportions, dtype=float)
    mean = proportions.mean()
    if mean <= level:
        return
    # The number of independent trials whose share of errors would vary as much as this mean does.
    # A fit counts for one at least. The added variance keeps fits that happen to agree from
    # counting for ever more.
    variance = proportions.var(ddof=1) + mean**2 / len(proportions)
    n_trials = len(proportions) * max(mean * (1 - mean) / variance, 1)
    # The binomial law's upper tail, in the form that takes fractional counts.
    pvalue = betainc(n_trials * mean, n_trials * (1 - mean) + 1, level)
    assert pvalue > 0.005, f"{len(proportions)} fits have a mean of {mean:.3f}, over {level}"


def assert_error_rate(fits, most_fits=1000):
    """Fail at least nine times in ten at twice the claimed rate, and under once in 100 at it.

    ``fits`` yields, for each independent fit, its number of errors and the number that its level
    leads one to expect. This is Wald's (1945) sequential probability ratio test of the claimed
    rate against twice that, for binomial counts in their Poisson limit. The log likelihood ratio
    is divided by the counts' dispersion. With that known, Wald's bounds are a false alarm in 1,000
    and a miss in 100; the factor of ten to spare pays for estimating it.
    """
    drawn = []
    for fit in islice(fits, most_fits):
        drawn.append(fit)
        # Fewer fits say too little of how much they vary.
        if len(drawn) < 10:
            continue
        errors, expected = np.transpose(drawn)
        log_ratio = (errors.sum() * np.log(2) - expected.sum()) / _dispersion(errors, expected)
        assert log_ratio < np.log(1000), (
            f"{len(drawn)} fits made {errors.sum():.4g} errors, for {expected.sum():.4g} expected"
        )
        if log_ratio < -np.log(100):
            return
    raise AssertionError(f"{len(drawn)} fits cannot tell the level from twice the level")


def _dispersion(errors, expected):
    """Return the variance between fits over a Poisson count's, as a fit's errors are dependent."""
    if not errors.any():
        return 1
    residuals = errors - expected * errors.sum() / expected.sum()
    return max(residuals.var(ddof=1) / errors.mean(), 1)


class Listed:
    """A user's backend that looks its p-values up."""

    def __init__(self, known, otherwise=1.0):
        self.known, self.otherwise = known, otherwise

    def fit(self, X, y):
        return self

    def pvalues(self, sets):
        return [self.known.get(members, self.otherwise) for members in sets]
