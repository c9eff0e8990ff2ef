"""A random-intercept fit as two layers of independent rows: deviations, and the group means.

Either layer is a linear model, in which the F test is exact. A contrast draws a *share* of its
information from the group means, and the rest from within groups. That share corrects its
likelihood ratio when groups or rows are few for the columns (Satterthwaite, 1946).
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import group_sums, squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions
from ..._base.numerics import SMALL
from ..._base.typing import Floats, Ints
from ..._inputs.sample import HOW_TO_PASS_GROUPS, Sample
from ..._inputs.vectors import encode_labels
from .._calibration import FStatistics, as_f
from .._robust.contrasts import Contrasts
from .._robust.moderated import WhitenedRows

USE_CLUSTERS = 'Use test="auto", or LinearTest or GLMTest with cov_type="cluster".'
# Statistics inflated by this factor put 1.3% of null p-values under 0.01.
_TOLERATED = 1.08
# Near p = 0.01, an F quantile lies above chi-squared's by about this share over its residual df.
_F_EXCESS = 4
# Stands in for the degrees of freedom of a source that the columns use up.
LEAST_DF = 0.5


class NoMixedModelError(ValueError):
    """The group effects cannot be estimated, though cluster-robust tests can be made."""


class Groups(NamedTuple):
    """Each row's group, and the size of each group."""

    codes: Ints
    sizes: Floats


def read_groups(sample: Sample) -> Groups:
    """Check that the groups allow a random intercept."""
    if sample.groups is None:
        raise ValueError(f"The mixed test needs groups: {HOW_TO_PASS_GROUPS}")
    codes = encode_labels(sample.groups).codes
    sizes = np.bincount(codes, sample.frequencies).astype(float)
    if len(sizes) == 1 or sizes.max() <= 1:
        problem = "a single group" if len(sizes) == 1 else "only one row per group"
        raise ValueError(
            f"groups has {problem}, so the group effect cannot be told from the intercept or "
            'the errors. Check groups, or use test="auto".'
        )
    return Groups(codes, sizes)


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


class LayeredFit(NamedTuple):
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


def as_rows(fit: LayeredFit, weights: Floats) -> WhitenedRows:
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
    return WhitenedRows(basis, residuals, weights, np.sqrt(leverage), implied, parts)


class _Shortage(NamedTuple):
    """By what factor some statistics are too large, and their residual degrees of freedom."""

    inflation: Floats
    residual_df: Floats


class InformationSources:
    """The two sources of information of a fit.

    ``between`` holds the rows of the group means, and ``coefficients`` each design column's
    coefficient, both in coordinates where the information is the identity, the intercept first.
    """

    def __init__(self, between: Floats, coefficients: Floats, n_groups: int, n_rows: float) -> None:
        between = triangular_factor(between)
        self._coefficients = coefficients
        self._between = coefficients @ between.T
        self._largest_share = np.linalg.svd(between[:, 1:], compute_uv=False).max(initial=0) ** 2
        # Each of these has a value for the group means, and one for the rows within groups.
        spent_between = np.sum(between**2)
        spent = np.array([spent_between, between.shape[1] - spent_between])
        self._rows = np.array([n_groups, n_rows - n_groups])
        self._left = np.maximum(self._rows - spent, LEAST_DF)

    @property
    def need_correction(self) -> bool:
        """Whether some contrast's statistic may be over 8% too large.

        No count of groups or rows could tell, as it depends on which source informs a contrast.
        """
        worst = self._worst(least=np.zeros(1), largest=np.array([self._largest_share]))
        too_large = worst.inflation * (1 + _F_EXCESS / worst.residual_df)
        return bool(too_large.item() > _TOLERATED)

    def f_statistics(self, statistics: Floats, batches: list[Restrictions]) -> FStatistics:
        """Turn likelihood ratios into F statistics times their df, with the denominator's df.

        Each set is treated as the least favourable of its contrasts.
        """
        least = np.zeros(len(statistics))
        largest = np.zeros(len(statistics))
        width = self._coefficients.shape[1]
        for batch in (part for whole in batches for part in whole.in_batches(width)):
            contrasts = Contrasts(batch, self._coefficients, width)
            between = contrasts.of(self._between)
            if len(batch.positions) > len(between):
                # The sum of the shares bounds the largest, and a chain can accumulate it.
                totals = contrasts.total(squared_norms(between))
                largest[batch.positions] = np.minimum(totals, self._largest_share)
            else:
                shares = np.linalg.eigvalsh(between @ between.transpose(0, 2, 1))
                least[batch.positions] = shares.min(axis=1)
                largest[batch.positions] = shares.max(axis=1)
        worst = self._worst(np.clip(least, 0, 1), np.clip(largest, 0, 1))
        n_rows = worst.residual_df * worst.inflation
        return FStatistics(as_f(statistics, n_rows, worst.residual_df), worst.residual_df)

    def _worst(self, least: Floats, largest: Floats) -> _Shortage:
        """Return the larger inflation and the smaller residual df of each two shares."""
        between = np.column_stack([least, largest])
        by_source = np.stack([between, 1 - between], axis=-1)
        inflation = by_source @ (self._rows / self._left)
        # Satterthwaite's degrees of freedom, for a weighted sum of the two variances.
        residual_df = 1 / (by_source**2 @ (1 / self._left))
        return _Shortage(inflation.max(axis=1), residual_df.min(axis=1))
