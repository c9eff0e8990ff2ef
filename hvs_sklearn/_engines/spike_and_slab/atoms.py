"""The atoms: the pieces that a model is made of, each of which is in it or out of it whole."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..._base.batches import batches_within
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from .table import NOBODY, Table, probe

# The kinds of atom. A joint one is a combination of the design columns of a category or group.
STRAIGHT, JOINT, CURVE, PRODUCT, RANK_PRODUCT = range(5)
PRODUCTS = (PRODUCT, RANK_PRODUCT)

# How a column's prior weight is shared between itself, its ranks and its squared ranks. A rule of
# thumb, which benchmarks/sparse.py checks on straight and on curved truths.
_STRAIGHT_SHARE = 0.6
_RANK_SHARE = 0.3
_SQUARE_SHARE = 0.1
# The share of a category or group that goes to all its columns at once. A rule of thumb.
_BLOCK_SHARE = 0.6
# A block keeps this many principal components at most, which bounds the cost of a move.
_WIDEST_BLOCK = 128
# An atom that rests on fewer rows cannot be told from an outlier. It lies between the values for
# flags of one and of two rows.
_LEAST_SUPPORT = 1.5
# Singular values under this share of the largest are rounding errors.
_RANK_TOLERANCE = 1e-7
# Columns are worked on in batches of this many cells.
BATCH_CELLS = 200_000


@dataclass(frozen=True)
class Atoms:
    """Atom a is the next ``widths[a]`` of the ``columns``, whose variances add up to 1.

    ``shares`` are the prior weights. It is made from the two lines ``sources[a]`` of the table,
    and if it is active the two vertices ``owners[a]`` matter. Any of these may be `NOBODY`. A joint
    atom names only the first line of its vertex.
    """

    columns: Floats
    widths: Ints
    shares: Floats
    kinds: Ints
    sources: Ints
    owners: Ints

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def layout(self) -> SetList:
        """The positions of each atom's columns."""
        return SetList.from_sizes(np.arange(len(self.columns)), self.widths)

    def columns_of(self, which: Ints | Mask) -> Floats:
        """Return the columns of some of the atoms."""
        all_single = len(self.columns) == len(self)
        return self.columns[which if all_single else self.layout.take(which).members]

    def take(self, which: Ints | Mask) -> "Atoms":
        """Return some of the atoms."""
        parts = {field.name: getattr(self, field.name)[which] for field in fields(self)[1:]}
        return Atoms(self.columns_of(which), **parts)


def join(parts: list[Atoms]) -> Atoms:
    """Put atoms end to end."""
    names = [field.name for field in fields(Atoms)]
    return Atoms(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def single_atoms(table: Table, shapes: Floats, shares: Floats, kind: int, *sources: Ints) -> Atoms:
    """Make an atom of each shape that varies. One that rests on too few rows has no owner."""
    columns = table.rows.standardise(shapes)
    both = np.full((len(columns), 2), NOBODY)
    both[:, : len(sources)] = np.transpose(sources)
    support = table.rows.support(columns)
    is_owned = (both != NOBODY) & (support[:, None] >= _LEAST_SUPPORT)
    varies = support > 0
    return Atoms(
        columns=columns[varies].astype(np.float32),
        widths=np.ones(varies.sum(), dtype=int),
        shares=shares[varies],
        kinds=np.full(varies.sum(), kind),
        sources=both[varies],
        owners=np.where(is_owned, table.owners[both], NOBODY)[varies],
    )


def is_graded(lines: Floats) -> Mask:
    """Tell which columns take more than two values, and so can act through a curve."""
    above_least = lines > lines.min(axis=1, keepdims=True)
    below_most = lines < lines.max(axis=1, keepdims=True)
    return np.any(above_least & below_most, axis=1)


def build_atoms(table: Table, curves: bool) -> Atoms:
    """Return the atoms of a table, whose vertices have equal prior weight.

    A column that is always in the model has only curves for atoms.
    """
    owners = table.owners
    owned = owners != NOBODY
    sizes = np.bincount(owners[owned])
    shares = np.ones(len(owners))
    shares[owned] = 1 / sizes[owners[owned]]
    parts = []
    for vertex in dict.fromkeys(owners[shares < 1].tolist()):
        members = np.flatnonzero(owners == vertex)
        levels = _levels(table.lines[members])
        if levels is not None:
            parts += _category_atoms(table, levels, members[0])
            shares[members] = 0
        elif len(members) > 2:
            parts.append(_block_atom(table, table.lines[members], members[0]))
            shares[members] *= 1 - _BLOCK_SHARE
    plain = np.flatnonzero(shares)
    for batch in batches_within(len(plain), len(table.rows), BATCH_CELLS):
        parts += _column_atoms(table, plain[batch], shares[plain[batch]], curves)
    atoms = join(parts)
    return replace(atoms, shares=atoms.shares * table.listed_share / np.count_nonzero(sizes))


def _column_atoms(table: Table, sources: Ints, shares: Floats, curves: bool) -> list[Atoms]:
    """Offer each column as itself and, if it is graded, as its ranks and its squared ranks."""

    def shaped(which: Mask, shapes: Floats, share: Floats | float, kind: int) -> Atoms:
        return single_atoms(table, shapes, (shares * share)[which], kind, sources[which])

    lines = table.lines[sources]
    owned = table.owners[sources] != NOBODY
    graded = is_graded(lines)
    bends = graded & curves
    straight_shares = np.where(bends, _STRAIGHT_SHARE, 1.0)
    # A column that one row dominates is cut in two. Its bulk can still be a finding.
    spiky = owned & graded & (table.rows.support(lines) < _LEAST_SUPPORT)
    bulk = _without_extremes(lines[spiky])
    spikes = shaped(spiky, lines[spiky] - bulk, straight_shares, STRAIGHT)
    whole = owned & ~spiky
    ranks = table.rows.ranks(lines[bends])
    return [
        shaped(whole, lines[whole], straight_shares, STRAIGHT),
        shaped(spiky, bulk, straight_shares, STRAIGHT),
        replace(spikes, owners=np.full_like(spikes.owners, NOBODY)),
        shaped(bends, ranks, _RANK_SHARE, CURVE),
        shaped(bends, ranks**2, _SQUARE_SHARE, CURVE),
    ]


def _without_extremes(lines: Floats) -> Floats:
    """Pull the highest and the lowest value of each column in to the next."""
    ordered = np.sort(lines, axis=1)
    return np.clip(lines, ordered[:, [1]], ordered[:, [-2]])


def _levels(lines: Floats) -> Floats | None:
    """Return an indicator of every level, if the columns encode a category."""
    flags = lines > 0
    if is_graded(lines).any() or flags.sum(axis=0).max() > 1:
        return None
    levels = np.vstack([flags, ~flags.any(axis=0)])
    levels = levels[levels.any(axis=1)]
    # In the order of their first rows, so that it does not matter which level had no column.
    return levels[np.argsort(levels.argmax(axis=1))].astype(float)


def _category_atoms(table: Table, levels: Floats, source: int) -> list[Atoms]:
    """Offer the levels together, and each against the rest."""
    shares = np.full(len(levels), (1 - _BLOCK_SHARE) / len(levels))
    return [
        _block_atom(table, levels - table.rows.mean(levels)[:, None], source),
        single_atoms(table, levels, shares, JOINT, np.full(len(levels), source)),
    ]


def _block_atom(table: Table, centred: Floats, source: int) -> Atoms:
    """Offer columns together, by their principal components, which keep their prior."""
    rows = table.rows
    roots = np.sqrt(rows.weights / rows.total)
    _, spreads, directions = np.linalg.svd(centred * roots, full_matrices=False)
    width = min(np.count_nonzero(spreads > _RANK_TOLERANCE * spreads[0]), _WIDEST_BLOCK)
    spreads = spreads[:width] / np.linalg.norm(spreads[:width])
    columns = directions[:width] * spreads[:, None] / roots
    columns *= np.where(columns @ probe(len(rows)) < 0, -1, 1)[:, None]
    # Like a single column, a block that one row dominates has no owner.
    lengths = np.linalg.norm(columns, axis=0)
    owner = table.owners[source] if rows.support(lengths[None])[0] >= _LEAST_SUPPORT else NOBODY
    return Atoms(
        columns=columns.astype(np.float32),
        widths=np.array([width]),
        shares=np.array([_BLOCK_SHARE]),
        kinds=np.array([JOINT]),
        sources=np.array([[source, NOBODY]]),
        owners=np.array([[owner, NOBODY]]),
    )
