"""The nests as one list of sets, each with the probability that it is null."""

from typing import NamedTuple

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from .sets import Nest

# A set that is not likelier true than null is never accepted.
LIKELIEST_NULL = 0.499
# A nest offers all its sets up to 20 members, and beyond that each is about this much larger than
# the last. That keeps the list short.
_GROWTH = 1.05


class Candidates(NamedTuple):
    """Each set of several vertices or one that started a nest, the nest, and its null shares."""

    sets: SetList
    nests: Ints
    # One row for each chain.
    nulls: Floats


def list_candidates(nests: list[Nest], n_chains: int) -> Candidates:
    """List the sets of the nests that some chain takes for likelier true than not."""
    sets = []
    numbers = []
    nulls: list[Floats] = [np.zeros((n_chains, 0))]
    for number, nest in enumerate(nests):
        sizes = _sizes(len(nest.members))
        sizes = sizes[nest.nulls[:, sizes - 1].min(axis=0) <= LIKELIEST_NULL]
        sets += [nest.members[:size].tolist() for size in sizes]
        numbers += [number] * len(sizes)
        nulls.append(nest.nulls[:, sizes - 1])
    return Candidates(SetList.from_sets(sets), np.array(numbers, dtype=int), np.hstack(nulls))


def _sizes(largest: int) -> Ints:
    powers = _GROWTH ** np.arange(np.log(largest) / np.log(_GROWTH))
    return np.unique(np.r_[powers.astype(int), largest])
