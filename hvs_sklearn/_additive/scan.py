"""A quick look at every curve and product, which picks the few that deserve an exact one.

These are score tests against a fit's residuals. They take no account of what the model explains of
a term, and so tend to understate it. Each row's own squared score makes the variances. A term that
rests on k rows then has a statistic of at most k, so that rare flags cannot crowd out the rest.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.numerics import SINGLE_TINY
from .._base.typing import Floats, Ints, Mask
from .basis import Block, Factor, legendre, product_block
from .ranks import Ranks

# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
_MOST_PAIRS = 160_000
# Products with a square double the cost of that, and are sought among up to this many columns.
_MOST_SQUARED = 100
# A category of up to this many indicators has a product as a whole, besides one for each of them.
_WIDEST_CATEGORY = 30
# Higher polynomials seldom show first, and each costs a pass as much.
_SCANNED_DEGREE = 4
# A term is promising if its statistic is this share of the largest that noise would give.
_PROMISING = 0.7
# A term has a variance of about 1. Less than this share of that is single precision's rounding.
_ROUNDING = 1e-4


class Promise(NamedTuple):
    """Each column's curve, and some products from the best down, with how much each shows.

    That is its statistic over the least that is promising.
    """

    curves: Floats
    products: dict[Block, float]


class _Sums(NamedTuple):
    """Each polynomial's and each product's score, and the sums behind its variance."""

    curve_scores: Floats
    curve_sums: Floats
    curve_squares: Floats
    product_scores: Floats
    product_variances: Floats


class _Factors(NamedTuple):
    """Each *leader* has a product with each column's ranks, and with those ``squared``.

    A leader is one column's ranks, or the sum of those of a category's indicators. That stands for
    its commonest level, which has no indicator.
    """

    leaders: Ints
    categories: list[Ints]
    squared: Ints


class Scan:
    """The terms that a table could have. ``origins`` has each design column's input column.

    Only the ``usable`` columns have any, and they come strongest first.
    """

    def __init__(
        self, ranks: Ranks, origins: Ints, usable: Ints, most_pairs: int = _MOST_PAIRS
    ) -> None:
        self._ranks = ranks
        self._origins = origins
        self._is_usable = np.isin(np.arange(len(ranks.n_distinct)), usable)
        self.can_bend: Mask = self._is_usable & (ranks.n_distinct > 2)
        widths = np.bincount(origins[usable], minlength=1)
        whole = np.flatnonzero((widths > 1) & (widths <= _WIDEST_CATEGORY))
        self._factors = _Factors(
            leaders=usable[: max(most_pairs // max(len(usable), 1), 1)],
            categories=[np.sort(usable[origins[usable] == category]) for category in whole],
            squared=np.flatnonzero(self.can_bend & (len(usable) <= _MOST_SQUARED)),
        )
        # How many columns or categories one column could have a product with.
        self.n_partners = max(len(usable) - 1 + len(whole), 1)

    def __call__(
        self, scores: Floats, repeats: Floats, most: int, ease: float = 1, pooled: bool = False
    ) -> Promise:
        """Read a fit's scores, with a column for each predictor, for up to ``most`` products.

        A product needs only the share ``ease`` of the usual statistic to be promising. If
        ``pooled``, the rows share one variance, so that a strong product can stand out on few rows.
        """
        scores = scores.astype(np.float32)
        squares = np.mean(scores**2, axis=1) / repeats.astype(np.float32)
        if pooled:
            squares = (repeats * squares.sum() / repeats.sum()).astype(np.float32)
        every = np.arange(len(self.can_bend))
        sums = self._ranks.total(partial(_sums, self._factors), every, scores, squares)

        # Under ties a polynomial is no longer centred, and its mean says nothing.
        total = max(float(squares.sum()), SINGLE_TINY)
        variances = np.maximum(sums.curve_squares - sums.curve_sums**2 / total, _ROUNDING * total)
        curves = np.sum(np.sum(sums.curve_scores**2, axis=2) / variances, axis=0) * self.can_bend
        products = np.einsum("klp,klp->lp", sums.product_scores, sums.product_scores)
        products /= np.maximum(sums.product_variances, SINGLE_TINY)

        df = scores.shape[1]
        curves /= _PROMISING * special.chdtri(_SCANNED_DEGREE * df, 0.5 / max(len(curves), 1))
        products /= ease * _PROMISING * special.chdtri(df, 0.1 / max(products.size, 1))
        return Promise(curves, self._best_products(products, most))

    def _best_products(self, promise: Floats, most: int) -> dict[Block, float]:
        leaders, partners = np.divmod(np.flatnonzero(promise > 1), promise.shape[1])
        found: dict[Block, float] = {}
        for each in np.argsort(-promise[leaders, partners], kind="stable"):
            block = self._product(int(leaders[each]), int(partners[each]))
            if block is not None:
                found.setdefault(block, float(promise[leaders[each], partners[each]]))
            if len(found) == most:
                break
        return found

    def _product(self, leader: int, partner: int) -> Block | None:
        """Return a product by its place in the scan, unless it is of one input column."""
        factors = self._factors
        if leader < len(factors.leaders):
            leading = factors.leaders[[leader]]
        else:
            leading = factors.categories[leader - len(factors.leaders)]
        n_columns = len(self.can_bend)
        factor = Factor(partner, degree=1)
        if partner >= n_columns:
            factor = Factor(int(factors.squared[partner - n_columns]), degree=2)
        is_apart = self._origins[factor.column] != self._origins[leading[0]]
        if not (is_apart and self._is_usable[factor.column]):
            return None
        return product_block(leading.tolist(), factor)


def _sums(factors: _Factors, ranks: Floats, scores: Floats, squares: Floats) -> _Sums:
    polynomials = legendre(ranks, _SCANNED_DEGREE)
    of_categories = (ranks[each].sum(axis=0) for each in factors.categories)
    leaders = np.vstack([ranks[factors.leaders], *of_categories])
    partners = np.vstack([ranks, polynomials[1, factors.squared]])
    # The curves' chunks are added up in double precision, as their variances are differences.
    return _Sums(
        curve_scores=(polynomials @ scores).astype(float),
        curve_sums=(polynomials @ squares).astype(float),
        curve_squares=(np.square(polynomials, out=polynomials) @ squares).astype(float),
        product_scores=np.array([(leaders * each) @ partners.T for each in scores.T]),
        product_variances=(leaders**2 * squares) @ np.square(partners, out=partners).T,
    )
