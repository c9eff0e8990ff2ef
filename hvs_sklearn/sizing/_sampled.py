"""The three Monte Carlo estimates of σ of Organ, Kenney and Gu (2026)."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import isotonic_regression
from scipy.special import logsumexp

from .._base.checks import as_generator, check_integer
from .._base.hypergraph import (
    component_numbers,
    components,
    end_to_end,
    incidence,
    minimal_sets,
    number_vertices,
    set_weights,
)
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Seed
from ._base import (
    LowerBound,
    Size,
    Sizing,
    assured,
    last_affordable,
    reported,
    settled_prefix,
    size_bounds,
)
from ._counting import count_component, is_tree
from ._sequences import sample_batches, sample_shares

# Work allowed for counting a tree, per set, and for a last try at counting a component whose
# samples failed. They only cap the time: beyond them, σ is sampled or bounded.
_BUDGET_PER_SET = 2000
_LAST_BUDGET = 40_000
# An estimate is trusted with this effective sample size, or, where few were drawn, with more than
# one for each ten. With no such check, the σ of 143.5 in
# test_too_few_effective_samples_give_a_bound_and_say_so comes out near 152 ± 1.
_ENOUGH_SAMPLES = 50
_DRAWS_PER_EFFECTIVE = 10
# A share under e**-300 of the largest is raised to that, so that its square does not underflow.
_LOWEST_LOG_RATIO = -300
# Shares further than e**600 from the crossing are capped, to stay within floating point.
_LOG_RANGE = 600
# Each batch is spread over a range this many times narrower than the last, so the default five
# close in 243-fold. It moves only the proposed cut-off; see `python -m benchmarks.sizing`.
_NARROWING = 3


class ImportanceSizing(Sizing):
    """Estimate σ by the paper's Algorithm 1.

    Each sample grows a random independent set and weighs it by the choices it
    had. Components are sampled apart, which keeps the count unbiased and lowers
    its variance. A component without a cycle is counted. If a few samples hold
    nearly all the weight, a lower bound is used, with a warning.

    Parameters
    ----------
    n_samples : int, default=1000
        Sequences drawn per component.

    Examples
    --------
    >>> from hvs_sklearn.sizing import ImportanceSizing
    >>> size = ImportanceSizing().size([(0, 1), (1, 2), (2, 3)], random_state=0)
    >>> round(size.value, 1), size.standard_error < 0.02
    (1.0, True)
    """

    def __init__(self, n_samples: int = 1000) -> None:
        self.n_samples = n_samples

    def check_params(self) -> None:
        check_integer("n_samples", self.n_samples, 2)

    def measure(self, edges: list[Edge], rng: np.random.Generator) -> Size:
        """Return the estimate of σ."""
        parts = (sample_component(part, self.n_samples, rng) for part in components(edges))
        return add_sizes(parts)._replace(exact=False)


def sample_component(edges: frozenset[Edge], n_samples: int, rng: np.random.Generator) -> Size:
    """Estimate σ of connected minimal sets, or bound it if the samples cannot be trusted."""
    if is_tree(edges):
        counted = count_component(edges, _BUDGET_PER_SET * len(edges))
        if counted is not None:
            return _without_error(counted)
    packed = SetList.from_sets(sorted(edges))
    size = average_shares(sample_shares(packed, np.full(n_samples, len(packed)), rng))
    if is_reliable(size.standard_error, n_samples) or len(edges) == 1:
        bounds = size_bounds(packed)
        return size._replace(value=float(np.clip(size.value, bounds.lower[-1], bounds.upper[-1])))
    return _bound(edges, n_samples, rng)


def is_reliable(error: Any, n_samples: int) -> Any:
    """Tell, from a standard error of σ, whether enough samples share the weight.

    When a few hold it all, heavier ones were missed. σ is then too large, by more than its error.
    """
    # Kish's (1965) effective sample size, written in the relative error of the mean share.
    effective = n_samples / (1 + (n_samples - 1) * (error * math.log(2)) ** 2)
    return effective >= min(_ENOUGH_SAMPLES, n_samples / _DRAWS_PER_EFFECTIVE + 1)


def _bound(edges: frozenset[Edge], n_samples: int, rng: np.random.Generator) -> Size:
    """Count if that is quick. Otherwise leave out some sets, which can only lower σ.

    Cutting the vertices in two suits a dense component, and keeping a forest a sparse one.
    """
    counted = count_component(edges, _LAST_BUDGET)
    if counted is not None:
        return _without_error(counted)

    incident = incidence(sorted(edges))
    in_line = end_to_end(min(incident), incident)
    half = set(in_line[: len(in_line) // 2])
    uncut = [edge for edge in sorted(edges) if half.issuperset(edge) or half.isdisjoint(edge)]
    of_halves = add_sizes(sample_component(part, n_samples, rng) for part in components(uncut))

    trees = components(_forest(incident))
    of_forest = _without_error(math.fsum(count_component(tree, math.inf) or 0.0 for tree in trees))

    larger = max(of_halves, of_forest, key=assured)
    return LowerBound(larger.value, larger.standard_error, exact=False)


def _without_error(value: float) -> Size:
    """Return a count as a sampler reports it, which is never as exact."""
    return Size(value, standard_error=0.0, exact=False)


def _forest(incident: dict[int, list[Edge]]) -> list[Edge]:
    """Take the sets that close no cycle, first those that are small and overlap least."""
    lowest_degree = {
        edge: min(len(incident[vertex]) for vertex in edge)
        for edges in incident.values()
        for edge in edges
    }
    trees = DisjointSet(incident)
    kept = []
    for edge in sorted(lowest_degree, key=lambda edge: (len(edge), lowest_degree[edge])):
        # A set closes no cycle if each of its members is in a different tree.
        if len({trees[vertex] for vertex in edge}) == len(edge):
            kept.append(edge)
            for vertex in edge[1:]:
                trees.merge(edge[0], vertex)
    return kept


def average_shares(log_shares: Floats) -> Size:
    """Return σ for the mean of the shares, and its standard error by the delta method."""
    largest = log_shares.max()
    ratios = np.exp(np.maximum(log_shares - largest, _LOWEST_LOG_RATIO))
    log_mean = largest + np.log(ratios.mean())
    relative_error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
    return Size(float(-log_mean / math.log(2)), float(relative_error / math.log(2)), exact=False)


def add_sizes(parts: Iterable[Size]) -> Size:
    """Combine the sizes of disjoint hypergraphs that were measured independently."""
    sizes = list(parts)
    kind = LowerBound if any(isinstance(size, LowerBound) for size in sizes) else Size
    return kind(
        math.fsum(size.value for size in sizes),
        math.hypot(*(size.standard_error for size in sizes)),
        all(size.exact for size in sizes),
    )


class _RunningSizes(NamedTuple):
    """σ of the first k sets and its standard error, at index k."""

    values: Floats
    errors: Floats
    has_lower_bound: bool = False


class NestedSizing(ImportanceSizing):
    """Estimate σ at every cut-off in one pass, by the paper's Algorithm 2.

    A sequence drawn for one hypergraph also counts for the later ones. Each new
    edge discounts the earlier samples, and fresh ones make up the loss. For a
    single hypergraph this is Algorithm 1.

    Parameters
    ----------
    n_samples : int, default=1000
        The discounted number of sequences behind each estimate.

    Examples
    --------
    >>> from hvs_sklearn.sizing import NestedSizing
    >>> sizes = NestedSizing(20_000).sizes([(0,), (1, 2), (2, 3)], random_state=0)
    >>> [round(size.value, 1) for size in sizes]
    [1.0, 1.4, 1.7]
    """

    def sizes(self, sets: Iterable[Iterable[Any]], random_state: Seed = None) -> list[Size]:
        """Return σ of the first set, of the first two, and so on."""
        self.check_params()
        edges = number_vertices(sets).sets
        found = self._by_component(edges, 0, as_generator(random_state))
        if found.has_lower_bound:
            reported(LowerBound(found.values[-1], found.errors[-1], exact=False))
        return [
            Size(float(found.values[count]), float(found.errors[count]), exact=False)
            for count in range(1, len(edges) + 1)
        ]

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Read the last crossing off the estimates for all cut-offs, and check it."""
        found = self._by_component(edges, settled_prefix(edges, needed), rng)
        count = last_affordable(size_bounds(edges).clip(found.values), needed)
        return super().step_up(edges.first(count), needed[:count], rng)

    def _by_component(self, edges: SetList, first: int, rng: np.random.Generator) -> _RunningSizes:
        """Add up a pass over each component."""
        labels = np.array(component_numbers(list(edges)), dtype=int)
        values = np.zeros(len(edges) + 1)
        variances = np.zeros(len(edges) + 1)
        has_lower_bound = False
        for label in np.unique(labels):
            in_part = labels == label
            part = edges.take(in_part)
            # How many of the first k sets are in this component.
            own_count = np.r_[0, np.cumsum(in_part)]
            own = self._one_pass(part, own_count[first], rng)
            # Where the pass cannot be trusted, Algorithm 1 measures that hypergraph afresh.
            for count in np.flatnonzero(~is_reliable(own.errors, self.n_samples)):
                size = self.measure(minimal_sets(part[: int(count)]), rng)
                own.values[count] = size.value
                own.errors[count] = size.standard_error
                has_lower_bound |= isinstance(size, LowerBound)
            values += own.values[own_count]
            variances += own.errors[own_count] ** 2
        return _RunningSizes(values, np.sqrt(variances), has_lower_bound)

    def _one_pass(self, edges: SetList, first: int, rng: np.random.Generator) -> _RunningSizes:
        """Estimate σ of ``edges[:k]``, and its error, for ``k`` from ``first``; 0 before it."""
        # Each set discounts the earlier samples by the share of subsets that do not hold it.
        log_discounts = -np.log(2) * np.r_[0, set_weights(edges.sizes)]
        drawn_at = self._levels_to_draw(log_discounts, first)

        # The discounts depend on the edges alone, so the weighted mean is unbiased. At level k,
        # a sample from level i weighs boost[i] / boost[k], and the divisor cancels.
        log_boost = -np.cumsum(log_discounts)
        reached = np.arange(first, len(log_discounts))
        mean = _WeightedMean(len(reached))
        for levels, log_shares in sample_batches(edges, drawn_at, rng, nested=True):
            log_weights = np.where(levels[:, None] <= reached, log_boost[levels, None], -np.inf)
            mean.add(log_weights, log_shares[:, first:])

        values = np.pad(-mean.log_value(), (first, 0)) / np.log(2)
        errors = np.pad(mean.relative_error(), (first, 0)) / np.log(2)
        return _RunningSizes(values, errors)

    def _levels_to_draw(self, log_discounts: Floats, first: int) -> Ints:
        """Return each sequence's level, so that the discounted number stays at ``n_samples``."""
        draws = np.zeros(len(log_discounts), dtype=int)
        sample_size = 0.0
        for level in range(first, len(draws)):
            sample_size *= np.exp(log_discounts[level])
            draws[level] = max(0, np.ceil(self.n_samples - sample_size))
            sample_size += draws[level]
        return np.repeat(np.arange(len(draws)), draws)


class _WeightedMean:
    """The weighted mean of the shares at each level, gathered by batches and in logarithms."""

    def __init__(self, n_levels: int) -> None:
        # The logarithm of the sum of weight**a * share**b, under the key (a, b).
        powers = [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
        self._log_sums = {power: np.full(n_levels, -np.inf) for power in powers}

    def add(self, log_weights: Floats, log_shares: Floats) -> None:
        """Take in samples, as rows."""
        with np.errstate(under="ignore", divide="ignore"):
            for (weight_power, share_power), log_sum in self._log_sums.items():
                log_products = weight_power * log_weights + share_power * log_shares
                np.logaddexp(log_sum, logsumexp(log_products, axis=0), out=log_sum)

    def log_value(self) -> Floats:
        """Return the logarithm of the mean."""
        return self._log_sums[1, 1] - self._log_sums[1, 0]

    def relative_error(self) -> Floats:
        """Return the standard error of the mean, over the mean."""
        # This expands the sum of weight**2 * (share / mean - 1)**2, for weights that add up to 1.
        variance = self._moment(0) - 2 * self._moment(1) + self._moment(2)
        return np.sqrt(np.maximum(variance, 0))

    def _moment(self, power: int) -> Floats:
        """Return the sum of weight**2 * (share / mean)**power, for weights that add up to 1."""
        log_total_weight = self._log_sums[1, 0]
        return np.exp(self._log_sums[2, power] - 2 * log_total_weight - power * self.log_value())


class IsotonicSizing(ImportanceSizing):
    """Search for the cut-off by the paper's Algorithm 3. This is ``sizing="sampled"``.

    One sequence is drawn at each of many cut-offs, and isotonic regression
    smooths the counts. Later batches close in on the crossing with the line αc.
    Algorithm 1 then checks that cut-off component by component, and lowers it
    if it must.

    Parameters
    ----------
    n_samples : int, default=1000
        Sequences per batch.
    n_batches : int, default=5
        Batches after the first.

    Examples
    --------
    >>> from hvs_sklearn import glsup
    >>> from hvs_sklearn.sizing import IsotonicSizing
    >>> sets = [(0, 1), (1, 2), (2, 3)]
    >>> glsup([1e-4, 1e-3, 0.5], sets, sizing=IsotonicSizing(), random_state=0).rejected_sets
    [(0, 1), (1, 2)]
    """

    def __init__(self, n_samples: int = 1000, n_batches: int = 5) -> None:
        self.n_samples = n_samples
        self.n_batches = n_batches

    def check_params(self) -> None:
        super().check_params()
        check_integer("n_batches", self.n_batches, 0)

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Find the last crossing of the smoothed σ with the line."""
        # A level is a number of leading sets. The crossing lies between these two.
        first = settled_prefix(edges, needed)
        last = len(edges)
        bounds = size_bounds(edges)
        line = np.r_[0, needed]
        even_cutoffs = np.linspace(line[first], line[last], self.n_samples)
        batch = np.searchsorted(needed, even_cutoffs, side="right")
        levels = np.empty(0, dtype=int)
        log_shares = np.empty(0)
        width = (last - first) / 2
        for _ in range(self.n_batches + 1):
            levels = np.r_[levels, batch]
            log_shares = np.r_[log_shares, sample_shares(edges, batch, rng)]
            values = bounds.clip(_smooth(levels, log_shares, line))
            count = last_affordable(values, needed)
            # The next batch is drawn around this crossing.
            width = max(width / _NARROWING, 1)
            spread = np.rint(rng.uniform(-width, width, self.n_samples)).astype(int)
            batch = np.clip(count + spread, first, last)

        # Samples of the whole hypergraph overstate σ when it is large, so they only propose.
        return super().step_up(edges.first(count), needed[:count], rng)


def _smooth(levels: Ints, log_shares: Floats, line: Floats) -> Floats:
    """Return σ at every level, from the isotonic regression of the sampled shares."""
    # Shares are unbiased and their logarithms are not, so the shares are what is averaged. They
    # are taken relative to the share on the line, at the last level that a sample finds above it.
    above = -log_shares / np.log(2) >= line[levels]
    last_above = levels[above].max(initial=levels.min())
    centre = -np.log(2) * line[last_above]
    shares = np.exp(np.clip(log_shares - centre, -_LOG_RANGE, _LOG_RANGE))

    sampled, index, counts = np.unique(levels, return_inverse=True, return_counts=True)
    means = np.bincount(index, shares) / counts
    smoothed = isotonic_regression(means, weights=counts, increasing=False).x
    sizes = -(np.log(smoothed) + centre) / np.log(2)
    # A level that was not sampled takes the value of the last one that was, which errs low.
    previous = np.searchsorted(sampled, np.arange(len(line)), side="right")
    return np.r_[0, sizes][previous]
