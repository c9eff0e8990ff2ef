"""The scores of a model that is too small to absorb the dependence between its rows.

Many columns, or a few slow ones, can fit by chance what related rows share, and leave residuals
that look independent (Granger and Newbold, 1974). So unless the rows are ample, the controls are
chosen by forward selection under each of several correlations of the errors. The best of those
models by the extended BIC (Chen and Chen, 2008) is then refitted as if the rows were independent.

Columns and targets are held as vectors, of shape (vectors, rows). ``firsts`` says which rows are
related, as in `earlier_sums`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._algebra.forward import select_once
from .._algebra.linalg import of_unit_length, span, squared_norms, unit_rows
from .._base.numerics import LEAST_VARIANCE, NEGLIGIBLE
from .._base.typing import Floats, Ints, Mask
from .._inputs.effective_size import bartlett_size
from .._inputs.sample import Sample
from ..backends._refit.ridge import fit_ridge

# The numbers here are rules of thumb, which benchmarks/few_rows.py checks.
# The correlations of related rows' errors that are tried.
_CORRELATIONS = (0.0, 0.25, 0.5, 0.85)
# The rows are ample for all columns if each has so many, and the effective sample size is this.
_AMPLE_PER_COLUMN = 5
_AMPLE = 100
# Otherwise there is a control for so many rows, and no more than the second number.
_ROWS_PER_CONTROL = 3
_MOST_CONTROLS = 40
# Forward selection goes on while a column gains this share of its price, as later ones may repay.
_SHARE_OF_PRICE = 1 / 3
# Values are sorted if their rises outnumber their falls, or the reverse, by this share of both.
_SORTED = 0.8
# The spline of a column that the rows are sorted by has a knot for so many rows.
_ROWS_PER_KNOT = 10
# A weak ridge on standardised columns, which keeps the fit of separated classes finite.
_RIDGE = 0.1


class SmallModel(NamedTuple):
    """The ``scores`` have shape (rows, columns, predictors), for one occurrence of each row."""

    scores: Floats
    # The effective sample size, from what the columns share beyond the way the rows are sorted.
    n_effective: float
    # How many of the controls each mark one run of rows.
    n_flags: int


class _Selection(NamedTuple):
    """Some controls, and their model's extended BIC."""

    criterion: float
    controls: Ints


def earlier_sums(values: Floats, firsts: Ints) -> Floats:
    """Sum, for each row i on the first axis, the rows from ``firsts[i]`` up to i - 1.

    For groups of three and two rows, ``firsts`` is [0, 0, 0, 3, 3]. For a series in which each row
    has two neighbours, it is [0, 0, 0, 1, 2].
    """
    running = np.cumsum(values, axis=0) - values
    return running - running[firsts]


def is_sorted(values: np.ndarray) -> Mask:
    """Mark the vectors that rise, or that fall, nearly every time that they move."""
    moves = np.sign(np.diff(values, axis=-1))
    return np.abs(moves.sum(axis=-1)) > _SORTED * np.count_nonzero(moves, axis=-1)


def fit_small_model(
    sample: Sample, firsts: Ints, is_tested: Mask, n_scored: int, is_sorted_by_y: bool
) -> SmallModel | None:
    """Return the efficient scores of the first columns, unless nothing is left of y.

    A column that is not tested may be a curve that was picked for its fit to y, so even on ample
    rows it must earn its place.
    """
    targets = sample.unit_responses(np.arange(0))
    if len(targets) == 0:
        return None
    columns = sample.standardised.columns
    n_rows = columns.shape[1]
    # A flag for one group or one stretch of rows allows for what those rows share.
    is_flag = _marks_one_run(columns)
    is_key = is_sorted(columns) & ~is_flag
    unsorted = sample.unit_columns(np.flatnonzero(is_flag | is_key))
    n_effective = bartlett_size(unsorted, firsts < np.arange(n_rows))
    are_ample = n_rows >= _AMPLE_PER_COLUMN * len(columns) and n_effective >= _AMPLE
    is_forced = is_flag | (are_ample & is_tested & columns.any(axis=1))

    # What a line misses of the curve of a sorted column would pass for dependence.
    candidates = np.vstack([columns, *map(_spline, columns[is_key][:1])])
    known = np.vstack([np.ones(n_rows), columns[is_forced]])
    roots = np.sqrt(sample.frequencies)
    # Neighbours in a table that is sorted by y agree in y, whatever the errors do.
    correlations = _CORRELATIONS[:1] if is_sorted_by_y else _CORRELATIONS
    # The extended BIC charges for the search. A curve or a product came from one over all pairs.
    surcharges = np.zeros(len(candidates))
    surcharges[: len(columns)] = ~is_tested * 4 * np.log(is_tested.sum() + 1)
    controls = np.flatnonzero(is_forced)
    if np.any(is_key) or np.any(columns[~is_forced]):
        selections = [
            _select(candidates * roots, targets, known * roots, firsts, correlation, surcharges)
            for correlation in correlations
        ]
        controls = np.r_[controls, min(selections, key=lambda each: each.criterion).controls]

    design = np.vstack([np.ones(n_rows), candidates[controls]])
    if sample.response.is_additive:
        residuals: Floats = _less(targets, design * roots) / roots
        weights = sample.frequencies
    else:
        loss = sample.response.loss
        offset = 0.0 if sample.offset is None else sample.offset
        working = loss.working(fit_ridge(loss, design, _RIDGE, offset).predictors)
        weights = working.pooled_weights().size
        # Under the ridge, rows that are predicted perfectly all lean one way. One step undoes that.
        roots = np.sqrt(np.maximum(weights, LEAST_VARIANCE))
        residuals = _less(working.scores / roots, design * roots) * roots / loss.weights
    if not np.sum(residuals**2) > LEAST_VARIANCE:
        return None
    left = _given_other_controls(columns[:n_scored], design, controls, weights)
    return SmallModel(left.T[:, :, None] * residuals.T[:, None], n_effective, int(is_flag.sum()))


def _marks_one_run(columns: Floats) -> Mask:
    """Mark the columns that have one value in a single run of rows, and another in the rest."""
    n_changes = np.count_nonzero(np.diff(columns, axis=1), axis=1)
    return (n_changes == 1) | ((n_changes == 2) & (columns[:, 0] == columns[:, -1]))


def _spline(column: Floats) -> Floats:
    """Return a standardised column's square, and a hinge and a step at each of some quantiles."""
    n_knots = min(len(column) // _ROWS_PER_KNOT, _MOST_CONTROLS)
    knots = np.quantile(column, np.linspace(0, 1, n_knots + 2)[1:-1])[:, None]
    return np.vstack([column**2, np.maximum(column - knots, 0), column > knots])


def _select(
    candidates: Floats,
    targets: Floats,
    known: Floats,
    firsts: Ints,
    correlation: float,
    surcharges: Floats,
) -> _Selection:
    """Choose controls by generalised least squares, if related rows' errors are so correlated."""
    n_targets, n_rows = targets.shape
    # Each row is predicted from the earlier ones of its group, which are all equally correlated.
    # From a single neighbour, this is AR(1) prewhitening (Prais and Winsten, 1954).
    n_earlier = np.arange(n_rows) - firsts
    slopes = correlation / (1 + (n_earlier - 1) * correlation)
    variances = 1 - n_earlier * slopes * correlation

    def prewhiten(vectors: Floats) -> Floats:
        return (vectors - slopes * earlier_sums(vectors.T, firsts).T) / np.sqrt(variances)

    known = prewhiten(known)
    units = unit_rows(prewhiten(candidates), np.ones(n_rows), known)
    targets = _less(prewhiten(targets), known)
    price = n_targets * np.log(n_rows)
    threshold = _SHARE_OF_PRICE * (price + 2 * np.log(len(units)))
    most = min(n_rows // _ROWS_PER_CONTROL, _MOST_CONTROLS)
    path = select_once(units, targets, n_rows, threshold, most)

    # The residual sum of squares, and then the criterion, with none of the path, one, and so on.
    falls = np.sum((targets @ np.linalg.qr(units[path].T).Q) ** 2, axis=0)
    unexplained = np.maximum(np.sum(targets**2) - np.r_[0, np.cumsum(falls)], LEAST_VARIANCE)
    sizes = np.arange(len(unexplained))
    # Minus twice the log-likelihood, which is restricted as far as the intercept goes.
    determinants = np.log(variances).sum() + np.log(squared_norms(known[0]))
    deviances = n_targets * ((n_rows - 1) * np.log(unexplained) + determinants)
    criteria = deviances + sizes * price + 2 * np.log(special.comb(len(units), sizes))
    criteria[1:] += np.cumsum(surcharges[path])
    return _Selection(criteria.min(), path[: criteria.argmin()])


def _less(vectors: Floats, others: Floats) -> Floats:
    """Return each vector less its projection on the others."""
    basis = span(of_unit_length(others))
    return vectors - vectors @ basis.T @ basis


def _given_other_controls(
    columns: Floats, design: Floats, controls: Ints, weights: Floats
) -> Floats:
    """Return each column's weighted residual on the design, without itself, on any scale.

    The design has an intercept, and then the columns that ``controls`` lists.
    """
    gram = (design * weights) @ design.T
    # The jitter lets copies of a column be inverted.
    gram += NEGLIGIBLE * np.diag(np.diag(gram) + 1)
    duals = np.linalg.solve(gram, design)
    left = columns - (columns * weights) @ design.T @ duals
    # A control's residual on the others lies along its vector of the dual basis.
    is_among = controls < len(columns)
    left[controls[is_among]] = duals[1:][is_among]
    return left
