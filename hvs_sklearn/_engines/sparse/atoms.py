"""The atoms: the pieces that a model is made of, each of which is in it or out of it whole."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..._base.batches import batches_within
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from .rows import Rows

NOBODY = -1
LINE, CURVE, PRODUCT = range(3)

# How a column's prior weight is shared between itself, its ranks and its squared ranks. A rule of
# thumb, which benchmarks/sparse.py checks on straight and on curved truths.
_LINE_SHARE = 0.6
_RANK_SHARE = 0.3
_SQUARE_SHARE = 0.1
# The share of a category or group that goes to all its columns at once. A rule of thumb.
_BLOCK_SHARE = 0.6
# A block keeps this many principal components at most, which bounds the cost of a move.
_WIDEST_BLOCK = 128
# An atom that rests on fewer rows cannot be told from an outlier. It lies between the values for
# flags of one and of two rows.
_FEWEST_ROWS = 1.5
# Singular values under this share of the largest are rounding errors.
_RANK_TOLERANCE = 1e-7
# Columns are worked on in batches of this many cells.
BATCH_CELLS = 200_000


@dataclass(frozen=True)
class Atoms:
    """Atom a is the next ``widths[a]`` of the ``columns``, whose variances add up to 1.

    ``shares`` are the prior weights. If the atom is active, the two vertices ``owners[a]`` matter;
    either may be `NOBODY`. A coefficient of 1 adds ``slopes[a]`` to the slope along the
    standardised design column ``sources[a]``, if it has one.
    """

    columns: Floats
    widths: Ints
    shares: Floats
    owners: Ints
    kinds: Ints
    sources: Ints
    slopes: Floats

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def layout(self) -> SetList:
        """The positions of each atom's columns."""
        return SetList.from_sizes(np.arange(len(self.columns)), self.widths)

    def with_slopes(self, sources: Ints, slopes: Floats) -> "Atoms":
        """Say which design column each atom is a shape of, and its slope along that."""
        return replace(self, sources=sources, slopes=slopes)

    def take(self, which: Ints | Mask) -> "Atoms":
        """Return some of the atoms."""
        parts = {field.name: getattr(self, field.name)[which] for field in fields(self)[1:]}
        return Atoms(self.columns[self.layout.take(which).members], **parts)


def join(parts: list[Atoms]) -> Atoms:
    """Put atoms end to end."""
    names = [field.name for field in fields(Atoms)]
    return Atoms(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def single_atoms(
    columns: Floats, shares: Floats, owners: Ints, kind: int, rows: Rows, partners: Ints | None
) -> Atoms:
    """Make an atom of each standardised column. One that rests on too few rows has no owner."""
    count = len(columns)
    both = np.column_stack([owners, np.full(count, NOBODY) if partners is None else partners])
    both[rows.support(columns) < _FEWEST_ROWS] = NOBODY
    return Atoms(
        columns=columns.astype(np.float32),
        widths=np.ones(count, dtype=int),
        shares=shares,
        owners=both,
        kinds=np.full(count, kind),
        sources=np.full(count, NOBODY),
        slopes=np.zeros(count),
    )


def is_graded(lines: Floats) -> Mask:
    """Tell which columns take more than two values, and so can act through a curve."""
    above_least = lines > lines.min(axis=1, keepdims=True)
    below_most = lines < lines.max(axis=1, keepdims=True)
    return np.any(above_least & below_most, axis=1)


def build_atoms(lines: Floats, owners: Ints, rows: Rows, curves: bool) -> Atoms:
    """Return the atoms of standardised design columns, given the vertex of each.

    The vertices have equal prior weight. A column of `NOBODY` is always in the model, and has
    only curves for atoms.
    """
    owned = owners != NOBODY
    sizes = np.bincount(owners[owned])
    shares = np.ones(len(lines))
    shares[owned] = 1 / sizes[owners[owned]]
    parts = []
    for vertex in dict.fromkeys(owners[shares < 1].tolist()):
        members = np.flatnonzero(owners == vertex)
        levels = _levels(lines[members], rows)
        if levels is not None:
            parts.append(_category_atoms(levels, vertex, rows))
            shares[members] = 0
        elif len(members) > 2:
            parts.append(_block_atom(lines[members], vertex, rows))
            shares[members] *= 1 - _BLOCK_SHARE
    plain = np.flatnonzero(shares)
    for batch in batches_within(len(plain), len(rows), BATCH_CELLS):
        some = plain[batch]
        parts.append(_column_atoms(lines, some, owners[some], shares[some], rows, curves))
    atoms = join(parts)
    return replace(atoms, shares=atoms.shares / np.count_nonzero(sizes))


def _column_atoms(
    lines: Floats, sources: Ints, owners: Ints, shares: Floats, rows: Rows, curves: bool
) -> Atoms:
    """Offer each column as itself and, if it is graded, as its ranks and its squared ranks."""
    lines = lines[sources]

    def shaped(which: Mask, shapes: Floats, share: Floats | float, kind: int) -> Atoms:
        columns = rows.standardise(shapes)
        atoms = single_atoms(columns, (shares * share)[which], owners[which], kind, rows, None)
        return atoms.with_slopes(sources[which], rows.mean(columns * lines[which]))

    owned = owners != NOBODY
    graded = is_graded(lines)
    bends = graded & curves
    line_shares = np.where(bends, _LINE_SHARE, 1.0)
    # A column that one row dominates is cut in two. Its bulk can still be a finding.
    spiky = owned & graded & (rows.support(lines) < _FEWEST_ROWS)
    bulk = _without_extremes(lines[spiky])
    whole = owned & ~spiky
    ranks = rows.ranks(lines[bends])
    atoms = join(
        [
            shaped(whole, lines[whole], line_shares, LINE),
            shaped(spiky, bulk, line_shares, LINE),
            _disowned(shaped(spiky, lines[spiky] - bulk, line_shares, LINE)),
            shaped(bends, ranks, _RANK_SHARE, CURVE),
            shaped(bends, ranks**2, _SQUARE_SHARE, CURVE),
        ]
    )
    return atoms.take(atoms.columns.any(axis=1))


def _without_extremes(lines: Floats) -> Floats:
    """Pull the two highest and the two lowest values of each column in to the third."""
    ordered = np.sort(lines, axis=1)
    third = min(2, (lines.shape[1] - 1) // 2)
    return np.clip(lines, ordered[:, [third]], ordered[:, [-1 - third]])


def _disowned(atoms: Atoms) -> Atoms:
    return replace(atoms, owners=np.full_like(atoms.owners, NOBODY))


def _levels(lines: Floats, rows: Rows) -> Floats | None:
    """Return an indicator of every level, if the columns encode a category."""
    flags = lines > 0
    if is_graded(lines).any() or flags.sum(axis=0).max() > 1:
        return None
    levels = np.vstack([flags, ~flags.any(axis=0)])
    levels = levels[levels.any(axis=1)]
    # In the order of their first rows, so that it does not matter which level had no column.
    return levels[np.argsort(levels.argmax(axis=1))].astype(float)


def _category_atoms(levels: Floats, vertex: int, rows: Rows) -> Atoms:
    """Offer the levels together, and each against the rest."""
    count = len(levels)
    shares = np.full(count, (1 - _BLOCK_SHARE) / count)
    each = single_atoms(rows.standardise(levels), shares, np.full(count, vertex), LINE, rows, None)
    return join([_block_atom(levels - rows.mean(levels)[:, None], vertex, rows), each])


def _block_atom(centred: Floats, vertex: int, rows: Rows) -> Atoms:
    """Offer columns together, by their principal components, which keep their prior."""
    roots = np.sqrt(rows.weights / rows.total)
    _, spreads, directions = np.linalg.svd(centred * roots, full_matrices=False)
    width = min(np.count_nonzero(spreads > _RANK_TOLERANCE * spreads[0]), _WIDEST_BLOCK)
    spreads = spreads[:width] / np.linalg.norm(spreads[:width])
    columns = directions[:width] * spreads[:, None] / roots
    columns *= np.where(columns @ probe(len(rows)) < 0, -1, 1)[:, None]
    # Like a single column, a block that one row dominates has no owner.
    lengths = np.linalg.norm(columns, axis=0)
    owner = vertex if rows.support(lengths[None])[0] >= _FEWEST_ROWS else NOBODY
    return Atoms(
        columns=columns.astype(np.float32),
        widths=np.array([width]),
        shares=np.array([_BLOCK_SHARE]),
        owners=np.array([[owner, NOBODY]]),
        kinds=np.array([LINE]),
        sources=np.array([NOBODY]),
        slopes=np.zeros(1),
    )


def probe(length: int) -> Floats:
    """Return a fixed vector with no pattern, which gives columns an order and a sign."""
    return np.random.default_rng(0).normal(size=length)
