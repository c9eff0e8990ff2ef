"""Curves and products: taking them from the additive model, and naming and drawing them.

No other module here knows what a curve is made of.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, TypedDict

import numpy as np

from ..._additive.basis import VALUES, Basis, legendre, smooth_blocks, tail_blocks
from ..._additive.effects import Effect, Shape, Span
from ..._additive.scan import Scan
from ..._base.batches import CACHE_CELLS, batches_within
from ..._base.typing import Edge, Floats, Ints
from .basis import BasisTerms, TermKind, join, single_terms
from .table import ABSENT, SamplerTable

PRODUCTS = (TermKind.PRODUCT, TermKind.RANK_PRODUCT)

# The numbers here are rules of thumb, which the curved truths of benchmarks/sparse.py check.
# The shares of a column's prior weight that go to its ranks and to their squares.
_SHARES = (0.3, 0.1)
# The prior weight of all finer curves, and that of all products, beside 1 for the other terms.
_SEARCHED_SHARE = 0.05
# A column is offered finer curves if it has this rough inclusion probability, or the scan says so.
_LEAST_PROBABILITY = 0.05
# Pairs are scanned within this many multiplications, starting from the likeliest columns.
_SCAN_WORK = 500_000_000
# A scan proposes up to this many products.
_SHORTLIST = 100
# So many covariates have all their products, and a category of so many columns has each as a whole.
_MOST_WHOLE = 12
# A set's evidence is for a curve if it has one with this probability. Even odds, which do for a
# product, are too few, as the ranks of a column are a close rival to its straight line.
_SURE_OF_CURVE = 0.9
# The partner in a product is held at these quantiles.
_HELD = (0.1, 0.5, 0.9)


def with_curves(table: SamplerTable, linear: BasisTerms) -> BasisTerms:
    """Give some of each graded column's prior weight to its ranks, and some to their squares."""
    graded = np.flatnonzero(table.ranks.n_distinct > 2)
    bends = (linear.kinds == TermKind.LINEAR) & np.isin(linear.sources[:, 0], graded)
    # A forced column has no linear term, and its curves have at least the weight of a vertex's.
    weights = np.maximum(_SEARCHED_SHARE * table.column_shares, table.vertex_weight)
    weights[linear.sources[bends, 0]] = linear.prior_weights[bends]
    kept = np.where(bends, 1 - sum(_SHARES), 1)
    parts = [replace(linear, prior_weights=linear.prior_weights * kept)]
    for batch in batches_within(len(graded), len(table.rows), CACHE_CELLS):
        some = graded[batch]
        for curves, share in zip(legendre(table.ranks_of(some), 2), _SHARES, strict=True):
            parts.append(single_terms(table, curves, weights[some] * share, TermKind.CURVE, some))
    return join(parts)


def search_terms(
    table: SamplerTable, probabilities: Floats, scores: Floats, null_scores: Floats
) -> list[BasisTerms]:
    """Return the finer curves and the products that could matter. The others are left out.

    It takes each column's rough inclusion probability, and each row's scores under a first fit and
    under the covariates alone. A column that stands in for a product hides it from the first.
    """
    is_forced = table.vertices == ABSENT
    # A product with a true column's missing indicator would find that column's neighbours.
    usable = np.lexsort((-probabilities, ~is_forced))
    usable = usable[~table.is_missing_indicator[usable]]
    forced = usable[is_forced[usable]].tolist()
    n_sure = int(np.sum(probabilities >= 1 / 2))
    most_pairs = max(_SCAN_WORK // scores.size, n_sure * len(usable))
    scan = Scan(table.ranks, table.origins, usable, most_pairs)
    promise = scan(scores, table.rows.counts, _SHORTLIST, pooled=True)
    blocks = list(promise.products)
    if forced:
        # Their products are few, and so need less to be promising.
        of_forced = Scan(table.ranks, table.origins, usable, len(forced) * len(usable))
        for each in (scores, null_scores):
            blocks += of_forced(each, table.rows.counts, _SHORTLIST, pooled=True).products
    # A product with a square cannot be drawn, and is offered without the square.
    pairs = {(term[0].column, term[1].column) for block in blocks for term in block.terms}
    # Those between covariates are offered unseen. One column stands for each category.
    firsts = sorted({table.siblings(column)[0] for column in forced})
    pairs.update(combinations(firsts[:_MOST_WHOLE], 2))
    bent = scan.can_bend & ((probabilities >= _LEAST_PROBABILITY) | (promise.curves > 1))
    curves = [_finer_curves(table, column) for column in np.flatnonzero(bent).tolist()]
    return curves + _products(table, sorted(pairs))


def _finer_curves(table: SamplerTable, column: int) -> BasisTerms:
    """Offer each higher polynomial of a column's ranks, and each power of its values."""
    basis = Basis(smooth_blocks(column, table.ranks.n_distinct[column]) + tail_blocks(column))
    is_finer = [factor.scale == VALUES or factor.degree > len(_SHARES) for (factor,) in basis.terms]
    curves = basis.values(table.ranks_of([column]), table.columns[[column]])[is_finer]
    sources = np.full(len(curves), column)
    weights = _SEARCHED_SHARE / len(curves) * table.column_shares[sources]
    return single_terms(table, curves, weights, TermKind.CURVE, sources)


def _products(table: SamplerTable, pairs: list[tuple[int, int]]) -> list[BasisTerms]:
    """Offer these products of ranks and of values, and those of whole categories too."""
    wholes = {
        (tuple(table.siblings(one).tolist()), other)
        for pair in pairs
        for one, other in (pair, pair[::-1])
    }
    groups = [([one], other) for one, other in pairs]
    groups += [
        (list(ones), other) for ones, other in sorted(wholes) if 1 < len(ones) <= _MOST_WHOLE
    ]
    parts = []
    for ones, other in groups:
        sources = np.array([ones, [other] * len(ones)])
        weights = _SEARCHED_SHARE * table.column_shares[sources].prod(axis=0)
        for kind in PRODUCTS:
            *own, theirs = _factors(table, kind, [*ones, other])
            terms = single_terms(table, np.array(own) * theirs, weights, kind, *sources)
            if len(terms) == len(ones):
                parts.append(terms.as_one())
    return parts


def _factors(table: SamplerTable, kind: int, columns: list[int]) -> Floats:
    return table.ranks_of(columns) if kind == TermKind.RANK_PRODUCT else table.columns[columns]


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
    mine, theirs = _factors(table, kind, [column, other])
    values = table.values(other)
    held = rows_at(values, np.array(_HELD if table.ranks.n_distinct[other] > 2 else (0, 1)))
    partner = OtherFactor(
        column=int(table.design_columns[other]),
        values=values[held],
        factors=theirs[held],
        usual=float(np.median(theirs)),
    )
    scale = table.rows.mean(feature**2) / table.rows.mean(feature * mine * theirs)
    return Factorised(scale * mine, partner)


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
