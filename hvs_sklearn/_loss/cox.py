"""Cox's (1972) partial likelihood, with Efron's (1977) treatment of tied times."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .base import Loss, LossAndMeans

# Within this of their median, the predictors' exponentials and their ratios stay finite.
_LARGEST_PREDICTOR = 300


class CoxRows(NamedTuple):
    """One occurrence of each row: a root of its information, its score and martingale residual."""

    roots: Floats
    scores: Floats
    residuals: Floats


class _RiskSets:
    """The rows in ``order``, latest time first, so that a running sum covers those still at risk.

    Each event is a *draw* from the rows at risk. Among d tied events, draw l leaves out the
    fraction l / d of their risk. A row of whole weight w is w events. Other weights are shared
    out evenly.
    """

    def __init__(self, event: Floats, time: Floats, weights: Floats) -> None:
        self.order = np.argsort(-time, kind="stable")
        self.back = np.argsort(self.order)
        self.weights = weights[self.order]
        self.log_weights = np.log(self.weights)
        self.events = self.weights * event[self.order]
        # Negated, the times rise along the rows, as sorting and searching expect.
        row_times = -time[self.order]
        self.dead = np.flatnonzero(self.events)
        event_times, self.first_dead = np.unique(row_times[self.dead], return_index=True)
        self.last_at_risk = np.searchsorted(row_times, event_times, side="right") - 1
        # For each row, the latest event time at which it is at risk.
        self.exit = np.searchsorted(event_times, row_times)
        self.own_time = self.exit[self.dead]

        totals = np.add.reduceat(self.weights[self.dead], self.first_dead)
        self.n_draws: Ints = totals.astype(int)
        if np.any(self.weights % 1):
            self.n_draws = np.diff(self.first_dead, append=len(self.dead))
        self.first_draw = np.cumsum(self.n_draws) - self.n_draws
        self.time_of = np.repeat(np.arange(len(event_times)), self.n_draws)
        earlier_draws = np.arange(self.n_draws.sum()) - self.first_draw[self.time_of]
        self.fraction = earlier_draws / self.n_draws[self.time_of]
        self.draw_weights = (totals / self.n_draws)[self.time_of]

    def evaluate(self, eta: Floats) -> LossAndMeans:
        """Evaluate each row of sorted predictors. Logarithms keep outliers in range."""
        log_risks = eta + self.log_weights
        log_totals = np.logaddexp.accumulate(log_risks, axis=1)[:, self.last_at_risk]
        # Each event's share of the risk at its time, and the share that is left at each draw.
        own_share = np.exp(log_risks[:, self.dead] - log_totals[:, self.own_time])
        tied_share = np.add.reduceat(own_share, self.first_dead, axis=1)
        left = 1 - self.fraction * tied_share[:, self.time_of]
        losses = (log_totals[:, self.time_of] + np.log(left)) @ self.draw_weights
        losses -= eta @ self.events

        # A row meets the hazard of every draw up to its time, less the fractions at its own event.
        steps = self.draw_weights / left
        log_steps = np.full((len(eta), len(self.first_draw) + 1), -np.inf)
        log_steps[:, :-1] = np.log(np.add.reduceat(steps, self.first_draw, axis=1)) - log_totals
        log_hazard = np.logaddexp.accumulate(log_steps[:, ::-1], axis=1)[:, ::-1]
        expected = np.exp(log_risks + log_hazard[:, self.exit])
        spared = np.add.reduceat(steps * self.fraction, self.first_draw, axis=1)
        expected[:, self.dead] -= own_share * spared[:, self.own_time]
        return LossAndMeans(losses, expected / self.weights)


class _RiskSetMeans(NamedTuple):
    """A sorted design, each row's risk and expected events, and each draw's hazard and mean row."""

    design: Floats
    risk: Floats
    expected: Floats
    hazards: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class CoxLoss(Loss):
    """Censored times. y is 1 for an event at its ``time``, and a mean is a row's expected events.

    `hessian` is that of Poisson events at a known baseline hazard, which bounds the true one.
    `information` is exact. The loss ignores an intercept.
    """

    time: Floats

    @cached_property
    def _risk_sets(self) -> _RiskSets:
        return _RiskSets(self.y[0], self.time, self.weights)

    def evaluate(self, eta: Floats) -> LossAndMeans:
        sets = self._risk_sets
        losses, means = sets.evaluate(eta.reshape(-1, len(self.time)).take(sets.order, axis=1))
        means = means.take(sets.back, axis=1)
        return LossAndMeans(losses.reshape(eta.shape[:-2]), means.reshape(eta.shape))

    def variance(self, means: Floats) -> Floats:
        return np.maximum(means, 0)[..., None, :]

    def null_predictors(self) -> Floats:
        return np.zeros(1)

    def information(self, design: Floats, eta: Floats) -> Floats:
        """Return the sum over the draws of the covariance of the rows at risk, for one design."""
        draws = self._draws(design, eta)
        second_moments = (draws.design.T * draws.expected) @ draws.design
        return second_moments - (draws.means.T * self._risk_sets.draw_weights) @ draws.means

    def rows(self, design: Floats, eta: Floats) -> CoxRows:
        """Return each row's part in a fit. The scores are Lin and Wei's (1989) residuals."""
        sets = self._risk_sets
        draws = self._draws(design, eta)
        # For each row, the sum of hazard times mean row over the draws that it met.
        steps = draws.means * draws.hazards[:, None]
        met = np.cumsum(np.add.reduceat(steps, sets.first_draw)[::-1], axis=0)[::-1]
        met = np.pad(met, ((0, 1), (0, 0)))[sets.exit]
        spared = np.add.reduceat(steps * sets.fraction[:, None], sets.first_draw)
        met[sets.dead] -= spared[sets.own_time]

        # Each row, less the mean of the rows that it was at risk with.
        centred = draws.design - met * (draws.risk / np.maximum(draws.expected, TINY))[:, None]
        expected = np.maximum(draws.expected / sets.weights, 0)[:, None]
        scores = -expected * centred
        mean_at_time = np.add.reduceat(draws.means, sets.first_draw) / sets.n_draws[:, None]
        scores[sets.dead] += draws.design[sets.dead] - mean_at_time[sets.own_time]
        return CoxRows(
            roots=(np.sqrt(expected) * centred)[sets.back],
            scores=scores[sets.back],
            residuals=self.y.T - expected[sets.back],
        )

    def _draws(self, design: Floats, eta: Floats) -> _RiskSetMeans:
        sets = self._risk_sets
        design = design.T[sets.order]
        log_risks = eta[0, sets.order] + sets.log_weights
        log_risks -= np.median(log_risks)
        log_risks = np.clip(log_risks, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)
        risk = np.exp(log_risks)
        # Sum the risk, and the rows times their risk, over those at risk at each draw.
        table = np.column_stack([risk, design * risk[:, None]])
        tied = np.add.reduceat(table[sets.dead], sets.first_dead)[sets.time_of]
        sums = np.cumsum(table, axis=0)[sets.last_at_risk[sets.time_of]]
        sums -= sets.fraction[:, None] * tied
        total_risk = sums[:, 0]
        return _RiskSetMeans(
            design=design,
            risk=risk,
            expected=sets.evaluate(log_risks[None] - sets.log_weights).means[0] * sets.weights,
            hazards=sets.draw_weights / total_risk,
            means=sums[:, 1:] / total_risk[:, None],
        )
