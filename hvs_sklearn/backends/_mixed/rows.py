"""A random-intercept fit as two layers of independent rows: deviations, and the group means."""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import group_sums, squared_norms
from ..._base.numerics import SMALL
from ..._base.typing import Floats, Ints
from .._robust.moderated import Rows
from .few_groups import LEAST_DF


class Layers(NamedTuple):
    """A table's rows less their group's mean, and those means, each over its standard deviation.

    The last column holds the residuals. ``leverage`` is the part that a row has in its group's
    mean.
    """

    within: Floats
    between: Floats
    leverage: Floats

    def scores(self, codes: Ints) -> Floats:
        """Put both layers back in their rows, now independent, and multiply by the residuals."""
        table = self.within + np.sqrt(self.leverage)[:, None] * self.between[codes]
        return table[:, :-1] * table[:, -1:]


class Linearised(NamedTuple):
    """A fit as the layers of its whitened design, and each design column's coefficient in those."""

    layers: Layers
    coefficients: Floats
    # The excess that the model itself implies for each row.
    kurtosis: Floats | float
    # A label's variance follows from its mean, so its residual alone has nothing to show.
    are_labels: bool = False


def separate_layers(
    table: Floats, codes: Ints, weights: Floats, precisions: Floats, group_variance: float
) -> Layers:
    """Separate the layers of a table whose rows have these precisions, given their intercept."""
    totals = np.maximum(np.bincount(codes, weights * precisions), SMALL)
    means = group_sums(table, codes, weights * precisions) / totals[:, None]
    return Layers(
        within=(table - means[codes]) * np.sqrt(precisions)[:, None],
        between=means / np.sqrt(1 / totals + group_variance)[:, None],
        leverage=precisions / totals[codes],
    )


def as_rows(fit: Linearised, weights: Floats) -> Rows:
    """Describe a fit to the moderated test."""
    layers = fit.layers
    n_rows = len(weights)
    n_groups = len(layers.between)
    table = np.vstack([layers.within, layers.between])
    basis = table[:, :-1]
    residuals = table[:, -1].copy()
    weights = np.r_[weights, np.ones(n_groups)]
    leverage = np.r_[layers.leverage, np.zeros(n_groups)]
    implied = np.r_[np.broadcast_to(fit.kurtosis, n_rows), np.zeros(n_groups)]

    # Maximum likelihood leaves the residuals too large for their variance. That is the business of
    # the correction for few groups, so it is taken out here.
    parts = (slice(n_rows), slice(n_rows, None))
    spare = 1 - leverage - squared_norms(basis)
    for part in parts:
        residual_df = max(weights[part] @ spare[part], LEAST_DF)
        variance = weights[part] @ residuals[part] ** 2 / residual_df
        residuals[part] /= np.sqrt(max(variance, 1))
    return Rows(basis, residuals, weights, np.sqrt(leverage), implied, parts)
