"""A backend fitted to one response, with its curves and products if those are allowed for."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..._algebra.geometry import Geometry
from ..._inputs.design import Design
from ..._missing.aside import TestedRows
from ..._nonlinear.fitting import Fitted, fit_with_terms, seek_terms
from ..._nonlinear.pvalues import NonlinearTests
from ..._problem import Problem
from ...backends._choice import fit_backend
from ...backends._measure import BackendMeasure
from ...backends._protocol import Backend, Tester


class Part(NamedTuple):
    """What is stored of a model."""

    backend: Backend
    # What tests the sets in place of the backend, if anything does.
    nonlinear: NonlinearTests | None

    @property
    def tester(self) -> Tester:
        """The source of the p-values."""
        return self.nonlinear or self.backend


@dataclass(frozen=True)
class Model:
    """The fitted ``backend``, and the problem, the vertices and the rows that it was fitted for."""

    problem: Problem
    design: Design
    rows: TestedRows
    backend: Backend
    measure: BackendMeasure
    with_terms: Fitted | None = None

    @property
    def part(self) -> Part:
        """What is stored of it."""
        return Part(self.backend, None if self.with_terms is None else self.with_terms.tests)


def fit_model(
    problem: Problem, design: Design, rows: TestedRows, backend: Backend, geometry: Geometry | None
) -> Model:
    """Fit the backend. Terms are sought if they are wanted, and there is a factorisation."""
    settings = problem.settings
    sample = rows.sample
    fit = partial(fit_backend, settings.test, backend)
    if not (settings.wants_terms and geometry and geometry.rank and len(design)):
        backend = fit(sample, geometry)
        return Model(problem, design, rows, backend, BackendMeasure(backend, sample, geometry))
    sought = seek_terms(sample, design, problem.offers)
    with_terms = fit_with_terms(sought, design, fit, settings.work)
    backend = with_terms.tests.backend
    measure = BackendMeasure(backend, with_terms.sample, with_terms.sample.geometry())
    return Model(problem, design, rows, backend, measure, with_terms)
