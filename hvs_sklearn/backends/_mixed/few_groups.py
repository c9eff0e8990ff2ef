"""Correcting a mixed model's likelihood ratios when groups or rows are few for the columns.

A contrast draws a *share* of its information from the group means, and the rest from within
groups. Either source is a linear model, in which the F test is exact.
"""

import numpy as np

from ..._algebra.linalg import squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats
from .._calibration import FStatistics
from .._robust.contrasts import Contrasts
from .._tails import as_f

# Statistics inflated by this factor put 1.3% of null p-values under 0.01.
_TOLERATED = 1.08


class Sources:
    """The two sources of information of a fit.

    ``between`` holds the rows of the group means, and ``coefficients`` each design column's
    coefficient, both in coordinates where the information is the identity, the intercept first.
    """

    def __init__(self, between: Floats, coefficients: Floats, n_groups: int, n_rows: float) -> None:
        between = triangular_factor(between)
        self._coefficients, self._between = coefficients, coefficients @ between.T
        self._largest_share = np.linalg.svd(between[:, 1:], compute_uv=False).max(initial=0) ** 2
        spent = np.sum(between**2)
        self._rows = np.array([n_groups, n_rows - n_groups])
        self._left = np.maximum(self._rows - [spent, between.shape[1] - spent], 0.5)

    @property
    def are_few(self) -> bool:
        """Whether some contrast's statistic may be over 8% too large."""
        inflation, residual_df = self._worst(np.array([[0, self._largest_share]]))
        # The second factor is how far an F quantile near p = 0.01 lies above chi-squared's.
        return bool(inflation[0] * (1 + 4 / residual_df[0]) > _TOLERATED)

    def f_statistics(self, statistics: Floats, batches: list[Restrictions]) -> FStatistics:
        """Turn likelihood ratios into F statistics times their df, with the denominator's df.

        Each set is treated as the least favourable of its contrasts.
        """
        shares = np.zeros((len(statistics), 2))
        width = self._coefficients.shape[1]
        for batch in (part for whole in batches for part in whole.split(width)):
            contrasts = Contrasts(batch, self._coefficients, width)
            between = contrasts.of(self._between)
            if len(batch.positions) > len(between):
                # The sum of the shares bounds the largest, and a chain can accumulate it.
                totals = contrasts.total(squared_norms(between))
                shares[batch.positions, 1] = np.minimum(totals, self._largest_share)
            else:
                values = np.linalg.eigvalsh(between @ between.transpose(0, 2, 1))
                shares[batch.positions] = values[:, [0, -1]]
        inflation, residual_df = self._worst(np.clip(shares, 0, 1))
        return FStatistics(as_f(statistics, residual_df * inflation, residual_df), residual_df)

    def _worst(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the larger inflation and the smaller residual df of each pair of shares."""
        both = np.stack([shares, 1 - shares], axis=-1)
        inflation = both @ (self._rows / self._left)
        return inflation.max(axis=1), 1 / (both**2 @ (1 / self._left)).max(axis=1)
