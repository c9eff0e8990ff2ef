"""Fitting a backend together with the curves and products that its data need.

`search.py` chooses terms from the `menu.py` in a working model. `extended.py` puts them beside the
linear columns, and the backend is fitted on both. `pvalues.py` combines its tests, and applies the
last check of `check.py`. That needs the rows, so it is prepared here, before any set is tested.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._base.setlist import SetList
from .._base.typing import Floats
from .._base.work import Work
from .._inputs.design import Design
from .._inputs.sample import Sample
from ..backends._protocol import Backend, Offers, Outcome
from .check import prepare_check
from .dependence import has_dependent_rows
from .extended import extend
from .least_squares import LeastSquares
from .linearised import Linearised
from .pvalues import NonlinearTests
from .rivals import NO_RIVAL
from .search import Search, search_terms
from .working import Working


class Sought(NamedTuple):
    """The working model, and the outcome of the search in it."""

    working: Working
    search: Search


class Fitted(NamedTuple):
    """The tests, and the sample that the backend was fitted on.

    In ``design``, each vertex has its terms' columns too. Two vertices may share a product's.
    """

    tests: NonlinearTests
    sample: Sample
    design: Design
    # The weighted residuals that all of the check's controls leave, if a large category is to be
    # tested on them. What a few terms miss of a curve would pass for its effect.
    checked_pulls: Floats | None


def working_model(sample: Sample, offers: Offers) -> Working:
    """Fit the linear columns."""
    if sample.response.is_additive and not has_dependent_rows(sample, offers):
        return LeastSquares(sample, sample.geometry())
    return Linearised(sample, sample.geometry(), offers)


def seek_terms(sample: Sample, design: Design, offers: Offers) -> Sought:
    """Search the data for curves and products. Some column must vary."""
    working = working_model(sample, offers)
    return Sought(working, search_terms(working, design))


def fit_with_terms(
    sought: Sought, design: Design, fit: Callable[[Sample, Geometry], Backend], work: Work
) -> Fitted:
    """Let ``fit`` make a backend of the linear columns and the chosen terms, and test those."""
    working, search = sought
    extended = extend(working, search.moments, search.chosen)
    backend = fit(extended.sample, extended.sample.geometry())
    check = prepare_check(working, search)

    outcome = Outcome(np.empty(0), np.empty(0), np.arange(0))
    if len(search.chosen):
        # So few tests are not worth sending to other workers.
        outcome = backend.test_sets(extended.columns, 1.0, work._replace(local=True))
        # A term whose fit failed is no evidence.
        outcome = outcome._replace(pvalues=np.nan_to_num(outcome.pvalues, nan=1))
        design = _with_terms(design, search, extended.columns)
    ranked_columns = search.moments.terms.take(search.chosen).columns.tolist()
    tests = NonlinearTests(
        backend=backend,
        geometry=working.geometry,
        check=check,
        term_columns=extended.columns,
        term_outcome=outcome,
        term_shares=search.shares[search.chosen],
        scales={column: working.ranks.scale(column) for column in ranked_columns},
        recipe=extended.recipe,
    )
    pulls = None
    if working.sample.levels is not None:
        controls = check.full_controls(np.zeros(len(check.moments.terms), dtype=bool), NO_RIVAL)
        residuals = working.residuals(check.moments, controls.terms, controls.ridges)
        pulls = working.information[:, None] * residuals
    return Fitted(tests, extended.sample, design, pulls)


def _with_terms(design: Design, search: Search, columns: SetList) -> Design:
    """Give each vertex its terms' columns. Those of the covariates alone are in every model."""
    terms = search.moments.terms.take(search.chosen)
    touching = terms.touching(design.encoding)
    encoding = SetList.from_sets(
        [*own, *columns.take(np.flatnonzero(touched)).members] if touched.any() else own
        for own, touched in zip(design.encoding, touching, strict=True)
    )
    of_covariates = columns.take(np.flatnonzero(~touching.any(axis=0))).members
    return replace(design, encoding=encoding, forced=np.r_[design.forced, of_covariates])
