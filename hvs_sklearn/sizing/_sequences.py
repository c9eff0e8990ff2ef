"""Random sequences of independent sets, which all three of the paper's algorithms draw.

This is sequential importance sampling, as in Knuth's (1975) estimate of the size of a search tree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.batches import batches_within
from .._base.setlist import SetList
from .._base.typing import Floats, Ints

# The cells in a work array, 32 MB of them. Each batch loops over the vertices in Python, so the
# usual quarter of this takes half as long again on a dense graph of 150 vertices.
_CELLS_PER_BATCH = 4_000_000
# An edge's state packs how many of its vertices are unchosen above the sum of their numbers,
# so that when one is left the state names it.
_ONE_VERTEX = 1 << 40


class SequenceBatch(NamedTuple):
    """Some sequences: how many leading sets each was drawn for, and a row of its estimates."""

    levels: Ints
    log_shares: Floats


class _Cells(NamedTuple):
    """Places in a table that has a row for each sample and a column for each edge."""

    samples: Ints
    edges: Ints


def sample_shares(edges: SetList, levels: Ints, rng: np.random.Generator) -> Floats:
    """Draw a sequence from each ``edges[:level]``.

    Returns the logarithms of unbiased estimates of the share of subsets that are independent.
    """
    drawn = sample_batches(edges, levels, rng, nested=False)
    return np.concatenate([batch.log_shares[:, 0] for batch in drawn])


def sample_batches(
    edges: SetList, levels: Ints, rng: np.random.Generator, nested: bool
) -> Iterator[SequenceBatch]:
    """Yield the sequences of `sample_shares` in batches, with one column of estimates.

    If ``nested``, each sequence speaks for the later hypergraphs too. Column ``k`` is then for
    ``edges[:k]``, and has meaning only from the sequence's own level on.
    """
    vertices, members = np.unique(edges.members, return_inverse=True)
    edges = SetList(members, edges.offsets)
    by_vertex = edges.incidence(len(vertices)).tocsc()
    incident = SetList(by_vertex.indices, by_vertex.indptr)
    for batch in batches_within(len(levels), max(len(edges), len(vertices)), _CELLS_PER_BATCH):
        yield SequenceBatch(levels[batch], _walk(edges, incident, levels[batch], rng, nested))


def _walk(
    edges: SetList, incident: SetList, levels: Ints, rng: np.random.Generator, nested: bool
) -> Floats:
    """Grow one independent set per level, all in step, and return their estimates.

    After k choices, the product of the numbers of options, over k!, is an unbiased estimate of
    the number of independent sets of size k. The total over k estimates the number of them all.
    """
    n_samples = len(levels)
    everyone = np.arange(n_samples)
    growing = _IndependentSets(edges, incident, levels, nested)
    n_chosen = np.zeros(n_samples)
    log_of_this_size = np.zeros(n_samples)
    log_total = np.zeros(n_samples)
    # The first edge that a sample's set contains, which can only be one beyond its level.
    first_contained = np.full(n_samples, len(edges))
    totals = np.full((n_samples, len(edges) + 1 if nested else 1), -np.inf)

    # The next available vertex of a random order is a uniform choice among those available.
    orders = rng.permuted(np.tile(np.arange(len(incident)), (n_samples, 1)), axis=1)
    for offered in orders.T:
        active = np.flatnonzero(growing.available[everyone, offered])
        if len(active) == 0:
            continue
        n_chosen[active] += 1
        log_of_this_size[active] += np.log(growing.n_available[active] / n_chosen[active])
        touched, states = growing.add(active, offered[active])
        if nested:
            # Later hypergraphs keep the total from before the set contained one of their edges.
            totals[active, first_contained[active]] = log_total[active]
            contained = states == 0
            np.minimum.at(first_contained, touched.samples[contained], touched.edges[contained])
        log_total[active] = np.logaddexp(log_total[active], log_of_this_size[active])

    totals[everyone, first_contained if nested else 0] = log_total
    # A hypergraph without a total of its own takes that of the next one that has.
    totals = np.maximum.accumulate(totals[:, ::-1], axis=1)[:, ::-1]
    return totals - growing.log_subsets[:, None]


class _IndependentSets:
    """For each sample, a growing set of vertices that contains none of ``edges[:level]``."""

    def __init__(self, edges: SetList, incident: SetList, levels: Ints, nested: bool) -> None:
        self._incident = incident
        self._levels = levels
        unchosen = edges.reduce(np.add, np.arange(len(incident)) + _ONE_VERTEX)
        self._states = np.tile(unchosen, (len(levels), 1))

        # A vertex in none of a sample's edges just doubles the count: sampling it only adds noise.
        first_edge = incident.members[incident.offsets[:-1]]
        self.available = first_edge < levels[:, None]
        if nested:
            self.available[:] = True
        self.log_subsets = self.available.sum(axis=1) * np.log(2)

        # A vertex that is an edge by itself is barred from the start.
        singletons = np.flatnonzero(edges.sizes == 1)
        samples, which = np.nonzero(singletons < levels[:, None])
        self.available[samples, edges.members[edges.offsets[singletons[which]]]] = False
        self.n_available = self.available.sum(axis=1)

    def add(self, samples: Ints, vertices: Ints) -> tuple[_Cells, Ints]:
        """Add a vertex to each of these samples. Return its edges, and their new states."""
        self.available[samples, vertices] = False
        self.n_available[samples] -= 1

        holders = self._incident.take(vertices)
        touched = _Cells(np.repeat(samples, holders.sizes), holders.members)
        states = self._states[touched] - np.repeat(vertices + _ONE_VERTEX, holders.sizes)
        self._states[touched] = states

        # An edge with one vertex left bars that vertex, if it is among the sample's own edges.
        one_left = states // _ONE_VERTEX == 1
        barring = one_left & (touched.edges < self._levels[touched.samples])
        self._bar(touched.samples[barring], states[barring] - _ONE_VERTEX)
        return touched, states

    def _bar(self, samples: Ints, vertices: Ints) -> None:
        n_samples, n_vertices = self.available.shape
        available = self.available.ravel()
        # Several edges may bar the same vertex, which must be counted once.
        places = samples * n_vertices + vertices
        places = np.unique(places[available[places]])
        available[places] = False
        self.n_available -= np.bincount(places // n_vertices, minlength=n_samples)
