"""From the draws to nested credible sets, and from those to the sets that a level accepts.

A credible set holds a true vertex with a stated probability (Wang et al., 2020). From each likely
vertex grows a *sequence* of nested ones, by adding the vertices that take its place in the draws.

At a threshold, each sequence offers its smallest set whose null probability is no higher. Of offers
that overlap, only the smallest stands, so that a signal has one set. Then σ is the sum of the
sets' weights w, and the expected gFDP is the sum of w P(null), over σ.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.hypergraph import set_weights
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from .basis import BasisTerms
from .table import ABSENT, RowWeights, SamplerTable

# A set that is not likelier true than null is never accepted.
_LIKELIEST_NULL = 0.499
# No accepted set is null with a probability of over this many times the level, however sure the
# others are. The manual promises it.
_MOST_OVER_LEVEL = 3
# A member has at least this correlation with the vertex that its set grew from. Weak signals of
# their own would otherwise pad the set. It is the least purity of Wang et al. (2020).
_LEAST_CORRELATION = 0.5
# The draws miss some of a large block of near-copies. So a set that has grown to this size goes on
# to take all that have this correlation. See test_a_block_of_hundreds_of_near_copies_is_one_set.
_MANY_MEMBERS = 15
_NEAR_COPY = 0.8
# A vertex that another's set already holds starts its own if it is this likely. If none did, the
# Alzheimer findings of benchmarks/sparse.py would recur less. If all did, blocks would be slower.
_LEAST_SECOND_SEED = 0.2
# At most this many vertices beyond twice the usual number of active ones are tried, to spare work.
_SPARE_SEEDS = 60
# A sequence offers all its sets up to 20 members, and beyond that each is about this much larger
# than the last. What is stored would otherwise grow as the square of a set's size.
_GROWTH = 1.05


class Draws:
    """Which terms and vertices are active in each draw. The chains' draws are end to end."""

    def __init__(self, by_chain: list[list[Ints]], terms: BasisTerms, n_vertices: int) -> None:
        draws = [draw for chain in by_chain for draw in chain]
        self.n_chains = len(by_chain)
        self.count = len(draws)
        self.terms = terms
        self.n_vertices = n_vertices
        # Each active term of each draw, and the number of that draw.
        self.visited = np.concatenate(draws)
        self.numbers = np.repeat(np.arange(self.count), [len(draw) for draw in draws])
        vertices = terms.vertices[self.visited]
        entries, sides = np.nonzero(vertices != ABSENT)
        places = (self.numbers[entries], vertices[entries, sides])
        marks = np.ones(len(entries), dtype=bool)
        # A matrix of draws by vertices.
        self.active = sparse.csc_array((marks, places), (self.count, n_vertices))

    @property
    def mean_size(self) -> float:
        """How many terms are active in a draw, on average."""
        return len(self.visited) / self.count

    def nulls_of_prefixes(self, vertices: Ints) -> Floats:
        """Return the share of each chain's draws in which none of the first so many is active."""
        null = ~np.logical_or.accumulate(self.active[:, vertices].toarray(), axis=1)
        return null.reshape(self.n_chains, -1, len(vertices)).mean(axis=1)

    def nulls_alone(self) -> Floats:
        """Return the share of each chain's draws in which each vertex is not active."""
        each = self.count // self.n_chains
        chains = np.arange(self.count) // each == np.arange(self.n_chains)[:, None]
        return 1 - (chains.astype(float) @ self.active) / each


def cautious(nulls: Floats) -> Floats:
    """Average each half of the chains and keep the larger, so that neither's luck counts."""
    first, second = np.split(nulls, 2)
    return np.maximum(first.mean(axis=0), second.mean(axis=0))


class CredibleSets(NamedTuple):
    """Sets, the number of each one's sequence, and its null probability in each chain."""

    sets: SetList
    sequences: Ints
    nulls: Floats


def credible_sets(draws: Draws, table: SamplerTable) -> CredibleSets:
    """List the nested credible sets that some chain takes for likelier true than null."""
    sets = []
    sequences = []
    nulls: list[Floats] = [np.zeros((draws.n_chains, 0))]
    for number, members in enumerate(_grow_sequences(draws, table)):
        of_prefixes = draws.nulls_of_prefixes(members)
        powers = _GROWTH ** np.arange(np.log(len(members)) / np.log(_GROWTH))
        sizes = np.unique(np.r_[powers.astype(int), len(members)])
        sizes = sizes[of_prefixes[:, sizes - 1].min(axis=0) <= _LIKELIEST_NULL]
        sets += [members[:size].tolist() for size in sizes]
        sequences += [number] * len(sizes)
        nulls.append(of_prefixes[:, sizes - 1])
    return CredibleSets(SetList.from_sets(sets), np.array(sequences, dtype=int), np.hstack(nulls))


def _grow_sequences(draws: Draws, table: SamplerTable) -> list[Ints]:
    """Return the vertices of each sequence in the order in which they join it."""
    inclusion = draws.active.sum(axis=0) / draws.count
    seen = np.flatnonzero(inclusion)
    if len(seen) == 0:
        return []
    likeness = _VertexCorrelations(draws, seen, table.rows)
    # Ties go by the order of the terms, which does not depend on that of the columns.
    order = np.lexsort((likeness.favourites, -inclusion[seen]))
    covered = np.zeros(len(seen), dtype=bool)
    tries_left = 2 * inclusion.sum() + _SPARE_SEEDS
    sequences = []
    for seed in order:
        if tries_left < 0:
            break
        if covered[seed] and inclusion[seen[seed]] < _LEAST_SECOND_SEED:
            continue
        tries_left -= 1
        correlations = likeness.correlations(seed)
        correlations[seed] = np.inf
        near = np.flatnonzero(correlations >= _LEAST_CORRELATION)
        near = near[np.argsort(-correlations[near], kind="stable")]
        # By Boole's inequality, no set of these could be accepted.
        if inclusion[seen[near]].sum() < 1 - _LIKELIEST_NULL:
            covered[near] = True
            continue
        members = _grow(seen[near], draws)
        if len(members) >= _MANY_MEMBERS:
            copies = _near_copies(table, draws.terms.sources[likeness.favourites[seed], 0])
            copies = copies[inclusion[copies] < _LEAST_SECOND_SEED]
            members = np.r_[members, copies[~np.isin(copies, members)]]
        covered |= np.isin(seen, members)
        sequences.append(members)
    return sequences


def _grow(near: Ints, draws: Draws) -> Ints:
    """Start from the first of the vertices, and keep adding the set's best substitute.

    That is the one most often active when the set is not, less how often it is when the set is.
    Only the first half of the chains has a say.
    """
    half = draws.count // 2
    active = draws.active[:, near].toarray().T[:, :half]
    in_all = active.sum(axis=1)
    when_null = in_all.copy()
    null = np.ones(half, dtype=bool)
    members = []
    best = 0
    while True:
        members.append(best)
        when_null -= active[:, null & active[best]].sum(axis=1)
        null &= ~active[best]
        n_null = int(np.count_nonzero(null))
        merits = when_null / max(n_null, 1) - (in_all - when_null) / max(half - n_null, 1)
        best = int(merits.argmax())
        if merits[best] <= 0:
            return near[members]


def _near_copies(table: SamplerTable, column: int) -> Ints:
    """Return the vertices that have a near-copy of a column, from the nearest."""
    rows = table.rows
    correlations = np.abs(table.columns @ (table.columns[column] * rows.weights)) / rows.total
    near = np.flatnonzero((correlations >= _NEAR_COPY) & (table.vertices != ABSENT))
    return pd.unique(table.vertices[near[np.argsort(-correlations[near], kind="stable")]])


class _VertexCorrelations:
    """The correlations between vertices, each seen through its favourite: its commonest term."""

    def __init__(self, draws: Draws, vertices: Ints, rows: RowWeights) -> None:
        visited, visits = np.unique(draws.visited, return_counts=True)
        visited = visited[np.argsort(-visits, kind="stable")]
        listed, first = np.unique(draws.terms.vertices[visited], return_index=True)
        # The positions count through two vertices for each term.
        self.favourites = visited[first[listed.searchsorted(vertices)] // 2]
        self._terms = draws.terms.take(self.favourites)
        features = self._terms.features * np.sqrt(rows.weights)
        self._units = features / np.linalg.norm(features, axis=1, keepdims=True)

    def correlations(self, which: int) -> Floats:
        """Return one vertex's with all: between blocks, the root mean square canonical one."""
        terms = self._terms
        own = self._units[list(terms.layout[which])]
        squares = terms.layout.reduce(np.add, np.square(self._units @ own.T).sum(axis=1))
        return np.sqrt(squares / np.minimum(terms.widths, len(own)))


class Acceptance(NamedTuple):
    """The positions of the sets that stand at a threshold, and the least level that allows it."""

    level: float
    chosen: Ints


class _Offer(NamedTuple):
    """Offers sort by size, and then by how likely they are to be null."""

    size: int
    null: float
    position: int
    members: frozenset[int]


def steps(sets: SetList, sequences: Ints, nulls: Floats, highest_level: float) -> list[Acceptance]:
    """Return each step that some level stops at. Their thresholds and their levels both ascend.

    The list is complete for levels up to ``highest_level``.
    """
    sizes = sets.sizes
    wanted = np.flatnonzero(nulls <= min(_MOST_OVER_LEVEL * highest_level, _LIKELIEST_NULL))
    wanted = wanted[np.lexsort((-sizes[wanted], nulls[wanted]))]
    ends = np.r_[np.diff(nulls[wanted]) > 0, True][: len(wanted)]
    offers: dict[int, _Offer] = {}
    found: list[Acceptance] = []
    for position, is_last_tie in zip(wanted.tolist(), ends, strict=True):
        members = frozenset(sets[position])
        offers[sequences[position]] = _Offer(sizes[position], nulls[position], position, members)
        if not is_last_tie:
            continue
        chosen = _disjoint(sorted(offers.values()))
        level = _level(sizes[chosen], nulls[chosen])
        # A level takes the highest threshold that it allows, and so passes over these.
        while found and found[-1].level >= level:
            found.pop()
        found.append(Acceptance(level, chosen))
    return found


def accepted(sets: SetList, sequences: Ints, nulls: Floats, fdr: float) -> Ints:
    """Return the positions of the sets that stand at the highest threshold that a level allows."""
    allowed = [step.chosen for step in steps(sets, sequences, nulls, fdr) if step.level <= fdr]
    return allowed[-1] if allowed else np.arange(0)


def _disjoint(offers: list[_Offer]) -> Ints:
    taken: set[int] = set()
    chosen = []
    for offer in offers:
        if taken.isdisjoint(offer.members):
            taken |= offer.members
            chosen.append(offer.position)
    return np.array(chosen)


def _level(sizes: Ints, nulls: Floats) -> float:
    """Bound the expected gFDP, the expected share of false sets, and the weakest set."""
    # Sets of thousands have weights that underflow, and only the ratios matter. Beyond as many
    # members as a double has bits, each further one exactly halves a weight.
    weights = set_weights(sizes - max(sizes.min() - np.finfo(float).nmant, 0))
    return float(
        max(np.average(nulls, weights=weights), nulls.mean(), nulls.max() / _MOST_OVER_LEVEL)
    )
