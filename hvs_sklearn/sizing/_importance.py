"""Algorithm 1: sequential importance sampling of one hypergraph."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from .._base.checks import check_integer
from .._base.hypergraph import components, set_weights
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from ._base import Size, Sizing, size_bounds
from ._sequences import sample_shares


class ImportanceSizing(Sizing):
    """Estimate σ by the paper's Algorithm 1.

    Each sample grows a random independent set and weighs it by the choices it
    had. Components are sampled apart, which keeps the count unbiased and lowers
    its variance.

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


def sample_component(edges: Collection[Edge], n_samples: int, rng: np.random.Generator) -> Size:
    """Estimate σ of connected minimal sets."""
    packed = SetList.from_sets(sorted(edges))
    if len(packed) == 1:
        # Every sequence then has the same weight, and this is its value.
        return Size(float(set_weights(packed.sizes[0])), 0.0, False)
    log_shares = sample_shares(packed, np.full(n_samples, len(packed)), rng)
    value, error = average_shares(log_shares)
    lower, upper = size_bounds(packed)
    return Size(float(np.clip(value, lower[-1], upper[-1])), error, False)


def average_shares(log_shares: Floats) -> tuple[float, float]:
    """Return σ for the mean of the shares, and its standard error by the delta method."""
    largest = log_shares.max()
    shares = np.exp(np.maximum(log_shares - largest, -300))
    error = shares.std(ddof=1) / shares.mean() / math.sqrt(len(shares))
    return float(-(largest + np.log(shares.mean())) / math.log(2)), float(error / math.log(2))


def add_sizes(parts: Iterable[Size]) -> Size:
    """Combine the sizes of disjoint hypergraphs that were measured independently."""
    sizes = list(parts)
    return Size(
        math.fsum(size.value for size in sizes),
        math.hypot(*(size.standard_error for size in sizes)),
        all(size.exact for size in sizes),
    )
