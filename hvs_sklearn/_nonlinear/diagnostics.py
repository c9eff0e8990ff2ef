"""Noticing findings that rest on straight lines which the data contradict."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._algebra.geometry import Geometry
from .._base.diagnostic import CLEARLY_LOST, Cause, Diagnostic
from .._base.setlist import SetList
from .._base.typing import Floats
from .._base.work import Work
from .._inputs.design import Design
from .._inputs.sample import Sample
from ..backends._protocol import Backend, Offers
from .fitting import fit_with_terms, seek_terms
from .forward import gains_given_the_rest
from .search import Search

# The data contradict the lines if some term's p-value is this share of the level at which it
# entered. Under one term enters by chance, so straight lines draw a warning in under 1 fit of 200.
_CONTRADICTS = 0.005


def diagnose_lines(
    sample: Sample,
    design: Design,
    offers: Offers,
    found: SetList,
    cutoff: float,
    fit: Callable[[Sample, Geometry], Backend],
) -> list[Diagnostic]:
    """Say so if some of these sets of design columns would not be found with ``nonlinear=True``."""
    sought = seek_terms(sample, design, offers)
    search = sought.search
    gains = gains_given_the_rest(search.moments, search.chosen)
    rough = special.chdtrc(gains.ranks * len(search.moments.targets), gains.statistics)
    if not _contradict(search, rough):
        return []
    # The backend's own tests are dearer, and allow for more.
    tests = fit_with_terms(sought, design, fit, Work()).tests
    if not _contradict(search, tests.term_outcome.pvalues):
        return []
    n_lost = np.count_nonzero(tests.test_sets(found, 1.0, Work()).pvalues > CLEARLY_LOST * cutoff)
    if n_lost == 0:
        return []
    return [Diagnostic(Cause.NONLINEAR_EFFECTS, {"n_lost": n_lost, "n_found": len(found)})]


def _contradict(search: Search, pvalues: Floats) -> bool:
    return bool(np.any(pvalues < _CONTRADICTS * search.levels[search.chosen]))
