"""Checking a fit's data against what its backend assumes, with and without curves."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.base import clone

from ..._base.setlist import SetList
from ..._inputs.sample import Sample
from ..._nonlinear.doubts import doubts_of_lines
from ..._nonlinear.fitting import Fitted
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ...backends._assumptions.copies import copy_codes
from ...backends._assumptions.doubts import find_doubts
from ...backends._assumptions.persistence import columns_persist, errors_may_persist
from ...backends._assumptions.remedies import Remedies
from ...backends._assumptions.worth import is_very_short
from ...backends._choice import fit_backend
from ..protocol import Weighing
from .evidence import PValueEvidence


@dataclass(frozen=True)
class PValueWeighing(Weighing[PValueEvidence]):
    """Also holds the fit with curves and products, if they were allowed for."""

    with_terms: Fitted | None = None


def find_all_doubts(
    problem: Problem, weighing: PValueWeighing, result: GLSUPResult, takes_terms: bool
) -> list[str]:
    """Return each cause to doubt the findings, given whether the engine could allow for curves."""
    evidence = weighing.evidence
    backend = evidence.backend
    sample = weighing.sample
    with_terms = weighing.with_terms
    found = SetList.from_sets(result.rejected_sets).expand(evidence.encoding)
    strongest = evidence.encoding.take(np.argsort(evidence.alone, kind="stable")).members

    of_lines = []
    # Only nonlinear=False says that the user has chosen straight lines.
    is_unasked = problem.settings.nonlinear == "auto" and with_terms is None
    if is_unasked and takes_terms and problem.offers.takes_terms and len(found):
        fit = partial(fit_backend, problem.settings.test, clone(backend))
        of_lines = doubts_of_lines(
            sample, weighing.design, problem.offers, found, result.cutoff, fit
        )

    # A remedy may name a test, which would otherwise go back to straight lines.
    keeps_terms = {"nonlinear": True} if with_terms or of_lines else {}
    remedies = Remedies(problem.sample, problem.settings.changed | keeps_terms)
    check = partial(
        find_doubts, strongest=strongest, found=found, cutoff=result.cutoff, remedies=remedies
    )
    if with_terms is None or with_terms.neighbours_agree is None:
        # Any other fault upsets the tests of curves too, and its remedy already allows for them.
        return check(backend, sample) or of_lines

    # Terms that leave neighbours unlike may explain their likeness, or may have soaked it up. They
    # can do the latter only if the columns too run in order.
    is_plain = problem.offers.groups == "ignored"
    agree = with_terms.neighbours_agree
    is_series = not agree and is_plain and columns_persist(sample)
    doubts = check(backend, with_terms.sample, of_order=agree or is_series)
    if doubts or not is_plain:
        return doubts
    may_be_chance = is_series and _terms_may_be_chance(sample, with_terms.sample)
    # Terms can also fit the copies of a few rows perfectly, which leaves those no scores.
    if not (agree or may_be_chance or copy_codes(sample) is not None):
        return []
    # The terms may hide dependent rows from the backend's scores. Straight lines do not.
    straight = fit_backend(problem.settings.test, clone(backend), sample, sample.geometry())
    return check(straight, sample, found=SetList.from_sets([]), of_order=agree or may_be_chance)


def _terms_may_be_chance(series: Sample, with_terms: Sample) -> bool:
    """Tell whether persistent errors would explain a series as well as its terms do."""
    return is_very_short(series) or errors_may_persist(with_terms)
