"""Several responses: each has its own model, and a set is null only if it is null for all.

The sets' p-values are joined by Simes's rule, which charges nothing for a response that repeats
another. Where numeric responses are strongly correlated, some of their principal components are
tested too: a column can show in their sum or their difference, and in none alone. Weights that
depend only on the responses' own cross-products leave such a test exact (Läuter, 1996).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import check_varies
from ..._inputs.sample import Sample
from ..._inputs.vectors import holds_classes
from ..._nonlinear.effects import Effect, Shape, Span
from ..._nonlinear.shapes import fitted_shape
from ..._problem import Problem
from ...backends._choice import backend_for_one
from ...backends._protocol import Estimates, Outcome
from .evidence import PValueEvidence
from .model import Model, Part

# A component of standardised responses is tested if its variance is further than this from 1, and
# is among the so many largest or smallest. Others tell no more than the responses. Rules of thumb.
_DEPARTURE = 0.5
_MOST_AT_EACH_END = 3
# With less variance than this, a component is the rounding in an exact sum.
_ROUNDING = 1e-6


class Single(NamedTuple):
    """One response as a problem of its own, and its part of the ``planned`` sample."""

    problem: Problem
    planned: Sample


def each_response(problem: Problem, planned: Sample) -> list[Single]:
    """Return each column of y and then each component, given the rows that the engine tests on."""
    n_responses = planned.response.n_responses
    if n_responses == 1:
        return [Single(problem, planned)]
    singles = [_single(problem, planned, loadings) for loadings in np.eye(n_responses)]
    is_quantity = [each.planned.response.is_additive for each in singles]
    components = _components(planned, is_quantity).T
    return singles + [_single(problem, planned, loadings) for loadings in components]


def _single(problem: Problem, planned: Sample, loadings: Floats) -> Single:
    """Take a weighted sum of the responses for y."""
    test = problem.settings.test
    check_varies(planned.y @ loadings)
    backend, whole = backend_for_one(test, replace(problem.sample, y=problem.sample.y @ loadings))
    _, planned = backend_for_one(test, replace(planned, y=planned.y @ loadings))
    offers = backend.offers(whole.y)
    own = replace(problem, sample=whole, backend=backend, offers=offers, is_one_of_several=True)
    return Single(own, planned)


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
    small = np.flatnonzero((variances > _ROUNDING) & (variances < 1 - _DEPARTURE))
    large = np.flatnonzero(variances > 1 + _DEPARTURE)
    telling = np.r_[small[:_MOST_AT_EACH_END], large[-_MOST_AT_EACH_END:]]
    weights = np.zeros((len(is_quantity), len(telling)))
    weights[numeric] = axes[:, telling] / spreads[:, None]
    return weights


@dataclass(frozen=True)
class JointTests:
    """The tests of all the responses as one. It has what the evidence asks of a `Backend`.

    The first ``n_responses`` parts are y's own columns. If the tests may have ``any_dependence``,
    Bonferroni's rule takes the place of Simes's.
    """

    parts: list[Part]
    n_responses: int
    any_dependence: bool

    @property
    def public(self) -> list[Any]:
        """What users see as ``test_``: a fitted backend for each response."""
        return [part.backend.public for part in self.parts[: self.n_responses]]

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        outcomes = [part.tester.test_sets(sets, threshold, work) for part in self.parts]
        by_part = np.array([outcome.pvalues for outcome in outcomes])
        ascending = np.sort(np.nan_to_num(by_part, nan=1), axis=0)
        ranks = 1 if self.any_dependence else np.arange(1, len(by_part) + 1)[:, None]
        pvalues = np.minimum(np.min(ascending * len(by_part) / ranks, axis=0), 1)
        pvalues[np.isnan(by_part).all(axis=0)] = np.nan
        # A part's bound is above the threshold, and so cannot be what puts a set under it.
        exact = (pvalues <= threshold) | np.isnan(pvalues)
        df = np.max([outcome.df for outcome in outcomes], axis=0)
        return Outcome(np.full(len(sets), np.nan), pvalues, df, exact)

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if the tests of some sets failed for every response."""
        self.parts[0].tester.warn_of_failures(n_failed, n_tests)

    def warn_of_fit(self) -> None:
        """Pass on what each response's backend has to say."""
        for part in self.parts[: self.n_responses]:
            part.backend.warn_of_fit()

    def estimates(self, columns: Ints) -> Estimates:
        """Offer no coefficients, as a column has one for each response."""
        return Estimates.unknown(len(columns))


def join(models: list[Model], problem: Problem) -> Any:
    """Return what stands in the place of a backend for all the responses."""
    parts = [model.part for model in models]
    any_dependence = problem.settings.dependence == "arbitrary"
    return JointTests(parts, problem.sample.response.n_responses, any_dependence)


@dataclass(frozen=True)
class JointEvidence(PValueEvidence):
    """The evidence of `JointTests`, which stand as its ``backend``."""

    backend: Any

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what each set's evidence is for, in the response that has the most of it."""
        if len(sets) == 0:
            return []
        columns = sets.expand(self.encoding)
        parts = self.backend.parts
        pvalues = [part.tester.test_sets(columns, cutoff, Work()).pvalues for part in parts]
        strongest = np.argmin(np.nan_to_num(pvalues, nan=1), axis=0)
        effects = [Effect()] * len(sets)
        for index, part in enumerate(parts):
            own = np.flatnonzero(strongest == index)
            if part.nonlinear is not None:
                found = part.nonlinear.effects(columns.take(own), cutoff)
                for position, effect in zip(own, found, strict=True):
                    effects[position] = effect
        return effects

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect on each response, averaged over any partners."""
        parts = self.backend.parts[: self.backend.n_responses]
        shapes = [fitted_shape(part.backend, part.nonlinear, column, span, ()) for part in parts]
        values = max((shape.values for shape in shapes), key=len)

        def stacked(field: str) -> Floats:
            lines = [np.interp(values, each.values, getattr(each, field)[0, 0]) for each in shapes]
            return np.array(lines)[:, None]

        no_partner = np.array([np.nan])
        return Shape(values, no_partner, stacked("effects"), stacked("errors"), stacked("df"))
