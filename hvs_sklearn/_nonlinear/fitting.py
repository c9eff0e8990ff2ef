"""Fitting a backend together with the curves and products that its data need."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._base.setlist import SetList
from .._base.typing import Mask
from .._base.work import Work
from .._inputs.design import Design
from .._inputs.sample import Sample
from ..backends._protocol import Backend, Offers, Outcome
from .check import prepare_check
from .dependence import has_dependent_rows
from .extended import Recipe, extend
from .least_squares import LeastSquares
from .linearised import Linearised
from .neighbours import neighbours_agree
from .pvalues import NonlinearTests
from .search import Search, search_terms
from .working import Working


class Sought(NamedTuple):
    """A working model, the design columns that may have terms, and the terms that were found."""

    working: Working
    eligible: Mask
    search: Search


class Fitted(NamedTuple):
    """The tests, and the sample that the backend was fitted on, with its factorisation.

    In ``design``, each vertex has its terms' columns too. Two vertices may share a product's.
    """

    tests: NonlinearTests
    sample: Sample
    geometry: Geometry
    design: Design
    # Whether neighbouring rows still agree, given the terms. None if there are no terms.
    neighbours_agree: bool | None


def seek_terms(sample: Sample, geometry: Geometry, offers: Offers) -> Sought:
    """Search the data for curves and products. Some column must vary."""
    working: Working
    if sample.response.is_additive and not has_dependent_rows(sample, offers):
        working = LeastSquares(sample, geometry)
    else:
        working = Linearised(sample, geometry, offers)
    eligible = ~geometry.constant
    return Sought(working, eligible, search_terms(working, eligible))


def fit_with_terms(
    sought: Sought, design: Design, fit: Callable[[Sample, Geometry], Backend], work: Work
) -> Fitted:
    """Let ``fit`` make a backend of the linear columns and the chosen terms, and test those."""
    working, eligible, search = sought
    check = prepare_check(working, search, eligible)
    sample = working.sample
    geometry = working.geometry
    columns = SetList.from_sets([])
    recipe = Recipe(np.empty((0, 0)), np.empty((0, 0)))
    if len(search.chosen):
        sample, columns, recipe = extend(working, search.moments, search.chosen)
        geometry = sample.geometry()
    backend = fit(sample, geometry)
    outcome = Outcome(np.empty(0), np.empty(0), np.arange(0))
    if len(columns):
        outcome = backend.test_sets(columns, 1.0, work._replace(local=True))
        # A term whose fit failed is no evidence.
        outcome = outcome._replace(pvalues=np.nan_to_num(outcome.pvalues, nan=1))
        design = _with_terms(design, search, columns)
    read = search.moments.terms.take(search.chosen).columns.tolist()
    scales = {column: working.ranks.scale(column) for column in read}
    tests = NonlinearTests(backend, working.geometry, check, columns, outcome, scales, recipe)
    agree = neighbours_agree(working, check) if len(columns) else None
    return Fitted(tests, sample, geometry, design, agree)


def _with_terms(design: Design, search: Search, columns: SetList) -> Design:
    terms = search.moments.terms.take(search.chosen)
    touching = terms.touching(design.encoding)
    encoding = SetList.from_sets(
        [*own, *columns.take(np.flatnonzero(touched)).members] if touched.any() else own
        for own, touched in zip(design.encoding, touching, strict=True)
    )
    of_covariates = columns.take(np.flatnonzero(~touching.any(axis=0))).members
    return replace(design, encoding=encoding, forced=np.r_[design.forced, of_covariates])
