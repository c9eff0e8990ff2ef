"""Cox's partial likelihood, with Efron's treatment of tied times."""

from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats, Mask
from ..._base.work import Shared
from .._refit.newton import mark_broken


class CoxData(NamedTuple):
    """The arguments of a `CoxModel`, which is how a fit's data are pickled."""

    basis: Floats
    event: Mask
    time: Floats
    weights: Floats
    offset: Floats | None


class CoxModel(Shared):
    """The data of a fit, latest time first, so that a running sum covers those still at risk.

    Each event is a *term* of the likelihood. Among d tied events, term l leaves out the fraction
    l / d of their risk. A row of whole weight w is w events. Other weights are shared out evenly.
    """

    def __init__(
        self, basis: Floats, event: Mask, time: Floats, weights: Floats, offset: Floats | None
    ) -> None:
        self.order = np.argsort(-time, kind="stable")
        self.basis, event, time = basis[self.order], event[self.order], time[self.order]
        self.weights, self.event = weights[self.order], event
        self.offset = np.log(self.weights) + (0 if offset is None else offset[self.order])
        self.dead = np.flatnonzero(event)
        times, self.first_dead = np.unique(-time[self.dead], return_index=True)
        self.last_at_risk = np.searchsorted(-time, times, side="right") - 1
        # For each row, the latest event time at which it is at risk.
        self.exit = np.searchsorted(times, -time)

        totals = np.add.reduceat(self.weights[self.dead], self.first_dead)
        counts = np.diff(self.first_dead, append=len(self.dead))
        counts = counts if np.any(weights % 1) else totals.astype(int)
        self.first_term = np.cumsum(counts) - counts
        self.time_of = np.repeat(np.arange(len(times)), counts)
        self.fraction = (np.arange(counts.sum()) - self.first_term[self.time_of]) / counts[
            self.time_of
        ]
        self.term_weights = (totals / counts)[self.time_of]

    def start(self) -> Floats:
        """Return the fit with no column."""
        return np.zeros(self.basis.shape[1])

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without the offset."""
        return thetas @ self.basis.T

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and, if asked, its gradient."""
        losses, gradients = np.zeros(len(thetas)), np.zeros(thetas.shape)
        step = max(1, 200_000 // len(self.weights))
        with np.errstate(all="ignore"):
            for start in range(0, len(thetas), step):
                part = slice(start, start + step)
                losses[part], expected = self._expected(self.predictors(thetas[part]) + self.offset)
                gradients[part] = (expected - self.weights * self.event) @ self.basis
        return mark_broken(losses, gradients)

    def _expected(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the losses and each row's expected events. Logarithms keep outliers in range."""
        log_risk = np.logaddexp.accumulate(eta, axis=1)[:, self.last_at_risk]
        own = np.exp(eta[:, self.dead] - log_risk[:, self.exit[self.dead]])
        left = 1 - self.fraction * np.add.reduceat(own, self.first_dead, axis=1)[:, self.time_of]
        losses = (log_risk[:, self.time_of] + np.log(left)) @ self.term_weights
        losses -= (eta - np.log(self.weights)) @ (self.weights * self.event)

        # A row meets the hazard of every term up to its time, less the fractions at its own event.
        steps = self.term_weights / left
        log_steps = np.log(np.add.reduceat(steps, self.first_term, axis=1)) - log_risk
        log_steps = np.pad(log_steps, ((0, 0), (0, 1)), constant_values=-np.inf)
        log_hazard = np.logaddexp.accumulate(log_steps[:, ::-1], axis=1)[:, ::-1]
        expected = np.exp(eta + log_hazard[:, self.exit])
        spared = np.add.reduceat(steps * self.fraction, self.first_term, axis=1)
        expected[:, self.dead] -= own * spared[:, self.exit[self.dead]]
        return losses, expected

    def _terms(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each row's risk and expected events, and each term's hazard and mean row."""
        eta = self.predictors(theta) + self.offset
        eta = np.clip(eta - np.median(eta), -300, 300)
        risk = np.exp(eta)
        table = np.column_stack([risk, self.basis * risk[:, None]])
        dying = np.add.reduceat(table[self.dead], self.first_dead)[self.time_of]
        sums = np.cumsum(table, axis=0)[self.last_at_risk[self.time_of]]
        sums -= self.fraction[:, None] * dying
        expected = self._expected(eta[None])[1][0]
        return risk, expected, self.term_weights / sums[:, 0], sums[:, 1:] / sums[:, :1]

    def information(self, theta: Floats) -> Floats:
        """Return the sum over the terms of the covariance of the rows at risk."""
        _, expected, _, means = self._terms(theta)
        return (self.basis.T * expected) @ self.basis - (means.T * self.term_weights) @ means

    def rows(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return one occurrence of each row's root of information, score and martingale residual.

        They come in the caller's order of rows.
        """
        risk, expected, hazards, means = self._terms(theta)
        steps, ends = means * hazards[:, None], self.exit[self.dead]
        met = np.cumsum(np.add.reduceat(steps, self.first_term)[::-1], axis=0)[::-1]
        met = np.pad(met, ((0, 1), (0, 0)))[self.exit]
        met[self.dead] -= np.add.reduceat(steps * self.fraction[:, None], self.first_term)[ends]
        # Each row, less the mean of the rows that it was at risk with.
        centred = self.basis - met * (risk / np.maximum(expected, 1e-300))[:, None]
        expected = np.maximum(expected / self.weights, 0)[:, None]
        scores = -expected * centred
        at_event = np.add.reduceat(means, self.first_term) / np.bincount(self.time_of)[:, None]
        scores[self.dead] += self.basis[self.dead] - at_event[ends]
        back = np.argsort(self.order)
        return (
            (np.sqrt(expected) * centred)[back],
            scores[back],
            (self.event[:, None] - expected)[back],
        )
