"""The split."""

from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ..protocol import Weighing
from ..pvalues.engine import Plan, PValueEngine
from ..pvalues.evidence import PValueEvidence
from ..refusals import refusal_of_crossing
from .screen import screen
from .stand_ins import stand_in_doubts


class SplitEngine(PValueEngine):
    """``screening="split"``."""

    name = "split"
    guarantee = (
        "Half of the rows narrow the columns and the other half test them, so the gFDR is at most "
        "fdr if the tests are valid and no true column was screened out."
    )

    def refusal(self, problem: Problem) -> str | None:
        """Refuse crossed groupings, as no halves of their rows are independent."""
        return refusal_of_crossing(problem, "The split")

    def plan(self, problem: Problem) -> Plan:
        """Test the vertices that pass on one half of the rows, on the other half."""
        sample, design = screen(problem.sample, problem.design, problem.settings.rng)
        return Plan(design.varying(sample.summary.constant), sample)

    def doubts(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[str]:
        """Also look for findings that a dropped column could explain."""
        doubts = super().doubts(problem, weighing, result)
        if problem.offers.foreign:
            return doubts
        return doubts + stand_in_doubts(problem, weighing.design, result)
