"""Fitting a backend to one response, and what is asked of the result."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..._additive.effects import Effect, Shape, Span
from ..._additive.fitting import BEND_LEVEL, AdditiveSearch
from ..._additive.measure import AdditiveMeasure
from ..._additive.model import AdditiveModel
from ..._additive.score_tests import STRAIGHT_SHARE, effects, robust_bend_pvalue, score_tests
from ..._additive.shapes import ColumnScales, additive_shape, line_shape, slopes_mislead
from ..._additive.working import WorkingFit
from ..._algebra.geometry import Geometry
from ..._base.setlist import SetList
from ..._base.typing import Edge, Ints
from ..._base.work import Work
from ..._inputs.design import Design
from ..._missing.aside import TestedRows
from ..._problem import Problem
from ...backends._choice import BackendMeasure, fit_backend
from ...backends._protocol import Backend, Estimates, FitMeasure, Outcome, Tester

# Few clusters that matter give false signs of a bend, but seldom a p-value under this.
_PLAIN_BEND = 1e-4


class FittedTester(Tester, Protocol):
    """What tests sets of design columns, and gives their coefficients, effects and shapes.

    It is pickled with the evidence, so it holds plain state.
    """

    @property
    def public(self) -> Any:
        """What users see as ``test_``."""

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients and their standard errors."""

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what the evidence for each of these sets is for."""

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a column's effect, at a few values of the input column of ``partners``."""


@dataclass(frozen=True)
class ModelTester:
    """The `FittedTester` of a backend's straight lines, which have this ``share`` of the level."""

    backend: Backend
    share: float

    @property
    def public(self) -> Any:
        return self.backend.public

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        outcome = self.backend.test_sets(sets, threshold, work)
        return outcome._replace(pvalues=np.minimum(outcome.pvalues / self.share, 1))

    def estimates(self, columns: Ints) -> Estimates:
        return self.backend.estimates(columns)

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        return [Effect()] * len(sets)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        return line_shape(self.backend, column, span)

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        self.backend.warn_of_failures(n_failed, n_tests)


@dataclass(frozen=True)
class AdditiveTester(ModelTester):
    """The `FittedTester` of the additive model. Its backend has only the lines, as ``test_``."""

    model: AdditiveModel
    scales: ColumnScales

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        return score_tests(self.model, sets, threshold)

    def estimates(self, columns: Ints) -> Estimates:
        """Return the straight lines' slopes, or NaN where a column's curve contradicts its line."""
        found = self.model.estimates(columns)
        misleads = slopes_mislead(self.model, self.scales, columns, found)
        found.coefficients[misleads] = np.nan
        found.errors[misleads] = np.nan
        return found

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        return effects(self.model, sets, cutoff)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        return additive_shape(self.model, self.scales, column, span, partners)


@dataclass(frozen=True)
class FittedModel:
    """One response's ``tester``, with the data that the cover and the diagnostics read beside it.

    Only the fit keeps it.
    """

    problem: Problem
    design: Design
    rows: TestedRows
    tester: ModelTester
    measure: FitMeasure
    # The vertices with their terms too, if ``measure`` has any.
    measured: Design | None = None
    # The additive model, if curves and products were allowed for.
    additive: WorkingFit | None = None
    # Why it could not be fitted, if so.
    failure: str | None = None

    @property
    def backend(self) -> Backend:
        """The fitted backend."""
        return self.tester.backend


def fit_model(
    problem: Problem, design: Design, rows: TestedRows, backend: Backend, geometry: Geometry | None
) -> FittedModel:
    """Fit the backend, and the additive model too if it is wanted and there is a factorisation."""
    sample = rows.sample
    backend = fit_backend(problem.settings.test, backend, sample, geometry)
    measure = BackendMeasure(backend, sample, geometry)
    lines = FittedModel(problem, design, rows, ModelTester(backend, share=1.0), measure)
    if not (problem.settings.wants_terms and geometry and geometry.rank and len(design)):
        return lines
    return with_additive_model(lines)


def with_additive_model(
    lines: FittedModel, level: float = BEND_LEVEL, must_be_robust: bool = False
) -> FittedModel:
    """Allow for curves and products, if their signs pass this level. A failure keeps the lines.

    A faint sign among clusters, or any if it ``must_be_robust``, must show under robust errors too.
    """
    sample = lines.rows.sample
    backend = lines.backend
    try:
        search = AdditiveSearch(WorkingFit(sample, backend), lines.design)
        # Either way the lines get about the same test, and a set's own terms the rest of its level.
        # So it is the other columns' bends that this choice turns on, and not the set's own luck.
        straight = replace(lines, tester=ModelTester(backend, STRAIGHT_SHARE), additive=search.fit)
        if search.bends.pvalue > level:
            return straight
        model = AdditiveModel.of(search, backend)
    except np.linalg.LinAlgError as error:
        return replace(lines, failure=str(error))
    # Terms that only follow a few clusters would shrink the clustered errors.
    is_clustered = backend.offers(sample.y).groups == "clusters"
    must_be_robust |= is_clustered and search.bends.pvalue > _PLAIN_BEND
    if must_be_robust and robust_bend_pvalue(model) > BEND_LEVEL:
        return straight
    measure = AdditiveMeasure(search.fit, lines.design)
    tester = AdditiveTester(backend, 1.0, model, ColumnScales.of(search.fit))
    return replace(
        lines, tester=tester, measure=measure, measured=measure.design, additive=search.fit
    )


def effects_in(
    testers: list[ModelTester], chosen: Ints, sets: SetList, cutoff: float
) -> list[Effect]:
    """Say what each set's evidence is for, in the tester whose position is ``chosen`` for it."""
    found: dict[int, Effect] = {}
    for position, tester in enumerate(testers):
        own = np.flatnonzero(chosen == position)
        found.update(zip(own.tolist(), tester.effects(sets.take(own), cutoff), strict=True))
    return [found[index] for index in range(len(sets))]
