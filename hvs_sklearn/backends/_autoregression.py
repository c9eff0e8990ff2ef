"""Autoregressive errors in row order: Burg's (1975) estimates, and prewhitening by them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from .._algebra.linalg import invert_upper, triangular_factor
from .._base.numerics import TINY
from .._base.typing import Floats
from .._inputs.effective_size import are_few, effective_length
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels

# "auto" tries two years of monthly lags at most, and one for each ten rows: rules of thumb.
_LONGEST = 24
_ROWS_PER_LAG = 10
# What a lag must add to twice the log-likelihood. Too few lags void the tests, and too many cost
# little, so this lies nearer AIC's 2 than BIC's log n.
_PRICE = 3.5
# At a partial autocorrelation of 1, the past would leave nothing of a row to divide by.
_STATIONARY = 0.9999
# "auto" fits one lag for this many rounds, and then chooses the order: a rule of thumb.
_FIRST_ROUNDS = 2
# The rounds stop once no estimate moves by this much, which is far below its standard error.
_SETTLED = 1e-4
_MOST_ROUNDS = 30

# On a short series, a lag that is too weak to be seen in the residuals still voids the tests if
# the columns have it too. The rest are rules of thumb, which benchmarks/few_rows.py checks.
# With fewer rows than this for each column, or in all, "auto" keeps every lag that the columns
# have. If only the effective rows are fewer than that in all, it keeps the first.
_TELLING_ROWS_PER_COLUMN = 10
_TELLING_ROWS = 100
# The columns have a lag if its partial autocorrelation is this large, and so many standard errors.
_NOTABLE_PARTIAL = 0.25
_NOTABLE_ERRORS = 3.5
# They are searched for one lag for each this many rows.
_ROWS_PER_LAG_OF_COLUMNS = 4
# Beyond them, a lag that enters by chance does more harm than one that is missed.
_PRICE_IF_SHORT = 7


class _Lags(NamedTuple):
    """Partial autocorrelations, and the number of rows behind each."""

    partials: Floats
    counts: Floats


class TimeSeries:
    """Rows as one time series, or as one for each group. Either way they keep their order."""

    def __init__(self, sample: Sample) -> None:
        if sample.weights is not None and np.any(sample.weights != 1):
            raise ValueError(
                "LinearTest cannot honour sample_weight together with ar, as a repeated row has no "
                'place in time. Leave it out, or use cov_type="cluster" without ar, and make each '
                "long stretch of rows a group."
            )
        self._sample = sample
        n_rows = len(sample.y)
        codes = (
            np.zeros(n_rows, int) if sample.groups is None else encode_labels(sample.groups).codes
        )
        self._order = np.argsort(codes, kind="stable")
        # How many rows of its own series come before each row.
        self._age = np.arange(n_rows) - np.searchsorted(codes[self._order], codes[self._order])

    def whiten(self, table: Floats, partials: Floats) -> Floats:
        """Replace each row by what its past does not predict, given partial autocorrelations."""
        # Row k has the filter for a row with k rows before it in its series.
        filters = np.zeros((len(partials) + 1, len(partials) + 1))
        filters[0, 0] = 1
        for lag, partial in enumerate(partials, start=1):
            filters[lag, : lag + 1] = _advanced(filters[lag - 1, : lag + 1], partial)
        places, lags = np.nonzero(self._age[:, None] >= np.arange(len(filters)))
        weights = filters[np.minimum(self._age[places], len(partials)), lags]
        cells = (self._order[places], self._order[places - lags])
        return sparse.csr_array((weights, cells), shape=(table.shape[0],) * 2) @ table

    def estimate(self, table: Floats, order: int | None) -> Floats:
        """Return the errors' partial autocorrelations when the last column is fitted on the rest.

        An ``order`` of None is chosen from the data.
        """
        residual_df = len(table) - table.shape[1] + 1
        most = min(int(self._age.max()), (residual_df - 1) // 2)
        if order is not None and order > most:
            raise ValueError(
                f"ar={order} is too long for these rows, which allow {most} lag(s). Lower it, or "
                'use ar="auto".'
            )
        if order is not None:
            return self._fit(table, order, most)
        fewest = min(self.needed_lags(), most)
        partials = self._fit(table, None, most, _PRICE_IF_SHORT if fewest else _PRICE)
        return partials if len(partials) >= fewest else self._fit(table, fewest, most)

    def _fit(self, table: Floats, order: int | None, most: int, price: float = _PRICE) -> Floats:
        """Alternate between fitting the columns and the lags.

        Residuals are less dependent than errors, as the fit absorbs slow swings. So each round
        adds back the variation of the fit itself, as restricted maximum likelihood does.
        """
        design = table[:, :-1]
        response = table[:, -1:]
        residual_df = len(table) - design.shape[1]
        partials: Floats = np.empty(0)
        for round_ in range(_MOST_ROUNDS):
            root = triangular_factor(self.whiten(table, partials))
            inverse = invert_upper(root[:-1, :-1])
            residuals = response - design @ (inverse @ root[:-1, -1:])
            if order is None and round_ == _FIRST_ROUNDS:
                order = self._choose_order(residuals, most, price)
            # Each column is one independent way in which the fitted values may be off.
            swings = design @ inverse * root[-1, -1] / np.sqrt(residual_df)
            previous = partials
            n_lags = min(most, 1) if order is None else order
            partials = self._burg(np.hstack([residuals, swings]), n_lags).partials
            if round_ > _FIRST_ROUNDS and np.abs(partials - previous).max(initial=0) < _SETTLED:
                break
        return partials

    def needed_lags(self) -> int:
        """Return the order that the columns call for, whatever the residuals show."""
        sample = self._sample
        rows = sample.response.effective_size
        most = min(int(self._age.max()), _LONGEST, len(self._age) // _ROWS_PER_LAG_OF_COLUMNS)
        if not are_few(rows, sample.n_varying, _TELLING_ROWS_PER_COLUMN, _TELLING_ROWS):
            if effective_length(sample).amount >= _TELLING_ROWS:
                return 0
            most = min(most, 1)
        columns = sample.standardised.columns
        lags = self._burg(columns.T, most)
        # Correlated columns say as much as a smaller number of independent ones.
        gram = columns @ columns.T
        n_independent = max(np.trace(gram) ** 2 / max(np.sum(gram**2), TINY), 1)
        errors = 1 / np.sqrt(lags.counts * n_independent)
        least = np.maximum(_NOTABLE_PARTIAL, _NOTABLE_ERRORS * errors)
        notable = np.flatnonzero(np.abs(lags.partials) > least) + 1
        return int(notable.max(initial=0))

    def _choose_order(self, residuals: Floats, most: int, price: float) -> int:
        """Return the number of lags that gains the most likelihood for its price."""
        longest = min(most, _LONGEST, len(residuals) // _ROWS_PER_LAG + 1)
        lags = self._burg(residuals, longest)
        gains = -lags.counts * np.log1p(-(lags.partials**2))
        return int(np.argmax(np.cumsum(np.r_[0, gains - price])))

    def _burg(self, table: Floats, order: int) -> _Lags:
        """Return Burg's estimates, pooled over the columns.

        The errors of prediction are filters of the last few rows, so their squares and products
        follow from the products of each row with those before it.
        """
        table = table[self._order]
        n_rows = len(table)
        # The product of row t with row t - j is in row j, column t.
        products = np.zeros((order + 1, n_rows))
        for lag in range(order + 1):
            products[lag, lag:] = np.einsum("tc,tc->t", table[lag:], table[: n_rows - lag])
        lags = _Lags(partials=np.zeros(order), counts=np.zeros(order))
        forward: Floats = np.ones(1)
        for lag in range(1, order + 1):
            has_past = np.r_[self._age >= lag, np.zeros(lag)]
            # Entry (a, b) of the window adds up row t - a times row t - b, over such rows t.
            sums = products[: lag + 1] @ sliding_window_view(has_past, n_rows).copy().T
            a, b = np.indices(sums.shape)
            window = sums[np.abs(a - b), np.minimum(a, b)]
            forward = np.r_[forward, 0]
            backward = forward[::-1]
            squares = forward @ window @ forward + backward @ window @ backward
            ratio = 2 * (forward @ window @ backward) / max(squares, TINY)
            lags.partials[lag - 1] = np.clip(ratio, -_STATIONARY, _STATIONARY)
            lags.counts[lag - 1] = has_past.sum()
            forward = _advanced(forward, lags.partials[lag - 1])
        return lags


def _advanced(forward: Floats, partial: float) -> Floats:
    """Take one more lag out of a filter that ends in 0. Its reverse predicts backward."""
    return (forward - partial * forward[::-1]) / np.sqrt(1 - partial**2)
