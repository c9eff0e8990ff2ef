"""Moderated variances: the sandwich's, shrunk toward the model's as far as the residuals allow.

A contrast's *excess* is its true variance over the model's, less 1. Its sandwich estimate has a
sampling variance, the *noise*, that is large when few rows carry the contrast. Before that estimate
is seen, the excess may stray from 0 in three ways: as the other columns' do, by heavy tails in its
own rows, and by as much as the estimate plainly shows. docs/how/corrections.md has the formulas.
"""

from typing import NamedTuple

import numpy as np

from ..._base.numerics import SMALL
from ..._base.typing import Floats, Ints, Mask

# A row of leverage h shows only 1 - h of its own excess. This much at least is assumed: a rule
# of thumb.
LEAST_SHOWN = 0.5
# However heavy the tails, the errors are taken to have a variance, as a t on 3 degrees has.
_LEAST_DF = 3
# An excess speaks for itself beyond this many standard errors: a rule of thumb.
_PLAIN = 2
# A leverage this close to 1 leaves a residual that is only rounding.
NO_RESIDUAL = 1e-6
# Stands in for a variance of zero, among variances that are near 1.
LEAST_VARIANCE = 1e-12
# The prior and the weights that estimate it depend on each other, and settle in a few rounds.
_PRIOR_ROUNDS = 4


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


class Posterior(NamedTuple):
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


def shrink(prior: Prior, excess: Excess) -> Posterior:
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
    return Posterior(scale, scale_df=_LEAST_DF + 2 / np.maximum(trust * noise, LEAST_VARIANCE))
