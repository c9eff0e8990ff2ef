"""Algorithm 2: one pass over a nested sequence of hypergraphs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._base.checks import as_generator
from .._base.hypergraph import set_weights
from .._base.parse import number_vertices
from .._base.setlist import SetList
from .._base.typing import Floats, Seed
from ._base import Size, last_affordable, settled_prefix, size_bounds
from ._importance import ImportanceSizing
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
        values, errors = self._one_pass(edges, 0, as_generator(random_state))
        return [Size(float(v), float(e), False) for v, e in zip(values, errors, strict=True)][1:]

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Read the last crossing off the estimates for all cut-offs."""
        values, errors = self._one_pass(edges, settled_prefix(edges, needed), rng)
        values = np.clip(values, *size_bounds(edges))
        count = last_affordable(values, needed)
        return count, Size(float(values[count]), float(errors[count]), False)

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
