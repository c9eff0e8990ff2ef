"""HC3 tests that stay valid when few rows carry a column's information.

The plain sandwich treats its variance as known, though a rare 0/1 column estimates it from a
handful of residuals. Here a set is split into uncorrelated contrasts, each is read against a t
distribution with its own Satterthwaite degrees of freedom, and their normal scores are summed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions, restrictions, wald_statistics
from ..._base.numerics import NEGLIGIBLE
from ..._base.setlist import SetList
from ..._base.typing import Floats
from ..._base.work import Work
from .._calibration import Statistics, chi2_tail
from .._protocol import Outcome
from .contrasts import along_directions

# With fewer effective rows, residuals can vanish together (tied responses do it), so the
# p-value is not allowed below the classical one. The number is a rule of thumb.
_TRUSTED_SUPPORT = 20
# The least tail probability that still has a finite normal score.
_LEAST_TAIL = 1e-307


class SandwichRows(NamedTuple):
    """Each row of an orthonormal design, its weight, and the estimate of its variance."""

    basis: Floats
    weights: Floats
    variances: Floats


def hc3_variances(basis: Floats, residuals: Floats, n_rows: float) -> Floats:
    """Estimate each row's variance. A row of leverage 1 has no residual: assume the worst seen."""
    spare = 1 - 1 / n_rows - squared_norms(basis)
    informative = spare > NEGLIGIBLE
    worst = np.max(residuals[informative] ** 2 / spare[informative], initial=0)
    return np.where(informative, (residuals / np.maximum(spare, NEGLIGIBLE)) ** 2, worst)


class _Supported(NamedTuple):
    """Orthonormal contrasts for each hypothesis, and the effective rows behind each."""

    directions: Floats
    support: Floats


class Sandwich:
    """The HC3 tests of a fit whose orthonormal design has the coefficients ``estimate``."""

    def __init__(self, geometry: Geometry, estimate: Floats, rows: SandwichRows) -> None:
        self._geometry = geometry
        self._estimate = estimate
        self._rows = rows
        # The triangular root of the estimate's covariance.
        self._root = triangular_factor(rows.basis * np.sqrt(rows.weights * rows.variances)[:, None])

    def statistics(self, batches: list[Restrictions], n_sets: int) -> Floats:
        """Return the Wald statistics."""
        coefficients = self._geometry.inverse @ self._root.T
        whitened = self._estimate @ invert_upper(self._root)
        return wald_statistics(batches, n_sets, coefficients, whitened)

    def read(
        self,
        statistics: Statistics,
        sets: SetList,
        classical: Floats,
        threshold: float,
        work: Work,
    ) -> Outcome:
        """Return the tests, given the classical p-values. Above ``threshold`` they are bounds."""
        # A normal score is never larger than its t statistic, so this is a lower bound.
        pvalues = chi2_tail(statistics.values, statistics.df)
        exact = pvalues <= threshold
        wanted = np.flatnonzero(exact)
        unchained = restrictions(self._geometry, sets.take(wanted), chains=False)
        parts = [part for batch in unchained for part in batch.in_batches(len(self._rows.basis))]
        for part in work.progress(parts, len(parts), "Testing"):
            positions = wanted[part.positions]
            contrasts = self._contrasts(part)
            t_values = self._t_values(contrasts.directions)
            # Each contrast is freed of those before it, at a degree of freedom apiece.
            t_df = np.minimum(contrasts.support - 1, self._geometry.residual_df)
            t_df = np.maximum(t_df - np.arange(t_values.shape[1]), 1)
            tails = np.maximum(special.stdtr(t_df, -np.abs(t_values)), _LEAST_TAIL)
            adjusted = chi2_tail(squared_norms(special.ndtri(tails)), part.df)
            is_thin = contrasts.support.min(axis=1) < _TRUSTED_SUPPORT
            pvalues[positions] = np.maximum(adjusted, np.where(is_thin, classical[positions], 0))
        return Outcome(statistics.values, pvalues, statistics.df, exact)

    def _t_values(self, directions: Floats) -> Floats:
        """Return the t statistic of each contrast, less what the earlier ones predict of it."""
        triangle = triangular_factor((directions @ self._root.T).transpose(0, 2, 1))
        values = directions @ self._estimate[:, None]
        return np.linalg.solve(triangle.transpose(0, 2, 1), values)[:, :, 0]

    def _contrasts(self, batch: Restrictions) -> _Supported:
        """Return the eigenvectors of the rows' fourth moments, rarest first.

        They depend on the design alone, and not on how its columns are ordered or coded.
        """
        basis = self._rows.basis
        weights = self._rows.weights
        directions = batch.directions(self._geometry.inverse)
        directions = np.linalg.qr(directions.transpose(0, 2, 1)).Q.transpose(0, 2, 1)
        influence = along_directions(directions, basis)
        leverage = np.sum(influence**2, axis=1, keepdims=True)
        moments = (influence * (leverage * weights)) @ influence.transpose(0, 2, 1)
        rotation = np.linalg.eigh(moments).eigenvectors.transpose(0, 2, 1)[:, ::-1]
        # Satterthwaite's count of the rows that carry each contrast.
        squares = (rotation @ influence) ** 2
        support = (squares @ weights) ** 2 / (squares**2 @ weights)
        return _Supported(rotation @ directions, support)
