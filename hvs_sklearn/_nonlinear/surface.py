"""A random surface over the strongest columns, for what a few chosen terms cannot follow.

It is a sum of products of up to three columns' polynomials. Their coefficients are normal, with
variances that fall by a constant factor for each unit of *cost*: a degree, or a weak column.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.typing import Floats, Ints
from .forward import gains
from .moments import Moments
from .search import Search
from .terms import CURVE_DEGREE, Factor, Term, curve, single

# It lies over up to this many columns, whose chi-squared statistics must be at least this.
_MOST_COLUMNS = 8
_LEAST_STRENGTH = 2
# A column costs this much for each factor of e by which its statistic is under the strongest.
_WEAKNESS_COST = 0.5
# At first it has a feature for this many rows, up to so many. Fewer rows could not tell finer ones.
_ROWS_PER_FEATURE = 3
_FIRST_FEATURES = 200
# More rows show more of what it misses. So beyond this many, a surface that is plainly real grows
# as this power of them, up to a size whose cross-products are still quick and small.
_GROWS_FROM = 2000
_GROWTH = 0.4
_MOST_FEATURES = 450
_MOST_FACTORS = 3
_HIGHEST_DEGREE = 12
# Costs are rounded to this many digits, so that equal ones tie.
_COST_DIGITS = 9
# The factors by which the variance may fall: from a smooth surface to a rough one.
_DECAYS = (0.3, 0.55, 0.8)
# The variances that are tried, over that of the errors along the surface's first principal axis.
_SIZES = np.geomspace(0.03, 1e7, 40)
# A surface is looked for if the scan shows a sign of one at this level, and is kept if it adds
# this much to twice the log-likelihood.
_SIGN_LEVEL = 0.05
_LEAST_EVIDENCE = 3
# It is plainly real if it adds this much.
PLAIN_EVIDENCE = 20
# A term that entered by chance passes its level by this much chi-squared in one case of twenty.
_PLAIN_MARGIN = 6
# The variance that fits best leaves some of the surface in the residuals, which is enough to make
# false findings. A control must be smoothed less than a prediction, so it is multiplied by this.
_UNDERSMOOTHING = 16


class Surface(NamedTuple):
    """The terms of a surface, of one feature each, and their costs."""

    terms: list[Term]
    costs: Floats


class Smoothing(NamedTuple):
    """The ridge on each of a surface's terms, and what the surface adds to twice the likelihood."""

    ridges: Floats
    evidence: float


def strongest_columns(strengths: Floats) -> Ints:
    """Return the design columns that a surface would lie over, the strongest first."""
    best = np.argsort(-strengths, kind="stable")[:_MOST_COLUMNS]
    return best[strengths[best] > _LEAST_STRENGTH]


def shows_a_sign(search: Search, columns: Ints) -> bool:
    """Tell whether some term is plainly real, or the first so many of these columns show signs."""
    moments = search.moments
    if np.any(search.margins > _PLAIN_MARGIN):
        return True
    n_targets = len(moments.targets)
    # Each column brings its products with those before it, and its curve if that is a candidate.
    products = np.zeros((len(columns), len(columns)))
    leaders = search.menu.leading_columns
    leads = np.isin(columns, leaders)
    products[leads] = search.first_products[leaders.searchsorted(columns[leads])][:, columns]
    statistics = np.tril(np.maximum(products, products.T), -1).sum(axis=1)
    df = np.arange(len(columns))
    position_of = {term: position for position, term in enumerate(moments.terms.terms)}
    positions = np.array([position_of.get(curve(each), -1) for each in columns.tolist()], dtype=int)
    curves = gains(moments, moments.left, positions[positions >= 0])
    statistics[positions >= 0] += curves.statistics
    df[positions >= 0] += curves.ranks
    pvalues = special.chdtrc(np.maximum(np.cumsum(df), 1) * n_targets, np.cumsum(statistics))
    return bool(np.any(pvalues < _SIGN_LEVEL))


def surface_sizes(n_rows: float) -> list[int]:
    """Return the first number of features, and a larger one if the rows call for it."""
    first = int(np.clip(n_rows // _ROWS_PER_FEATURE, CURVE_DEGREE, _FIRST_FEATURES))
    grown = int(min(_FIRST_FEATURES * (n_rows / _GROWS_FROM) ** _GROWTH, _MOST_FEATURES))
    return [first, grown] if grown > _FIRST_FEATURES else [first]


def lay_surface(columns: Ints, strengths: Floats, n_features: int) -> Surface:
    """Return the cheapest features of these columns."""
    entry_costs = _WEAKNESS_COST * np.log(strengths.max() / strengths[columns])
    # A feature is a row of degrees, one for each column, and its code has those as its digits.
    places = (_HIGHEST_DEGREE + 2) ** np.arange(len(columns), dtype=np.int64)
    codes = np.zeros(1, dtype=np.int64)
    for _ in range(_HIGHEST_DEGREE):
        before = codes
        # Each feature leads on to those with one more degree in one column.
        codes = np.union1d(np.r_[0, codes][:, None] + places, codes[codes > 0])
        degrees = codes[:, None] // places % (_HIGHEST_DEGREE + 2)
        allowed = np.flatnonzero(np.count_nonzero(degrees, axis=1) <= _MOST_FACTORS)
        costs = np.round(degrees.sum(axis=1) + (degrees > 0) @ entry_costs, _COST_DIGITS)
        kept = allowed[np.argsort(costs[allowed], kind="stable")[:n_features]]
        codes = codes[kept]
        if np.array_equal(codes, before):
            break
    numbers = columns.tolist()
    terms = [
        single(tuple(sorted(Factor(c, d) for c, d in zip(numbers, row, strict=True) if d)))
        for row in degrees[kept].tolist()
    ]
    return Surface(terms, costs[kept])


def smooth_surface(moments: Moments, terms: Ints, costs: Floats) -> Smoothing | None:
    """Fit the ridges of a surface's terms, or return None if the data show no surface.

    The variances are those of restricted maximum likelihood, given the linear columns.
    """
    features = moments.features_of(terms)
    scores = moments.left[np.ix_(features, moments.targets)]
    best_evidence: float = _LEAST_EVIDENCE
    ridges = None
    for decay in _DECAYS:
        spreads = decay ** (costs / 2)
        # Along the principal axes of the prior, the scores are independent.
        gram = moments.left[np.ix_(features, features)]
        gram *= spreads
        gram *= spreads[:, None]
        lengths, axes = np.linalg.eigh(gram)
        squares = np.sum((axes.T @ (scores * spreads[:, None])) ** 2, axis=1)
        del gram, axes
        variances = _SIZES[:, None] / max(lengths.max(), moments.negligible)
        signals = variances * np.maximum(lengths, 0)
        by_axis = variances * squares / (1 + signals) - scores.shape[1] * np.log1p(signals)
        evidence = by_axis.sum(axis=1)
        if evidence.max() > best_evidence:
            best_evidence = evidence.max()
            ridges = 1 / (_UNDERSMOOTHING * variances[evidence.argmax()] * spreads**2)
    return None if ridges is None else Smoothing(ridges, best_evidence)
