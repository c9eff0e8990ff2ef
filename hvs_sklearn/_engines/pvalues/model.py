"""Fitting a backend to one response, and what is asked of the result."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..._algebra.geometry import Geometry
from ..._base.setlist import SetList
from ..._base.typing import Edge, Ints
from ..._base.work import Work
from ..._inputs.design import Design
from ..._missing.aside import TestedRows
from ..._nonlinear.effects import Effect, Shape, Span
from ..._nonlinear.fitting import Fitted, fit_with_terms, seek_terms
from ..._nonlinear.pvalues import NonlinearTests
from ..._nonlinear.shapes import fitted_shape, slopes_mislead
from ..._problem import Problem
from ...backends._choice import BackendMeasure, fit_backend
from ...backends._protocol import Backend, Estimates, Outcome, Tester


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
    """The `FittedTester` of one fitted backend, with the tests of any curves and products in it."""

    backend: Backend
    terms: NonlinearTests | None = None

    @property
    def public(self) -> Any:
        return self.backend.public

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        tester = self.backend if self.terms is None else self.terms
        return tester.test_sets(sets, threshold, work)

    def estimates(self, columns: Ints) -> Estimates:
        """Return the straight lines' slopes, or NaN where a column's curve contradicts its line."""
        found = self.backend.estimates(columns)
        if self.terms is not None:
            misleads = slopes_mislead(self.backend, self.terms, columns, found)
            found.coefficients[misleads] = np.nan
            found.errors[misleads] = np.nan
        return found

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        return [Effect()] * len(sets) if self.terms is None else self.terms.effects(sets, cutoff)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        return fitted_shape(self.backend, self.terms, column, span, partners)

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        self.backend.warn_of_failures(n_failed, n_tests)


@dataclass(frozen=True)
class FittedModel:
    """One response's ``tester``, with the data that the cover and the diagnostics read beside it.

    Only the fit keeps it.
    """

    problem: Problem
    design: Design
    rows: TestedRows
    tester: ModelTester
    measure: BackendMeasure
    with_terms: Fitted | None = None

    @property
    def backend(self) -> Backend:
        """The fitted backend."""
        return self.tester.backend

    @property
    def measured(self) -> Design | None:
        """The vertices with their terms' columns too, as ``measure`` has them."""
        return self.with_terms.design if self.with_terms else None


def fit_model(
    problem: Problem, design: Design, rows: TestedRows, backend: Backend, geometry: Geometry | None
) -> FittedModel:
    """Fit the backend. Terms are sought if they are wanted, and there is a factorisation."""
    settings = problem.settings
    sample = rows.sample
    fit = partial(fit_backend, settings.test, backend)
    if not (settings.wants_terms and geometry and geometry.rank and len(design)):
        backend = fit(sample, geometry)
        measure = BackendMeasure(backend, sample, geometry)
        return FittedModel(problem, design, rows, ModelTester(backend), measure)
    sought = seek_terms(sample, design, problem.offers)
    with_terms = fit_with_terms(sought, design, fit, settings.work)
    tester = ModelTester(with_terms.tests.backend, with_terms.tests)
    measure = BackendMeasure(tester.backend, with_terms.sample, with_terms.sample.geometry())
    return FittedModel(problem, design, rows, tester, measure, with_terms)


def effects_in(
    testers: list[ModelTester], chosen: Ints, sets: SetList, cutoff: float
) -> list[Effect]:
    """Say what each set's evidence is for, in the tester whose position is ``chosen`` for it."""
    effects: dict[int, Effect] = {}
    for position, tester in enumerate(testers):
        own = np.flatnonzero(chosen == position)
        effects.update(zip(own.tolist(), tester.effects(sets.take(own), cutoff), strict=True))
    return [effects[index] for index in range(len(sets))]
