"""Algorithm 2: one pass over a nested sequence of hypergraphs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._base.checks import as_generator
from .._base.hypergraph import component_numbers, minimal_sets, set_weights
from .._base.parse import number_vertices
from .._base.setlist import SetList
from .._base.typing import Floats, Seed
from ._base import LowerBound, Size, last_affordable, reported, settled_prefix, size_bounds
from ._importance import ImportanceSizing, is_reliable
from ._sequences import sample_nested_shares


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
        edges = number_vertices(sets)[0]
        values, errors, bounded = self._by_component(edges, 0, as_generator(random_state))
        if bounded:
            reported(LowerBound(values[-1], errors[-1], False))
        return [Size(float(v), float(e), False) for v, e in zip(values, errors, strict=True)][1:]

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Read the last crossing off the estimates for all cut-offs, and check it."""
        values = self._by_component(edges, settled_prefix(edges, needed), rng)[0]
        count = last_affordable(np.clip(values, *size_bounds(edges)), needed)
        return super().step_up(edges.take(np.arange(count)), needed[:count], rng)

    def _by_component(
        self, edges: SetList, first: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, bool]:
        """Add up a pass over each component. Say too whether any value is a lower bound."""
        labels, bounded = np.array(component_numbers(list(edges)), dtype=int), False
        values, variances = np.zeros((2, len(edges) + 1))
        for label in np.unique(labels):
            mine = labels == label
            part, seen = edges.take(mine), np.r_[0, np.cumsum(mine)]
            own, errors = self._one_pass(part, seen[first], rng)
            for count in np.flatnonzero(~is_reliable(errors, self.n_samples)):
                size = self.measure(minimal_sets(part[: int(count)]), rng)
                own[count], errors[count] = size[:2]
                bounded |= isinstance(size, LowerBound)
            values += own[seen]
            variances += errors[seen] ** 2
        return values, np.sqrt(variances), bounded

    def _one_pass(
        self, edges: SetList, first: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Estimate σ of ``edges[:k]``, and its error, for ``k`` from ``first``; 0 before it."""
        log_kept = -np.log(2) * np.r_[0, set_weights(edges.sizes)]
        draws = np.zeros(len(log_kept), dtype=int)
        sample_size = 0.0
        for level in range(first, len(draws)):
            sample_size *= np.exp(log_kept[level])
            draws[level] = max(0, np.ceil(self.n_samples - sample_size))
            sample_size += draws[level]

        # The discounts depend on the edges alone, so the weighted mean is unbiased. At level k,
        # a sample from level i weighs boost[i] / boost[k], and the divisor cancels.
        log_boost = -np.cumsum(log_kept)
        reached = np.arange(first, len(draws))
        powers = [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
        sums = np.full((len(powers), len(reached)), -np.inf)
        all_levels = np.repeat(np.arange(len(draws)), draws)
        for levels, log_shares in sample_nested_shares(edges, all_levels, rng):
            boost = np.where(levels[:, None] <= reached, log_boost[levels, None], -np.inf)
            with np.errstate(under="ignore", divide="ignore"):
                batch = [logsumexp(a * boost + b * log_shares[:, first:], 0) for a, b in powers]
                sums = np.logaddexp(sums, batch)

        log_mean = sums[1] - sums[0]
        terms = np.exp(sums[2:] - 2 * sums[0] - np.arange(3)[:, None] * log_mean)
        relative_error = np.sqrt(np.maximum(terms[0] - 2 * terms[1] + terms[2], 0))
        values, errors = np.pad([-log_mean, relative_error], ((0, 0), (first, 0))) / np.log(2)
        return values, errors
