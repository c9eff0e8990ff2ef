"""Fitting the additive model: which blocks it gets, and in what order.

1. The straight lines are fitted, and a scan of their residuals proposes curves and products.
2. If none of those shows a sign of mattering, the straight lines are the model.
3. Otherwise their variances are learnt. The strongest columns then get their products, a surface
   and their tails, and a second scan adds what the first fit hid.
4. Boosted trees add steps, if the residuals still have any.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._inputs.design import Design
from .basis import (
    PRODUCT,
    Block,
    Factor,
    overlap,
    product_block,
    product_tail_blocks,
    smooth_blocks,
    surface_block,
    tail_blocks,
)
from .hypotheses import TESTED_KINDS, Alternatives, from_cauchy, signs_of_bends, to_cauchy
from .scan import Scan
from .steps import step_block
from .working import Moments, WorkingFit

# Straight lines are kept unless the signs of a bend pass this level together.
BEND_LEVEL = 0.05
# A line with this statistic could be a finding, and so could be standing in for a rival.
_STRONG = 6
# The product of two columns with this correlation is all but a square.
_CLOSEST_PAIR = 0.95
# The constants below trade time against the gFDR of benchmarks/curves.py.
# So many of the strongest columns have curves and products whatever the scan says. For the first
# look, fewer have products. Fewer still have tails and steps.
_N_STRONGEST = 12
_N_PAIRED_AT_FIRST = 6
_N_WITH_TAILS = 4
_N_PRODUCTS_WITH_TAILS = 6
_N_WITH_STEPS = 5
# A scan adds up to this many curves, and as many products.
_SHORTLIST = 20
# It can miss a curve that other columns' lines nearly explain. So up to this many columns and
# cells, every curve gets the exact look.
_FEW_COLUMNS = 100
_FEW_CELLS = 500_000
# The surface has this many terms for each root of the rows, up to the second number.
_SURFACE_GROWTH = 2.2
_LARGEST_SURFACE = 250
# The rounds of MacKay's updates, when a stage's blocks are new.
_N_ROUNDS = 6


class Bends(NamedTuple):
    """The evidence against straight lines: the summands of a Cauchy variable, and their columns."""

    values: Floats
    columns: SetList

    @property
    def pvalue(self) -> float:
        """The p-value of the straight lines."""
        return float(from_cauchy(self.values.sum()))

    def without(self, sets: SetList) -> Floats:
        """Return the same p-value for the columns outside each set."""
        return from_cauchy(np.where(overlap(sets, self.columns), 0, self.values).sum(axis=1))


class AdditiveSearch:
    """Takes the first look at a fit of straight lines. `complete` then fits the whole model."""

    def __init__(self, fit: WorkingFit, design: Design) -> None:
        self.fit = fit
        self._design = design
        self._line_statistics = _line_statistics(fit.moments) / fit.dispersion
        # Where a true column is missing, its neighbours say what it would have been. So a product
        # with its indicator would find them.
        is_usable = ~fit.geometry.constant & ~design.is_missing_indicator
        # Near-copies hide each other's lines, so a column's line alone counts too.
        self._strengths = np.where(is_usable, self._line_statistics + fit.marginal_statistics(), -1)
        self._usable = np.argsort(-self._strengths, kind="stable")[: is_usable.sum()]
        self._scan = Scan(fit.design.ranks, design.origins, self._usable)
        self.n_partners = self._scan.n_partners
        fit.add(self._first_blocks())
        self.bends = self._look()

    def _first_blocks(self) -> list[Block]:
        curved = self._usable[self._scan.can_bend[self._usable]]
        n_rows = len(self.fit.sample.y) * self.fit.moments.n_predictors**2
        if len(curved) > min(_FEW_COLUMNS, _FEW_CELLS / n_rows):
            curved = curved[:_N_STRONGEST]
        return self._blocks(curved, self._usable[:_N_PAIRED_AT_FIRST])

    def _blocks(self, curved: Ints, paired: Ints) -> list[Block]:
        """Return some columns' curves, the products among others, and what a scan proposes."""
        fit = self.fit
        promise = self._scan(fit.scores, fit.sample.response.repeats, _SHORTLIST)
        best = np.argsort(-promise.curves, kind="stable")[:_SHORTLIST]
        curved = np.r_[curved[self._scan.can_bend[curved]], best[promise.curves[best] > 1]]
        blocks = [
            block
            for column in curved.tolist()
            for block in smooth_blocks(column, fit.design.ranks.n_distinct[column])
        ]
        origins = self._design.origins
        for (place, one), (later, other) in combinations(enumerate(paired.tolist(), start=1), 2):
            # The weaker a column is, the stronger its partner must be.
            if place * later <= 2 * len(paired) and origins[one] != origins[other]:
                blocks.append(product_block([one], Factor(other, 1)))
        return [block for block in (*blocks, *promise.products) if not self._is_square(block)]

    def _is_square(self, block: Block) -> bool:
        """Tell whether a product's two columns are so alike that it belongs to their curves."""
        vectors = self.fit.geometry.factor[:, block.columns].T
        return len(vectors) == 2 and abs(vectors[0] @ vectors[1]) > _CLOSEST_PAIR

    def _look(self) -> Bends:
        """Join the alternatives' tests, with more weight on those of the stronger columns."""
        fit = self.fit
        alternatives = Alternatives.of(fit.basis, self.n_partners)
        columns = SetList.from_sets(fit.basis.blocks[each].columns for each in alternatives.blocks)
        if len(columns) == 0:
            return Bends(np.empty(0), columns)
        strong = np.flatnonzero(self._line_statistics > _STRONG)
        dispersions = fit.dispersion * fit.prior.design_effects
        signs = signs_of_bends(fit.basis, alternatives, fit.expand(), dispersions, strong)
        # The two agree unless a strong line hides the term, so the lesser is taken at face value.
        pvalues = np.minimum(signs.given_lines, signs.as_rival)
        self._signs = pvalues
        # A column's weight falls as its place by strength rises. A product's partner has its own.
        shares = np.zeros(len(self._strengths))
        shares[self._usable] = 1 / np.arange(2, len(self._usable) + 2)
        shares /= shares.sum()
        weights = np.where(columns.sizes > 1, self.n_partners, 1) * alternatives.weights
        weights *= columns.reduce(np.maximum, shares)
        weights *= np.where(columns.sizes > 1, 2 * columns.reduce(np.minimum, shares), 1)
        return Bends(weights / len(TESTED_KINDS) * to_cauchy(pvalues), columns)

    def complete(self) -> None:
        """Learn the blocks' variances, and add the blocks that only serve as controls."""
        fit = self.fit
        n_predictors = fit.moments.n_predictors
        # Of many curves, only those with some sign go on.
        evidence = np.zeros(len(self._strengths))
        signs = -2 * np.log(np.maximum(self._signs, TINY))
        columns = self.bends.columns
        np.maximum.at(evidence, columns.members, signs.repeat(columns.sizes))
        leading = np.argsort(-self._strengths - evidence, kind="stable")[: 2 * _N_STRONGEST]
        is_kept = [len(b.columns) > 1 or b.columns[0] in leading for b in fit.basis.blocks]
        fit.add([], kept=np.flatnonzero(is_kept))
        fit.fit(_N_ROUNDS)

        strengths = np.maximum(fit.effect_statistics() + evidence, 1)
        strongest = self._usable[np.argsort(-strengths[self._usable], kind="stable")]
        strongest = strongest[: max(round(_N_STRONGEST / n_predictors**0.5), 2)]
        relevances = np.sqrt(strengths[strongest] / strengths[strongest].max())
        n_rows = fit.sample.response.effective_size.amount
        size = int(min(_SURFACE_GROWTH * n_rows**0.5, _LARGEST_SURFACE) / n_predictors)
        n_distinct = fit.design.ranks.n_distinct[strongest]
        tailed = strongest[n_distinct > 2][:_N_WITH_TAILS]
        tails = [block for column in tailed.tolist() for block in tail_blocks(column)]
        for product in self._leading_products():
            tails += product_tail_blocks(product, self._scan.can_bend)
        fit.add(
            [
                *self._blocks(strongest, strongest),
                surface_block(strongest, relevances, n_distinct, size),
                *tails,
                step_block(fit, strongest[:_N_WITH_STEPS]),
            ]
        )
        fit.fit(_N_ROUNDS)

    def _leading_products(self) -> list[Block]:
        """Return the products that the fit leans on most."""
        fit = self.fit
        statistics = np.bincount(fit.prior.block_of, fit.term_statistics())
        blocks = [fit.basis.blocks[each] for each in np.argsort(-statistics, kind="stable")]
        return [block for block in blocks if block.kind == PRODUCT][:_N_PRODUCTS_WITH_TAILS]


def _line_statistics(moments: Moments) -> Floats:
    """Return what each column's line explains given the others, per predictor."""
    slopes = moments.slopes.reshape(len(moments.slopes), moments.n_predictors, -1)
    squares = (slopes @ moments.along[:, -1]) ** 2
    return np.mean(squares / np.maximum(squared_norms(slopes), TINY), axis=1)
