"""A quick look at the curves and products, which picks the few that deserve an exact one.

It takes no account of what the linear columns explain of a term, and so tends to understate it.
Each row's own squared score makes the variances. A feature that rests on k rows then has a
statistic of at most k, so that rare flags cannot crowd out the rest. Single precision is enough.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.typing import Floats, Ints
from .features import Beside
from .menu import Menu
from .ranks import RankReader
from .terms import CURVE_DEGREE, legendre
from .working import Working

# A feature has a variance of about 1. Less than this share of that is single precision's rounding.
_ROUNDING = 1e-4
# The least positive divisor that is safe there.
_TINY = 1e-30


class Scores(NamedTuple):
    """Rough chi-squared statistics of each curve, and of each leader times each partner."""

    curves: Floats
    products: Floats


class _Sums(NamedTuple):
    """Each polynomial's and each product's score, and the sums behind its variance."""

    curve_scores: Floats
    curve_sums: Floats
    curve_squares: Floats
    product_scores: Floats
    product_variances: Floats


class _Factors(NamedTuple):
    """The part of the `Menu` that a pass needs."""

    ranks: RankReader
    leading_columns: Ints
    categories: list[Ints]
    bent_columns: Ints


def scan(working: Working, menu: Menu) -> Scores:
    """Score the terms against the working model's residuals."""
    columns = np.arange(working.sample.X.shape[1])
    pulls = working.pulls.astype(np.float32)
    squares = np.mean(pulls**2, axis=1) / working.sample.response.repeats.astype(np.float32)
    ranks = working.ranks.reader(columns)
    factors = _Factors(ranks, menu.leading_columns, menu.categories, menu.bent_columns)
    sums = working.total(partial(_sums, factors), len(columns), pulls, squares)

    # Under ties a polynomial is no longer centred, and its mean says nothing.
    total = max(float(squares.sum()), _TINY)
    variances = np.maximum(sums.curve_squares - sums.curve_sums**2 / total, _ROUNDING * total)
    curves = np.sum(np.sum(sums.curve_scores**2, axis=2) / variances, axis=0)
    products = np.sum(sums.product_scores**2, axis=0) / np.maximum(sums.product_variances, _TINY)
    return Scores(curves, products)


def _sums(
    factors: _Factors, chunk: Floats, beside: Beside, pulls: Floats, squares: Floats
) -> _Sums:
    ranks = factors.ranks(beside.unabsorbed(chunk), beside.ranks)
    polynomials = legendre(ranks, CURVE_DEGREE)
    of_categories = (ranks[each].sum(axis=0) for each in factors.categories)
    leaders = np.vstack([ranks[factors.leading_columns], *of_categories])
    partners = np.vstack([ranks, polynomials[1, factors.bent_columns]])
    sums = _Sums(
        curve_scores=polynomials @ pulls,
        curve_sums=polynomials @ squares,
        curve_squares=np.square(polynomials, out=polynomials) @ squares,
        product_scores=np.array([(leaders * each) @ partners.T for each in pulls.T]),
        product_variances=(leaders**2 * squares) @ np.square(partners, out=partners).T,
    )
    # The chunks are added up in double precision.
    return _Sums(*(each.astype(float) for each in sums))
