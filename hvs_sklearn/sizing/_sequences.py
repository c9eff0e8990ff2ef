"""Random sequences of independent sets, which all three of the paper's algorithms draw."""

from collections.abc import Iterator

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints

_CELLS_PER_BATCH = 4_000_000
# An edge's state packs how many of its vertices are unchosen above the sum of their numbers,
# so that when one is left the state names it.
_ONE_VERTEX = 1 << 40


def sample_shares(edges: SetList, levels: Ints, rng: np.random.Generator) -> Floats:
    """Draw a sequence from each ``edges[:level]``.

    Returns the logarithms of unbiased estimates of the share of subsets that are independent.
    """
    return np.concatenate([batch[:, 0] for _, batch in _batches(edges, levels, rng, nested=False)])


def sample_nested_shares(
    edges: SetList, levels: Ints, rng: np.random.Generator
) -> Iterator[tuple[Ints, Floats]]:
    """Like `sample_shares`, but let each sequence speak for the later hypergraphs too.

    Yields batches of levels and estimates. Column ``k`` is for ``edges[:k]``, and has meaning
    only from the sequence's own level on.
    """
    return _batches(edges, levels, rng, nested=True)


def _batches(
    edges: SetList, levels: Ints, rng: np.random.Generator, nested: bool
) -> Iterator[tuple[Ints, Floats]]:
    vertices, members = np.unique(edges.members, return_inverse=True)
    edges = SetList(members, edges.offsets)
    shape = (len(edges), len(vertices))
    by_vertex = edges.incidence(len(vertices)).tocsc()
    incident = SetList(by_vertex.indices, by_vertex.indptr)
    step = max(1, _CELLS_PER_BATCH // max(*shape, 1))
    for start in range(0, len(levels), step):
        batch = levels[start : start + step]
        yield batch, _walk(edges, incident, batch, rng, nested)


def _walk(
    edges: SetList, incident: SetList, levels: Ints, rng: np.random.Generator, nested: bool
) -> Floats:
    """Grow one independent set per level, all in step."""
    n_samples, n_vertices, n_edges = len(levels), len(incident), len(edges)
    everyone = np.arange(n_samples)
    state = np.tile(edges.reduce(np.add, np.arange(n_vertices) + _ONE_VERTEX), (n_samples, 1))

    # A vertex in none of a sample's edges just doubles the count: sampling it only adds noise.
    available = incident.members[incident.offsets[:-1]] < levels[:, None]
    if nested:
        available[:] = True
    log_subsets = available.sum(axis=1) * np.log(2)
    loops = np.flatnonzero(edges.sizes == 1)
    sample, loop = np.nonzero(loops < levels[:, None])
    available[sample, edges.members[edges.offsets[loops[loop]]]] = False
    n_available = available.sum(axis=1)

    log_weight, log_total, n_chosen = np.zeros((3, n_samples))
    first_contained = np.full(n_samples, n_edges)
    totals = np.full((n_samples, n_edges + 1 if nested else 1), -np.inf)

    # The next available vertex of a random order is a uniform choice among those available.
    for offered in rng.permuted(np.tile(np.arange(n_vertices), (n_samples, 1)), axis=1).T:
        active = np.flatnonzero(available[everyone, offered])
        if len(active) == 0:
            continue
        chosen = offered[active]
        n_chosen[active] += 1
        log_weight[active] += np.log(n_available[active] / n_chosen[active])
        available[active, chosen] = False
        n_available[active] -= 1

        touched = incident.take(chosen)
        sample, edge = np.repeat(active, touched.sizes), touched.members
        left = state[sample, edge] - np.repeat(chosen + _ONE_VERTEX, touched.sizes)
        state[sample, edge] = left

        closing = (left // _ONE_VERTEX == 1) & (edge < levels[sample])
        cells = sample[closing] * n_vertices + left[closing] - _ONE_VERTEX
        cells = np.unique(cells[available.ravel()[cells]])
        available.ravel()[cells] = False
        n_available -= np.bincount(cells // n_vertices, minlength=n_samples)

        if nested:
            # Later hypergraphs keep the total from before the set contained one of their edges.
            totals[active, first_contained[active]] = log_total[active]
            np.minimum.at(first_contained, sample[left == 0], edge[left == 0])
        log_total[active] = np.logaddexp(log_total[active], log_weight[active])

    totals[everyone, first_contained if nested else 0] = log_total
    return np.maximum.accumulate(totals[:, ::-1], axis=1)[:, ::-1] - log_subsets[:, None]
