"""Algorithm 2: one pass over a nested sequence of hypergraphs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._base.checks import as_generator
from .._base.hypergraph import component_numbers, minimal_sets, set_weights
from .._base.parse import number_vertices
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Seed
from ._base import LowerBound, Size, last_affordable, reported, settled_prefix, size_bounds
from ._importance import ImportanceSizing, is_reliable
from ._sequences import sample_nested_shares


class _Estimates(NamedTuple):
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

    def _by_component(self, edges: SetList, first: int, rng: np.random.Generator) -> _Estimates:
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
        return _Estimates(values, np.sqrt(variances), has_lower_bound)

    def _one_pass(self, edges: SetList, first: int, rng: np.random.Generator) -> _Estimates:
        """Estimate σ of ``edges[:k]``, and its error, for ``k`` from ``first``; 0 before it."""
        # Each set discounts the earlier samples by the share of subsets that do not hold it.
        log_discounts = -np.log(2) * np.r_[0, set_weights(edges.sizes)]
        drawn_at = self._levels_to_draw(log_discounts, first)

        # The discounts depend on the edges alone, so the weighted mean is unbiased. At level k,
        # a sample from level i weighs boost[i] / boost[k], and the divisor cancels.
        log_boost = -np.cumsum(log_discounts)
        reached = np.arange(first, len(log_discounts))
        mean = _WeightedMean(len(reached))
        for levels, log_shares in sample_nested_shares(edges, drawn_at, rng):
            log_weights = np.where(levels[:, None] <= reached, log_boost[levels, None], -np.inf)
            mean.add(log_weights, log_shares[:, first:])

        values = np.pad(-mean.log_value(), (first, 0)) / np.log(2)
        errors = np.pad(mean.relative_error(), (first, 0)) / np.log(2)
        return _Estimates(values, errors)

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
