"""Curves and products: making their terms, searching for them, and naming and drawing them.

No other module here knows what a curve is made of. They call:

- `with_curves`, for the terms that every column offers;
- `search_terms`, for those that are too many to list;
- `pvalue_of_curves`, to check a fit that has none;
- `factorise`, `shape_of` and `effect_of`, to describe the findings.
"""

from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import chdtrc

from ..._additive.basis import legendre
from ..._additive.effects import Effect, Shape, Span
from ..._algebra.linalg import squared_norms
from ..._base.batches import CACHE_CELLS, batch_size, batches_within
from ..._base.numerics import COARSE_ROUNDING, TINY
from ..._base.typing import Edge, Floats, Ints

CURVE_DEGREE = 4
from .basis import BasisTerms, TermKind, join, single_terms
from .table import ABSENT, RowWeights, SamplerTable, is_graded

PRODUCTS = (TermKind.PRODUCT, TermKind.RANK_PRODUCT)

# The numbers here are rules of thumb, which the curved truths of benchmarks/sparse.py check.
# The shares of a column's prior weight that go to its ranks and to their squares.
_RANK_SHARE = 0.3
_SQUARE_SHARE = 0.1
# The prior weight of all finer curves, and that of all products, beside 1 for the other terms.
_SEARCHED_SHARE = 0.05
# The finer curves are the Legendre polynomials of the ranks with these degrees.
_DEGREES = (3, 4, 5, 6)
# A column is offered them if it has this rough inclusion probability.
_LEAST_PROBABILITY = 0.05
# Pairs are scanned within this many multiplications, starting from the likeliest columns.
_SCAN_WORK = 500_000_000
# This many of the scanned pairs are looked at closely. One becomes a term if its log prior weight
# and half its χ² add up to over the second value, and so if it is not hopeless.
_SHORTLIST = 100
_LEAST_LOG_ODDS = -8
# A set's evidence is for a curve if it has one with this probability. Even odds, which do for a
# product, are too few, as the ranks of a column are a close rival to its straight line.
_SURE_OF_CURVE = 0.9
# The partner in a product is held at these quantiles.
_HELD = (0.1, 0.5, 0.9)


def mid_ranks(columns: Floats, rows: RowWeights) -> Floats:
    """Return each value's weighted mid-rank within its column, from -1 to 1."""
    order = np.argsort(columns, axis=1)
    ordered = np.take_along_axis(columns, order, axis=1)
    shares = (rows.weights / rows.total)[order]
    up_to = np.cumsum(shares, axis=1)
    below = up_to - shares
    # Tied values share the weight below the first of them, and that up to the last.
    tied = ordered[:, 1:] == ordered[:, :-1]
    below[:, 1:][tied] = 0
    up_to[:, :-1][tied] = np.inf
    below = np.maximum.accumulate(below, axis=1)
    up_to = np.minimum.accumulate(up_to[:, ::-1], axis=1)[:, ::-1]
    ranks = np.empty(columns.shape)
    np.put_along_axis(ranks, order, below + up_to - 1, axis=1)
    return ranks


def with_curves(table: SamplerTable, linear: BasisTerms) -> BasisTerms:
    """Give some of each graded column's prior weight to its ranks, and some to their squares."""
    graded = np.flatnonzero(is_graded(table.columns))
    bends = (linear.kinds == TermKind.LINEAR) & np.isin(linear.sources[:, 0], graded)
    # A forced column has no linear term, and its curves have the weight of a vertex's.
    weights = np.full(len(table.columns), table.vertex_weight)
    weights[linear.sources[bends, 0]] = linear.prior_weights[bends]
    kept = np.where(bends, 1 - _RANK_SHARE - _SQUARE_SHARE, 1)
    parts = [replace(linear, prior_weights=linear.prior_weights * kept)]
    for batch in batches_within(len(graded), len(table.rows), CACHE_CELLS):
        some = graded[batch]
        ranks = mid_ranks(table.columns[some], table.rows)
        for curves, share in ((ranks, _RANK_SHARE), (ranks**2, _SQUARE_SHARE)):
            parts.append(single_terms(table, curves, weights[some] * share, TermKind.CURVE, some))
    return join(parts)


def search_terms(table: SamplerTable, probabilities: Floats, scores: Floats) -> BasisTerms:
    """Return the finer curves and the products that could matter. The others are left out.

    It takes each column's rough inclusion probability, and each row's scores under a first fit.
    """
    ranks = mid_ranks(table.columns, table.rows)
    bent = np.flatnonzero((probabilities >= _LEAST_PROBABILITY) & is_graded(table.columns))
    weights = np.full(len(bent), _SEARCHED_SHARE / len(_DEGREES) * table.listed_share / len(ranks))
    curves = legendre(ranks[bent], max(_DEGREES))
    parts = [
        single_terms(table, curves[degree - 1], weights, TermKind.CURVE, bent)
        for degree in _DEGREES
    ]
    return join(parts + _products(table, table.rows.standardise(ranks), probabilities, scores))


def _products(
    table: SamplerTable, ranks: Floats, probabilities: Floats, scores: Floats
) -> list[BasisTerms]:
    """Offer the pairs that best explain the scores: as products of ranks, and of values."""
    # Scaled so that the product with a standardised feature is about standard normal.
    scores = scores / np.sqrt(np.sum(scores**2 / table.rows.counts[:, None], axis=0) + TINY)
    first, second = _best_pairs(table, ranks, probabilities, scores)
    # There are about p² / 2 pairs, each in two forms.
    weights = np.full(len(first), _SEARCHED_SHARE * table.listed_share**2 / len(ranks) ** 2)
    parts = []
    for kind, factors in ((TermKind.RANK_PRODUCT, ranks), (TermKind.PRODUCT, table.columns)):
        terms = single_terms(table, factors[first] * factors[second], weights, kind, first, second)
        excess = np.square(terms.features @ scores).sum(axis=1) - (scores.shape[1] - 1)
        parts.append(terms.take(np.log(terms.prior_weights) + excess / 2 > _LEAST_LOG_ODDS))
    return parts


def _best_pairs(
    table: SamplerTable, ranks: Floats, probabilities: Floats, scores: Floats
) -> tuple[Ints, Ints]:
    """Return the pairs of columns whose products have the largest score statistics."""
    n_leading = batch_size(ranks.size * scores.shape[1], _SCAN_WORK)
    order = np.argsort(-probabilities, kind="stable")
    leading = order[: max(n_leading, np.count_nonzero(probabilities >= 1 / 2))]
    factors = ranks.astype(np.float32)
    statistics = np.zeros((len(leading), len(ranks)), dtype=np.float32)
    for score in scores.T.astype(np.float32):
        statistics += np.square((factors[leading] * score) @ factors.T)
    # Each pair counts once, and the columns of one vertex make no pair.
    places = np.argsort(order)
    allowed = places[leading, None] < places
    allowed &= table.vertices[leading, None] != table.vertices
    # A product with a true column's missing indicator would find that column's neighbours.
    allowed &= ~table.is_missing_indicator[leading, None] & ~table.is_missing_indicator
    # A pair that is not allowed gets a negative value. Were those equal, the search would be slow.
    np.subtract(-1, statistics, out=statistics, where=~allowed)
    count = min(_SHORTLIST, int(np.count_nonzero(allowed)))
    best = np.sort(np.argpartition(-statistics, count, axis=None)[:count])
    return leading[best // len(ranks)], best % len(ranks)


def pvalue_of_curves(table: SamplerTable, which: Ints, features: Floats, scores: Floats) -> float:
    """Test for a curve in any of these columns, given a fit's features and its rows' scores.

    Each curve has a score test with a sandwich variance, and Bonferroni's bound joins them.
    """
    columns = table.columns[which]
    curves = legendre(mid_ranks(columns[is_graded(columns)], table.rows), CURVE_DEGREE)
    curves = curves.reshape(-1, len(table.rows))
    if len(curves) == 0:
        return 1.0
    span = np.linalg.qr(features.T)[0]
    left = curves - curves @ span @ span.T
    statistics = (left @ scores) ** 2 / (left**2 @ scores**2 + TINY)
    is_new = squared_norms(left) > COARSE_ROUNDING * squared_norms(curves)
    return len(curves) * chdtrc(scores.shape[1], statistics[is_new].sum(axis=1).max(initial=0))


def effect_of(columns: Ints, probabilities: Floats) -> Effect:
    """Name the curves and products that a set surely has, likeliest first.

    ``columns`` has the two design columns of each of its terms. A curve's first is `ABSENT`.
    """
    is_curve = columns[:, 0] == ABSENT
    is_named = np.zeros(len(columns), dtype=bool)
    for alike, sure in ((~is_curve, 1 / 2), (is_curve, _SURE_OF_CURVE)):
        if probabilities[alike].sum() >= sure:
            is_named |= alike & (probabilities >= probabilities[alike].max() / 2)
    named = columns[is_named][np.argsort(-probabilities[is_named], kind="stable")]
    return Effect(tuple(tuple(pair[pair != ABSENT].tolist()) for pair in named))


class OtherFactor(TypedDict):
    """The other design column of a product: a few of its values, and the factor at each."""

    column: int
    values: Floats
    factors: Floats
    # The factor at the column's median.
    usual: float


class EffectProfile(TypedDict):
    """A design column's effect, given that its vertex is active, as a sum of parts.

    Part i is ``parts[i]`` at the ascending ``values``, times ``others[i]`` if it is a product,
    times a coefficient. The coefficients have ``means`` and ``covariances`` for each predictor.
    """

    values: Floats
    parts: Floats
    others: list[OtherFactor | None]
    means: Floats
    covariances: Floats


class Factorised(NamedTuple):
    """A product, as one column's factor in each row, and the other column's."""

    own: Floats
    other: OtherFactor


def factorise(
    table: SamplerTable, feature: Floats, kind: int, column: int, other: int
) -> Factorised:
    """Split the feature of a product into the factors of its two columns."""
    factors = table.columns[[column, other]]
    if kind == TermKind.RANK_PRODUCT:
        factors = table.rows.standardise(mid_ranks(factors, table.rows))
    mine, theirs = factors
    values = table.values(other)
    held = rows_at(values, np.array(_HELD if is_graded(factors)[1] else (0, 1)))
    partner = OtherFactor(
        column=int(table.design_columns[other]),
        values=values[held],
        factors=theirs[held],
        usual=float(np.median(theirs)),
    )
    return Factorised(mine / table.rows.mean(feature * mine * theirs), partner)


def rows_at(values: Floats, quantiles: Floats) -> Ints:
    """Return a row for each distinct value that a column has at these quantiles."""
    rows = np.argsort(values)[np.round(quantiles * (len(values) - 1)).astype(int)]
    return rows[np.unique(values[rows], return_index=True)[1]]


def shape_of(profile: EffectProfile, span: Span, partner: Edge) -> Shape:
    """Return an effect over a span, at a few values of the partner's design columns."""
    known = profile["values"]
    values = np.union1d(known[(known > span.low) & (known < span.high)], span)
    parts = np.array([np.interp(values, known, part) for part in profile["parts"]])
    parts -= parts[:, [values.searchsorted(span.reference)]]
    partner_values, factors = _hold(profile["others"], partner)
    loadings = factors[:, None, :] * parts.T
    variances = np.einsum("hvi,pij,hvj->phv", loadings, profile["covariances"], loadings)
    return Shape(
        values=values,
        partner_values=partner_values,
        effects=np.einsum("hvi,pi->phv", loadings, profile["means"]),
        errors=np.sqrt(np.abs(variances)),
        df=np.full(variances.shape, np.inf),
    )


def _hold(others: list[OtherFactor | None], partner: Edge) -> tuple[Floats, Floats]:
    """Return where the partner is held, and there the other factor of each part."""
    usual = [1.0 if other is None else other["usual"] for other in others]
    held = {i: other for i, other in enumerate(others) if other and other["column"] in partner}
    if not held:
        return np.array([np.nan]), np.array([usual])
    is_category = len(partner) > 1
    values = np.arange(len(partner) + 1.0) if is_category else next(iter(held.values()))["values"]
    factors = np.tile(usual, (len(values), 1))
    for part, other in held.items():
        at = 1.0 * (values == partner.index(other["column"]) + 1) if is_category else values
        factors[:, part] = np.interp(at, other["values"], other["factors"])
    return values, factors
