"""A quick look at the curves and products, which picks the few that deserve an exact one.

It takes no account of what other columns explain of a term, and so tends to understate it. Single
precision is enough.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import dense
from .._base.typing import Floats, Ints
from .terms import CURVE_DEGREE, legendre
from .working import Working

# A curve is fitted together with an intercept and its column's straight line.
_LINE = 2
# This share of a feature's variance outweighs the rounding of single precision.
_RIDGE = 1e-4
# The least positive divisor that is safe there.
_TINY = 1e-30


class Scores(NamedTuple):
    """Rough chi-squared statistics of each curve, and of each leader times each column."""

    curves: Floats
    products: Floats


def scan(working: Working, leaders: Ints) -> Scores:
    """Score the terms against the working model's residuals."""
    sample = working.sample
    geometry = working.geometry
    columns = np.arange(sample.X.shape[1])
    pulls = working.pulls.astype(np.float32)
    roots = np.sqrt(working.information).astype(np.float32)
    squares = (np.mean(working.pulls**2, axis=1) / sample.response.repeats).astype(np.float32)

    size = _LINE + CURVE_DEGREE
    curve_grams = np.zeros((len(columns), size, size))
    curve_scores = np.zeros((len(columns), size, pulls.shape[1]))
    product_scores = np.zeros((pulls.shape[1], len(leaders), len(columns)))
    product_variances = np.zeros((len(leaders), len(columns)))
    for rows in working.chunks(len(columns)):
        ranks = working.ranks.of(columns, rows)
        basis = np.empty((size, *ranks.shape), dtype=np.float32)
        basis[0] = 1
        basis[1] = geometry.standardise(dense(sample.X[rows])).T * geometry.n_rows**0.5
        basis[_LINE:] = legendre(ranks, CURVE_DEGREE)
        curve_scores += (basis @ pulls[rows]).transpose(1, 0, 2)
        basis *= roots[rows]
        curve_grams += basis.transpose(1, 0, 2) @ basis.transpose(1, 2, 0)

        product_scores += (ranks[leaders] * pulls[rows].T[:, None]) @ ranks.T
        # Each row's own squared score makes the variance. A product that rests on k rows then
        # has a statistic of at most k, so that rare flags cannot crowd out the rest.
        ranks *= ranks
        product_variances += (ranks[leaders] * squares[rows]) @ ranks.T

    curve_grams += _RIDGE * working.information.sum() * np.eye(size)
    curves = np.sum(curve_scores * np.linalg.solve(curve_grams, curve_scores), axis=(1, 2))
    products = np.sum(product_scores**2, axis=0) / np.maximum(product_variances, _TINY)
    # The linear columns leave this share of a curve, by chance alone, as they do of the scores.
    unexplained = geometry.residual_df / geometry.n_rows
    return Scores(curves / unexplained, products)
