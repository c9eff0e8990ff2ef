"""The additive model's design: the straight lines with the intercept first, and then the terms."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._algebra.chunks import Derived, may_be_copied, total
from .._algebra.geometry import shifted_chunk
from .._algebra.linalg import group_sums
from .._base.typing import Floats, Ints, Mask
from .._inputs.sample import Sample
from .basis import Basis
from .ranks import RankReader, Ranks

# A design of up to this many cells is made once, and a larger one anew for each pass.
_HELD_CELLS = 10_000_000


@dataclass(frozen=True)
class _Known:
    """What is known of each row besides X, and goes with its chunk in a pass."""

    # `Ranks.known`, and the lines' basis if it is held.
    ranks: Floats | None
    lines: Floats | None
    # After a within transformation: the columns as they were before, and each row's level.
    raw: Floats | None
    levels: Ints | None

    def __getitem__(self, rows: Any) -> "_Known":
        return _Known(*(None if each is None else each[rows] for each in vars(self).values()))


class _TermMaker(NamedTuple):
    """The way from a chunk of X to one of a basis's terms. It holds no rows."""

    basis: Basis
    ranks: RankReader
    # Of the columns that the terms read.
    means: Floats
    deviations: Floats
    # Each term's mean at each level, if a within transformation is to take it out.
    level_means: Floats | None = None

    def make(self, chunk: Floats, known: _Known) -> Floats:
        if not self.basis.blocks:
            return chunk[:, :0]
        chunk = chunk if known.raw is None else known.raw
        standardised = (chunk[:, self.basis.columns] - self.means) / self.deviations
        terms = self.basis.values(self.ranks(chunk, known.ranks).astype(float), standardised.T).T
        return terms if self.level_means is None else terms - self.level_means[known.levels]


class AdditiveDesign:
    """Makes the ``table`` of a sample's lines and of a basis's terms: an array, or `Derived`.

    The lines are `Geometry.with_intercept` if they are to be ``orthonormal``, and otherwise
    `Geometry.shifted`, which is cheaper. A table that is needed ``whole`` is always an array.
    """

    def __init__(self, sample: Sample, orthonormal: bool, whole: bool) -> None:
        self._sample = sample
        self._whole = whole
        geometry = sample.geometry()
        within = sample.absorbed
        # Terms are functions of the columns as they were before any within transformation.
        self.raw = sample if within is None else within.before
        self.ranks = Ranks(self.raw)
        of_raw = self.raw.geometry()
        self.means = of_raw.means
        self.deviations = of_raw.scale / geometry.n_rows**0.5
        lines = sample.basis(geometry) if orthonormal else None
        self._known = _Known(
            ranks=self.ranks.known,
            lines=lines if isinstance(lines, np.ndarray) else None,
            raw=None if within is None else self.raw.X,
            levels=None if within is None else within.levels,
        )
        self._lines = partial(_lines, geometry.shift, geometry.to_basis if orthonormal else None)
        self._n_lines = 1 + (geometry.rank if orthonormal else len(geometry.shift))
        self.table: Any = None
        self.extend(Basis([]), np.empty(0, dtype=bool), Basis([]))

    def extend(self, basis: Basis, stays: Mask, new: Basis) -> None:
        """Change to a ``basis`` that holds the old terms which stay, and then the ``new`` ones."""
        X = self._sample.X
        width = self._n_lines + len(basis.terms)
        is_held = self._whole or (may_be_copied(X) and X.shape[0] * width <= _HELD_CELLS)
        if is_held and isinstance(self.table, np.ndarray):
            kept = np.r_[np.ones(self._n_lines, dtype=bool), stays]
            self.table = np.vstack([self.table.T[kept], self._terms(new)[:].T]).T
            return
        make = partial(_side_by_side, self._lines, self._terms(basis).make)
        table = Derived(X, make, width, (self._known,))
        self.table = table[:] if is_held else table

    def _terms(self, basis: Basis) -> Derived:
        columns = basis.columns
        means = self.means[columns]
        maker = _TermMaker(basis, self.ranks.reader(columns), means, self.deviations[columns])
        terms = Derived(self._sample.X, maker.make, len(basis.terms), (self._known,))
        levels = self._known.levels
        if levels is None or not basis.blocks:
            return terms
        weights = self._sample.frequencies
        sizes = np.bincount(levels, weights)
        means = total(terms, partial(_level_sums, len(sizes)), levels, weights / sizes[levels])
        return replace(terms, make=maker._replace(level_means=means).make)


def _lines(shift: Floats, to_basis: Floats | None, chunk: Floats, known: _Known) -> Floats:
    if known.lines is not None:
        return known.lines
    shifted = shifted_chunk(shift, chunk)
    return shifted if to_basis is None else shifted @ to_basis


def _side_by_side(make_lines: Any, make_terms: Any, chunk: Floats, known: _Known) -> Floats:
    lines = make_lines(chunk, known)
    terms = make_terms(chunk, known)
    return np.vstack([lines.T, terms.T]).T if terms.size else lines


def _level_sums(n_levels: int, chunk: Floats, levels: Ints, weights: Floats) -> Floats:
    sums = group_sums(chunk, levels, weights)
    return np.pad(sums, ((0, n_levels - len(sums)), (0, 0)))
