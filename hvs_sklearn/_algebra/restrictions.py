"""Null hypotheses as linear restrictions, in batches that share their linear algebra.

Dropping a set restricts those combinations of its coefficients that the design can identify.
Without exact collinearity they are the coefficients themselves.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .geometry import Geometry
from .linalg import squared_norms

_LARGEST_BATCHED_SET = 16
# Rows of the null space count as dependent when the squared sine between them is under this.
PARALLEL = 1e-12


class Restrictions(NamedTuple):
    """Hypotheses for the sets at ``positions``: the first ``df`` contrasts are zero.

    ``columns`` has a row per set, or one row in all for a chain of nested sets. ``contrasts``,
    of shape (rows, contrasts, columns), is None where it would be the identity.
    """

    positions: Ints
    df: Ints
    columns: Ints
    contrasts: Floats | None

    def take(self, which: slice | Mask) -> "Restrictions":
        """Return some of the hypotheses."""
        own = which if len(self.columns) > 1 else slice(None)
        contrasts = None if self.contrasts is None else self.contrasts[own]
        return Restrictions(self.positions[which], self.df[which], self.columns[own], contrasts)

    def split(self, cells_per_column: int, budget: int = 1_000_000) -> Iterator["Restrictions"]:
        """Cut the batch so that work arrays stay within ``budget`` cells. A chain stays whole."""
        step = max(1, budget // max(1, cells_per_column * self.columns.shape[1]))
        return self.in_parts(len(self.positions) if len(self.columns) == 1 else step)

    def in_parts(self, step: int) -> Iterator["Restrictions"]:
        """Yield the hypotheses, ``step`` at a time."""
        for start in range(0, len(self.positions), step):
            yield self.take(slice(start, start + step))

    def directions(self, inverse: Floats) -> Floats:
        """Return the contrasts as vectors, given each coefficient as a row of ``inverse``."""
        rows = inverse[self.columns]
        return rows if self.contrasts is None else self.contrasts @ rows


def restrictions(geometry: Geometry, sets: SetList, chains: bool = True) -> list[Restrictions]:
    """Batch the hypotheses of the sets that remove any rank."""
    collinear = geometry.collinear
    lengths = np.where(collinear, np.sqrt(squared_norms(geometry.null)), 1)
    unit = geometry.null / lengths[:, None]
    # Every other column has a zero row, so they can share the last row and column.
    rows = np.vstack([unit[collinear], np.zeros(unit.shape[1])])
    cosines, row_of = rows @ rows.T, np.where(collinear, np.cumsum(collinear) - 1, -1)

    batches: list[Restrictions] = []
    large: list[tuple[int, Ints]] = []
    for positions, members in sets.by_size():
        size = members.shape[1]
        if chains and size > _LARGEST_BATCHED_SET:
            large.extend(zip(positions, members, strict=True))
            continue
        whole = Restrictions(positions, np.full(len(positions), size), members, None)
        if not collinear.any():
            batches.append(whole)
            continue
        affected = np.asarray(collinear[members].any(axis=1))
        batches.append(whole.take(~affected))
        for part in whole.take(affected).split(size) if affected.any() else ():
            # The identifiable contrasts are those orthogonal to the set's rows of the null space.
            index = row_of[part.columns]
            values, vectors = np.linalg.eigh(cosines[index[:, :, None], index[:, None, :]])
            df = np.sum(values < PARALLEL * size, axis=1)
            contrasts = (vectors / lengths[part.columns][:, :, None]).transpose(0, 2, 1)
            for count in np.unique(df[df > 0]):
                batch = Restrictions(part.positions, df, part.columns, contrasts[:, :count])
                batches.append(batch.take(df == count))

    for chain in _chains(large, len(unit)):
        if collinear[chain.columns].any():
            chain = _identifiable(chain, unit, lengths)
        batches.append(chain)
    return [batch for batch in batches if len(batch.positions)]


def _chains(sets: list[tuple[int, Ints]], n_columns: int) -> Iterator[Restrictions]:
    """Link sets, smallest first, to the longest chain inside them.

    Nested clusters then share one factorisation. Alone they would cost O(p^4) on a deep tree.
    """
    owner = np.full(n_columns, -1)
    orders: list[Ints] = []
    links: list[list[tuple[int, int]]] = []
    for position, members in sets:
        ids, counts = np.unique(owner[members], return_counts=True)
        inside = [
            (n, i) for i, n in zip(ids, counts, strict=True) if i >= 0 and n == len(orders[i])
        ]
        chain = max(inside)[1] if inside else len(orders)
        if not inside:
            orders.append(members[:0])
            links.append([])
        orders[chain] = np.r_[orders[chain], members[owner[members] != chain]]
        links[chain].append((position, len(members)))
        owner[members] = chain
    for order, linked in zip(orders, links, strict=True):
        positions, sizes = np.array(linked).T
        yield Restrictions(positions, sizes, order[None], None)


def _identifiable(chain: Restrictions, unit: Floats, lengths: Floats) -> Restrictions:
    """Walk a chain: a column brings a contrast when its null row depends on the earlier ones."""
    order = chain.columns[0]
    width = unit.shape[1]
    # Each row holds a null row, then the combination of columns that it stands for.
    rows = np.hstack([unit[order], np.eye(len(order))])
    brings = np.ones(len(order), dtype=bool)
    for index in np.flatnonzero(unit[order].any(axis=1)):
        row = rows[index]
        remainder = row[:width] @ row[:width]
        if remainder > PARALLEL:
            brings[index] = False
            rows[index + 1 :] -= np.outer(rows[index + 1 :, :width] @ row[:width] / remainder, row)
    df = np.cumsum(brings)[chain.df - 1]
    contrasts = rows[None, brings, width:] / lengths[order]
    return Restrictions(chain.positions, df, chain.columns, contrasts).take(df > 0)


def degrees_of_freedom(batches: Iterable[Restrictions], n_sets: int) -> Ints:
    """Return the rank that dropping each set removes."""
    df = np.zeros(n_sets, dtype=np.int32)
    for batch in batches:
        df[batch.positions] = batch.df
    return df
