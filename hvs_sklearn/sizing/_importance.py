"""Algorithm 1: sequential importance sampling of one hypergraph."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .._base.checks import check_integer
from .._base.hypergraph import components, end_to_end, incidence
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from ._base import LowerBound, Size, Sizing, assured, size_bounds
from ._counting import count_component
from ._elimination import is_tree
from ._sequences import sample_shares

# Work allowed for counting a tree, per set, and for a last try at counting a component whose
# samples failed. Rules of thumb.
_BUDGET_PER_SET = 2000
_LAST_BUDGET = 40_000
# An estimate is trusted with this many effective samples, or, where few were drawn, with more
# than one for each ten. Rules of thumb.
_ENOUGH_SAMPLES = 50
_DRAWS_PER_EFFECTIVE = 10
# A share under e**-300 of the largest is raised to that, so that its square does not underflow.
_LOWEST_LOG_RATIO = -300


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
    # Kish's effective sample size, written in the relative error of the mean share.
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
