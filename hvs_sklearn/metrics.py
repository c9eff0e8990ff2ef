"""The paper's measures of a selection, for simulations in which the truth is known."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ._base.checks import is_collection
from ._base.hypergraph import as_groups, number_vertices, read_sets
from ._base.typing import Seed
from .sizing._base import Sizing
from .sizing._exact import hypergraph_size

__all__ = ["generalized_fdp", "generalized_power"]


def generalized_fdp(
    rejected_sets: Iterable[Iterable[Any]],
    true_features: Iterable[Any],
    *,
    sizing: str | Sizing = "auto",
    random_state: Seed = None,
) -> float:
    """Return the share of σ that comes from rejected sets with no true feature.

    Its expectation is the gFDR. For singletons it is the usual false discovery
    proportion.

    Parameters
    ----------
    rejected_sets : iterable of iterables
        The rejected sets, such as a selector's ``rejected_sets_``. In those, each of
        its ``feature_groups`` counts as one feature.
    true_features : iterable
        The features that matter, labelled as in the sets. Not a mask.
    sizing : {"auto", "exact", "sampled"} or Sizing, default="auto"
        How σ is computed.
    random_state : int, RandomState or Generator, default=None
        Seed for any sampling.

    Returns
    -------
    float
        The proportion; 0 if nothing was rejected.

    Examples
    --------
    >>> from hvs_sklearn.metrics import generalized_fdp
    >>> generalized_fdp([(0,), (1,)], true_features=[0])
    0.5
    """
    sizes = _sizes(rejected_sets, true_features, sizing, random_state)
    return sizes.false / sizes.total if sizes.total else 0.0


def generalized_power(
    rejected_sets: Iterable[Iterable[Any]],
    true_features: Iterable[Any],
    *,
    sizing: str | Sizing = "auto",
    random_state: Seed = None,
) -> float:
    """Return σ of the rejected sets, less σ of the false ones, per true feature.

    Parameters
    ----------
    rejected_sets : iterable of iterables
        The rejected sets, such as a selector's ``rejected_sets_``. In those, each of
        its ``feature_groups`` counts as one feature.
    true_features : iterable
        The features that matter, labelled as in the sets. Not a mask.
    sizing : {"auto", "exact", "sampled"} or Sizing, default="auto"
        How σ is computed.
    random_state : int, RandomState or Generator, default=None
        Seed for any sampling.

    Returns
    -------
    float
        The gPower; 0 if no feature is true.

    Examples
    --------
    >>> from hvs_sklearn.metrics import generalized_power
    >>> round(generalized_power([(0,), (1, 2)], true_features=[0, 1]), 3)
    0.708
    """
    sizes = _sizes(rejected_sets, true_features, sizing, random_state)
    return (sizes.total - sizes.false) / sizes.n_true if sizes.n_true else 0.0


class _Sizes(NamedTuple):
    """σ of all the rejected sets and of the false ones, and the number of true features."""

    total: float
    false: float
    n_true: int


def _sizes(
    rejected_sets: Any, true_features: Any, sizing: str | Sizing, random_state: Seed
) -> _Sizes:
    sets = [as_groups(rejected_sets, members) for members in read_sets(rejected_sets)]
    advice = "For coefficients or a mask, pass numpy.flatnonzero of them."
    if not is_collection(true_features):
        raise TypeError(f"true_features must list indices or names; got {true_features!r}.")
    try:
        labels = as_groups(rejected_sets, true_features)
        # Numbering the truth with the sets catches masks, coefficients and mixed labels.
        number_vertices([*sets, *([label] for label in labels)])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"true_features and rejected_sets must both hold indices, or both names. {advice}"
        ) from error
    truth = set(labels)
    null = [members for members in sets if truth.isdisjoint(members)]
    total = hypergraph_size(sets, sizing=sizing, random_state=random_state)
    false = hypergraph_size(null, sizing=sizing, random_state=random_state)
    # Sampling error must not make the part larger than the whole.
    return _Sizes(total, min(false, total), len(truth))
