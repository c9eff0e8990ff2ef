"""The paper's procedure: choose sets without y, test them, and step up."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._algebra.chunks import is_on_cluster
from ..._algebra.geometry import Geometry
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.setlist import SetList
from ..._candidates.sets import build_sets, check_limit
from ..._inputs.design import Design
from ..._inputs.sample import Sample, TooFewRowsError
from ..._missing.aside import missing_values_caveat, rows_to_test
from ..._problem import Problem
from ..._stepup.glsup import FLOOR, GLSUPResult, proved_slope, step_up
from ..._stepup.schedule import Line, run_tests
from ...backends._choice import is_automatic, lost_to_varying_effects
from ...backends._protocol import Backend, FitMeasure, Offers, warn_if_slow
from ..protocol import STRAIGHT_LINES, Engine, Weighing, WideMeasure
from .diagnostics import diagnose_model
from .evidence import PValueEvidence
from .model import FittedModel, FittedTester, fit_model
from .several import SimesTester, each_response

_WITH_TERMS = (
    "The model's curves and interactions were picked from the same data, which makes the tests "
    "approximate."
)


class Plan(NamedTuple):
    """The sets of vertices to test, and what tests them. The last three are as in `Weighing`."""

    sets: SetList
    tester: FittedTester
    offers: Offers
    # The fits whose assumptions are to be checked.
    models: list[FittedModel]
    # What is wrong with the data before any such check.
    diagnostics: list[Diagnostic]
    measure: FitMeasure
    measured: Design | None
    caveat: str


@dataclass(frozen=True, kw_only=True)
class PValueWeighing(Weighing[PValueEvidence]):
    """A weighing that still has its plan, for the diagnostics."""

    plan: Plan


def line_of(problem: Problem, sets: SetList) -> Line:
    """Return the line that the step-up over these sets must reach."""
    settings = problem.settings
    floor = FLOOR if problem.request == "auto" and not settings.nested else 0.0
    return Line(
        proved_slope(sets, settings.fdr, settings.dependence, floor), floor, settings.nested
    )


def caveat_of_fit(sample: Sample, models: list[FittedModel]) -> str:
    """Say what these models of the sample assume of the effects' shapes and of missing values."""
    of_shapes = STRAIGHT_LINES if models[0].additive is None else _WITH_TERMS
    of_missingness = missing_values_caveat(sample, max(model.rows.n_set_aside for model in models))
    return f"{of_shapes} {of_missingness}"


class PValueEngine(Engine[PValueEvidence]):
    """An engine that tests sets. A subclass says on which rows and columns, or by which backend."""

    # Whether its backend holds all the columns at once, so that terms can be added to them.
    holds_all_columns: ClassVar[bool] = True

    def screen(self, problem: Problem) -> tuple[Sample, Design]:
        """Return the rows to test on, and the vertices to test."""
        return problem.sample, problem.design

    def backend(self, problem: Problem) -> Backend:
        """Return the unfitted backend that tests one response."""
        return problem.backend

    def weigh(self, problem: Problem) -> Weighing[PValueEvidence]:
        """Choose the sets, and test as many as the step-up can need."""
        settings = problem.settings
        sample, design = self.screen(problem)
        check_limit(problem.request, len(design))
        warned = warn_if_slow(self.backend(problem).cost(sample, design.encoding))
        plan = self.plan(problem, sample, design)
        if plan.models and not warned:
            # The sets, and the fit itself, may show the work to be longer than was thought.
            first = plan.models[0]
            warn_if_slow(first.backend.cost(first.rows.sample, plan.sets))

        line = line_of(problem, plan.sets)
        tested = run_tests(
            plan.tester, plan.offers, plan.sets, design.encoding, line, settings.work
        )
        evidence = PValueEvidence(
            sets=plan.sets,
            pvalues=tested.pvalues,
            status=tested.status,
            alone=tested.alone,
            n_failed=tested.n_failed,
            tester=plan.tester,
            encoding=design.encoding,
            slope=line.slope,
            floor=line.floor,
        )
        return PValueWeighing(
            evidence=evidence.completed(settings.fdr) if is_on_cluster(sample.X) else evidence,
            design=design,
            sample=sample,
            measure=plan.measure,
            measured=plan.measured,
            caveat=plan.caveat,
            plan=plan,
        )

    def plan(self, problem: Problem, sample: Sample, design: Design) -> Plan:
        """Choose the sets from X alone, and fit a model to each response."""
        geometry = self._factorise(problem, sample)
        sets = build_sets(
            problem.request,
            design,
            len(problem.names),
            geometry,
            sample,
            problem.settings.wants_terms,
        )
        models = [self._fit(own, rows, design) for own, rows in each_response(problem, sample)]
        first = models[0]
        n_responses = sample.response.n_responses
        plan = Plan(
            sets=sets,
            tester=first.tester,
            offers=first.backend.offers(first.rows.sample.y),
            models=models[:n_responses],
            diagnostics=[],
            measure=first.measure,
            measured=first.measured,
            caveat=caveat_of_fit(sample, models),
        )
        if n_responses == 1:
            return plan
        joined = SimesTester(
            testers=[model.tester for model in models],
            n_responses=n_responses,
            any_dependence=problem.settings.dependence == "arbitrary",
        )
        return plan._replace(tester=joined, measure=WideMeasure.of(sample, design), measured=None)

    def _factorise(self, problem: Problem, sample: Sample) -> Geometry | None:
        """Return the factorisation of the design, if the backend needs one."""
        try:
            return sample.geometry() if self.holds_all_columns else None
        except TooFewRowsError:
            # A user's backend may well handle a wide table.
            if not problem.offers.foreign:
                raise
            return None

    def _fit(self, problem: Problem, sample: Sample, design: Design) -> FittedModel:
        rows = rows_to_test(sample, design, self.holds_all_columns)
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

    def diagnose(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[Diagnostic]:
        """Check the data against what the backend of each response assumes."""
        assert isinstance(weighing, PValueWeighing)
        by_cause: dict[Cause, Diagnostic] = {}
        for model in weighing.plan.models:
            for each in diagnose_model(model, weighing.evidence, result, self.holds_all_columns):
                # A remedy serves all the responses, so each cause is told of once.
                by_cause.setdefault(each.cause, each)
        return [*weighing.plan.diagnostics, *by_cause.values()]

    def warn_of_fit(self, weighing: Weighing[PValueEvidence]) -> None:
        """Pass on what the backend of each response has to say."""
        assert isinstance(weighing, PValueWeighing)
        for model in weighing.plan.models:
            model.backend.warn_of_fit()

    def explain_empty(self, problem: Problem, evidence: PValueEvidence) -> list[Diagnostic]:
        """Say so if fits failed, or a mixed model lost its power to random slopes."""
        if problem.offers.foreign and np.all(evidence.alone == 1):
            return [Diagnostic(Cause.BACKEND_GAVE_UP)]
        if evidence.n_failed:
            facts = {
                "n_failed": evidence.n_failed,
                "is_automatic": is_automatic(problem.settings.test),
                "double_serves": self.holds_all_columns and problem.offers.likelihood is not None,
            }
            return [Diagnostic(Cause.TESTS_FAILED, facts)]
        codes = problem.sample.group_codes
        if codes is not None and lost_to_varying_effects(evidence.test, problem.settings.fdr):
            return [Diagnostic(Cause.VARYING_EFFECTS, {"n_groups": codes.max() + 1})]
        return []
