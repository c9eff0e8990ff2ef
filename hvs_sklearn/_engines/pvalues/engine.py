"""The paper's procedure: choose sets without y, test them, and step up."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..._algebra.chunks import is_on_cluster
from ..._algebra.geometry import Geometry
from ..._base.setlist import SetList
from ..._candidates.sets import build_sets, check_limit
from ..._inputs.design import Design
from ..._inputs.sample import Sample, TooFewRowsError
from ..._missing.aside import missing_values_caveat, rows_to_test
from ..._problem import Problem
from ..._stepup.glsup import FLOOR, GLSUPResult, proved_slope, step_up
from ..._stepup.schedule import Line, run_tests
from ...backends._notice import warn_if_slow
from ...backends._protocol import Backend, FitMeasure
from ..measure import WideMeasure
from ..protocol import STRAIGHT_LINES, Engine, Weighing
from .doubts import find_all_doubts
from .evidence import PValueEvidence
from .model import Model, Part, fit_model
from .several import JointEvidence, Single, each_response, join

_WITH_TERMS = (
    "The model's curves and interactions were picked from the same data, which makes the tests "
    "approximate."
)


class Plan(NamedTuple):
    """Which vertices are tested, on which rows."""

    design: Design
    sample: Sample


@dataclass(frozen=True, kw_only=True)
class _Tested(Weighing[PValueEvidence]):
    """A weighing that still has the model of each column of y, for the doubts."""

    models: list[Model]


def line_of(problem: Problem, sets: SetList) -> Line:
    """Return the line that the step-up over these sets must reach."""
    settings = problem.settings
    floor = FLOOR if problem.request == "auto" and not settings.nested else 0.0
    return Line(
        proved_slope(sets, settings.fdr, settings.dependence, floor), floor, settings.nested
    )


def caveat_of_fit(sample: Sample, models: list[Model]) -> str:
    """Say what these models of the sample assume of the effects' shapes, and of any gaps."""
    of_shapes = STRAIGHT_LINES if models[0].with_terms is None else _WITH_TERMS
    of_gaps = missing_values_caveat(sample, max(model.rows.n_set_aside for model in models))
    return f"{of_shapes} {of_gaps}"


class PValueEngine(Engine[PValueEvidence]):
    """An engine that differs from the others of its kind only in its `Plan` and its backend."""

    # Whether its backend holds all the planned columns, so that terms can be added to them.
    holds_all_columns: ClassVar[bool] = True

    @abstractmethod
    def plan(self, problem: Problem) -> Plan:
        """Arrange the tests."""

    def backend(self, problem: Problem) -> Backend:
        """Return the unfitted backend that tests one response."""
        return problem.backend

    def weigh(self, problem: Problem) -> Weighing[PValueEvidence]:
        """Choose the sets, and test as many as the step-up can need."""
        settings = problem.settings
        design, sample = self.plan(problem)
        check_limit(problem.request, len(design))
        warned = warn_if_slow(self.backend(problem).cost(sample, design.encoding))
        geometry = self._factorise(problem, sample)
        sets = build_sets(problem.request, design, len(problem.names), geometry, sample)
        line = line_of(problem, sets)

        models = [self._fit(single, design) for single in each_response(problem, sample)]
        first = models[0]
        if not warned:
            # The sets, and the fit itself, may show the work to be longer than was thought.
            warn_if_slow(first.backend.cost(first.rows.sample, sets))
        n_responses = sample.response.n_responses
        if n_responses == 1:
            kind = PValueEvidence
            part = first.part
            measure: FitMeasure = first.measure
            measured = first.with_terms.design if first.with_terms else None
        else:
            kind = JointEvidence
            part = Part(join(models, problem), None)
            measure = WideMeasure.of(sample, design)
            measured = None

        offers = first.backend.offers(first.rows.sample.y)
        tested = run_tests(part.tester, offers, sets, design.encoding, line, settings.work)
        evidence = kind.of(sets, tested, part.backend, design.encoding, line, part.nonlinear)
        return _Tested(
            evidence=evidence.completed(settings.fdr) if is_on_cluster(sample.X) else evidence,
            design=design,
            sample=sample,
            measure=measure,
            measured=measured,
            caveat=caveat_of_fit(sample, models),
            models=models[:n_responses],
        )

    def _factorise(self, problem: Problem, sample: Sample) -> Geometry | None:
        """Return the factorisation of the design, if the backend needs one."""
        try:
            return sample.geometry() if self.holds_all_columns else None
        except TooFewRowsError:
            # A user's backend may well handle a wide table.
            if not problem.offers.foreign:
                raise
            return None

    def _fit(self, single: Single, design: Design) -> Model:
        problem = single.problem
        rows = rows_to_test(single.planned, design, self.holds_all_columns)
        geometry = self._factorise(problem, rows.sample)
        return fit_model(problem, design, rows, self.backend(problem), geometry)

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
        """Check the data against what the backend of each response assumes."""
        assert isinstance(weighing, _Tested)
        by_cause: dict[str, str] = {}
        for model in weighing.models:
            for doubt in find_all_doubts(model, weighing.evidence, result, self.holds_all_columns):
                # A remedy serves all the responses, so each cause is told of once.
                by_cause.setdefault(doubt.partition(",")[0], doubt)
        return list(by_cause.values())

    def warn_of_fit(self, weighing: Weighing[PValueEvidence]) -> None:
        """Pass on what the backend has to say."""
        weighing.evidence.backend.warn_of_fit()
