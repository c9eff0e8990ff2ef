"""Testing beside a large category, whose levels are fixed effects with no coefficients.

The other columns are tested after the within transformation, as any table's are. That leaves
nothing of the category, so a set that holds it is tested in the *pooled* model, which ignores it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from ..._additive.effects import Effect, Shape, Span
from ..._additive.working import WorkingFit
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import TINY
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints, Mask
from ..._base.work import Work
from ..._candidates.sets import build_sets
from ..._inputs.labels import MISSING
from ..._inputs.large import absorb, shares_within
from ..._inputs.sample import Sample
from ..._missing.aside import rows_to_test
from ..._problem import Problem
from ...backends._choice import clustered_like
from ...backends._protocol import Estimates, Outcome
from .engine import Plan, caveat_of_fit, line_of
from .model import FittedModel, ModelTester, effects_in, fit_model

# The category can stand in for a column if, within its levels, the column keeps under this share of
# the variance that it would keep in levels drawn by lot. It affects only power, as in
# `test_a_property_of_the_levels_is_found_with_the_category_and_kept_in_its_place`.
_TIED = 0.5


def plan_with_fixed_effects(problem: Problem) -> Plan:
    """Choose the sets, and fit the pooled model and the one within the levels."""
    design = problem.design
    column = design.placeholder
    assert column is not None
    name = problem.names[design.origins[column]]
    transformed = absorb(problem.sample)
    sets = _sets(problem, column, transformed)
    rows = rows_to_test(problem.sample, design, holds_all_columns=True)
    pooled = fit_model(problem, design, rows, problem.backend, rows.sample.geometry())
    within = None if transformed is None else _fit_within(problem, transformed)
    of_levels = _test_levels(pooled)

    # A cover keeps a category that is found alone, and otherwise prefers any other column.
    is_kept = column in design.forced or of_levels * line_of(problem, sets).slope <= 1
    for_cover = within if is_kept and within else pooled
    hiding = Diagnostic(Cause.CONSTANT_WITHIN_LEVELS, {"column": name})
    return Plan(
        sets=sets,
        tester=CategoryTester(column, within.tester if within else None, pooled.tester, of_levels),
        offers=problem.offers,
        models=[_without_clusters(within)] if within else [],
        diagnostics=[hiding] if within is None and problem.sample.n_varying else [],
        measure=for_cover.measure,
        measured=for_cover.measured,
        caveat=(
            f"The other columns are tested within the levels of {name!r}, with clustered errors, "
            f"which is approximate. {caveat_of_fit(problem.sample, [within or pooled])}"
        ),
    )


def _fit_within(problem: Problem, transformed: Sample) -> FittedModel | None:
    """Fit the transformed rows, less any whose missing values hide much of y."""
    rows = rows_to_test(transformed, problem.design, holds_all_columns=True)
    if rows.n_set_aside:
        # The means change with the rows.
        is_kept = np.isin(problem.sample.positions, rows.sample.positions)
        fewer = absorb(problem.sample.take(is_kept))
        if fewer is None:
            return None
        rows = rows._replace(sample=fewer)
    backend = clustered_like(problem.sample)
    own = replace(problem, backend=backend, offers=backend.offers(rows.sample.y))
    return fit_model(own, problem.design, rows, backend, rows.sample.geometry())


def _without_clusters(model: FittedModel) -> FittedModel:
    """Keep the diagnostics from trusting the clusters, which the user has not vouched for."""
    rows = model.rows._replace(sample=replace(model.rows.sample, groups=None))
    return replace(model, rows=rows)


@dataclass(frozen=True)
class CategoryTester:
    """The `FittedTester` of a table with a large category, whose design column is ``column``.

    A set without it is tested ``within`` its levels, if y varies there. If a set with it is null,
    the ``pooled`` model is right. So half of the level goes to the test ``of_levels``, and half to
    that model's test of the set's other columns.
    """

    column: int
    within: ModelTester | None
    pooled: ModelTester
    of_levels: float

    @property
    def _main(self) -> ModelTester:
        return self.within or self.pooled

    @property
    def public(self) -> Any:
        return self._main.public

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        holds = _hold(sets, self.column)
        pvalues = np.where(holds, self.of_levels, 1.0)
        df = holds.astype(int)
        if self.within is not None and not holds.all():
            outcome = self.within.test_sets(sets.take(~holds), threshold, work)
            pvalues[~holds] = outcome.pvalues
            df[~holds] = outcome.df
        has_others = holds & (sets.sizes > 1)
        if has_others.any():
            # The category's own column is constant, and so adds nothing to a set there.
            of_others = self.pooled.test_sets(sets.take(has_others), threshold, work).pvalues
            pvalues[has_others] = np.minimum(2 * np.fmin(of_others, self.of_levels), 1)
        exact = ~(pvalues > threshold)
        return Outcome(np.full(len(sets), np.nan), pvalues, df, exact)

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients within the levels."""
        if self.within is None:
            return Estimates.unknown(len(columns))
        return self.within.estimates(columns)

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what each set's evidence is for, in the model that gave it."""
        is_pooled = _hold(sets, self.column)
        return effects_in([self._main, self.pooled], is_pooled.astype(int), sets, cutoff)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a column's effect within the levels."""
        if self.within is None:
            return Shape.unknown(np.unique(span))
        return self.within.shape(column, span, partners)

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        self._main.warn_of_failures(n_failed, n_tests)


def _hold(sets: SetList, column: int) -> Mask:
    """Mark the sets that hold this design column."""
    return sets.reduce(np.logical_or, np.arange(sets.width) == column)


def _sets(problem: Problem, column: int, within: Sample | None) -> SetList:
    """Return the sets of vertices that hold the category, or that can be tested within it."""
    design = problem.design
    is_category = _hold(design.encoding, column)
    if problem.request == "auto":
        sets = _automatic_sets(problem, within, is_category)
    else:
        sets = build_sets(
            problem.request, design, len(problem.names), None, problem.sample, may_bend=False
        )
    is_testable = sets.reduce(np.logical_or, is_category)
    if within is not None:
        batches = restrictions(within.geometry(), sets.expand(design.encoding))
        is_testable |= degrees_of_freedom(batches, len(sets)) > 0
    return sets.take(is_testable)


def _automatic_sets(problem: Problem, within: Sample | None, is_category: Mask) -> SetList:
    """Return the usual sets within the levels, and those of the tied vertices with the category."""
    encoding = problem.design.encoding
    shares = np.zeros(problem.sample.X.shape[1])
    sets = []
    if within is not None:
        shares = shares_within(within)
        sets += _among(problem, within, encoding.reduce(np.logical_or, shares > 0) & ~is_category)
    if is_category.any():
        is_tied = (shares < _TIED) & ~problem.sample.summary.constant
        tied = encoding.reduce(np.logical_or, is_tied) & ~is_category
        all_tied = tuple(np.flatnonzero(tied).tolist())
        companions = [(), *_among(problem, problem.sample, tied), all_tied]
        sets += [(*members, int(is_category.argmax())) for members in companions]
    return SetList.from_sets(dict.fromkeys(map(frozenset, sets)))


def _among(problem: Problem, sample: Sample, which: Mask) -> list[tuple[int, ...]]:
    """Return the automatic sets of some of the vertices."""
    if not which.any():
        return []
    design = problem.design.take(which)
    sets = build_sets(
        "auto", design, len(problem.names), sample.geometry(), sample, problem.settings.wants_terms
    )
    return list(SetList(np.flatnonzero(which)[sets.members], sets.offsets))


def _test_levels(pooled: FittedModel) -> float:
    sample = pooled.rows.sample
    assert sample.levels is not None
    # What a model misses of a curve would pass for the levels' effect.
    scores = (pooled.additive or WorkingFit(sample, pooled.backend)).scores
    # The missing values count as one more level, as they too may tell of y.
    return pvalue_of_levels(scores, sample.levels - MISSING)


def pvalue_of_levels(scores: Floats, levels: Ints) -> float:
    """Test whether a model's scores agree within the levels, by Bonferroni over its predictors."""
    return min(min(_agreement(each, levels) for each in scores.T) * scores.shape[1], 1.0)


def _agreement(scores: Floats, levels: Ints) -> float:
    """Add up the products of distinct rows in each level, as an analysis of variance would.

    Leaving out each row's own square makes the sum's mean 0 whatever the rows' variances are. Its
    other moments are those under random signs, so no one row can make it large.
    """
    scores = scores / max(np.abs(scores).max(), TINY)
    sizes = np.maximum(np.bincount(levels), 1)
    totals, squares, fourths, sixths = (np.bincount(levels, scores**k) for k in (1, 2, 4, 6))
    products = np.sum((totals**2 - squares) / sizes)
    # These are sums over the ordered pairs, and triples, of distinct rows in a level.
    pairs = np.maximum(squares**2 - fourths, 0)
    triples = np.maximum(squares**3 - 3 * squares * fourths + 2 * sixths, 0)
    variance = 2 * np.sum(pairs / sizes**2)
    if not variance > TINY:
        return 1.0
    skewness = 8 * np.sum(triples / sizes**3.0) / variance**1.5
    return float(stats.pearson3.sf(products / np.sqrt(variance), skewness))
