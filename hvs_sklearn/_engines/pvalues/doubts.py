"""Checking a fit's data against what its backend assumes, with and without curves."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.base import clone

from ..._algebra.geometry import Geometry
from ..._base.diagnostic import Diagnostic
from ..._base.setlist import SetList
from ..._base.work import Work
from ..._diagnostics.checks import diagnose
from ..._diagnostics.copies import copy_codes
from ..._diagnostics.persistence import columns_persist, errors_may_persist
from ..._diagnostics.remedies import UserFit
from ..._diagnostics.worth import is_very_short
from ..._inputs.sample import Sample
from ..._missing.aside import diagnose_missing_values
from ..._nonlinear.doubts import doubts_of_lines
from ..._nonlinear.fitting import Fitted
from ..._stepup.glsup import GLSUPResult
from ...backends._choice import fit_backend
from ...backends._protocol import Backend
from .evidence import PValueEvidence
from .model import FittedModel

# `diagnose`, given all but the backend and the sample.
Check = Callable[..., list[Diagnostic]]


def find_all_doubts(
    model: FittedModel, evidence: PValueEvidence, result: GLSUPResult, takes_terms: bool
) -> list[Diagnostic]:
    """Return each cause to doubt the findings, given whether the engine could allow for curves."""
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
        of_lines = doubts_of_lines(
            sample, model.design, problem.offers, found, result.cutoff, refit
        )

    # A remedy may name a test, which would otherwise go back to straight lines.
    keeps_terms = {"nonlinear": True} if model.with_terms or of_lines else {}
    settings = problem.settings.changed | keeps_terms
    check = partial(
        diagnose,
        strongest=evidence.encoding.take(np.argsort(evidence.alone, kind="stable")).members,
        found=found,
        cutoff=result.cutoff,
        user_fit=UserFit(problem.sample, settings, problem.is_one_of_several),
    )
    of_gaps = diagnose_missing_values(model.rows, problem.names, len(found))
    has_terms = model.with_terms is not None and len(model.with_terms.tests.term_columns) > 0
    if model.with_terms is None or not has_terms:
        # Any other fault upsets the tests of curves too, and its remedy already allows for them.
        return check(model.backend, sample) or of_gaps or of_lines
    return _doubts_given_terms(model, model.with_terms, check) or of_gaps


def _doubts_given_terms(model: FittedModel, with_terms: Fitted, check: Check) -> list[Diagnostic]:
    """Check the fit with its terms and then, if those could hide dependent rows, one without.

    A curve can explain why neighbouring rows are alike, or be fitted to that likeness by chance. So
    the order of the rows is in doubt if they still agree, or if a series would explain y as well.
    """
    sample = model.rows.sample
    agree = bool(with_terms.neighbours_agree)
    if model.problem.offers.groups != "ignored":
        return check(model.backend, with_terms.sample, of_order=agree)
    # Terms that leave neighbours unlike may explain their likeness, or may have soaked it up. They
    # can do the latter only if the columns too run in order.
    is_series = not agree and columns_persist(sample)
    if doubts := check(model.backend, with_terms.sample, of_order=agree or is_series):
        return doubts
    # In a series, persistent errors may explain y as well as the terms do.
    may_be_chance = is_series and (is_very_short(sample) or errors_may_persist(with_terms.sample))
    order_in_doubt = agree or may_be_chance
    # Terms can also fit the copies of a few rows perfectly, which leaves those no scores.
    if not order_in_doubt and copy_codes(sample) is None:
        return []
    straight = _refit(model, sample, sample.geometry())
    return check(straight, sample, found=SetList.from_sets([]), of_order=order_in_doubt)


def _refit(model: FittedModel, sample: Sample, geometry: Geometry) -> Backend:
    return fit_backend(model.problem.settings.test, clone(model.backend), sample, geometry)
