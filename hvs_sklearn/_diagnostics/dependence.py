"""Noticing dependent rows.

What voids a test is dependence in its scores: a column's residual times the response's. Each check
asks whether a row's score is correlated with the sum of some earlier rows' scores.
"""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.linalg import group_sums, squared_norms
from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels
from .crowded import earlier_sums, hides_dependence
from .persistence import columns_persist, errors_may_persist, response_persists
from .worth import is_short_series, is_worth_few, may_hide_dependence

# The numbers here are rules of thumb. benchmarks/dependence.py checks how often they warn.
# A check reads about this many rows, from at least this many groups if there are so many.
_ROWS_READ = 4000
_GROUPS_READ = 50
# Frequencies are spelt out as rows up to this total.
_MOST_SPELT_OUT = 200_000
# A row's neighbours are the cube root of n rows before it, within these limits.
_FEWEST_NEIGHBOURS = 2
_MOST_NEIGHBOURS = 8
# Rows whose responses rank this close share a bin.
_ROWS_PER_BIN = 25
# Scores with less than this share of the sum of squares that they came from are rounding.
_ROUNDING = 1e-12


class _Alarm(NamedTuple):
    """Dependence counts if it is this many standard errors, and inflates a variance this much."""

    z: float
    inflation: float


_ALARM_OF_ALL_COLUMNS = _Alarm(z=3, inflation=1.15)
_ALARM_OF_ONE_COLUMN = _Alarm(z=3.6, inflation=1.4)


class Probe:
    """The checks of one fit, which share its rows' scores in some design columns.

    ``copies`` has a code that the copies of a row share, if there are any.
    """

    def __init__(self, backend: Any, sample: Sample, columns: Ints, copies: Ints | None) -> None:
        self._sample = sample
        self._groups = sample.group_codes
        self._copies = copies
        # The checks of groups and of order read the same rows.
        self._rows: Ints
        if sample.absorbed is not None:
            # The rows of a level depend on each other through its mean, so one of each is read.
            _, firsts = np.unique(sample.absorbed.levels, return_index=True)
            self._rows = np.sort(firsts)[:_ROWS_READ]
        elif self._groups is None:
            self._rows = np.arange(min(len(sample.y), _ROWS_READ))
        else:
            self._rows = _whole_groups(self._groups)
        self._copied_rows = self._rows[:0] if copies is None else _whole_groups(copies)
        self._scored_rows = np.union1d(self._rows, self._copied_rows)
        scores = backend.row_scores(sample, columns, self._scored_rows)
        if scores is None:
            scores = np.zeros((len(self._scored_rows), 1))
        # The axes are the rows, the columns, and each column's coefficients.
        self._scores = np.atleast_3d(scores)

        # Under any other model of the rows, dependence in y is expected.
        self._is_plain = backend.offers(sample.y).groups == "ignored"
        self._may_hide = self._is_plain and (
            may_hide_dependence(sample) or (response_persists(sample) and is_worth_few(sample))
        )

    def _is_hidden(self, firsts: Ints) -> bool:
        """Tell whether there is dependence that the many columns keep out of the scores."""
        return self._may_hide and hides_dependence(self._sample, self._rows, firsts)

    def _is_hidden_by_shortness(self) -> bool:
        """Tell whether the rows are one series, so short that chance fits hide its dependence."""
        sample = self._sample
        if not (self._is_plain and self._groups is None and response_persists(sample)):
            return False
        return is_short_series(sample) and columns_persist(sample) and errors_may_persist(sample)

    def _is_sorted_by_class(self) -> bool:
        codes = self._sample.response.strata
        return codes is not None and np.count_nonzero(np.diff(codes)) == codes.max()

    def _scores_of(self, rows: Ints) -> Floats:
        return self._scores[np.searchsorted(self._scored_rows, rows)]

    def _weighted_scores_of(self, rows: Ints) -> Floats:
        return self._scores_of(rows) * np.sqrt(self._sample.frequencies[rows, None, None])

    def in_groups(self) -> bool:
        """Tell whether the rows of a group are dependent."""
        if self._groups is None:
            return False
        firsts = _first_of_group(self._groups[self._rows])
        return _correlated(self._weighted_scores_of(self._rows), firsts) or self._is_hidden(firsts)

    def in_order(self, reads_residuals: bool = True) -> bool:
        """Tell whether neighbouring rows, within their group if they have one, are dependent.

        Unless it ``reads_residuals`` of small models, it goes by the fit's own scores alone.
        """
        rows = self._rows
        scores = self._weighted_scores_of(rows)
        n_neighbours = int(np.clip(len(rows) ** (1 / 3), _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        firsts = np.maximum(np.arange(len(rows)) - n_neighbours, 0)
        if self._groups is not None:
            firsts = np.maximum(firsts, _first_of_group(self._groups[rows]))
        # Residuals of classes run in order whenever the classes do, and only scores can tell more.
        are_telling = reads_residuals and not self._is_sorted_by_class()
        if are_telling and (self._is_hidden(firsts) or self._is_hidden_by_shortness()):
            return True
        if not _correlated(scores, firsts):
            return False
        # In a table sorted by y, neighbours agree only in what their responses imply.
        rest = scores - self._implied_by_response(scores)
        is_real = np.sum(rest**2, axis=(0, 2)) > _ROUNDING * np.sum(scores**2, axis=(0, 2))
        return _correlated(rest * is_real[:, None], firsts)

    def _implied_by_response(self, scores: Floats) -> Floats:
        """Return, for each row, the mean score of the rows with a response like its own."""
        response = self._sample.response
        if response.strata is not None:
            bins = encode_labels(response.strata[self._rows]).codes
        else:
            values = response.targets[self._rows].sum(axis=1)
            ranks = np.searchsorted(np.sort(values), values)
            bins = encode_labels(ranks // _ROWS_PER_BIN).codes
        sums = group_sums(scores.reshape(len(bins), -1), bins, np.ones(len(bins)))
        means = sums / np.bincount(bins)[:, None]
        return means[bins].reshape(scores.shape)

    def in_copies(self) -> bool:
        """Tell whether rows with the same columns are too alike in y."""
        if self._copies is None:
            return False
        rows = self._copied_rows
        codes = self._copies[rows]
        weights = self._sample.frequencies[rows]
        if self._sample.has_fractional_weights or weights.sum() > _MOST_SPELT_OUT:
            return _correlated(self._weighted_scores_of(rows), _first_of_group(codes))
        # A row for the successes and a row for the failures show their dependence only when
        # spelt out. A row that has no copy is taken at its word.
        has_copy = np.bincount(self._copies)[codes] > 1
        repeats = np.where(has_copy, weights, 1).astype(int)
        scores = np.repeat(self._scores_of(rows), repeats, axis=0)
        return _correlated(scores, _first_of_group(np.repeat(codes, repeats)))


def _first_of_group(sorted_codes: Ints) -> Ints:
    """Return, for each row, the position of the first row with its code."""
    return np.searchsorted(sorted_codes, sorted_codes)


def _whole_groups(codes: Ints) -> Ints:
    """Return the rows to read, group by group, and each group's in their own order."""
    order = np.argsort(codes, kind="stable")
    if len(order) <= _ROWS_READ:
        return order
    # Take groups at even steps, and the first rows of any that are large.
    n_groups = codes.max() + 1
    step = max(1, min(len(order) // _ROWS_READ, n_groups // _GROUPS_READ))
    place_in_group = np.arange(len(order)) - _first_of_group(codes[order])
    is_early = place_in_group < _ROWS_READ // min(n_groups, _GROUPS_READ)
    return order[(codes[order] % step == 0) & is_early]


def _correlated(scores: Floats, firsts: Ints) -> bool:
    """Test each row's scores against their sum from row ``firsts`` up to it.

    Without dependence these products are martingale differences, whatever the rows' variances. So
    their sum over the root of their squares is nearly normal. It must also be large enough to harm.
    """
    scores = _whitened(scores)
    products = np.mean(scores * earlier_sums(scores, firsts), axis=2)
    together = products.mean(axis=1, keepdims=True)
    return _sounds(_ALARM_OF_ALL_COLUMNS, together) or _sounds(_ALARM_OF_ONE_COLUMN, products)


def _whitened(scores: Floats) -> Floats:
    """Make each column's scores orthonormal, so that no class is singled out by its name."""
    by_column = scores.transpose(1, 0, 2)
    squares, axes = np.linalg.eigh(by_column.transpose(0, 2, 1) @ by_column)
    squares = np.maximum(squares, np.maximum(_ROUNDING * squares[:, -1:], TINY))
    return (by_column @ (axes / np.sqrt(squares)[:, None])).transpose(1, 0, 2)


def _sounds(alarm: _Alarm, products: Floats) -> bool:
    totals = products.sum(axis=0)
    z = totals / np.sqrt(np.maximum(squared_norms(products.T), TINY))
    # The variance of a sum is its squares, which are 1 here, and twice its cross products.
    inflation = 1 + 2 * totals
    return bool(np.any((z > alarm.z) & (inflation > alarm.inflation)))
