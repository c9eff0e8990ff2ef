"""From the chains' draws to candidate sets, each of vertices that stand in for each other."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.typing import Floats, Ints
from .atoms import Atoms
from .rows import Rows
from .stages import Trace
from .table import NOBODY, Table

# A stand-in has at least this correlation with the vertex that its set grew from. Weak signals of
# their own would otherwise pad the set. It is the usual least purity of SuSiE's credible sets.
_LEAST_CORRELATION = 0.5
# A near-copy has at least this correlation. A rule of thumb.
_NEAR_COPY = 0.8
# Any other stand-in must take this share of the first vertex's probability off the set's null. Long
# tails of faint ones change with the seed. A rule of thumb, set on the real responses of
# benchmarks/sparse.py.
_LEAST_HELP = 0.03
# The draws miss some of a large block of near-copies. So a set that has grown to this size goes on
# to take the rest of them. A rule of thumb.
_MANY_MEMBERS = 15
# A vertex that another's set already holds starts its own if it is this likely. A rule of thumb.
_LEAST_SECOND_SEED = 0.2
# No vertex starts a set if it is less likely than this, which only spares work.
_LEAST_SEED = 0.002
# Nor does it if the probabilities of all that could join the set add up to less than this.
_LEAST_PROMISE = 0.5
# At most this many vertices beyond the usual number of active ones start a set, to spare work.
_SPARE_SEEDS = 60


class Nest(NamedTuple):
    """Nested sets: the first member, the first two, and so on.

    ``nulls[c, i]`` is the share of chain c's draws in which none of the first i + 1 is active.
    """

    members: Ints
    nulls: Floats


def cautious(nulls: Floats) -> Floats:
    """Average each half of the chains and keep the larger, so that neither's luck counts."""
    first, second = np.split(nulls, 2)
    return np.maximum(first.mean(axis=0), second.mean(axis=0))


class Draws:
    """Which atoms and vertices are active in each draw. The chains' draws are end to end."""

    def __init__(self, traces: list[Trace], atoms: Atoms, n_vertices: int) -> None:
        draws = [draw for trace in traces for draw in trace.draws]
        self.n_chains = len(traces)
        self.count = len(draws)
        self.atoms = atoms
        self.n_vertices = n_vertices
        # Each active atom of each draw, and the number of that draw.
        self.visited = np.concatenate(draws)
        self.numbers = np.repeat(np.arange(self.count), [len(draw) for draw in draws])
        self.visits = np.bincount(self.visited, minlength=len(atoms))
        owners = atoms.owners[self.visited]
        entries, sides = np.nonzero(owners != NOBODY)
        places = (self.numbers[entries], owners[entries, sides])
        marks = np.ones(len(entries), dtype=bool)
        # A matrix of draws by vertices.
        self.active = sparse.csc_array((marks, places), (self.count, n_vertices))

    @property
    def mean_size(self) -> float:
        """How many atoms are active in a draw, on average."""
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


def grow_nests(draws: Draws, table: Table) -> list[Nest]:
    """Grow a nest from each likely vertex, likeliest first."""
    probabilities = draws.active.sum(axis=0) / draws.count
    seen = np.flatnonzero(probabilities)
    if len(seen) == 0:
        return []
    likeness = _Likeness(draws, seen, table.rows)
    # Ties go by the order of the atoms, which does not depend on that of the columns.
    order = np.lexsort((likeness.favourites, -probabilities[seen]))
    covered = np.zeros(len(seen), dtype=bool)
    most = 2 * probabilities.sum() + _SPARE_SEEDS
    n_tried = 0
    nests = []
    for seed in order:
        probability = probabilities[seen[seed]]
        if probability < _LEAST_SEED or n_tried > most:
            break
        if covered[seed] and probability < _LEAST_SECOND_SEED:
            continue
        correlations = likeness.correlations(seed)
        correlations[seed] = np.inf
        near = np.flatnonzero(correlations >= _LEAST_CORRELATION)
        near = near[np.argsort(-correlations[near], kind="stable")]
        n_tried += 1
        if probabilities[seen[near]].sum() < _LEAST_PROMISE:
            covered[near] = True
            continue
        least_help = np.where(correlations[near] < _NEAR_COPY, _LEAST_HELP * probability, 0)
        members = _grow(seen[near], least_help, draws)
        if len(members) >= _MANY_MEMBERS:
            line = draws.atoms.sources[likeness.favourites[seed], 0]
            copies = _near_copies(table, line)
            copies = copies[probabilities[copies] < _LEAST_SECOND_SEED]
            members = np.r_[members, copies[~np.isin(copies, members)]]
        covered |= np.isin(seen, members)
        nests.append(Nest(members, draws.nulls_of_prefixes(members)))
    return nests


def _grow(near: Ints, least_help: Floats, draws: Draws) -> Ints:
    """Start from the first of the vertices, and keep adding the set's best stand-in.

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
        merits[when_null < least_help * half] = 0
        best = int(merits.argmax())
        if merits[best] <= 0:
            return near[members]


def _near_copies(table: Table, line: int) -> Ints:
    """Return the vertices that have a near-copy of a design column, from the nearest."""
    correlations = np.abs(table.lines @ (table.lines[line] * table.rows.weights)) / table.rows.total
    near = np.flatnonzero((correlations >= _NEAR_COPY) & (table.owners != NOBODY))
    return pd.unique(table.owners[near[np.argsort(-correlations[near], kind="stable")]])


class _Likeness:
    """The correlations between vertices, each seen through the atom that it most often has."""

    def __init__(self, draws: Draws, vertices: Ints, rows: Rows) -> None:
        atoms = draws.atoms
        visited = np.flatnonzero(draws.visits)
        visited = visited[np.argsort(-draws.visits[visited], kind="stable")]
        owners, first = np.unique(atoms.owners[visited], return_index=True)
        # The positions count through two owners for each atom.
        self.favourites = visited[first[owners.searchsorted(vertices)] // 2]
        self._atoms = atoms.take(self.favourites)
        columns = self._atoms.columns * np.sqrt(rows.weights)
        self._units = columns / np.linalg.norm(columns, axis=1, keepdims=True)

    def correlations(self, which: int) -> Floats:
        """Return one vertex's with all: between blocks, the root mean square canonical one."""
        atoms = self._atoms
        own = self._units[list(atoms.layout[which])]
        squares = atoms.layout.reduce(np.add, np.square(self._units @ own.T).sum(axis=1))
        return np.sqrt(squares / np.minimum(atoms.widths, len(own)))
