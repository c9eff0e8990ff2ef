"""Correcting a mixed model's likelihood ratios when groups or rows are few for the columns.

A contrast draws a *share* of its information from the group means, and the rest from within
groups. Either source is a linear model, in which the F test is exact.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats
from .._calibration import FStatistics
from .._robust.contrasts import Contrasts
from .._tails import as_f

# Statistics inflated by this factor put 1.3% of null p-values under 0.01.
_TOLERATED = 1.08
# Near p = 0.01, an F quantile lies above chi-squared's by about this share over its residual df.
_F_EXCESS = 4
# Stands in for the degrees of freedom of a source that the columns use up.
LEAST_DF = 0.5


class _Shortage(NamedTuple):
    """By what factor some statistics are too large, and their residual degrees of freedom."""

    inflation: Floats
    residual_df: Floats


class Sources:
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
