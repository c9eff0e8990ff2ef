"""The moderated variance of any contrast of one fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints
from .contrasts import Contrasts, Reference, effective_contrasts, plain_reference
from .shrinkage import LEAST_SHOWN, Excess, Prior, excess_kurtosis, learn_prior, row_excess, shrink

# Above this many rows per column, fourth moments come from a sample of the rows.
_ROWS_PER_COLUMN = 30
_SMALL_TABLE = 200_000


class Rows(NamedTuple):
    """A fit as a linear model whose residuals should have variance 1.

    ``basis(rows)`` returns those rows of a design that is orthonormal under ``weights``.
    ``outside`` is each row's value of a term beyond it, such as an intercept. ``kurtosis`` is the
    excess that the model itself implies. Each of the ``strata`` has tails of its own.
    """

    basis: Callable[[slice | Ints], Floats]
    residuals: Floats
    weights: Floats
    outside: Floats | float = 0.0
    kurtosis: Floats | float = 0.0
    strata: tuple[slice, ...] = (slice(None),)


@dataclass
class Moderator:
    """What the residuals say of any contrast's variance.

    ``influence`` has each design column's coefficient as a combination of some rows. ``excess``
    has a value for each of them or, if they are only a sample, is a matrix over the whole basis.
    The two columns of ``fourth`` turn fourth powers of influence into noise and into prior
    variance. ``prior`` is the mean and variance of the columns' excesses.
    """

    coefficients: Floats
    influence: Floats
    excess: Floats
    fourth: Floats
    prior: Prior = field(default_factory=Prior)
    # The excess of each column alone.
    alone: Excess = field(default_factory=lambda: Excess(*np.empty((3, 0))))
    # Whether the residuals clearly contradict the model's variances.
    contradicts: bool = False
    # No p-value is put below the model's own.
    least_scale: ClassVar[float] = 1.0

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""
        found = plain_reference(counts)
        for batch in (part for whole in batches for part in whole.split(len(self.fourth), 200_000)):
            if batch.columns.shape[1] == 1 and batch.contrasts is None:
                scale, scale_df = shrink(
                    self.prior, *(each[batch.columns[:, 0]] for each in self.alone)
                )
            else:
                scale, scale_df, found.df[batch.positions] = self._together(batch)
            found.scale[batch.positions], found.scale_df[batch.positions] = scale, scale_df
        return found

    def _together(self, batch: Restrictions) -> tuple[Floats, Floats, Floats]:
        contrasts = Contrasts(batch, self.coefficients, self.coefficients.shape[1])
        influence, counts = contrasts.of(self.influence), contrasts.counts
        if self.excess.ndim == 1:
            matrices = (influence * self.excess) @ influence.transpose(0, 2, 1)
        else:
            directions = contrasts.of(self.coefficients)
            matrices = directions @ self.excess @ directions.transpose(0, 2, 1)
        excess, squares = contrasts.moments(matrices)
        shares = contrasts.total(np.square(influence, out=influence))
        noise, tails = (np.square(shares, out=shares) @ self.fourth).T
        scale, scale_df = shrink(self.prior, excess, noise / counts**2, tails / counts**2)
        # The contrasts' variances differ by as much as noise cannot explain.
        squares = np.maximum(squares - noise * (1 - 1 / counts), 0)
        return scale, scale_df, effective_contrasts(counts, scale, squares)


def moderate(rows: Rows, coefficients: Floats) -> Moderator:
    """Study the residuals, given each design column's coefficient in terms of the basis."""
    n_rows, width = len(rows.weights), max(coefficients.shape[1], 1)
    capacity = max(_ROWS_PER_COLUMN * width, _SMALL_TABLE // width)
    spare = np.broadcast_to(1.0 - np.square(rows.outside), n_rows).copy()
    kept: Ints
    stands_for: Floats
    if n_rows <= capacity:
        basis = rows.basis(slice(None))
        spare -= squared_norms(basis)
        kept, stands_for = np.arange(n_rows), np.ones(n_rows)
        excess = rows.weights * row_excess(rows.residuals, spare)
    else:
        excess = np.zeros((coefficients.shape[1],) * 2)
        for start in range(0, n_rows, capacity):
            part = slice(start, start + capacity)
            basis = rows.basis(part)
            spare[part] -= squared_norms(basis)
            values = rows.weights[part] * row_excess(rows.residuals[part], spare[part])
            excess += (basis.T * values) @ basis
        kept, stands_for = _sample_rows(
            rows.weights * (1 - np.square(rows.outside) - spare), capacity
        )
        basis = rows.basis(kept)

    implied = np.broadcast_to(rows.kurtosis, n_rows)
    tails, heavy = np.zeros(n_rows), False
    for part in rows.strata:
        kurtosis, error = excess_kurtosis(
            rows.residuals[part], spare[part], rows.weights[part], implied[part]
        )
        tails[part], heavy = np.maximum(kurtosis, 0) / 3, heavy or bool(kurtosis > 3 * error)
    weights = stands_for * rows.weights[kept] / np.maximum(spare[kept], LEAST_SHOWN) ** 2
    fourth = np.column_stack([2 + implied[kept], tails[kept]]) * weights[:, None]
    moderator = Moderator(coefficients, coefficients @ basis.T, excess, fourth)
    _learn_from_columns(moderator)
    moderator.contradicts |= bool(heavy)
    return moderator


def _sample_rows(leverages: Floats, size: int) -> tuple[Ints, Floats]:
    """Sample rows evenly in proportion to leverage, and return how many each stands for."""
    order = np.argsort(leverages, kind="stable")
    chances = np.clip(leverages[order] * size / max(leverages.sum(), 1e-300), 0, 1)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    return order[taken], 1 / chances[taken]


def _learn_from_columns(moderator: Moderator) -> None:
    """Estimate each column's excess, and the mean and variance of the true ones."""
    coefficients = moderator.coefficients
    variances = squared_norms(coefficients)
    tested = variances > 0
    variances[~tested] = 1
    shares = moderator.influence**2
    shares /= variances[:, None]
    if moderator.excess.ndim == 1:
        excess = shares @ moderator.excess
    else:
        excess = np.einsum("jk,jk->j", coefficients @ moderator.excess, coefficients) / variances
    noise, tails = (np.square(shares, out=shares) @ moderator.fourth).T
    moderator.alone = Excess(excess, np.maximum(noise, 1e-12), tails)
    if tested.any():
        excess = excess[tested]
        noise = moderator.alone.noise[tested]
        tails = tails[tested]
        moderator.prior = learn_prior(excess, noise, tails)
        # The cube root makes a mean of squares nearly normal (Wilson and Hilferty).
        scores = 3 * (np.cbrt(1 + excess) - 1 + noise / 9) / np.sqrt(noise)
        moderator.contradicts = bool(scores.max() > -special.ndtri(0.005 / len(scores)))
