"""The paper's procedure: choose sets without y, test them, and step up."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..._algebra.geometry import Geometry
from ..._base.setlist import SetList
from ..._candidates.request import check_limit
from ..._candidates.sets import build_sets
from ..._inputs.design import Design
from ..._inputs.sample import Sample, TooFewRowsError
from ..._nonlinear.doubts import doubts_of_lines
from ..._nonlinear.fitting import fit_with_terms, seek_terms
from ..._nonlinear.pvalues import NonlinearTests
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult, step_up
from ..._stepup.schedule import Line, run_tests
from ..._stepup.slopes import FLOOR, proved_slope
from ...backends._assumptions.doubts import find_doubts
from ...backends._assumptions.remedies import Remedies
from ...backends._choice import fit_backend
from ...backends._measure import BackendMeasure
from ...backends._notice import warn_if_slow
from ...backends._protocol import Backend
from ..protocol import STRAIGHT_LINES, Engine, Weighing
from .evidence import PValueEvidence

_WITH_TERMS = (
    "Curves and interactions are allowed for by controls that were chosen with y, which makes the "
    "tests approximate."
)


class Plan(NamedTuple):
    """Which backend tests which vertices, on which rows."""

    backend: Backend
    design: Design
    sample: Sample


class _Model(NamedTuple):
    """A fitted backend, and the data that it was fitted on, any curves and products included."""

    backend: Backend
    nonlinear: NonlinearTests | None
    sample: Sample
    geometry: Geometry | None
    design: Design


class PValueEngine(Engine[PValueEvidence]):
    """An engine that differs from the others of its kind only in its `Plan`."""

    # Whether its backend holds all the planned columns, so that terms can be added to them.
    takes_terms: ClassVar[bool] = True

    @abstractmethod
    def plan(self, problem: Problem) -> Plan:
        """Arrange the tests."""

    def factorise(self, problem: Problem, sample: Sample) -> Geometry | None:
        """Return the factorisation of the design, if the backend needs one."""
        try:
            return sample.geometry()
        except TooFewRowsError:
            # A user's backend may well handle a wide table.
            if not problem.offers.foreign:
                raise
            return None

    def weigh(self, problem: Problem) -> Weighing[PValueEvidence]:
        """Choose the sets, and test as many as the step-up can need."""
        settings = problem.settings
        backend, design, sample = self.plan(problem)
        check_limit(problem.request, len(design))
        warned = warn_if_slow(backend.cost(sample, design.encoding))
        geometry = self.factorise(problem, sample)

        sets = build_sets(problem.request, design, len(problem.names), geometry, sample)
        floor = FLOOR if problem.request == "auto" and not settings.nested else 0.0
        slope = proved_slope(sets, settings.fdr, settings.dependence, floor)

        model = self._fit(problem, Plan(backend, design, sample), geometry)
        if not warned:
            # The sets, and the fit itself, may show the work to be longer than was thought.
            warn_if_slow(model.backend.cost(model.sample, sets))
        line = Line(slope, floor, settings.nested)
        offers = model.backend.offers(sample.y)
        tester = model.nonlinear or model.backend
        tested = run_tests(tester, offers, sets, design.encoding, line, settings.work)
        evidence = PValueEvidence(
            sets=sets,
            pvalues=tested.pvalues,
            status=tested.status,
            alone=tested.alone,
            backend=model.backend,
            n_failed=tested.n_failed,
            encoding=design.encoding,
            slope=slope,
            floor=floor,
            nonlinear=model.nonlinear,
        )
        return Weighing(
            evidence=evidence,
            design=design,
            sample=model.sample,
            measure=BackendMeasure(model.backend, model.sample, model.geometry),
            measured=model.design,
            caveat=STRAIGHT_LINES if model.nonlinear is None else _WITH_TERMS,
        )

    def _fit(self, problem: Problem, plan: Plan, geometry: Geometry | None) -> _Model:
        """Fit the backend, with any curves and products that are wanted."""
        settings = problem.settings
        fit = partial(fit_backend, settings.test, plan.backend)
        if not (self.takes_terms and settings.wants_terms and geometry and len(plan.design)):
            return _Model(fit(plan.sample, geometry), None, plan.sample, geometry, plan.design)
        sought = seek_terms(plan.sample, geometry, problem.offers)
        tests, sample, geometry, design = fit_with_terms(sought, plan.design, fit, settings.work)
        return _Model(tests.backend, tests, sample, geometry, design)

    def select(self, problem: Problem, weighing: Weighing[PValueEvidence]) -> GLSUPResult:
        """Run the step-up."""
        evidence = weighing.evidence
        return step_up(
            evidence.pvalues,
            evidence.sets,
            evidence.slope,
            problem.settings.sizing,
            problem.settings.rng,
            evidence.floor,
        )

    def doubts(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[str]:
        """Check the data against what the backend assumes."""
        evidence = weighing.evidence
        found = SetList.from_sets(result.rejected_sets).expand(evidence.encoding)
        # Terms are among the columns that are probed, as they can soak up what rows share.
        encoding = (weighing.measured or weighing.design).encoding
        strongest = pd.unique(encoding.take(np.argsort(evidence.alone, kind="stable")).members)
        of_lines = self._doubts_of_lines(problem, weighing, found, result.cutoff)
        # A remedy may name a test, which would otherwise go back to straight lines.
        keeps_curves = evidence.nonlinear is not None or of_lines
        remedies = Remedies(problem.sample, {"nonlinear": "True"} if keeps_curves else {})
        of_backend = find_doubts(
            evidence.backend, weighing.sample, strongest, found, result.cutoff, remedies
        )
        # Any other fault upsets the tests of curves too, and its remedy already allows for them.
        return of_backend or of_lines

    def _doubts_of_lines(
        self, problem: Problem, weighing: Weighing[PValueEvidence], found: SetList, cutoff: float
    ) -> list[str]:
        settings = problem.settings
        # Only nonlinear=False says that the user has chosen straight lines.
        is_unasked = settings.nonlinear == "auto" and not settings.wants_terms
        if not (is_unasked and self.takes_terms and problem.offers.takes_terms and len(found)):
            return []
        fit = partial(fit_backend, settings.test, clone(weighing.evidence.backend))
        return doubts_of_lines(weighing.sample, weighing.design, problem.offers, found, cutoff, fit)

    def warn_of_fit(self, weighing: Weighing[PValueEvidence]) -> None:
        """Pass on what the backend has to say."""
        weighing.evidence.backend.warn_of_fit()
