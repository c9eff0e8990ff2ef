"""Cox's partial likelihood, with Efron's treatment of tied times."""

from typing import NamedTuple

import numpy as np

from ..._base.batches import batches_within
from ..._base.numerics import TINY
from ..._base.typing import Floats, Mask
from ..._base.work import Shared
from .._refit.newton import mark_broken

# Work arrays of this many cells stay in the processor's cache.
_CELLS_PER_BATCH = 200_000
# Within this of their median, the predictors' exponentials and their ratios stay finite.
_LARGEST_PREDICTOR = 300


class CoxData(NamedTuple):
    """What a `CoxModel` is built from, which is how a fit's data are pickled."""

    basis: Floats
    event: Mask
    time: Floats
    weights: Floats
    offset: Floats | None


class CoxRows(NamedTuple):
    """One occurrence of each row: a root of its information, its score and martingale residual."""

    roots: Floats
    scores: Floats
    residuals: Floats


class _Fitted(NamedTuple):
    """For each of some fits, its loss and each row's expected number of events."""

    losses: Floats
    expected: Floats


class _Draws(NamedTuple):
    """Each row's risk and expected events, and each draw's hazard and mean row at risk."""

    risk: Floats
    expected: Floats
    hazards: Floats
    means: Floats


class CoxModel(Shared):
    """The data of a fit, latest time first, so that a running sum covers those still at risk.

    Each event is a *draw* from the rows at risk. Among d tied events, draw l leaves out the
    fraction l / d of their risk. A row of whole weight w is w events. Other weights are shared
    out evenly.
    """

    def __init__(self, data: CoxData) -> None:
        self.order = np.argsort(-data.time, kind="stable")
        self.basis = data.basis[self.order]
        self.event = data.event[self.order]
        self.weights = data.weights[self.order]
        self.offset = np.log(self.weights) + (0 if data.offset is None else data.offset[self.order])

        # Negated, the times rise along the rows, as sorting and searching expect.
        row_times = -data.time[self.order]
        self.dead = np.flatnonzero(self.event)
        event_times, self.first_dead = np.unique(row_times[self.dead], return_index=True)
        self.last_at_risk = np.searchsorted(row_times, event_times, side="right") - 1
        # For each row, the latest event time at which it is at risk.
        self.exit = np.searchsorted(event_times, row_times)

        totals = np.add.reduceat(self.weights[self.dead], self.first_dead)
        if np.any(self.weights % 1):
            n_draws = np.diff(self.first_dead, append=len(self.dead))
        else:
            n_draws = totals.astype(int)
        self.first_draw = np.cumsum(n_draws) - n_draws
        self.time_of = np.repeat(np.arange(len(event_times)), n_draws)
        earlier_draws = np.arange(n_draws.sum()) - self.first_draw[self.time_of]
        self.fraction = earlier_draws / n_draws[self.time_of]
        self.draw_weights = (totals / n_draws)[self.time_of]

    def start(self) -> Floats:
        """Return the fit with no column."""
        return np.zeros(self.basis.shape[1])

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        return thetas @ self.basis.T

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        with np.errstate(all="ignore"):
            for part in batches_within(len(thetas), len(self.weights), _CELLS_PER_BATCH):
                fitted = self._fitted(self.predictors(thetas[part]) + self.offset)
                losses[part] = fitted.losses
                gradients[part] = (fitted.expected - self.weights * self.event) @ self.basis
        return mark_broken(losses, gradients)

    def _fitted(self, predictors: Floats) -> _Fitted:
        """Evaluate each row of predictors. Logarithms keep outliers in range."""
        own_time = self.exit[self.dead]
        log_risk = np.logaddexp.accumulate(predictors, axis=1)[:, self.last_at_risk]
        # Each event's share of the risk at its time, and the share that is left at each draw.
        own_share = np.exp(predictors[:, self.dead] - log_risk[:, own_time])
        tied_share = np.add.reduceat(own_share, self.first_dead, axis=1)
        left = 1 - self.fraction * tied_share[:, self.time_of]
        losses = (log_risk[:, self.time_of] + np.log(left)) @ self.draw_weights
        losses -= (predictors - np.log(self.weights)) @ (self.weights * self.event)

        # A row meets the hazard of every draw up to its time, less the fractions at its own event.
        steps = self.draw_weights / left
        log_steps = np.log(np.add.reduceat(steps, self.first_draw, axis=1)) - log_risk
        log_steps = np.pad(log_steps, ((0, 0), (0, 1)), constant_values=-np.inf)
        log_hazard = np.logaddexp.accumulate(log_steps[:, ::-1], axis=1)[:, ::-1]
        expected = np.exp(predictors + log_hazard[:, self.exit])
        spared = np.add.reduceat(steps * self.fraction, self.first_draw, axis=1)
        expected[:, self.dead] -= own_share * spared[:, own_time]
        return _Fitted(losses, expected)

    def _draws(self, theta: Floats) -> _Draws:
        predictors = self.predictors(theta) + self.offset
        predictors -= np.median(predictors)
        predictors = np.clip(predictors, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)
        risk = np.exp(predictors)
        # Sum the risk, and the rows times their risk, over those at risk at each draw.
        table = np.column_stack([risk, self.basis * risk[:, None]])
        tied = np.add.reduceat(table[self.dead], self.first_dead)[self.time_of]
        sums = np.cumsum(table, axis=0)[self.last_at_risk[self.time_of]]
        sums -= self.fraction[:, None] * tied
        total_risk = sums[:, 0]
        return _Draws(
            risk=risk,
            expected=self._fitted(predictors[None]).expected[0],
            hazards=self.draw_weights / total_risk,
            means=sums[:, 1:] / total_risk[:, None],
        )

    def information(self, theta: Floats) -> Floats:
        """Return the sum over the draws of the covariance of the rows at risk."""
        draws = self._draws(theta)
        second_moments = (self.basis.T * draws.expected) @ self.basis
        return second_moments - (draws.means.T * self.draw_weights) @ draws.means

    def rows(self, theta: Floats) -> CoxRows:
        """Return each row's part in the fit, in the caller's order of rows."""
        draws = self._draws(theta)
        own_time = self.exit[self.dead]
        # For each row, the sum of hazard times mean row over the draws that it met.
        steps = draws.means * draws.hazards[:, None]
        met = np.cumsum(np.add.reduceat(steps, self.first_draw)[::-1], axis=0)[::-1]
        met = np.pad(met, ((0, 1), (0, 0)))[self.exit]
        spared = np.add.reduceat(steps * self.fraction[:, None], self.first_draw)
        met[self.dead] -= spared[own_time]
        # Each row, less the mean of the rows that it was at risk with.
        centred = self.basis - met * (draws.risk / np.maximum(draws.expected, TINY))[:, None]

        expected = np.maximum(draws.expected / self.weights, 0)[:, None]
        scores = -expected * centred
        n_draws = np.bincount(self.time_of)
        mean_at_time = np.add.reduceat(draws.means, self.first_draw) / n_draws[:, None]
        scores[self.dead] += self.basis[self.dead] - mean_at_time[own_time]
        back = np.argsort(self.order)
        return CoxRows(
            roots=(np.sqrt(expected) * centred)[back],
            scores=scores[back],
            residuals=(self.event[:, None] - expected)[back],
        )
