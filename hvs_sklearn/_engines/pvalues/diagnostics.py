"""Checking a fit's data against what its backend assumes, with and without curves."""

import numpy as np

from ..._base.diagnostic import CLEARLY_LOST, Cause, Diagnostic
from ..._base.setlist import SetList
from ..._base.work import Work
from ..._diagnostics.checks import diagnose
from ..._diagnostics.remedies import UserFit
from ..._missing.aside import diagnose_missing_values
from ..._stepup.glsup import GLSUPResult
from .evidence import PValueEvidence
from .model import FittedModel, with_additive_model

# Straight lines that are true draw a warning in less than this share of fits.
_CONTRADICTION_LEVEL = 0.002


def diagnose_model(
    model: FittedModel, evidence: PValueEvidence, result: GLSUPResult, takes_terms: bool
) -> list[Diagnostic]:
    """Return what speaks against the findings, given whether the engine could allow for curves."""
    problem = model.problem
    sample = model.rows.sample
    found = SetList.from_sets(result.rejected_sets).expand(evidence.encoding)
    if problem.is_one_of_several and len(found):
        found = found.take(model.tester.test_sets(found, 1.0, Work()).pvalues <= result.cutoff)

    of_lines = []
    # Only nonlinear=False says that the user has chosen straight lines.
    is_unasked = problem.settings.nonlinear == "auto" and not problem.settings.wants_terms
    if model.failure is not None:
        of_lines = [Diagnostic(Cause.ADDITIVE_FIT_FAILED, {"failure": model.failure})]
    elif is_unasked and takes_terms and problem.offers.takes_terms and len(found):
        of_lines = _diagnose_lines(model, found, result.cutoff)

    # A remedy may name a test, which would otherwise go back to straight lines.
    keeps_terms = {"nonlinear": True} if model.additive or of_lines else {}
    settings = problem.settings.changed | keeps_terms
    user_fit = UserFit(problem.sample, settings, problem.is_one_of_several)
    # The backend's own checks are of its own tests, which the additive model may have replaced.
    by_backend = found if model.measured is None else found.first(0)
    strongest = evidence.encoding.take(np.argsort(evidence.alone, kind="stable")).members
    # Any other fault upsets the tests of curves too, and its remedy already allows for them.
    return (
        diagnose(model.backend, sample, strongest, by_backend, result.cutoff, user_fit)
        or diagnose_missing_values(model.rows, problem.names, len(found))
        or of_lines
    )


def _diagnose_lines(model: FittedModel, found: SetList, cutoff: float) -> list[Diagnostic]:
    """Say so if some of these sets of design columns would not be found with ``nonlinear=True``."""
    bent = with_additive_model(model, _CONTRADICTION_LEVEL, must_be_robust=True)
    if bent.measured is None:
        return []
    pvalues = bent.tester.test_sets(found, 1.0, Work()).pvalues
    # Any further control costs a weak finding something. A rival takes half of its evidence.
    halved = np.sqrt(model.tester.test_sets(found, 1.0, Work()).pvalues)
    n_lost = np.count_nonzero(pvalues > np.maximum(CLEARLY_LOST * cutoff, halved))
    if n_lost == 0:
        return []
    return [Diagnostic(Cause.NONLINEAR_EFFECTS, {"n_lost": n_lost, "n_found": len(found)})]
