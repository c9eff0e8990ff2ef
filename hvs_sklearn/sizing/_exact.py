"""Sizing by counting, which is the default, and the names that ``sizing=`` takes."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._base.checks import check_integer, check_option
from .._base.hypergraph import components
from .._base.typing import Edge, Seed
from ._base import Size, Sizing
from ._counting import count_component
from ._sampled import IsotonicSizing, add_sizes, sample_component

# Members of sets visited per component, which take a second or two. It is enough to count every
# hypergraph of `python -m benchmarks.sizing`.
_BUDGET = 1_000_000


class ExactSizing(Sizing):
    """Count σ exactly, or refuse. This is ``sizing="exact"``.

    Parameters
    ----------
    budget : int, default=1_000_000
        Work allowed per connected component, in members of sets visited. The
        default is spent in a second or two.

    Examples
    --------
    >>> from hvs_sklearn.sizing import ExactSizing
    >>> ExactSizing().size([(0, 1), (1, 2), (0, 2)]).value
    1.0
    """

    def __init__(self, budget: int = _BUDGET) -> None:
        self.budget = budget

    def check_params(self) -> None:
        check_integer("budget", self.budget, 0)

    def measure(self, edges: list[Edge], rng: np.random.Generator) -> Size:
        """Return σ, component by component."""
        sizes = []
        for part in components(edges):
            value = count_component(part, self.budget)
            if value is None:
                sizes.append(self._beyond_budget(part, rng))
            else:
                sizes.append(Size(value, standard_error=0.0, exact=True))
        return add_sizes(sizes)

    def _beyond_budget(self, part: frozenset[Edge], rng: np.random.Generator) -> Size:
        raise ValueError(
            f"A component of {len(part):,} overlapping sets is too hard to count exactly. "
            'Use sizing="auto", which samples only such components, or sizing="sampled", '
            f"or raise the budget of {self.budget:,} with sizing=ExactSizing(budget=...)."
        )


class AutoSizing(ExactSizing):
    """Count σ where that is cheap and sample the rest. This is ``sizing="auto"``.

    Parameters
    ----------
    budget : int, default=1_000_000
        Work allowed per connected component, as in `ExactSizing`.
    n_samples : int, default=1000
        Sequences of Algorithm 1 for each component beyond the budget.

    Examples
    --------
    >>> from hvs_sklearn.sizing import AutoSizing
    >>> path = [(i, i + 1) for i in range(20)]
    >>> AutoSizing().size(path).exact, AutoSizing(budget=10).size(path).exact
    (True, False)
    """

    def __init__(self, budget: int = _BUDGET, n_samples: int = 1000) -> None:
        self.budget = budget
        self.n_samples = n_samples

    def check_params(self) -> None:
        super().check_params()
        check_integer("n_samples", self.n_samples, 2)

    def _beyond_budget(self, part: frozenset[Edge], rng: np.random.Generator) -> Size:
        return sample_component(part, self.n_samples, rng)


_NAMED: dict[str, Callable[[], Sizing]] = {
    "auto": AutoSizing,
    "exact": ExactSizing,
    "sampled": IsotonicSizing,
}


def resolve_sizing(sizing: str | Sizing) -> Sizing:
    """Return the checked sizing object that ``sizing`` stands for."""
    if isinstance(sizing, Sizing):
        sizing.check_params()
        return sizing
    check_option("sizing", sizing, _NAMED, "an object from hvs_sklearn.sizing")
    return _NAMED[sizing]()


def hypergraph_size(
    sets: Iterable[Iterable[Any]], *, sizing: str | Sizing = "auto", random_state: Seed = None
) -> float:
    """Return σ, the number of discoveries that the sets are worth together.

    σ is -log2 of the share of all subsets of the vertices that contain none of
    the sets. A single column is worth 1, a pair 0.415, and overlapping sets
    less than their sum.

    Parameters
    ----------
    sets : iterable of iterables
        Non-empty sets of non-negative integers, or of strings.
    sizing : {"auto", "exact", "sampled"} or Sizing, default="auto"
        How to count; see `hvs_sklearn.sizing`.
    random_state : int, RandomState or Generator, default=None
        Seed for any sampling.

    Returns
    -------
    float
        σ.

    Examples
    --------
    >>> from hvs_sklearn import hypergraph_size
    >>> round(hypergraph_size([(0,), (1, 2)]), 3)
    1.415
    """
    return resolve_sizing(sizing).size(sets, random_state).value
