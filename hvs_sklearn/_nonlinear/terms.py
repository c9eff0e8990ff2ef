"""Terms: functions of one to three columns, each of which belongs to those columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask

# A curve is a polynomial of this degree in the ranks, which can rise, turn twice and level off.
CURVE_DEGREE = 4
# Keeps the normal score of a rank that has been rounded to 1 finite.
_LEAST_SHARE = 1e-7


# What a factor is made of: Legendre's polynomial of a column's ranks, a flag for a range of those
# ranks, or a power of its standardised values or of its normal scores.
RANKS = "ranks"
RANGE = "range"
VALUES = "values"
NORMAL_SCORES = "normal scores"


class Factor(NamedTuple):
    """A function of one column. Only a `RANGE` has ends, and it has no degree."""

    column: int
    degree: int
    scale: str = RANKS
    low: float = -np.inf
    high: float = np.inf


# A product of factors, which has one value for each row.
Feature = tuple[Factor, ...]


class Term(NamedTuple):
    """Features of the same design columns, which enter and leave a model together."""

    columns: tuple[int, ...]
    features: tuple[Feature, ...]


def curve(column: int) -> Term:
    """Return a column's curve."""
    return Term((column,), tuple((Factor(column, d),) for d in range(1, CURVE_DEGREE + 1)))


def product(one: int, other: int) -> Term:
    """Return the product of two columns' ranks."""
    return single(tuple(Factor(column, 1) for column in sorted((one, other))))


def single(feature: Feature) -> Term:
    """Return the term of one feature."""
    return Term(tuple(factor.column for factor in feature), (feature,))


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
class Terms:
    """A list of terms, whose features are numbered one after another."""

    terms: Sequence[Term]

    def __getstate__(self) -> dict[str, object]:
        # What is cached can be worked out again.
        return {"terms": self.terms}

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def features(self) -> SetList:
        """The numbers of each term's features."""
        sizes = [len(term.features) for term in self.terms]
        return SetList.from_sizes(np.arange(sum(sizes)), sizes)

    @property
    def n_features(self) -> int:
        """The number of features of all the terms."""
        return len(self.features.members)

    @cached_property
    def owners(self) -> SetList:
        """The design columns of each term."""
        return SetList.from_sets(term.columns for term in self.terms)

    @cached_property
    def columns(self) -> Ints:
        """The design columns that any term reads."""
        return np.unique(self.owners.members)

    def touching(self, sets: SetList) -> Mask:
        """Mark, for each set of design columns, the terms that read any of them."""
        width = max(sets.width, self.owners.width)
        return (sets.incidence(width) @ self.owners.incidence(width).T).toarray() > 0

    def take(self, which: Ints) -> "Terms":
        """Return some of the terms."""
        return Terms([self.terms[index] for index in which])

    @cached_property
    def value_columns(self) -> Ints:
        """The design columns whose values some term reads, and not just their ranks."""
        factors = self._layout.others
        return np.unique([each.column for each in factors if each.scale == VALUES]).astype(int)

    def values(self, ranks: Floats, standardised: Floats | None = None) -> Floats:
        """Return a row for each feature.

        ``ranks`` has a row for each of the `columns`, and ``standardised`` for each of the
        `value_columns`.
        """
        layout = self._layout
        table = np.empty((layout.n_factors, ranks.shape[1]))
        start = 0
        for degree, positions in layout.polynomials.items():
            stop = start + degree * len(positions)
            table[start:stop] = legendre(ranks[positions], degree).reshape(stop - start, -1)
            start = stop
        for row, factor in enumerate(layout.others, start):
            own = ranks[self.columns.searchsorted(factor.column)]
            if factor.scale == RANGE:
                table[row] = (factor.low < own) & (own <= factor.high)
                continue
            if factor.scale == VALUES and standardised is not None:
                own = standardised[self.value_columns.searchsorted(factor.column)]
            else:
                own = special.ndtri(np.clip((1 + own) / 2, _LEAST_SHARE, 1 - _LEAST_SHARE))
            table[row] = own
            for _ in range(factor.degree - 1):
                table[row] *= own

        first, *later = layout.factors
        values = table[first.rows]
        for place in later:
            values[place.features] *= table[place.rows]
        return values

    @cached_property
    def _layout(self) -> "_Layout":
        return _lay_out([each for term in self.terms for each in term.features], self.columns)


class _Place(NamedTuple):
    """The features that have a first, second or third factor, and its row in a table of factors."""

    features: Ints
    rows: Ints


class _Layout(NamedTuple):
    """A table with each factor once: the polynomials, degree by degree, and then the ``others``."""

    # The positions of the columns whose polynomials go up to each degree.
    polynomials: dict[int, list[int]]
    others: list[Factor]
    n_factors: int
    factors: list[_Place]


def _lay_out(features: list[Feature], columns: Ints) -> _Layout:
    distinct = dict.fromkeys(factor for feature in features for factor in feature)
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
    for place in range(max(map(len, features), default=1)):
        having = [index for index, feature in enumerate(features) if len(feature) > place]
        rows = [row_of[features[index][place]] for index in having]
        places.append(_Place(np.array(having, dtype=int), np.array(rows, dtype=int)))
    polynomials = {d: columns.searchsorted(members).tolist() for d, members in by_degree.items()}
    return _Layout(polynomials, others, len(row_of), places)
