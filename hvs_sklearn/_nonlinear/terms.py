"""Terms: functions of one to three columns' ranks, each of which belongs to those columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask

# A curve is a polynomial of this degree in the ranks, which can rise, turn twice and level off.
CURVE_DEGREE = 4


class Factor(NamedTuple):
    """Legendre's polynomial of a column's ranks or, at degree 0, a flag for a range of them."""

    column: int
    degree: int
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

    def values(self, ranks: Floats) -> Floats:
        """Return a row for each feature, given a row of ranks for each of the `columns`."""
        features = [feature for term in self.terms for feature in term.features]
        factors = dict.fromkeys(factor for feature in features for factor in feature)
        ranks_of = dict(zip(self.columns.tolist(), ranks, strict=True))
        highest = dict.fromkeys(ranks_of, 1)
        for factor in factors:
            highest[factor.column] = max(highest[factor.column], factor.degree)
        polynomials = {column: legendre(ranks_of[column], d) for column, d in highest.items()}

        def evaluate(factor: Factor) -> Floats:
            if factor.degree:
                return polynomials[factor.column][factor.degree - 1]
            own = ranks_of[factor.column]
            return (factor.low < own) & (own <= factor.high)

        known = {factor: evaluate(factor) for factor in factors}
        values = np.empty((len(features), ranks.shape[1]))
        for row, (first, *others) in zip(values, features, strict=True):
            row[:] = known[first]
            for factor in others:
                row *= known[factor]
        return values
