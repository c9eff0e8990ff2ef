"""The terms that a table could have, and what the evidence for each must be."""

from typing import NamedTuple

import numpy as np

from .._inputs.design import Design
from .terms import Factor, Term
from .working import Working

# Of the level of a set's test, these shares go to its straight lines, its curves, its products, and
# its products with a square. They sum to 1, so Bonferroni's inequality holds. With nine tenths, a
# straight line loses under 0.02 of its power.
LINE_SHARE = 0.9
_CURVE_SHARE = 0.07
_PRODUCT_SHARE = 0.02
_BENT_SHARE = 0.01
# The last three enter a model at the levels at which this many would by chance. These and the other
# constants of this folder are rules of thumb, which benchmarks/curves.py checks.
_CHANCE_CURVES = 0.1
_CHANCE_PRODUCTS = 0.05
_CHANCE_BENT = 0.02
# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
_MOST_PAIRS = 160_000
# Products with a square double the cost of that, and are sought among up to this many columns.
_MOST_BENT_COLUMNS = 100
# A category of up to this many indicators has a product as a whole, besides one for each of them.
_WIDEST_CATEGORY = 30


class Price(NamedTuple):
    """The p-value at which a term enters, and its share of the level of one of its columns."""

    level: float
    share: float


class Menu:
    """Each column that ``can_bend`` has a curve, and each leader a product with each partner.

    A leader is one column's ranks, or those of all of a category's indicators. Their sum stands
    for its commonest level, which has no indicator. A partner is a column's ranks or their square.
    """

    def __init__(self, working: Working, design: Design) -> None:
        origins = design.origins
        # Where a true column has a gap, its neighbours say what it would have been. So a product
        # with its flag would find them.
        varies = ~working.geometry.constant & ~design.is_missing_indicator
        columns = np.flatnonzero(varies)
        self.can_bend = varies & (working.ranks.n_distinct > 2)
        by_strength = np.argsort(-working.lines.line_statistics(), kind="stable")
        self.by_strength = by_strength[varies[by_strength]]

        widths = np.bincount(origins[columns])
        whole = np.flatnonzero((widths > 1) & (widths <= _WIDEST_CATEGORY))
        self.categories = [columns[origins[columns] == category] for category in whole]
        self.leading_columns = np.sort(
            self.by_strength[: max(_MOST_PAIRS // max(len(columns), 1), 1)]
        )
        self.bent_columns = np.flatnonzero(self.can_bend & (len(columns) <= _MOST_BENT_COLUMNS))
        self._origins = origins
        self._is_flag = design.is_missing_indicator

        n_partners = max(len(columns) - 1 + len(self.categories), 1)
        n_products = max(len(columns), 1) * n_partners / 2
        n_bent = max(len(self.bent_columns), 1) * n_partners
        self.curve = Price(_CHANCE_CURVES / max(int(self.can_bend.sum()), 1), _CURVE_SHARE)
        self.product = Price(_CHANCE_PRODUCTS / n_products, _PRODUCT_SHARE / n_partners)
        # Either of a pair can be the one that is squared.
        self.bent = Price(_CHANCE_BENT / n_bent, _BENT_SHARE / (2 * n_partners))

    def term(self, leader: int, partner: int) -> Term | None:
        """Return a product by its place in a scan, unless it is of one input column or a flag."""
        if leader < len(self.leading_columns):
            leading = self.leading_columns[[leader]]
        else:
            leading = self.categories[leader - len(self.leading_columns)]
        n_columns = len(self.can_bend)
        factor = Factor(partner, degree=1)
        if partner >= n_columns:
            factor = Factor(int(self.bent_columns[partner - n_columns]), degree=2)
        if (
            self._is_flag[factor.column]
            or self._origins[factor.column] == self._origins[leading[0]]
        ):
            return None
        features = [tuple(sorted([Factor(each, 1), factor])) for each in leading.tolist()]
        return Term(tuple(sorted([*leading.tolist(), factor.column])), tuple(features))
