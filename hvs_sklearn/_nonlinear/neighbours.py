"""Telling whether the terms explain why neighbouring rows agree, or have only hidden it.

In a table that is sorted by a curved column, a straight line's residuals run in order, and the
curve is the whole reason. In a series, or a table sorted by site, terms soak up much of what
neighbours share, and are found for it. Some of it is then left, though too little for the backend's
scores to show.
"""

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.numerics import NEGLIGIBLE, TINY
from .._diagnostics.crowded import earlier_sums
from .check import Check
from .terms import Terms
from .working import Working

# This many rows are read, and each is compared with so many before it.
_ROWS_READ = 2000
_N_NEIGHBOURS = 8
# Neighbours agree if they do so by this many standard errors. The backend's own checks must then
# confirm it, so this may be lenient.
_AGREEMENT = 2
# The rows are sorted by a column if its ranks rise, or fall, at this share of the steps.
_SORTED = 0.9


def neighbours_agree(working: Working, check: Check) -> bool:
    """Tell whether the residuals of neighbouring rows are correlated, given the terms."""
    codes = working.sample.group_codes
    rows = np.arange(len(working.pulls)) if codes is None else np.argsort(codes, kind="stable")
    rows = rows[:_ROWS_READ]
    terms = check.moments.terms
    chosen = terms.take(check.chosen)

    # What the curve of a sorted column misses runs in order too, so that curve gets every detail.
    steps = np.diff(working.ranks.of(chosen.columns, rows), axis=1)
    is_sorted = np.maximum(np.mean(steps >= 0, axis=1), np.mean(steps <= 0, axis=1)) > _SORTED
    sorted_columns = {(column,) for column in chosen.columns[is_sorted].tolist()}
    details = [term for term in terms.terms[check.n_candidates :] if term.columns in sorted_columns]

    roots = np.sqrt(working.information[rows])
    features = working.features(Terms([*chosen.terms, *details]), rows)
    design = np.vstack([np.ones(len(rows)), features]) * roots
    design /= np.sqrt(np.maximum(squared_norms(design), TINY))[:, None]
    residuals = working.pulls[rows] / roots[:, None]
    coefficients, *_ = np.linalg.lstsq(design.T, residuals, rcond=NEGLIGIBLE)
    residuals -= design.T @ coefficients

    # Without dependence these products are martingale differences, whatever the rows' variances.
    firsts = np.maximum(np.arange(len(rows)) - _N_NEIGHBOURS, 0)
    products = np.sum(residuals * earlier_sums(residuals, firsts), axis=1)
    return bool(products.sum() > _AGREEMENT * np.sqrt(products @ products))
