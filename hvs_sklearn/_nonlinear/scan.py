"""A quick look at the curves and products, which picks the few that deserve an exact one.

It takes no account of what the linear columns explain of a term, and so tends to understate it.
Each row's own squared score makes the variances. A feature that rests on k rows then has a
statistic of at most k, so that rare flags cannot crowd out the rest. Single precision is enough.
"""

from typing import NamedTuple

import numpy as np

from .._base.typing import Floats
from .menu import Menu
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


def scan(working: Working, menu: Menu) -> Scores:
    """Score the terms against the working model's residuals."""
    columns = np.arange(working.sample.X.shape[1])
    pulls = working.pulls.astype(np.float32)
    squares = np.mean(pulls**2, axis=1) / working.sample.response.repeats.astype(np.float32)

    curve_scores = np.zeros((CURVE_DEGREE, len(columns), pulls.shape[1]))
    curve_sums = np.zeros((CURVE_DEGREE, len(columns)))
    curve_squares = np.zeros((CURVE_DEGREE, len(columns)))
    n_leaders = len(menu.leading_columns) + len(menu.categories)
    product_variances = np.zeros((n_leaders, len(columns) + len(menu.bent_columns)))
    product_scores = np.zeros((pulls.shape[1], *product_variances.shape))
    for rows in working.chunks(len(columns)):
        ranks = working.ranks.of(columns, rows)
        polynomials = legendre(ranks, CURVE_DEGREE)
        leaders = np.vstack(
            [ranks[menu.leading_columns], *(ranks[each].sum(axis=0) for each in menu.categories)]
        )
        partners = np.vstack([ranks, polynomials[1, menu.bent_columns]])
        curve_scores += polynomials @ pulls[rows]
        curve_sums += polynomials @ squares[rows]
        curve_squares += np.square(polynomials, out=polynomials) @ squares[rows]

        for scores, own_pulls in zip(product_scores, pulls[rows].T, strict=True):
            scores += (leaders * own_pulls) @ partners.T
        product_variances += (leaders**2 * squares[rows]) @ (partners**2).T

    # Under ties a polynomial is no longer centred, and its mean says nothing.
    total = max(float(squares.sum()), _TINY)
    curve_variances = np.maximum(curve_squares - curve_sums**2 / total, _ROUNDING * total)
    curves = np.sum(np.sum(curve_scores**2, axis=2) / curve_variances, axis=0)
    products = np.sum(product_scores**2, axis=0) / np.maximum(product_variances, _TINY)
    return Scores(curves, products)
