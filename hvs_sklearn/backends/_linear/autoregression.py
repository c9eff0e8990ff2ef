"""Autoregressive errors in row order: estimating them, and making the rows independent."""

import numpy as np

from ..._algebra.linalg import invert_upper, triangular_factor
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ..._inputs.values import encode_labels

_LONGEST = 24
# What a lag must add to twice the log-likelihood. Too few lags void the tests, and too many cost
# little, so this lies nearer AIC's 2 than BIC's log n.
_PRICE = 3.5
_STATIONARY = 0.9999


class Series:
    """Rows as one time series, or as one for each group. Either way they keep their order."""

    def __init__(self, sample: Sample) -> None:
        if sample.weights is not None and np.any(sample.weights != 1):
            raise ValueError(
                "LinearTest cannot honour sample_weight together with ar, as a repeated row has no "
                'place in time. Leave it out, or use cov_type="cluster" without ar, and make each '
                "long stretch of rows a group."
            )
        n_rows = len(sample.y)
        codes = (
            np.zeros(n_rows, int) if sample.groups is None else encode_labels(sample.groups).codes
        )
        self._order = np.argsort(codes, kind="stable")
        self._age = np.arange(n_rows) - np.searchsorted(codes[self._order], codes[self._order])

    def whiten(self, table: Floats, partials: Floats) -> Floats:
        """Replace each row by what its past does not predict, given partial autocorrelations."""
        forward, backward = table[self._order], table[self._order]
        for lag, partial_ in enumerate(partials, start=1):
            _advance(forward, backward, np.flatnonzero(self._age >= lag), partial_)
        backward[self._order] = forward
        return backward

    def estimate(self, table: Floats, order: int | None) -> Floats:
        """Return the errors' partial autocorrelations when the last column is fitted on the rest.

        Residuals are less dependent than errors, as the fit absorbs slow swings. So each round
        adds back the variation of the fit itself, as restricted maximum likelihood does.
        """
        n_rows, spare = len(table), len(table) - table.shape[1]
        most = min(int(self._age.max()), spare // 2)
        if order is not None and order > most:
            raise ValueError(
                f"ar={order} is too long for these rows, which allow {most} lag(s). Lower it, or "
                'use ar="auto".'
            )
        partials: Floats = np.empty(0)
        for round_ in range(30):
            root = triangular_factor(self.whiten(table, partials))
            inverse = invert_upper(root[:-1, :-1])
            residuals = table[:, -1:] - table[:, :-1] @ (inverse @ root[:-1, -1:])
            if order is None and round_ == 2:
                found, counts = self._burg(residuals, min(most, _LONGEST, n_rows // 10 + 1))
                order = int(np.argmin(np.cumsum(np.r_[0, counts * np.log1p(-(found**2)) + _PRICE])))
            swings = table[:, :-1] @ inverse * root[-1, -1] / np.sqrt(spare + 1)
            previous = partials
            partials = self._burg(
                np.hstack([residuals, swings]), min(most, 1) if order is None else order
            )[0]
            if round_ > 2 and np.abs(partials - previous).max(initial=0) < 1e-4:
                break
        return partials

    def _burg(self, table: Floats, order: int) -> tuple[Floats, Floats]:
        """Return Burg's estimates, pooled over the columns, and the rows behind each."""
        forward, backward = table[self._order], table[self._order]
        partials, counts = np.zeros((2, order))
        for index in range(order):
            rows = np.flatnonzero(self._age > index)
            now, before = forward[rows], backward[rows - 1]
            ratio = 2 * np.sum(now * before) / max(np.sum(now**2 + before**2), 1e-300)
            partials[index], counts[index] = np.clip(ratio, -_STATIONARY, _STATIONARY), len(rows)
            _advance(forward, backward, rows, partials[index])
        return partials, counts


def _advance(forward: Floats, backward: Floats, rows: Ints, partial_: float) -> None:
    """Take one more lag out of the forward and backward errors of prediction, in place."""
    now, before, spread = forward[rows], backward[rows - 1], np.sqrt(1 - partial_**2)
    forward[rows], backward[rows] = (
        (now - partial_ * before) / spread,
        (before - partial_ * now) / spread,
    )
