"""Regression imputation: a missing value becomes what its row's other columns predict (Buck, 1960).

y has no part in this. A constant such as the median would leave a true column's effect in the
residuals of its incomplete rows, and columns that correlate with it would be found for that.

The regressions follow from one normal model of all the columns, fitted by the EM algorithm
(Dempster, Laird and Rubin, 1977). If the table is too wide for that, each column is regressed on
its few nearest neighbours among the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.batches import batches_within
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample

# The numbers here are rules of thumb, with which benchmarks/gaps.py holds the gFDR.
# The normal model needs this many rows for each column.
_ROWS_PER_COLUMN = 2
# A column's ridge in it is this, times the columns over the rows in which it was observed.
_RIDGE = 0.3
# EM stops once no correlation moves by this much, after so many iterations, or when it has used up
# so many multiplications. A table whose first iteration would do that is imputed from neighbours.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 15
_MOST_WORK = 2e10
# A column has up to this many neighbours, each of whose correlations with it must be beyond this
# share of the largest that chance would give.
_N_NEIGHBOURS = 8
_BEYOND_CHANCE = 0.8
# The ridge of its regression on them is this over the number of rows in which it was observed.
_NEIGHBOUR_RIDGE = 8
# Correlations from different rows can contradict each other. No eigenvalue is left under this.
_LEAST_EIGENVALUE = 0.01


class Imputer(NamedTuple):
    """What `fit_imputer` learnt of some design columns."""

    means: Floats
    # The columns that take part in the regressions, with their standard deviations and extremes.
    used: Ints
    spreads: Floats
    lows: Floats
    highs: Floats
    regressions: "NormalModel | NeighbourRegressions"

    def transform(self, X: Floats) -> Floats:
        """Return a copy of any rows with a number for each NaN. No row affects another."""
        is_missing = np.isnan(X)
        imputed = np.where(is_missing, self.means, X)
        values = imputed[:, self.used]
        means = self.means[self.used]
        is_missing = is_missing[:, self.used]
        predicted = self.regressions.predict((values - means) / self.spreads, is_missing)
        # Nothing is known of a column beyond the values that it was seen to take.
        predicted = np.clip(predicted * self.spreads + means, self.lows, self.highs)
        imputed[:, self.used] = np.where(is_missing, predicted, values)
        return imputed


def fit_imputer(X: Floats, weights: Floats, is_missing_indicator: Mask) -> Imputer:
    """Learn to impute the columns of an array, whose rows have these positive weights."""
    is_missing = np.isnan(X)
    lows = np.fmin.reduce(X)
    highs = np.fmax.reduce(X)
    n_observed = np.maximum(weights @ ~is_missing, TINY)
    # A column of one value gets that very value, and not one that rounding has moved.
    means = np.where(lows == highs, lows, weights @ np.where(is_missing, 0, X) / n_observed)

    used = np.flatnonzero((lows < highs) & ~is_missing_indicator)
    is_missing = is_missing[:, used]
    # Dividing by the range first keeps the squares from overflowing, in any units.
    ranges = (highs - lows)[used]
    table = np.where(is_missing, 0, (X[:, used] - means[used]) / ranges)
    spreads = np.sqrt(weights @ table**2 / n_observed[used])
    table /= spreads

    # An iteration of EM inverts the covariance, and each row's block of it that is missing.
    work = np.sum(is_missing.sum(axis=1) ** 3.0) + len(used) ** 3.0
    regressions: NormalModel | NeighbourRegressions
    if len(X) >= _ROWS_PER_COLUMN * len(used) and work < _MOST_WORK:
        n_iterations = min(_MOST_ITERATIONS, int(_MOST_WORK / max(work, 1)))
        regressions = _fit_normal_model(table, is_missing, weights, n_iterations)
    else:
        regressions = _fit_neighbours(table, is_missing, weights)
    return Imputer(means, used, spreads * ranges, lows[used], highs[used], regressions)


def impute(sample: Sample, design: Design) -> Sample:
    """Return the sample with a number in the place of each NaN."""
    if sample.missing is None or not sample.missing.is_number.any():
        return sample
    imputer = fit_imputer(sample.X, sample.frequencies, design.is_missing_indicator)
    return replace(sample, X=imputer.transform(sample.X))


# From here on, a table's columns are standardised, and it holds zeros for the missing values.


class _Patterns(NamedTuple):
    """Rows that lack the same number of values. Row i lacks the columns ``columns[which[i]]``."""

    rows: Ints
    columns: Ints
    which: Ints


def _patterns(is_missing: Mask) -> list[_Patterns]:
    counts = is_missing.sum(axis=1)
    found = []
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        for part in batches_within(len(alike), count**2):
            rows = alike[part]
            columns = np.nonzero(is_missing[rows])[1].reshape(-1, count)
            # Rows are compared as strings of bytes, which is quicker than column by column.
            keys = np.ascontiguousarray(columns).view(f"V{columns.itemsize * count}").ravel()
            _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
            found.append(_Patterns(rows, columns[firsts], which))
    return found


class NormalModel(NamedTuple):
    """A multivariate normal distribution, by its means and the inverse of its covariance."""

    means: Floats
    precision: Floats

    def predict(self, table: Floats, is_missing: Mask) -> Floats:
        """Return the table with each missing value's conditional mean."""
        incomplete = np.flatnonzero(is_missing.any(axis=0))
        centred = np.where(is_missing, 0, table - self.means)
        _expect(centred, self.precision, incomplete, _patterns(is_missing[:, incomplete]))
        return centred + self.means


def _fit_normal_model(
    table: Floats, is_missing: Mask, weights: Floats, n_iterations: int
) -> NormalModel:
    """Run EM up to its last E step, which is `NormalModel.predict`."""
    shares = weights / weights.sum()
    ridges = _RIDGE * table.shape[1] / (weights @ ~is_missing)
    # Only the incomplete columns change, so only their rows of the covariance are worked out again.
    incomplete = np.flatnonzero(is_missing.any(axis=0))
    is_missing = is_missing[:, incomplete]
    patterns = _patterns(is_missing)
    covariance = (table.T * shares) @ table
    np.fill_diagonal(covariance, 1)
    centred = table.copy()
    means = np.zeros(table.shape[1])
    precision = np.linalg.inv(covariance + np.diag(ridges))
    for _ in range(n_iterations - 1):
        centred[:, incomplete] = np.where(is_missing, 0, table[:, incomplete] - means[incomplete])
        uncertainty = _expect(centred, precision, incomplete, patterns, shares)
        # The ridge steadies the regressions, and is no part of a column's variance.
        uncertainty -= np.diag(ridges[incomplete] * (shares @ is_missing))

        # The M step: the moments of the completed table, and of what its imputations leave open.
        shifts = shares @ centred[:, incomplete]
        centred[:, incomplete] -= shifts
        updated = (centred[:, incomplete].T * shares) @ centred
        updated[:, incomplete] += uncertainty
        if np.all(np.abs(updated - covariance[incomplete]) < _TOLERANCE):
            break
        means[incomplete] += shifts
        covariance[incomplete] = updated
        covariance[:, incomplete] = updated.T
        precision = np.linalg.inv(covariance + np.diag(ridges))
    return NormalModel(means, precision)


def _expect(
    centred: Floats,
    precision: Floats,
    incomplete: Ints,
    patterns: list[_Patterns],
    shares: Floats | None = None,
) -> Floats:
    """Take the E step: write each missing value's conditional mean over its zero.

    The patterns count among the ``incomplete`` columns. Given the rows' ``shares``, return the mean
    conditional covariance of those columns.
    """
    width = len(incomplete)
    scores = centred @ precision[:, incomplete]
    among = precision[np.ix_(incomplete, incomplete)].ravel()
    uncertainty = np.zeros(width * width)
    for rows, columns, which in patterns:
        # Given the rest of a row, its missing values' covariance inverts their block of precision.
        cells = columns[:, :, None] * width + columns[:, None]
        covariances = np.linalg.inv(among[cells])
        own = columns[which]
        means = -np.einsum("nab,nb->na", covariances[which], scores[rows[:, None], own])
        centred[rows[:, None], incomplete[own]] = means
        if shares is not None:
            covariances *= np.bincount(which, shares[rows])[:, None, None]
            uncertainty += np.bincount(cells.ravel(), covariances.ravel(), len(uncertainty))
    return uncertainty.reshape(width, width)


class NeighbourRegressions(NamedTuple):
    """Ridge regressions of the ``targets`` on a few other columns. The rest get their means.

    The targets are the columns that had missing values, and each field has an entry for each.
    """

    targets: Ints
    neighbours: Ints
    # Whether each neighbour's correlation is more than chance.
    is_related: Mask
    # The correlations of the target, which comes first, and its neighbours.
    correlations: Floats
    ridges: Floats

    def predict(self, table: Floats, is_missing: Mask) -> Floats:
        """Return the table with a prediction of each missing value from the neighbours it has."""
        predicted = table.copy()
        count = self.neighbours.shape[1]
        cells = np.argwhere(is_missing[:, self.targets])
        for batch in batches_within(len(cells), count**2):
            rows, which = cells[batch].T
            beside = (rows[:, None], self.neighbours[which])
            is_used = self.is_related[which] & ~is_missing[beside]
            # A neighbour that is not used is cut loose from the others, and gets a slope of 0.
            among = self.correlations[which, 1:, 1:] * is_used[:, :, None] * is_used[:, None]
            among += self.ridges[which, None, None] * np.eye(count)
            slopes = np.linalg.solve(among, (self.correlations[which, 0, 1:] * is_used)[..., None])
            predicted[rows, self.targets[which]] = np.sum(slopes[..., 0] * table[beside], axis=1)
        return predicted


def _fit_neighbours(table: Floats, is_missing: Mask, weights: Floats) -> NeighbourRegressions:
    roots = np.sqrt(weights / weights.mean())
    columns = np.ascontiguousarray(table.T) * roots
    squares = columns**2
    is_observed = ~is_missing.T
    n_observed = is_observed @ roots**2
    targets = np.flatnonzero(is_missing.any(axis=0))
    count = min(_N_NEIGHBOURS, len(columns) - 1)
    neighbours = np.empty((len(targets), count), dtype=int)
    is_related = np.empty(neighbours.shape, dtype=bool)
    correlations = np.empty((len(targets), count + 1, count + 1))
    cells_each = max(len(columns), len(table) * (count + 1))
    for batch in batches_within(len(targets), cells_each):
        own = targets[batch]
        # A sum of products over the root of its squares is at most normal, whatever the tails.
        # The largest of p such statistics is about the root of 2 log p by chance.
        products = columns[own] @ columns.T
        statistics = products**2 / np.maximum(squares[own] @ squares.T, TINY)
        statistics[np.arange(len(own)), own] = -1
        passes = statistics > _BEYOND_CHANCE**2 * 2 * np.log(len(columns))
        sizes = np.where(passes, np.abs(products) / np.sqrt(n_observed), -1)
        neighbours[batch] = np.argpartition(-sizes, count - 1, axis=1)[:, :count]
        is_related[batch] = np.take_along_axis(passes, neighbours[batch], axis=1)
        members = np.column_stack([own, neighbours[batch]])
        correlations[batch] = _pairwise_correlations(columns[members], is_observed[members])
    ridges = _NEIGHBOUR_RIDGE / n_observed[targets]
    return NeighbourRegressions(targets, neighbours, is_related, correlations, ridges)


def _pairwise_correlations(stacks: Floats, is_observed: Mask) -> Floats:
    """Return each stack's correlations from the rows that both columns have, made definite."""
    products = stacks @ stacks.transpose(0, 2, 1)
    squares = stacks**2 @ is_observed.transpose(0, 2, 1).astype(float)
    correlations = products / np.sqrt(np.maximum(squares * squares.transpose(0, 2, 1), TINY))
    variances, axes = np.linalg.eigh(correlations)
    return (axes * np.maximum(variances, _LEAST_EIGENVALUE)[:, None]) @ axes.transpose(0, 2, 1)
