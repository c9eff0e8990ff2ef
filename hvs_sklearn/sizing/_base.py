"""What every sizing object does: measure a hypergraph, and find where the step-up stops."""

from abc import ABCMeta, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from .._base.checks import as_generator
from .._base.diagnostic import Cause, Diagnostic
from .._base.hypergraph import GroupedSets, as_groups, minimal_sets, number_vertices, set_weights
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Seed
from .._base.wording import warn_of

# A normal estimate overshoots by this many standard errors about once in 700 times.
_MARGIN = 3


class Size(NamedTuple):
    """The size σ of a hypergraph, in discoveries.

    Attributes
    ----------
    value : float
        σ.
    standard_error : float
        Monte Carlo standard error of ``value``; 0 if it was counted.
    exact : bool
        Whether it was counted rather than estimated.

    Examples
    --------
    >>> from hvs_sklearn.sizing import ExactSizing
    >>> ExactSizing().size([(0,), (1,)])
    Size(value=2.0, standard_error=0.0, exact=True)
    """

    value: float
    standard_error: float
    exact: bool


class LowerBound(Size):
    """A size that leaves out some sets, because sampling them was unreliable."""


def assured(size: Size) -> float:
    """Return what σ is at least, but for a one-in-700 error of sampling."""
    return size.value - _MARGIN * size.standard_error


def reported(size: Size) -> Size:
    """Return the size, and tell the user if it is only a bound."""
    if isinstance(size, LowerBound):
        warn_of(Diagnostic(Cause.SIZE_IS_A_BOUND, {"size": size.value}))
    return Size(*size)


class Sizing(BaseEstimator, metaclass=ABCMeta):
    """Base class of the objects that ``sizing=`` accepts.

    A subclass implements `measure`.

    Examples
    --------
    >>> from hvs_sklearn.sizing import AutoSizing, Sizing
    >>> isinstance(AutoSizing(), Sizing)
    True
    """

    def size(self, sets: Iterable[Iterable[Any]], random_state: Seed = None) -> Size:
        """Return σ of any sets, with its standard error."""
        self.check_params()
        if isinstance(sets, GroupedSets):
            sets = [as_groups(sets, members) for members in sets]
        edges = minimal_sets(number_vertices(sets).sets)
        return reported(self.measure(edges, as_generator(random_state)))

    @abstractmethod
    def measure(self, edges: list[Edge], rng: np.random.Generator) -> Size:
        """Return σ of sorted tuples, none of which contains another."""

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Find the largest ``k`` with σ(``edges[:k]``) ≥ ``needed[k - 1]``, and that σ.

        ``needed`` is non-decreasing. The cut-off falls by c ← σ(c) / α until it stays. A
        sampled σ counts only for what is `assured`, so that its error adds no rejection.
        """
        count = len(edges)
        lower = size_bounds(edges).lower
        while True:
            size = self.measure(minimal_sets(edges[:count]), rng)
            at_least = max(assured(size), lower[count])
            afforded = int(np.searchsorted(needed, at_least, side="right"))
            if afforded >= count:
                return count, size
            count = afforded

    def check_params(self) -> None:
        """Raise if a constructor argument is invalid."""


class SizeBounds(NamedTuple):
    """Bounds on σ of the first k sets, at index k."""

    lower: Floats
    upper: Floats

    def clip(self, sizes: Floats) -> Floats:
        """Bring an estimate for each k within the bounds."""
        return np.clip(sizes, self.lower, self.upper)


def size_bounds(edges: SetList) -> SizeBounds:
    """Return proved bounds on σ of each ``edges[:k]``, for k from 0, given distinct sets.

    The upper one is Harris's (1960) inequality. The two are close when the sets are large, which is
    where a sampled share of nearly 1 says nothing about σ.
    """
    weights = np.r_[0, set_weights(edges.sizes)]
    # σ is at least that of the singletons, and at least that of any one set.
    n_singletons = np.cumsum(np.r_[0, edges.sizes == 1])
    heaviest = np.maximum.accumulate(weights)
    return SizeBounds(lower=np.maximum(n_singletons, heaviest), upper=np.cumsum(weights))


def last_affordable(sizes: Floats, needed: Floats) -> int:
    """Return the largest ``k`` with ``sizes[k] >= needed[k - 1]``, or 0."""
    return int(np.flatnonzero(sizes >= np.r_[-np.inf, needed])[-1])


def settled_prefix(edges: SetList, needed: Floats) -> int:
    """Return how many leading sets are rejected whatever a sampler finds."""
    return last_affordable(size_bounds(edges).lower, needed)
