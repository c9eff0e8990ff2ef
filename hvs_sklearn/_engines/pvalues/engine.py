"""The paper's procedure: choose sets without y, test them, and step up."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

from ..._algebra.geometry import Geometry
from ..._candidates.request import check_limit
from ..._candidates.sets import build_sets
from ..._inputs.design import Design
from ..._inputs.sample import Sample, TooFewRowsError
from ..._nonlinear.fitting import fit_with_terms, seek_terms
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult, step_up
from ..._stepup.schedule import Line, run_tests
from ..._stepup.slopes import FLOOR, proved_slope
from ...backends._choice import fit_backend
from ...backends._measure import BackendMeasure
from ...backends._notice import warn_if_slow
from ...backends._protocol import Backend
from ..protocol import STRAIGHT_LINES, Engine, Weighing
from .doubts import PValueWeighing, find_all_doubts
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

        fit = partial(fit_backend, settings.test, backend)
        with_terms = None
        if self.takes_terms and settings.wants_terms and geometry and len(design):
            sought = seek_terms(sample, design, problem.offers)
            with_terms = fit_with_terms(sought, design, fit, settings.work)
            backend = with_terms.tests.backend
            measure = BackendMeasure(backend, with_terms.sample, with_terms.sample.geometry())
        else:
            backend = fit(sample, geometry)
            measure = BackendMeasure(backend, sample, geometry)
        if not warned:
            # The sets, and the fit itself, may show the work to be longer than was thought.
            warn_if_slow(backend.cost(sample, sets))

        nonlinear = None if with_terms is None else with_terms.tests
        line = Line(slope, floor, settings.nested)
        offers = backend.offers(sample.y)
        tested = run_tests(nonlinear or backend, offers, sets, design.encoding, line, settings.work)
        evidence = PValueEvidence(
            sets=sets,
            pvalues=tested.pvalues,
            status=tested.status,
            alone=tested.alone,
            n_failed=tested.n_failed,
            backend=backend,
            encoding=design.encoding,
            slope=slope,
            floor=floor,
            nonlinear=nonlinear,
        )
        if with_terms is None:
            return PValueWeighing(evidence, design, sample, measure, caveat=STRAIGHT_LINES)
        return PValueWeighing(
            evidence=evidence,
            design=design,
            sample=sample,
            measure=measure,
            measured=with_terms.design,
            caveat=_WITH_TERMS,
            with_terms=with_terms,
        )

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
        assert isinstance(weighing, PValueWeighing)
        return find_all_doubts(problem, weighing, result, self.takes_terms)

    def warn_of_fit(self, weighing: Weighing[PValueEvidence]) -> None:
        """Pass on what the backend has to say."""
        weighing.evidence.backend.warn_of_fit()
