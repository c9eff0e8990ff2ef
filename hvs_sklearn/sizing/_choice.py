"""From the ``sizing=`` argument to a sizing object, and σ as a plain function."""

from collections.abc import Callable, Iterable
from typing import Any

from .._base.checks import check_option
from .._base.typing import Seed
from ._base import Sizing
from ._exact import AutoSizing, ExactSizing
from ._isotonic import IsotonicSizing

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
