"""Double selection as an engine, and what it cannot serve."""

from .._base.diagnostic import Diagnostic
from .._base.setlist import SetList
from .._inputs.response import CensoredTimes, Trials
from .._inputs.vectors import encode_labels
from .._problem import Problem
from .._stepup.glsup import GLSUPResult
from ..backends._double.backend import DoubleSelection
from .linearity import diagnose_curves
from .protocol import Weighing, refusal_of_small_models
from .pvalues.engine import PValueEngine
from .pvalues.evidence import PValueEvidence


class DoubleEngine(PValueEngine):
    """``screening="double"``: double selection (Belloni, Chernozhukov and Hansen, 2014).

    Each set is tested in a small model of its own, whose controls are the columns that predict y
    or predict the set. A column that does neither can hardly confound the test, so the table may
    have more columns than rows. `backends/_double/` chooses the controls and makes the tests.
    """

    name = "double"
    guarantee = (
        "Each set is tested given a few controls that were chosen with y, so the gFDR is held "
        "approximately, and only if few columns matter."
    )
    # Its time grows as the square of the columns, and takes minutes here.
    most_columns = 50_000
    holds_all_columns = False

    def suits(self, problem: Problem) -> bool:
        """Suit whatever the engines before it do not."""
        return True

    def refusal(self, problem: Problem) -> str | None:
        """Refuse models that it lacks, and too few rows."""
        # A large set is tested along one direction, and would hold back all the sets inside it.
        obstacle = 'dependence="pprds"' if problem.settings.nested else missing_model(problem)
        if problem.settings.nonlinear is True:
            obstacle = obstacle or "nonlinear=True"
        return refusal_of_small_models(problem, "Double selection", obstacle)

    def backend(self, problem: Problem) -> DoubleSelection:
        """Let the double selection of the same likelihood stand in for the backend."""
        return DoubleSelection(
            family=str(problem.offers.likelihood),
            vertices=problem.design.encoding,
            forced=problem.design.forced,
            sampled=problem.offers.groups == "clusters",
        )

    def diagnose(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[Diagnostic]:
        """Also look for findings that a curve could explain, unless another fault upsets that."""
        found = SetList.from_sets(result.rejected_sets).expand(weighing.design.encoding)
        raised = super().diagnose(problem, weighing, result)
        return raised or diagnose_curves(problem, found, result.cutoff)


def missing_model(problem: Problem) -> str | None:
    """Name what the data need that double selection has no model for, if anything."""
    sample = problem.sample
    offers = problem.offers
    groups = sample.groups
    has_groups = groups is not None and len(encode_labels(groups).labels) < len(groups)
    if has_groups and offers.groups in ("intercepts", "clusters"):
        return "groups of rows"
    if offers.response in (Trials, CensoredTimes):
        return offers.response.description
    if offers.groups == "series":
        return "autoregressive errors"
    if offers.likelihood is None:
        return "this test, as it has only linear, logistic, Poisson and multinomial models"
    if sample.has_fractional_weights and offers.groups != "clusters":
        return 'fractional weights, except under test="auto"'
    return None
