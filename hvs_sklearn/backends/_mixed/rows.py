"""A random-intercept fit as independent rows: deviations within groups, and the group means."""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import group_sums, squared_norms
from ..._base.typing import Floats, Ints
from .._robust.moderated import Rows


class Split(NamedTuple):
    """A table's rows less their group's mean, and those means, each over its standard deviation.

    ``leverage`` is the part that a row has in its group's mean.
    """

    within: Floats
    between: Floats
    leverage: Floats

    def scores(self, codes: Ints) -> Floats:
        """Put both parts back in their rows, now independent, and multiply by the last column."""
        table = self.within + np.sqrt(self.leverage)[:, None] * self.between[codes]
        return table[:, :-1] * table[:, -1:]


def split_rows(
    table: Floats, codes: Ints, weights: Floats, precisions: Floats, group_variance: float
) -> Split:
    """Split a table whose rows have these precisions, given their group's intercept."""
    totals = np.maximum(np.bincount(codes, weights * precisions), 1e-100)
    means = group_sums(table, codes, weights * precisions) / totals[:, None]
    within = (table - means[codes]) * np.sqrt(precisions)[:, None]
    between = means / np.sqrt(1 / totals + group_variance)[:, None]
    return Split(within, between, precisions / totals[codes])


def as_rows(split: Split, weights: Floats, kurtosis: Floats | float) -> Rows:
    """Describe a split of the whitened design, and then the residuals, to the moderated test."""
    table = np.vstack([split.within, split.between])
    basis, residuals = table[:, :-1], table[:, -1].copy()
    n_rows, zeros = len(weights), np.zeros(len(split.between))
    weights, leverage = np.r_[weights, zeros + 1], np.r_[split.leverage, zeros]
    # Maximum likelihood leaves the residuals too small. That is the other correction's business.
    strata = (slice(n_rows), slice(n_rows, None))
    spare = 1 - leverage - squared_norms(basis)
    for part in strata:
        ratio = weights[part] @ residuals[part] ** 2 / max(weights[part] @ spare[part], 0.5)
        residuals[part] /= np.sqrt(max(ratio, 1))
    implied = np.r_[np.broadcast_to(kurtosis, n_rows), zeros]
    return Rows(basis.__getitem__, residuals, weights, np.sqrt(leverage), implied, strata)
