"""A quick look at every term, which picks the few that deserve an exact one.

It takes no account of what other columns explain of a term. Single precision is enough.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import squared_norms
from ..._base.typing import Floats, Ints
from ..._nonlinear.terms import CURVE_DEGREE, legendre
from .remainder import Rows

# A scan passes on this many polynomials, and as many products. A rule of thumb.
_SHORTLIST = 40
# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
# They then fill 16 MB. A rule of thumb.
_MOST_PAIRS = 4_000_000
# The least positive divisor that is safe in single precision.
_TINY = 1e-30


class Shortlist(NamedTuple):
    """Each term's values, the two columns that it reads, and how many of its kind were scanned.

    The columns are positions among those of the `Rows`. A polynomial reads one column twice.
    """

    values: Floats
    columns: Ints
    n_rivals: Ints


class Scanner:
    """The polynomials of each column's ranks, and the products of two columns' ranks."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._squared_ranks = rows.ranks**2
        # A column of k values has k - 1 polynomials.
        exists = np.arange(1, CURVE_DEGREE + 1)[:, None] < rows.n_distinct
        _, self._owners = np.nonzero(exists)
        self._polynomials = legendre(rows.ranks, CURVE_DEGREE)[exists]
        self._polynomials -= self._polynomials.mean(axis=1, keepdims=True)

    def shortlist(self, pulls: Floats, in_model: Ints) -> Shortlist:
        """Return the terms that best follow the ``pulls``, which have a row for each target."""
        ranks = self._rows.ranks
        polynomials = self._polynomials
        pulls = pulls.astype(np.float32)
        # Each row's own squared pull makes the variance. A term that rests on k rows then has a
        # statistic of at most k, so that rare flags cannot crowd out the rest.
        squares = np.mean(pulls**2, axis=0)
        curves = squared_norms(polynomials @ pulls.T)
        curves /= np.einsum("tn,tn,n->t", polynomials, polynomials, squares) + _TINY

        leaders = self._leaders(curves, in_model)
        products = np.zeros((len(leaders), len(ranks)), dtype=np.float32)
        for of_target in pulls:
            products += ((ranks[leaders] * of_target) @ ranks.T) ** 2
        products /= (self._squared_ranks[leaders] * squares) @ self._squared_ranks.T + _TINY
        # A column times itself is a curve, and a pair of leaders is counted once.
        products[:, leaders] = np.triu(products[:, leaders], 1)
        n_pairs = len(leaders) * (2 * len(ranks) - len(leaders) - 1) // 2

        best_curves = _best(curves)
        owners = self._owners[best_curves]
        positions, others = np.divmod(_best(products.ravel()), len(ranks))
        ones = leaders[positions]
        return Shortlist(
            values=np.vstack([polynomials[best_curves], ranks[ones] * ranks[others]]),
            columns=np.column_stack([np.r_[owners, ones], np.r_[owners, others]]),
            n_rivals=np.repeat([len(curves), n_pairs], [len(owners), len(ones)]),
        )

    def _leaders(self, curves: Floats, in_model: Ints) -> Ints:
        """Return the columns that are tried with every other: the model's, then the most curved."""
        columns = self._rows.columns
        strengths = np.bincount(self._owners, curves)
        order = np.lexsort([-strengths, ~np.isin(columns, in_model)])
        return np.sort(order[: max(_MOST_PAIRS // len(columns), 1)])


def _best(statistics: Floats) -> Ints:
    """Return, in order of position, where the largest of the positive statistics are."""
    positive = np.flatnonzero(statistics > 0)
    if len(positive) <= _SHORTLIST:
        return positive
    return np.sort(positive[np.argpartition(statistics[positive], -_SHORTLIST)[-_SHORTLIST:]])
