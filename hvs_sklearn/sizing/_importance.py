"""Algorithm 1: sequential importance sampling of one hypergraph."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .._base.checks import check_integer
from .._base.hypergraph import breadth_first, components, incidence
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from ._base import LowerBound, Size, Sizing, assured, size_bounds
from ._counting import count_component
from ._elimination import is_tree
from ._sequences import sample_shares

_BUDGET_PER_SET = 2000
_ENOUGH_SAMPLES = 50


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
    if (
        is_tree(edges)
        and (value := count_component(edges, _BUDGET_PER_SET * len(edges))) is not None
    ):
        return Size(value, 0.0, False)
    packed = SetList.from_sets(sorted(edges))
    value, error = average_shares(sample_shares(packed, np.full(n_samples, len(packed)), rng))
    if is_reliable(error, n_samples) or len(edges) == 1:
        lower, upper = size_bounds(packed)
        return Size(float(np.clip(value, lower[-1], upper[-1])), error, False)
    return _bound(edges, n_samples, rng)


def is_reliable(error: Any, n_samples: int) -> Any:
    """Tell, from a standard error of σ, whether enough samples share the weight.

    When a few hold it all, heavier ones were missed. σ is then too large, by more than its error.
    """
    effective = n_samples / (1 + (n_samples - 1) * (error * math.log(2)) ** 2)
    return effective >= min(_ENOUGH_SAMPLES, n_samples / 10 + 1)


def _bound(edges: frozenset[Edge], n_samples: int, rng: np.random.Generator) -> Size:
    """Count if that is quick. Otherwise leave out some sets, which can only lower σ.

    Cutting the vertices in two suits a dense component, and keeping a forest a sparse one.
    """
    if (value := count_component(edges, 20 * _BUDGET_PER_SET)) is not None:
        return Size(value, 0.0, False)
    incident = incidence(sorted(edges))
    order = breadth_first(breadth_first(min(incident), incident)[0][-1], incident)[0]
    half = set(order[: len(order) // 2])
    uncut = [edge for edge in sorted(edges) if half.issuperset(edge) or half.isdisjoint(edge)]
    size = add_sizes(sample_component(part, n_samples, rng) for part in components(uncut))
    forest = (count_component(part, math.inf) or 0.0 for part in components(_forest(incident)))
    return LowerBound(*max(size, Size(math.fsum(forest), 0.0, False), key=assured)[:2], False)


def _forest(incident: dict[int, list[Edge]]) -> list[Edge]:
    """Take the sets that close no cycle, first those that are small and overlap least."""
    joined, kept = DisjointSet(incident), []
    crowding = {e: min(len(incident[v]) for v in e) for each in incident.values() for e in each}
    for edge in sorted(crowding, key=lambda edge: (len(edge), crowding[edge])):
        if len({joined[vertex] for vertex in edge}) == len(edge):
            kept.append(edge)
            for vertex in edge[1:]:
                joined.merge(edge[0], vertex)
    return kept


def average_shares(log_shares: Floats) -> tuple[float, float]:
    """Return σ for the mean of the shares, and its standard error by the delta method."""
    largest = log_shares.max()
    shares = np.exp(np.maximum(log_shares - largest, -300))
    error = shares.std(ddof=1) / shares.mean() / math.sqrt(len(shares))
    return float(-(largest + np.log(shares.mean())) / math.log(2)), float(error / math.log(2))


def add_sizes(parts: Iterable[Size]) -> Size:
    """Combine the sizes of disjoint hypergraphs that were measured independently."""
    sizes = list(parts)
    kind = LowerBound if any(isinstance(size, LowerBound) for size in sizes) else Size
    return kind(
        math.fsum(size.value for size in sizes),
        math.hypot(*(size.standard_error for size in sizes)),
        all(size.exact for size in sizes),
    )
