"""Several responses: each has its own model, and a set is null only if it is null for all.

The sets' p-values are joined by Simes's rule (1986), which charges nothing for a response that
repeats another. Where numeric responses are strongly correlated, some of their principal components
are tested too: a column can show in their sum or their difference, and in none alone. Weights that
depend only on the responses' own cross-products leave such a test exact (Läuter, 1996).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._additive.effects import Effect, Shape, Span
from ..._base.numerics import COARSE_ROUNDING
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import check_varies
from ..._inputs.sample import Sample
from ..._inputs.vectors import holds_classes
from ..._problem import Problem
from ...backends._choice import backend_for_one
from ...backends._protocol import Estimates, Outcome
from .model import ModelTester, effects_in

# A component of standardised responses is tested if its variance is further than this from 1, and
# is among the so many largest or smallest. Each test more costs time, and power by Simes's
# rule. Without components, benchmarks/groupings.py loses "the difference of near-copies".
_DEPARTURE = 0.5
_MOST_AT_EACH_END = 3


def each_response(problem: Problem, sample: Sample) -> list[tuple[Problem, Sample]]:
    """Return the problem and the tested ``sample`` of each column of y, then of each component."""
    n_responses = sample.response.n_responses
    if n_responses == 1:
        return [(problem, sample)]
    singles = [_single(problem, sample, loadings) for loadings in np.eye(n_responses)]
    is_quantity = [own.response.is_additive for _, own in singles]
    components = _components(sample, is_quantity).T
    return singles + [_single(problem, sample, loadings) for loadings in components]


def _single(problem: Problem, sample: Sample, loadings: Floats) -> tuple[Problem, Sample]:
    """Take a weighted sum of the responses for y."""
    test = problem.settings.test
    check_varies(sample.y @ loadings)
    backend, whole = backend_for_one(test, replace(problem.sample, y=problem.sample.y @ loadings))
    _, tested = backend_for_one(test, replace(sample, y=sample.y @ loadings))
    offers = backend.offers(whole.y)
    own = replace(problem, sample=whole, backend=backend, offers=offers, is_one_of_several=True)
    sample.share_columns_with(tested)
    return own, tested


def _components(sample: Sample, is_quantity: list[bool]) -> Floats:
    """Return a column of weights on the responses for each principal component worth a test."""
    numeric = [
        index for index, y in enumerate(sample.y.T) if is_quantity[index] and not holds_classes(y)
    ]
    # An offset belongs to each response, and not to their sum.
    if len(numeric) < 2 or sample.offset is not None:
        return np.empty((len(is_quantity), 0))
    covariance = np.cov(sample.y[:, numeric].T, aweights=sample.frequencies, ddof=0)
    spreads = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / spreads / spreads[:, None])
    small = np.flatnonzero((variances > COARSE_ROUNDING) & (variances < 1 - _DEPARTURE))
    large = np.flatnonzero(variances > 1 + _DEPARTURE)
    telling = np.r_[small[:_MOST_AT_EACH_END], large[-_MOST_AT_EACH_END:]]
    weights = np.zeros((len(is_quantity), len(telling)))
    weights[numeric] = axes[:, telling] / spreads[:, None]
    return weights


@dataclass(frozen=True)
class SimesTester:
    """The `FittedTester` of several responses.

    The first ``n_responses`` testers are those of y's own columns. If the tests may have
    ``any_dependence``, Bonferroni's rule takes the place of Simes's.
    """

    testers: list[ModelTester]
    n_responses: int
    any_dependence: bool

    @property
    def _of_responses(self) -> list[ModelTester]:
        return self.testers[: self.n_responses]

    @property
    def public(self) -> list[Any]:
        """A fitted backend for each response."""
        return [tester.public for tester in self._of_responses]

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Join each set's p-values. It fails only if it does for every response."""
        outcomes = [tester.test_sets(sets, threshold, work) for tester in self.testers]
        by_tester = np.array([outcome.pvalues for outcome in outcomes])
        ascending = np.sort(np.nan_to_num(by_tester, nan=1), axis=0)
        ranks = 1 if self.any_dependence else np.arange(1, len(by_tester) + 1)[:, None]
        pvalues = np.minimum(np.min(ascending * len(by_tester) / ranks, axis=0), 1)
        pvalues[np.isnan(by_tester).all(axis=0)] = np.nan
        # A tester's bound is above the threshold, and so cannot be what puts a set under it.
        exact = (pvalues <= threshold) | np.isnan(pvalues)
        df = np.max([outcome.df for outcome in outcomes], axis=0)
        return Outcome(np.full(len(sets), np.nan), pvalues, df, exact)

    def estimates(self, columns: Ints) -> Estimates:
        """Offer no coefficients, as a column has one for each response."""
        return Estimates.unknown(len(columns))

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what each set's evidence is for, in the response that has the most of it."""
        if len(sets) == 0:
            return []
        pvalues = [tester.test_sets(sets, cutoff, Work()).pvalues for tester in self.testers]
        strongest = np.argmin(np.nan_to_num(pvalues, nan=1), axis=0)
        return effects_in(self.testers, strongest, sets, cutoff)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a column's effect on each response, averaged over any partners."""
        shapes = [tester.shape(column, span, ()) for tester in self._of_responses]
        values = max((shape.values for shape in shapes), key=len)

        def stacked(field: str) -> Floats:
            lines = [np.interp(values, each.values, getattr(each, field)[0, 0]) for each in shapes]
            return np.array(lines)[:, None]

        no_partner = np.array([np.nan])
        return Shape(values, no_partner, stacked("effects"), stacked("errors"), stacked("df"))

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        self.testers[0].warn_of_failures(n_failed, n_tests)
