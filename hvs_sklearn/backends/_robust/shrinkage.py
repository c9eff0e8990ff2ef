"""Moderated variances: the sandwich's, shrunk toward the model's as far as the residuals allow.

A contrast's *excess* is its true variance over the model's, less 1. Its sandwich estimate has a
sampling variance, the *noise*, that is large when few rows carry the contrast. Before that estimate
is seen, the excess may stray from 0 in three ways: as the other columns' do, by heavy tails in its
own rows, and by as much as the estimate plainly shows. docs/corrections.md has the formulas.
"""

from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats

# A row of leverage h shows only 1 - h of its own excess. This much at least is assumed.
LEAST_SHOWN = 0.5
# However heavy the tails, the errors are taken to have a variance, as a t on 3 degrees has.
_LEAST_DF = 3
# An excess speaks for itself beyond this many standard errors.
_PLAIN = 2


class Prior(NamedTuple):
    """The mean and variance of the columns' true excesses."""

    centre: float = 0.0
    spread: float = 0.0


class Excess(NamedTuple):
    """Some contrasts' estimated excess, its noise, and its prior variance from the tails."""

    estimate: Floats
    noise: Floats
    tails: Floats


def row_excess(residuals: Floats, spare: Floats) -> Floats:
    """Estimate each row's variance less 1, given 1 less its leverage. At 0 it shows nothing."""
    squares = residuals**2 / np.maximum(spare, 1e-6)
    return np.where(spare > 1e-6, squares - 1, 0) / np.maximum(spare, LEAST_SHOWN)


def excess_kurtosis(
    residuals: Floats, spare: Floats, weights: Floats, implied: Floats
) -> tuple[Floats, Floats]:
    """Return the kurtosis beyond the model's own along the last axis, and its standard error."""
    squares = residuals**2 / np.maximum(spare, 1e-6)
    # Small counts have wild fourth moments of their own, and so say little.
    say = weights * (spare > 1e-6) / (1 + implied) ** 2
    total = np.maximum(say.sum(axis=-1), 1e-100)
    variance = np.maximum(np.sum(say * squares, axis=-1) / total, 1e-12)
    fourth = np.sum(say * (squares**2 / variance[..., None] ** 2 - implied), axis=-1) / total
    return fourth - 3, np.sqrt(24 / total)


def learn_prior(excess: Floats, noise: Floats, tails: Floats) -> Prior:
    """Return the mean and variance of the true excesses of some columns.

    The moments are weighted by precision, so that a few rare columns do not speak for all.
    """
    centre = spread = 0.0
    for _ in range(4):
        precision = 1 / (noise + tails + spread)
        centre = max(float(np.average(excess, weights=precision)), 0)
        spread = max(float(np.average(excess**2 - noise - tails, weights=precision**2)), 0)
    return Prior(centre, spread)


def shrink(prior: Prior, excess: Floats, noise: Floats, tails: Floats) -> tuple[Floats, Floats]:
    """Return the posterior scale, and the degrees of freedom that match its variance."""
    centre, spread = prior
    plain = np.maximum(excess - centre, 0) ** 2 - _PLAIN**2 * (noise + tails)
    variance = spread + tails + np.maximum(plain, 0)
    trust = variance / (variance + noise)
    excess = centre + trust * (excess - centre)
    # A negative excess is read as a ratio, which keeps the scale positive.
    scale = (1 + np.abs(excess)) ** np.sign(excess)
    return scale, _LEAST_DF + 2 / np.maximum(trust * noise, 1e-12)
