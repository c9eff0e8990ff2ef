"""The terms of the additive model: functions of one to three columns, gathered in blocks.

A *term* is a product of *factors*, each a function of one column. Most are Legendre polynomials of
a column's ranks, so that no outlier can own a term. A *block* is some terms that share one prior
variance.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask

# What a factor is made of: a polynomial of a column's ranks, a flag for a range of those ranks, or
# a power of its standardised values or of its normal scores.
RANKS = "ranks"
RANGE = "range"
VALUES = "values"
NORMAL_SCORES = "normal scores"

# The kinds of block. The first three can be evidence for a column, and the rest are only controls.
RANK = "rank"
CURVE = "curve"
PRODUCT = "product"
SURFACE = "surface"
TAILS = "tails"
STEPS = "steps"

# A curve of this degree can follow two cycles of a wave. The surface goes on from there.
CURVE_DEGREE = 5
_HIGHEST_DEGREE = 12
_MOST_FACTORS = 3
# The prior variance of a term of the surface falls by this factor with each degree.
_DECAY = 0.55
_TIED_DECIMALS = 6
# Keeps the normal score of a rank that has been rounded to 1 finite.
_LEAST_SHARE = 1e-7


class Factor(NamedTuple):
    """A function of one design column. Only a `RANGE` has ends, and it has no degree."""

    column: int
    degree: int
    scale: str = RANKS
    low: float = -np.inf
    high: float = np.inf


Term = tuple[Factor, ...]


class Block(NamedTuple):
    """Some terms. ``spreads`` are their coefficients' prior deviations, up to a common factor."""

    kind: str
    terms: tuple[Term, ...]
    spreads: tuple[float, ...]

    @classmethod
    def of(cls, kind: str, terms: Iterable[Term]) -> "Block":
        """Return a block whose terms are all alike beforehand."""
        terms = tuple(terms)
        return cls(kind, terms, (1.0,) * len(terms))

    @property
    def columns(self) -> tuple[int, ...]:
        """The design columns that it reads."""
        return tuple(sorted({factor.column for term in self.terms for factor in term}))


def smooth_blocks(column: int, n_distinct: int) -> list[Block]:
    """Return a column's ranks, and then its curve: an orthogonal series with a roughness prior."""
    degrees = range(2, min(CURVE_DEGREE + 1, n_distinct))
    curve = tuple((Factor(column, degree),) for degree in degrees)
    return [
        Block.of(RANK, [(Factor(column, 1),)]),
        Block(CURVE, curve, tuple((2 / degree) ** 1.5 for degree in degrees)),
    ]


def product_block(leaders: Iterable[int], partner: Factor) -> Block:
    """Return the products of some columns' ranks with one factor."""
    return Block.of(PRODUCT, (tuple(sorted([Factor(each, 1), partner])) for each in leaders))


def surface_block(columns: Ints, relevances: Floats, n_distinct: Ints, size: int) -> Block:
    """Return the ``size`` likeliest tensor products of these columns' polynomials.

    A term is less likely for each degree, and for each column of less than the full relevance of 1.
    Curves and plain products have blocks of their own, and are left out.
    """
    highest = np.minimum(n_distinct - 1, _HIGHEST_DEGREE)
    # Each row of ``degrees`` is a term. They are extended column by column, and the best are kept.
    degrees = np.zeros((1, 0), dtype=int)
    variances = np.ones(1)
    n_left_out = 1 + len(columns) * (CURVE_DEGREE + len(columns) // 2)
    for relevance, most in zip(relevances, highest, strict=True):
        own = np.arange(most + 1)
        variances = np.outer(variances, _DECAY**own * np.where(own, relevance, 1)).ravel()
        degrees = np.column_stack([degrees.repeat(len(own), axis=0), np.tile(own, len(degrees))])
        variances[np.count_nonzero(degrees, axis=1) > _MOST_FACTORS] = 0
        # Rounding must not decide between terms that are equally likely.
        best = np.argsort(-np.log(variances + TINY).round(_TIED_DECIMALS), kind="stable")[
            : size + n_left_out
        ]
        degrees = degrees[best]
        variances = variances[best]
    n_factors = np.count_nonzero(degrees, axis=1)
    is_new = degrees.sum(axis=1) > np.where(n_factors > 1, 2, CURVE_DEGREE)
    kept = np.flatnonzero(is_new & (variances > 0))[:size]
    terms = tuple(
        tuple(sorted(Factor(*pair) for pair in zip(columns.tolist(), row, strict=True) if pair[1]))
        for row in degrees[kept].tolist()
    )
    return Block(SURFACE, terms, tuple(np.sqrt(variances[kept]).tolist()))


def tail_blocks(column: int) -> list[Block]:
    """Return a column's squares and cubes, in values and in normal scores.

    A function of ranks is flat in the tails, where a true x² or log x is not.
    """
    return [
        Block.of(TAILS, [(Factor(column, power, scale),) for power in range(lowest, 4)])
        for scale, lowest in {VALUES: 2, NORMAL_SCORES: 1}.items()
    ]


def product_tail_blocks(product: Block, can_bend: Mask) -> list[Block]:
    """Return a product in values and in normal scores. One of flags alone has no tails."""
    terms = [term for term in product.terms if any(can_bend[each.column] for each in term)]
    return [
        Block.of(TAILS, (tuple(each._replace(scale=scale) for each in term) for term in terms))
        for scale in (VALUES, NORMAL_SCORES)
    ]


def overlap(sets: SetList, others: SetList) -> Mask:
    """Mark, for each set, the others that share a member with it."""
    holds = np.zeros((max(sets.width, others.width), len(sets)), dtype=bool)
    holds[sets.members, np.repeat(np.arange(len(sets)), sets.sizes)] = True
    if len(others) == 0:
        return holds[:0].T
    return np.logical_or.reduceat(holds[others.members], others.offsets[:-1]).T


def legendre(ranks: Floats, degree: int) -> Floats:
    """Return the polynomials from degree 1 up, along a new first axis.

    Without ties they are uncorrelated, and have variance 1.
    """
    table = np.empty((degree + 1, *ranks.shape), dtype=ranks.dtype)
    table[0] = 1
    table[1] = np.sqrt(3, dtype=ranks.dtype) * ranks
    for d in range(2, degree + 1):
        # Bonnet's recurrence, for polynomials that are scaled to unit variance.
        np.multiply(table[d - 1], ranks, out=table[d])
        table[d] *= (4 * d * d - 1) ** 0.5 / d
        table[d] -= table[d - 2] * ((d - 1) / d * ((2 * d + 1) / (2 * d - 3)) ** 0.5)
    return table[1:]


@dataclass(frozen=True)
class Basis:
    """Some blocks, whose terms are numbered one after another."""

    blocks: list[Block]

    @cached_property
    def terms(self) -> list[Term]:
        """The terms of all the blocks."""
        return [term for block in self.blocks for term in block.terms]

    @cached_property
    def block_of(self) -> Ints:
        """Each term's block."""
        sizes = np.array([len(block.terms) for block in self.blocks], dtype=int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def owners(self) -> SetList:
        """The design columns that each term reads."""
        columns = np.array([factor.column for term in self.terms for factor in term], dtype=int)
        return SetList.from_sizes(columns, [len(term) for term in self.terms])

    @cached_property
    def columns(self) -> Ints:
        """The design columns that any term reads."""
        return np.unique(self.owners.members)

    def touching(self, sets: SetList) -> Mask:
        """Mark, for each set of design columns, the terms that read any of them."""
        return overlap(sets, self.owners)

    def values(self, ranks: Floats, standardised: Floats) -> Floats:
        """Return a row for each term, given rows of ranks and of values for the `columns`."""
        layout = self._layout
        table = np.empty((layout.n_factors, ranks.shape[1]))
        start = 0
        for degree, positions in layout.polynomials.items():
            stop = start + degree * len(positions)
            table[start:stop] = legendre(ranks[positions], degree).reshape(stop - start, -1)
            start = stop
        normal_scores = {}
        for row, factor in enumerate(layout.others, start):
            position = self.columns.searchsorted(factor.column)
            own = ranks[position]
            if factor.scale == RANGE:
                table[row] = (factor.low < own) & (own <= factor.high)
                continue
            if factor.scale == NORMAL_SCORES and position not in normal_scores:
                shares = np.clip((1 + own) / 2, _LEAST_SHARE, 1 - _LEAST_SHARE)
                normal_scores[position] = special.ndtri(shares)
            own = standardised[position] if factor.scale == VALUES else normal_scores[position]
            table[row] = own
            for _ in range(factor.degree - 1):
                table[row] *= own

        first, *later = layout.places
        values = table[first.rows]
        for place in later:
            values[place.terms] *= table[place.rows]
        return values

    @cached_property
    def _layout(self) -> "_Layout":
        return _lay_out(self.terms, self.columns)


class _Place(NamedTuple):
    """The terms that have a first, second or third factor, and its row in a table of factors."""

    terms: Ints
    rows: Ints


class _Layout(NamedTuple):
    """A table with each factor once: the polynomials, degree by degree, and then the ``others``."""

    # The positions of the columns whose polynomials go up to each degree.
    polynomials: dict[int, list[int]]
    others: list[Factor]
    n_factors: int
    places: list[_Place]


def _lay_out(terms: list[Term], columns: Ints) -> _Layout:
    distinct = dict.fromkeys(factor for term in terms for factor in term)
    highest: dict[int, int] = {}
    for factor in distinct:
        if factor.scale == RANKS:
            highest[factor.column] = max(highest.get(factor.column, 0), factor.degree)
    by_degree: dict[int, list[int]] = {}
    for column, degree in highest.items():
        by_degree.setdefault(degree, []).append(column)

    others = [factor for factor in distinct if factor.scale != RANKS]
    table = [
        Factor(column, lower)
        for degree, members in by_degree.items()
        for lower in range(1, degree + 1)
        for column in members
    ]
    row_of = {factor: row for row, factor in enumerate(table + others)}
    places = []
    for place in range(max(map(len, terms), default=1)):
        having = [index for index, term in enumerate(terms) if len(term) > place]
        rows = [row_of[terms[index][place]] for index in having]
        places.append(_Place(np.array(having, dtype=int), np.array(rows, dtype=int)))
    polynomials = {d: columns.searchsorted(members).tolist() for d, members in by_degree.items()}
    return _Layout(polynomials, others, len(row_of), places)
