"""Moderated variances: the sandwich's, shrunk toward the model's as far as the residuals allow.

The shrinkage is empirical Bayes, as in Smyth's (2004) moderated t test. A contrast's *excess* is
its true variance over the model's, less 1. Its sandwich estimate (White, 1980) has a sampling
variance, the *noise*, that is large when few rows carry the contrast. Before that estimate is seen,
the excess may stray from 0 in three ways: as the other columns' do, by heavy tails in its own rows,
and by as much as the estimate plainly shows. docs/how/corrections.md has the formulas.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._algebra.chunks import Swept, sweep
from ..._algebra.linalg import squared_norms
from ..._algebra.restrictions import Restrictions
from ..._base.batches import CACHE_CELLS
from ..._base.numerics import LEAST_VARIANCE, SMALL, TINY
from ..._base.typing import Floats, Ints, Mask
from .contrasts import (
    Contrasts,
    GivenContrasts,
    Reference,
    along_directions,
    effective_contrasts,
    normal_score,
    plain_reference,
)

# A row of leverage h shows only 1 - h of its own excess. This much at least is assumed: a rule
# of thumb.
LEAST_SHOWN = 0.5
# However heavy the tails, the errors are taken to have a variance, as a t on 3 degrees has.
_LEAST_DF = 3
# An excess speaks for itself beyond this many standard errors: a rule of thumb.
_PLAIN = 2
# A leverage this close to 1 leaves a residual that is only rounding.
NO_RESIDUAL = 1e-6
# The prior and the weights that estimate it depend on each other, and settle in a few rounds.
_PRIOR_ROUNDS = 4
# Above this many rows per column, fourth moments come from a sample of the rows, unless the table
# has fewer cells than this. Both are rules of thumb.
_ROWS_PER_COLUMN = 30
_SMALL_TABLE = 200_000
# To answer for any direction it must store those rows whole, and so takes no more than this.
_ROWS_FOR_ANY_DIRECTION = 2000
# The residuals contradict the model if their kurtosis is this many standard errors too high, or
# some column's excess is significant at this level over all columns: rules of thumb.
_HEAVY_TAILS = 3
_CONTRADICTION_LEVEL = 0.005


class Prior(NamedTuple):
    """The mean and variance of the columns' true excesses."""

    centre: float = 0.0
    variance: float = 0.0


class Excess(NamedTuple):
    """Some contrasts' estimated excess, its noise, and its prior variance from the tails."""

    estimate: Floats
    noise: Floats
    tails: Floats

    def take(self, which: Ints | Mask) -> "Excess":
        """Return those of some of the contrasts."""
        return Excess(self.estimate[which], self.noise[which], self.tails[which])


class Kurtosis(NamedTuple):
    """The kurtosis beyond a model's own, and its standard error."""

    excess: Floats
    error: Floats


class ShrunkVariance(NamedTuple):
    """Variances over the model's, and the degrees of freedom that match their uncertainty."""

    scale: Floats
    scale_df: Floats


def row_excess(residuals: Floats, spare: Floats) -> Floats:
    """Estimate each row's variance less 1, given 1 less its leverage. At 0 it shows nothing."""
    squares = residuals**2 / np.maximum(spare, NO_RESIDUAL)
    return np.where(spare > NO_RESIDUAL, squares - 1, 0) / np.maximum(spare, LEAST_SHOWN)


def excess_kurtosis(residuals: Floats, spare: Floats, weights: Floats, implied: Floats) -> Kurtosis:
    """Measure the tails along the last axis, given the excess that the model itself implies."""
    squares = residuals**2 / np.maximum(spare, NO_RESIDUAL)
    # Small counts have wild fourth moments of their own, and so say little.
    say = weights * (spare > NO_RESIDUAL) / (1 + implied) ** 2
    total = np.maximum(say.sum(axis=-1), SMALL)
    variance = np.maximum(np.sum(say * squares, axis=-1) / total, LEAST_VARIANCE)
    # In place, as a memory map can have very many rows.
    squares /= variance[..., None]
    squares *= squares
    squares -= implied
    fourth = np.sum(say * squares, axis=-1) / total
    # Normal errors have a kurtosis of 3, and its estimate has a variance of 24 / n.
    return Kurtosis(excess=fourth - 3, error=np.sqrt(24 / total))


def learn_prior(excess: Excess) -> Prior:
    """Return the mean and variance of the true excesses of some columns.

    The moments are weighted by precision, so that a few rare columns do not speak for all.
    """
    centre = 0.0
    variance = 0.0
    unexplained = excess.estimate**2 - excess.noise - excess.tails
    for _ in range(_PRIOR_ROUNDS):
        precision = 1 / (excess.noise + excess.tails + variance)
        centre = max(float(np.average(excess.estimate, weights=precision)), 0)
        variance = max(float(np.average(unexplained, weights=precision**2)), 0)
    return Prior(centre, variance)


def shrink(prior: Prior, excess: Excess) -> ShrunkVariance:
    """Weigh each estimated excess against the prior."""
    noise = excess.noise
    beyond = excess.estimate - prior.centre
    plain = np.maximum(beyond, 0) ** 2 - _PLAIN**2 * (noise + excess.tails)
    variance = prior.variance + excess.tails + np.maximum(plain, 0)
    trust = variance / (variance + noise)
    shrunk = prior.centre + trust * beyond
    # A negative excess is read as a ratio, which keeps the scale positive.
    scale = (1 + np.abs(shrunk)) ** np.sign(shrunk)
    # A chi-squared over its d degrees of freedom has a variance of 2 / d.
    return ShrunkVariance(scale, scale_df=_LEAST_DF + 2 / np.maximum(trust * noise, LEAST_VARIANCE))


class WhitenedRows(NamedTuple):
    """A fit as a linear model whose residuals should have variance 1.

    ``basis`` is a design that is orthonormal under ``weights``, as an array or a `Derived` table.
    ``outside`` is each row's value of a column beyond it, such as an intercept. ``kurtosis`` is the
    excess that the model itself implies. Each of the ``layers`` of rows has tails of its own.
    """

    basis: Any
    residuals: Floats
    weights: Floats
    outside: Floats | float = 0.0
    kurtosis: Floats | float = 0.0
    layers: tuple[slice, ...] = (slice(None),)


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
    alone: Excess = field(default_factory=lambda: Excess(np.empty(0), np.empty(0), np.empty(0)))
    # Whether the residuals clearly contradict the model's variances.
    contradicts: bool = False
    # Those rows' coordinates, if it is to answer for any direction.
    basis: Floats | None = None
    # No p-value is put below the model's own.
    least_scale: ClassVar[float] = 1.0

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""
        found = plain_reference(counts)
        for whole in batches:
            for batch in whole.in_batches(len(self.fourth), CACHE_CELLS):
                if batch.columns.shape[1] == 1 and batch.contrasts is None:
                    part = self._singles(batch.columns[:, 0], found.df[batch.positions])
                else:
                    part = self._together(batch)
                found.fill(batch.positions, part)
        return found

    def _singles(self, columns: Ints, df: Floats) -> Reference:
        posterior = shrink(self.prior, self.alone.take(columns))
        return Reference(posterior.scale, df, posterior.scale_df)

    def _together(self, batch: Restrictions) -> Reference:
        contrasts = Contrasts(batch, self.coefficients, self.coefficients.shape[1])
        return self._read(contrasts, contrasts.of(self.coefficients), contrasts.of(self.influence))

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
        assert self.basis is not None
        influence = along_directions(directions.astype(np.float32), self.basis).astype(float)
        return self._read(GivenContrasts(directions), directions, influence)

    def _read(self, contrasts: Contrasts, directions: Floats, influence: Floats) -> Reference:
        counts = contrasts.counts
        if self.excess.ndim == 1:
            matrices = (influence * self.excess) @ influence.transpose(0, 2, 1)
        else:
            matrices = directions @ self.excess @ directions.transpose(0, 2, 1)
        moments = contrasts.moments(matrices)
        shares = contrasts.total(np.square(influence, out=influence))
        noise, tails = (np.square(shares, out=shares) @ self.fourth).T
        posterior = shrink(self.prior, Excess(moments.mean, noise / counts**2, tails / counts**2))
        # The contrasts' variances differ by as much as noise cannot explain.
        squares = np.maximum(moments.squares - noise * (1 - 1 / counts), 0)
        df = effective_contrasts(counts, posterior.scale, squares)
        return Reference(posterior.scale, df, posterior.scale_df)


class _Survey(NamedTuple):
    """What one pass over the rows finds.

    ``spare`` is 1 less each row's leverage, and ``excess`` is as in `Moderator`. ``basis`` holds
    the rows at ``kept``, each of which ``stands_for`` some number of rows.
    """

    spare: Floats
    excess: Floats
    basis: Floats
    kept: Ints
    stands_for: Floats


def moderate(rows: WhitenedRows, coefficients: Floats, any_direction: bool = False) -> Moderator:
    """Study the residuals, given each design column's coefficient in terms of the basis."""
    n_rows = len(rows.weights)
    width = max(coefficients.shape[1], 1)
    capacity = max(_ROWS_PER_COLUMN * width, _SMALL_TABLE // width)
    survey = _survey(rows, _ROWS_FOR_ANY_DIRECTION if any_direction else capacity)
    implied = np.broadcast_to(rows.kurtosis, n_rows)
    kept = survey.kept
    tails = np.zeros(len(kept))
    is_heavy = False
    for part in rows.layers:
        kurtosis = excess_kurtosis(
            rows.residuals[part], survey.spare[part], rows.weights[part], implied[part]
        )
        # If normal rows' variances have a variance of v about 1, their excess kurtosis is 3v.
        start, stop, _ = part.indices(n_rows)
        tails[(start <= kept) & (kept < stop)] = np.maximum(kurtosis.excess, 0) / 3
        is_heavy |= bool(kurtosis.excess > _HEAVY_TAILS * kurtosis.error)

    shown = np.maximum(survey.spare[kept], LEAST_SHOWN)
    weights = survey.stands_for * rows.weights[kept] / shown**2
    # A squared residual has a variance of 2 plus its excess kurtosis.
    fourth = np.column_stack([2 + implied[kept], tails]) * weights[:, None]
    moderator = Moderator(coefficients, coefficients @ survey.basis.T, survey.excess, fourth)
    _learn_from_columns(moderator)
    moderator.contradicts |= is_heavy
    moderator.basis = survey.basis.astype(np.float32) if any_direction else None
    return moderator


def _survey(rows: WhitenedRows, capacity: int) -> _Survey:
    """Keep every row of a small table, and a sample of a large one."""
    n_rows = len(rows.weights)
    spare: Floats = np.broadcast_to(1.0 - np.square(rows.outside), n_rows).copy()
    if n_rows <= capacity:
        basis = np.asarray(rows.basis)
        spare -= squared_norms(basis)
        excess = rows.weights * row_excess(rows.residuals, spare)
        return _Survey(spare, excess, basis, kept=np.arange(n_rows), stands_for=np.ones(n_rows))

    swept = sweep(rows.basis, _look_at, spare, rows.residuals, rows.weights)
    spare = swept.each_row
    kept, stands_for = _sample_rows(rows.weights * (1 - np.square(rows.outside) - spare), capacity)
    return _Survey(spare, swept.total, rows.basis[kept], kept, stands_for)


def _look_at(basis: Floats, spare: Floats, residuals: Floats, weights: Floats) -> Swept:
    """Return what the basis leaves ``spare`` of some rows, and their part of the excess."""
    spare = spare - squared_norms(basis)
    return Swept(spare, (basis.T * (weights * row_excess(residuals, spare))) @ basis)


def _sample_rows(leverages: Floats, size: int) -> tuple[Ints, Floats]:
    """Take rows at even steps of their running total of leverage, with what each stands for."""
    order = np.argsort(leverages, kind="stable")
    chances = np.clip(leverages[order] * size / max(leverages.sum(), TINY), 0, 1)
    counts = np.cumsum(chances)
    counts += 0.5
    np.floor(counts, out=counts)
    taken = np.r_[counts[0] > 0, counts[1:] > counts[:-1]]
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
    noise = np.maximum(noise, LEAST_VARIANCE)
    moderator.alone = Excess(excess, noise, tails)
    if not tested.any():
        return
    moderator.prior = learn_prior(moderator.alone.take(tested))
    scores = normal_score(1 + excess[tested], df=2 / noise[tested])
    moderator.contradicts = bool(scores.max() > -special.ndtri(_CONTRADICTION_LEVEL / len(scores)))
