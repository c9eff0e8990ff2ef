"""The sets to test beside a large category. They follow from X alone."""

import numpy as np

from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._base.setlist import SetList
from ..._base.typing import Floats, Mask
from ..._candidates.sets import build_sets
from ..._inputs.sample import Sample
from ..._problem import Problem

# The category can stand in for a column if, within its levels, the column keeps under this share of
# the variance that it would keep in levels drawn by lot. A rule of thumb, which affects only power.
_TIED = 0.5


def sets_beside_category(problem: Problem, within: Sample | None) -> SetList:
    """Return the sets of vertices that hold the category, or that can be tested within it."""
    design = problem.design
    is_category = design.encoding.reduce(np.logical_or, _marks_category(problem))
    if problem.request == "auto":
        sets = _automatic(problem, within, is_category)
    else:
        sets = build_sets(problem.request, design, len(problem.names), None, problem.sample)
    is_testable = sets.reduce(np.logical_or, is_category)
    if within is not None:
        batches = restrictions(within.geometry(), sets.expand(design.encoding))
        is_testable |= degrees_of_freedom(batches, len(sets)) > 0
    return sets.take(is_testable)


def _automatic(problem: Problem, within: Sample | None, is_category: Mask) -> SetList:
    """Return the usual sets within the levels, and those of the tied vertices with the category."""
    encoding = problem.design.encoding
    shares = _shares_left(problem.sample, within)
    sets = []
    if within is not None:
        sets += _among(problem, within, encoding.reduce(np.logical_or, shares > 0) & ~is_category)
    if is_category.any():
        is_tied = (shares < _TIED) & ~problem.sample.summary.constant
        tied = encoding.reduce(np.logical_or, is_tied) & ~is_category
        companions = [
            (),
            *_among(problem, problem.sample, tied),
            tuple(np.flatnonzero(tied).tolist()),
        ]
        sets += [(*members, int(is_category.argmax())) for members in companions]
    return SetList.from_sets(dict.fromkeys(map(frozenset, sets)))


def _among(problem: Problem, sample: Sample, which: Mask) -> list[tuple[int, ...]]:
    """Return the automatic sets of some of the vertices."""
    if not which.any():
        return []
    design = problem.design.take(which)
    sets = build_sets("auto", design, len(problem.names), sample.geometry(), sample)
    return list(SetList(np.flatnonzero(which)[sets.members], sets.offsets))


def _shares_left(pooled: Sample, within: Sample | None) -> Floats:
    """Return each design column's variance within the levels, over that in all the rows."""
    if within is None or within.absorbed is None:
        return np.zeros(pooled.X.shape[1])
    before = within.absorbed.before
    by_lot = 1 - within.absorbed.n_levels / len(before.y)
    divisors = before.summary.divisors
    variances = np.where(before.summary.constant, np.inf, np.var(before.X / divisors, axis=0))
    return np.var(within.X / divisors, axis=0) / variances / by_lot


def _marks_category(problem: Problem) -> Mask:
    return np.arange(problem.sample.X.shape[1]) == problem.design.placeholder
