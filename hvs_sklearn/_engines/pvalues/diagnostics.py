"""Checking a fit's data against what its backend assumes, with and without curves."""

from functools import partial

import numpy as np
from sklearn.base import clone

from ..._algebra.geometry import Geometry
from ..._base.diagnostic import Diagnostic
from ..._base.setlist import SetList
from ..._base.work import Work
from ..._diagnostics.checks import diagnose
from ..._diagnostics.remedies import UserFit
from ..._inputs.sample import Sample
from ..._missing.aside import diagnose_missing_values
from ..._nonlinear.diagnostics import diagnose_lines
from ..._stepup.glsup import GLSUPResult
from ...backends._choice import fit_backend
from ...backends._protocol import Backend
from .evidence import PValueEvidence
from .model import FittedModel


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
    is_unasked = problem.settings.nonlinear == "auto" and model.with_terms is None
    if is_unasked and takes_terms and problem.offers.takes_terms and len(found):
        refit = partial(_refit, model)
        of_lines = diagnose_lines(sample, model.design, problem.offers, found, result.cutoff, refit)

    # A remedy may name a test, which would otherwise go back to straight lines.
    keeps_terms = {"nonlinear": True} if model.with_terms or of_lines else {}
    settings = problem.settings.changed | keeps_terms
    user_fit = UserFit(problem.sample, settings, problem.is_one_of_several)
    strongest = evidence.encoding.take(np.argsort(evidence.alone, kind="stable")).members
    fitted = sample if model.with_terms is None else model.with_terms.sample
    # Any other fault upsets the tests of curves too, and its remedy already allows for them.
    return (
        diagnose(model.backend, fitted, strongest, found, result.cutoff, user_fit)
        or diagnose_missing_values(model.rows, problem.names, len(found))
        or of_lines
    )


def _refit(model: FittedModel, sample: Sample, geometry: Geometry) -> Backend:
    return fit_backend(model.problem.settings.test, clone(model.backend), sample, geometry)
