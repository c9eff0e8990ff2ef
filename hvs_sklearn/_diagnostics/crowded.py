"""Noticing dependent rows when the columns are many for them.

A model of many columns absorbs the dependence, and its scores show little. So these checks fit y
on just the columns that plainly matter, and ask whether related rows are alike both in what is
left of y and in what is left of the other columns. It takes both to void a test.

``firsts`` says which rows are related: row i is compared with the rows from ``firsts[i]`` up to
i - 1. For groups of three and two rows it is [0, 0, 0, 3, 3]. For a series in which each row has
two neighbours it is [0, 0, 0, 1, 2].

Columns, targets and residuals are held as vectors, of shape (vectors, rows of the table). Only
`earlier_sums` has the table's rows first.
"""

import numpy as np
from scipy import special, stats

from .._algebra.forward import select_once
from .._algebra.linalg import dense, pvalue_given, span, squared_norms, unit_rows
from .._base.numerics import NEGLIGIBLE, SMALL, TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._inputs.sample import Sample

# The numbers here are rules of thumb. benchmarks/few_rows.py checks how often they warn.
# The likeness of the rows is averaged over at most this many columns.
_COLUMNS_READ = 200
# Controls enter at the level at which this many noise columns would: first by the steps between
# related rows, which dependence hardly touches, and then by the rows themselves.
_FALSE_CONTROLS_BY_STEPS = 0.3
_FALSE_CONTROLS_BY_ROWS = 0.01
_ROWS_PER_CONTROL = 6
# A response that is no quantity also gets a polynomial of this degree in its fitted values, which
# are tied if they agree to so many places.
_BEND_DEGREE = 4
_DECIMALS = 10
# The residuals and the columns must each be alike at this level, and together inflate the average
# column's variance this much.
_LEVEL = 0.005
_HARMFUL_INFLATION = 1.2
# A first glance reads y and this many columns, and goes on only if either is alike at this level.
_COLUMNS_GLANCED = 16
_LEVEL_OF_GLANCE = 0.02
# A finding holds in the steps between rows if it passes this level there.
_LEVEL_IN_STEPS = 0.01
# With fewer findings than this, the small models above seldom miss a true column.
_FEWEST_FINDINGS = 3


def hides_dependence(sample: Sample, rows: Ints, firsts: Ints) -> bool:
    """Test each of these rows against those that are related to it."""
    if not _alike_at_a_glance(sample, rows, firsts):
        return False
    sample = sample.take(rows)
    # A flag for one group or one stretch of rows already allows for what those rows share.
    flags = np.flatnonzero(_marks_one_run(dense(sample.X)))
    units = sample.unit_columns(flags)
    targets = sample.unit_responses(flags)
    # In a table sorted by y, neighbours' columns agree only in what their responses imply.
    columns = _less(units[:: len(units) // _COLUMNS_READ + 1], targets)
    if len(targets) == 0 or _shared_likeness(columns, firsts) > _LEVEL:
        return False

    follows = np.flatnonzero(firsts < np.arange(len(firsts)))
    steps = units[:, follows] - units[:, follows - 1]
    target_steps = targets[:, follows] - targets[:, follows - 1]
    controls = units[_select(steps, target_steps, _FALSE_CONTROLS_BY_STEPS, inflation=1)]
    residuals = _less(targets, controls)
    # Some columns differ only between groups. Dependence would inflate their chance evidence.
    inflation = max(_inflation(residuals, columns, firsts), 1)
    more = _select(_less(units, controls), residuals, _FALSE_CONTROLS_BY_ROWS, inflation)
    controls = np.vstack([controls, units[more]])
    if len(controls) and not sample.response.is_additive:
        controls = np.vstack([controls, _bends(targets - _less(targets, controls), sample)])
    residuals = _less(targets, controls)

    if _likeness_of_residuals(residuals, targets, firsts) > _LEVEL:
        return False
    return _inflation(residuals, _less(columns, controls), firsts) > _HARMFUL_INFLATION


def hold_in_steps(sample: Sample, found: SetList) -> bool:
    """Tell whether there are several findings, and each shows in the steps between rows.

    Steps are rid of what neighbours share, so a column that was found for that fails here.
    """
    if len(found) < _FEWEST_FINDINGS:
        return False
    no_columns = np.arange(0)
    columns = np.unique(found.members)
    steps = np.diff(sample.unit_columns(no_columns)[columns], axis=1)
    steps /= np.sqrt(np.maximum(squared_norms(steps), TINY))[:, None]
    targets = np.diff(sample.unit_responses(no_columns), axis=1)
    # A set is represented by its strongest member, as all would leave a wide table no rows.
    gains = dict(zip(columns.tolist(), squared_norms(steps @ targets.T), strict=True))
    leaders = np.array([max(members, key=gains.__getitem__) for members in found])
    for members, leader in zip(found, leaders, strict=True):
        others = columns.searchsorted(np.setdiff1d(leaders, members))
        own = columns.searchsorted([leader])
        pvalue = pvalue_given(steps[others], steps[own], targets, targets.shape[1])
        if pvalue * len(members) > _LEVEL_IN_STEPS:
            return False
    return True


def _likeness_of_residuals(residuals: Floats, targets: Floats, firsts: Ints) -> float:
    """Return the p-value of the likeness of related rows, in one response or in several classes."""
    if len(residuals) == 1:
        return _likeness(residuals[0], firsts)
    # A contrast of classes by name would depend on their names. So they are read all together, and
    # along the contrast that the controls explain best, which for ordered classes is their order.
    best = np.linalg.svd(targets - residuals, full_matrices=False).U[:, 0]
    together = _shared_likeness(residuals, firsts)
    if np.array_equal(targets, residuals):
        return together
    return min(together, _likeness(best @ residuals, firsts))


def _bends(fitted: Floats, sample: Sample) -> Floats:
    """Return unit vectors for a curve of the fitted values.

    Classes and counts bend where a straight line does not, and what it misses of a slow column
    would pass for dependence.
    """
    roots = np.sqrt(sample.frequencies)
    leading = np.linalg.svd(fitted, full_matrices=False).Vh[0] / roots
    ranks = 2 * stats.rankdata(leading.round(_DECIMALS)) / (len(leading) + 1) - 1
    powers = ranks ** np.arange(1, _BEND_DEGREE + 1)[:, None]
    return unit_rows(powers, roots, np.ones((1, len(roots))))


def _alike_at_a_glance(sample: Sample, rows: Ints, firsts: Ints) -> bool:
    """Tell cheaply whether related rows may be alike. Few clean tables get past this."""
    targets = sample.response.targets[rows].T
    targets = targets - targets.mean(axis=1, keepdims=True)
    if _shared_likeness(targets / max(np.abs(targets).max(), TINY), firsts) < _LEVEL_OF_GLANCE:
        return True
    # A strong column that is not dependent can drown the likeness of y.
    varying = np.flatnonzero(~sample.summary.constant)
    some = varying[:: len(varying) // _COLUMNS_GLANCED + 1]
    columns = (dense(sample.X[:, some][rows]) / sample.summary.divisors[some]).T
    columns = columns - columns.mean(axis=1, keepdims=True)
    columns /= np.sqrt(np.maximum(squared_norms(columns), TINY))[:, None]
    return _shared_likeness(columns, firsts) < _LEVEL_OF_GLANCE


def _select(columns: Floats, targets: Floats, n_false: float, inflation: float) -> Ints:
    """Choose columns forward, at the level at which ``n_false`` of noise would enter."""
    n_rows = columns.shape[1]
    lengths = np.sqrt(squared_norms(columns))
    units = columns / np.where(lengths > NEGLIGIBLE, lengths, np.inf)[:, None]
    threshold = inflation * special.chdtri(len(targets), n_false / (len(units) + 1))
    most = n_rows // _ROWS_PER_CONTROL + 1
    return select_once(units, span(targets), n_rows, threshold, most)


def _inflation(residuals: Floats, columns: Floats, firsts: Ints) -> float:
    """Return the variance of the columns' scores, over what independent rows would give."""
    scores = (residuals[:, None] * columns).reshape(-1, len(firsts)).T
    # The variance of a sum is its squares and twice its cross products.
    products = np.sum(scores * earlier_sums(scores, firsts))
    return float(1 + 2 * products / max(np.sum(scores**2), SMALL))


def earlier_sums(values: Floats, firsts: Ints) -> Floats:
    """Sum, for each row, the rows from ``firsts`` up to the one before it."""
    running = np.cumsum(values, axis=0) - values
    return running - running[firsts]


def _less(vectors: Floats, others: Floats) -> Floats:
    """Return each row of ``vectors`` less its projection on the rows of ``others``."""
    if len(others) == 0:
        return vectors
    basis = span(others)
    return vectors - vectors @ basis.T @ basis


def _marks_one_run(X: Floats) -> Mask:
    """Mark the columns that have one value in a single run of rows, and another in the rest."""
    n_changes = np.count_nonzero(np.diff(X, axis=0), axis=0)
    return (n_changes == 1) | ((n_changes == 2) & (X[0] == X[-1]))


def _likeness(values: Floats, firsts: Ints) -> float:
    """Return the p-value of the sum of products of related rows' values.

    Its moments are those under random signs, so the rows' variances may differ.
    """
    squares = values**2
    earlier_squares = earlier_sums(squares, firsts)
    earlier_pairs = (earlier_squares**2 - earlier_sums(squares**2, firsts)) / 2
    variance = max(float(squares @ earlier_squares), SMALL)
    z = values @ earlier_sums(values, firsts) / np.sqrt(variance)
    # Each triangle of related rows adds to the third moment, once in each of its six orders.
    skewness = 6 * (squares @ earlier_pairs) / variance**1.5
    return float(stats.pearson3.sf(z, skewness))


def _shared_likeness(columns: Floats, firsts: Ints) -> float:
    """Return the p-value of those sums over all the columns, however these are correlated."""
    products = np.sum(columns.T * earlier_sums(columns.T, firsts), axis=1)
    return float(special.ndtr(-products.sum() / np.sqrt(max(products @ products, TINY))))
