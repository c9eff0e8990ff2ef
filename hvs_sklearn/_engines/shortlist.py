"""Screening a vast sparse table for the columns that could matter, without making it dense.

It is iterative sure independence screening (Fan and Lv, 2008): each round fits the columns that
plainly matter, and ranks the others by what they would add.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._algebra.linalg import dense, of_unit_length, span, squared_norms
from .._base.numerics import COARSE_ROUNDING, TINY
from .._base.typing import Floats, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample

# These are rules of thumb, which benchmarks/text.py checks. A sparse table is vast if it would have
# more cells than this, and more columns than the list.
_MOST_CELLS = 10_000_000
# The list has so many cells, and at least so many design columns.
_LISTED_CELLS = 6_000_000
_FEWEST_LISTED = 200
# A round fits up to a share of the list more, at the level at which so many columns of noise would
# enter. One round misses a column that shows only beside another: tests/engines/test_shortlist.py.
_MOST_ROUNDS = 6
_SHARE_PER_ROUND = 0.1
_FALSE_ENTRIES = 0.1


class ScreenedColumns(NamedTuple):
    """Some ``vertices``, with the sample and the design of just their columns and the forced ones.

    It ``is_full`` if columns that plainly matter were still being found when the search stopped.
    """

    vertices: Ints
    sample: Sample
    design: Design
    is_full: bool


def n_listed(sample: Sample) -> int:
    """Return how many design columns are worked on: all, unless the table is vast."""
    n_rows, n_columns = sample.X.shape
    if not sparse.issparse(sample.X) or n_rows * n_columns <= _MOST_CELLS:
        return int(n_columns)
    return int(min(max(_LISTED_CELLS // n_rows, _FEWEST_LISTED), n_columns))


def make_shortlist(
    sample: Sample, design: Design, judged_on: Ints | None = None, curves: bool = False
) -> ScreenedColumns:
    """Keep the vertices that explain most of y, alone or beside others, in these rows or in all.

    With ``curves``, a column is also kept if its square plainly matters.
    """
    room = n_listed(sample)
    if room == sample.X.shape[1] or len(design) == 0:
        return ScreenedColumns(np.arange(len(design)), sample, design, is_full=False)
    judged = sample if judged_on is None else sample.take(judged_on)
    strengths, is_full = _strengths(judged, design, room, curves)
    order = np.argsort(-design.encoding.reduce(np.maximum, strengths), kind="stable")
    n_fitting = np.count_nonzero(np.cumsum(design.encoding.sizes[order]) <= room)
    vertices = np.sort(order[: max(n_fitting, 1)])
    listed, used = design.take(np.isin(np.arange(len(design)), vertices)).compact()
    return ScreenedColumns(vertices, replace(sample, X=sample.X[:, used]), listed, is_full)


def _strengths(sample: Sample, design: Design, room: int, curves: bool) -> tuple[Floats, bool]:
    """Return each design column's best chi-squared in any round, and whether the rounds ran out."""
    roots = np.sqrt(sample.frequencies)
    n_rows = len(roots) if sample.has_fractional_weights else sample.frequencies.sum()
    columns = sparse.csr_array(sample.X.T).astype(float)
    columns = sparse.diags(1 / sample.summary.divisors) @ columns @ sparse.diags(roots)
    n_columns = columns.shape[0]
    if curves:
        columns = sparse.csr_array(
            sparse.vstack([columns, columns.power(2) @ sparse.diags(1 / roots)])
        )
    squares = dense(columns.power(2).sum(axis=1)).ravel()
    targets = sample.unit_responses(design.forced)
    threshold = special.chdtri(max(len(targets), 1), _FALSE_ENTRIES / n_columns)
    per_round = max(int(_SHARE_PER_ROUND * room), 1)

    fitted = design.forced
    strengths = np.zeros(n_columns)
    for _ in range(_MOST_ROUNDS):
        known = np.vstack([roots, dense(columns[fitted])])
        basis = span(of_unit_length(known))
        residuals = targets - targets @ basis.T @ basis
        left = np.maximum(
            squares - squared_norms(columns @ basis.T), COARSE_ROUNDING * squares + TINY
        )
        variance = max(np.sum(residuals**2) / max(len(targets), 1) / n_rows, TINY)
        statistics = squared_norms(columns @ residuals.T) / left / variance
        statistics, *of_squares = statistics.reshape(-1, n_columns)
        plain = [each * (each > threshold) for each in of_squares]
        strengths = np.max([strengths, statistics, *plain], axis=0)

        best = np.argsort(-statistics, kind="stable")[:per_round]
        chosen = best[statistics[best] > threshold]
        if len(chosen) == 0:
            return strengths, False
        strengths[chosen] = np.inf
        fitted = np.r_[fitted, chosen]
    return strengths, True
