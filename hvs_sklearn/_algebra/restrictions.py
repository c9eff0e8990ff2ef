"""Null hypotheses as linear restrictions, in batches that share their linear algebra.

Dropping a set restricts the estimable functions of its coefficients (Searle, 1971): those
combinations that the design can identify. Without exact collinearity they are the coefficients
themselves. `restrictions` finds them, and `wald_statistics` tests them (Wald, 1943).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.batches import CACHE_CELLS, WORK_CELLS, batch_size, batches
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .geometry import Geometry
from .linalg import projection_factor, squared_norms

# Larger sets are linked into chains, where smaller ones are batched by size. A rule of thumb.
_LARGEST_BATCHED_SET = 16
# Rows of the null space count as dependent when the squared sine between them is under this.
PARALLEL = 1e-12
# Under this determinant, a scaled block of the inverse Gram matrix loses too many digits.
_SAFE_DETERMINANT = 1e-4
# The covariance matrix repays its cost for a batch that reads this share of as many columns as
# there are. A rule of thumb.
_WORTH_COVARIANCE = 1 / 8


class Restrictions(NamedTuple):
    """Hypotheses for the sets at ``positions``: the first ``df`` contrasts are zero.

    ``columns`` has a row per set, or one row in all for a chain of nested sets. ``contrasts``,
    of shape (rows, contrasts, columns), is None where it would be the identity.
    """

    positions: Ints
    df: Ints
    columns: Ints
    contrasts: Floats | None

    @property
    def shares_columns(self) -> bool:
        """Whether one row of columns serves every hypothesis, as in a chain or a lone set."""
        return len(self.columns) == 1

    def take(self, which: slice | Mask) -> "Restrictions":
        """Return some of the hypotheses."""
        rows = which if len(self.columns) > 1 else slice(None)
        contrasts = None if self.contrasts is None else self.contrasts[rows]
        return Restrictions(self.positions[which], self.df[which], self.columns[rows], contrasts)

    def in_batches(
        self, cells_per_column: int, budget: int = WORK_CELLS
    ) -> Iterator["Restrictions"]:
        """Cut the batch so that work arrays stay within ``budget`` cells. A chain stays whole."""
        if self.shares_columns:
            return self.in_parts(len(self.positions))
        return self.in_parts(batch_size(cells_per_column * self.columns.shape[1], budget))

    def in_parts(self, step: int) -> Iterator["Restrictions"]:
        """Yield the hypotheses, ``step`` at a time."""
        for part in batches(len(self.positions), step):
            yield self.take(part)

    def directions(self, inverse: Floats) -> Floats:
        """Return the contrasts as vectors, given each coefficient as a row of ``inverse``."""
        rows = inverse[self.columns]
        return rows if self.contrasts is None else self.contrasts @ rows


def restrictions(geometry: Geometry, sets: SetList, chains: bool = True) -> list[Restrictions]:
    """Batch the hypotheses of the sets that remove any rank."""
    null_space = _NullSpace(geometry)
    found: list[Restrictions] = []
    large: list[tuple[int, Ints]] = []
    for positions, members in sets.by_size():
        size = members.shape[1]
        if chains and size > _LARGEST_BATCHED_SET:
            large.extend(zip(positions, members, strict=True))
        else:
            same_size = Restrictions(positions, np.full(len(positions), size), members, None)
            found.extend(null_space.identifiable_in_batch(same_size))
    for chain in _chains(large, len(geometry.null)):
        found.append(null_space.identifiable_in_chain(chain))
    return [batch for batch in found if len(batch.positions)]


def degrees_of_freedom(batches: Iterable[Restrictions], n_sets: int) -> Ints:
    """Return the rank that dropping each set removes."""
    df = np.zeros(n_sets, dtype=np.int32)
    for batch in batches:
        df[batch.positions] = batch.df
    return df


class _NullSpace:
    """The design's exact dependencies, which have a row for each column.

    A contrast of a set's coefficients is identifiable if it is orthogonal to the set's rows.
    """

    def __init__(self, geometry: Geometry) -> None:
        collinear = geometry.collinear
        self._collinear = collinear
        self._lengths = np.where(collinear, np.sqrt(squared_norms(geometry.null)), 1)
        self._unit_rows = geometry.null / self._lengths[:, None]
        # Every column that is not collinear has a zero row, so they share the last place.
        distinct = np.vstack([self._unit_rows[collinear], np.zeros(geometry.null.shape[1])])
        self._cosines = distinct @ distinct.T
        self._place = np.where(collinear, np.cumsum(collinear) - 1, -1)

    def identifiable_in_batch(self, batch: Restrictions) -> Iterator[Restrictions]:
        """Yield the hypotheses of sets of one size, regrouped by their number of contrasts."""
        if not self._collinear.any():
            yield batch
            return
        affected = np.asarray(self._collinear[batch.columns].any(axis=1))
        yield batch.take(~affected)
        if not affected.any():
            return
        size = batch.columns.shape[1]
        for part in batch.take(affected).in_batches(size):
            # The contrasts are the eigenvectors of the rows' cosines that have eigenvalue zero.
            places = self._place[part.columns]
            values, vectors = np.linalg.eigh(self._cosines[places[:, :, None], places[:, None, :]])
            df = np.sum(values < PARALLEL * size, axis=1)
            contrasts = (vectors / self._lengths[part.columns][:, :, None]).transpose(0, 2, 1)
            for count in np.unique(df[df > 0]):
                leading = Restrictions(part.positions, df, part.columns, contrasts[:, :count])
                yield leading.take(df == count)

    def identifiable_in_chain(self, chain: Restrictions) -> Restrictions:
        """Walk a chain: a column brings a contrast when its row depends on the earlier ones."""
        (columns,) = chain.columns
        if not self._collinear[columns].any():
            return chain
        width = self._unit_rows.shape[1]
        # Each row holds a row of the null space, then the combination of columns it stands for.
        rows = np.hstack([self._unit_rows[columns], np.eye(len(columns))])
        brings_contrast = np.ones(len(columns), dtype=bool)
        for index in np.flatnonzero(self._unit_rows[columns].any(axis=1)):
            remainder = rows[index, :width]
            squared_length = remainder @ remainder
            if squared_length > PARALLEL:
                brings_contrast[index] = False
                # A step of Gram-Schmidt takes this new direction out of the later rows.
                later = rows[index + 1 :]
                later -= np.outer(later[:, :width] @ remainder / squared_length, rows[index])
        df = np.cumsum(brings_contrast)[chain.df - 1]
        contrasts = rows[None, brings_contrast, width:] / self._lengths[columns]
        return Restrictions(chain.positions, df, chain.columns, contrasts).take(df > 0)


@dataclass
class _Chain:
    """Nested sets. The one at ``positions[i]`` is the first ``sizes[i]`` of the columns."""

    columns: Ints
    positions: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)


def _chains(sets: list[tuple[int, Ints]], n_columns: int) -> Iterator[Restrictions]:
    """Link sets, smallest first, to the longest chain inside them.

    Nested clusters then share one factorisation. Alone they would cost O(p^4) on a deep tree.
    """
    chains: list[_Chain] = []
    latest_chain = np.full(n_columns, -1)
    for position, members in sets:
        number = _longest_inside(chains, latest_chain[members])
        if number is None:
            number = len(chains)
            chains.append(_Chain(columns=members[:0]))
        chain = chains[number]
        new_columns = members[latest_chain[members] != number]
        chain.columns = np.r_[chain.columns, new_columns]
        chain.positions.append(position)
        chain.sizes.append(len(members))
        latest_chain[members] = number
    for chain in chains:
        positions = np.array(chain.positions)
        yield Restrictions(positions, np.array(chain.sizes), chain.columns[None], None)


def _longest_inside(chains: list[_Chain], chain_of_member: Ints) -> int | None:
    """Return the longest chain that lies whole in a set, the latest among equals."""
    numbers, counts = np.unique(chain_of_member, return_counts=True)
    inside = [
        int(number)
        for number, count in zip(numbers, counts, strict=True)
        if number >= 0 and count == len(chains[number].columns)
    ]
    return max(reversed(inside), key=lambda number: len(chains[number].columns), default=None)


class _Eliminated(NamedTuple):
    """Wald statistics, and which of them kept enough digits."""

    statistics: Floats
    safe: Mask


def wald_statistics(
    batches: list[Restrictions], n_sets: int, inverse: Floats, estimate: Floats
) -> Floats:
    """Return b' V^-1 b for each set, where b = inverse @ estimate and V = inverse @ inverse.T."""
    statistics = np.zeros(n_sets)
    coefficients = inverse @ estimate
    covariance = None
    for whole in batches:
        if _suits_elimination(whole, len(inverse)):
            if covariance is None:
                covariance = inverse @ inverse.T
            to_project = []
            for batch in whole.in_batches(whole.columns.shape[1], CACHE_CELLS):
                eliminated = _eliminate(batch, covariance, coefficients)
                statistics[batch.positions] = eliminated.statistics
                if not eliminated.safe.all():
                    to_project.append(batch.take(~eliminated.safe))
        else:
            to_project = [whole]
        for rest in to_project:
            for batch in rest.in_batches(len(estimate)):
                statistics[batch.positions] = _project(batch, inverse, estimate)
    return statistics


def _suits_elimination(batch: Restrictions, n_columns: int) -> bool:
    """Tell whether elimination is quicker than projection, as it is for many small sets."""
    if batch.shares_columns or batch.columns.shape[1] == 1:
        return False
    return batch.columns.size >= _WORTH_COVARIANCE * n_columns


def _eliminate(batch: Restrictions, covariance: Floats, coefficients: Floats) -> _Eliminated:
    """Run Gaussian elimination on every set's block at once, the sets along the last axis."""
    columns = np.ascontiguousarray(batch.columns.T, dtype=np.intp)
    block = covariance[columns[:, None], columns]
    vector = coefficients[columns]
    diagonal = np.diag(covariance)[columns]
    if batch.contrasts is not None:
        # From coefficients (i, j) to contrasts (a, b), for each set m.
        block = np.einsum(
            "mai,ijm,mbj->abm", batch.contrasts, block, batch.contrasts, optimize=True
        )
        vector = np.einsum("mai,im->am", batch.contrasts, vector)
        diagonal = np.einsum("mai,im->am", batch.contrasts**2, diagonal)
    statistics = np.zeros(len(batch.df))
    determinant = np.ones(len(batch.df))
    # Each step adds one contrast's squared t, given the earlier ones, and sweeps it out.
    for step in range(len(vector)):
        determinant *= np.maximum(block[step, step] / diagonal[step], 0)
        pivot = np.where(determinant > _SAFE_DETERMINANT, block[step, step], np.inf)
        statistics += vector[step] ** 2 / pivot
        multiplier = block[step + 1 :, step] / pivot
        vector[step + 1 :] -= multiplier * vector[step]
        block[step + 1 :, step + 1 :] -= multiplier[:, None] * block[step, step + 1 :]
    return _Eliminated(statistics, safe=determinant > _SAFE_DETERMINANT)


def _project(batch: Restrictions, inverse: Floats, estimate: Floats) -> Floats:
    """Project the estimate on the contrasts by QR, which does not square their conditioning."""
    directions = batch.directions(inverse)
    if directions.shape[1] == 1:
        steps: Floats = (directions @ estimate) ** 2 / squared_norms(directions)
    else:
        steps = projection_factor(directions, estimate)[:, :, -1] ** 2
    # Each set of a chain takes the running total at its own number of contrasts.
    totals = np.cumsum(steps, axis=1)
    return totals[0, batch.df - 1] if batch.shares_columns else totals[:, -1]
