"""The likelihood of a GLM with a random intercept, by adaptive Gauss-Hermite quadrature.

A group's intercept is s z, with z standard normal. Parameter vectors hold s, and then the
coefficients of ``basis``. The integral over z is taken at nodes that are centred on its mode and
scaled by its curvature there.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import group_sums
from ..._base.typing import Floats, Ints
from ..._base.work import Shared
from .._refit.newton import mark_broken

# Beyond these a predictor would overflow, and the nodes could not follow the likelihood.
_WIDEST = 200
_LARGEST_SPREAD = 20


class QuadratureData(NamedTuple):
    """The arguments of a `QuadratureModel`, which is how a fit's data are pickled."""

    binomial: bool
    n_nodes: int
    basis: Floats
    y: Floats
    weights: Floats
    offset: Floats
    codes: Ints


class QuadratureModel(Shared):
    """The data of a fit, sorted by group. ``basis`` has a row per row, the intercept first."""

    def __init__(
        self,
        binomial: bool,
        n_nodes: int,
        basis: Floats,
        y: Floats,
        weights: Floats,
        offset: Floats,
        codes: Ints,
    ) -> None:
        self.binomial, self.order = binomial, np.argsort(codes, kind="stable")
        self.basis, self.y, self.weights, self.offset = (
            each[self.order] for each in (basis, y, weights, offset)
        )
        self.counts = np.bincount(codes)
        self.starts = np.cumsum(self.counts) - self.counts
        self.successes = self._sums(self.weights * self.y)
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        self.nodes = nodes[:, None]
        self.log_weights = (np.log(node_weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]
        # Measured from the saturated fit, the loss stays small even when the counts are huge.
        self.saturated = 0.0 if binomial else float(weights @ (special.xlogy(y, y) - y))
        self.first_modes: Floats = np.zeros(len(self.counts))

    def start(self) -> Floats:
        """Return an intercept-only fit with some variance."""
        mean = np.average(self.y, weights=self.weights)
        intercept = special.logit(mean) if self.binomial else np.log(mean)
        intercept -= np.average(self.offset, weights=self.weights)
        return np.r_[1.0, intercept / self.basis[0, 0], np.zeros(self.basis.shape[1] - 1)]

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without offset or groups."""
        return thetas[..., 1:] @ self.basis.T

    def evaluate(self, thetas: Floats, gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the loss of each parameter vector and its gradient."""
        losses, gradients = np.zeros(len(thetas)), np.zeros(thetas.shape)
        with np.errstate(all="ignore"):
            for index, theta in enumerate(thetas):
                losses[index], gradients[index] = self._evaluate_one(theta)
        return mark_broken(losses, gradients)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def _spread_out(self, values: Floats) -> Floats:
        return np.repeat(values, self.counts, axis=-1)

    def _means(self, base: Floats, shifts: Floats) -> Floats:
        """Return the means, given exp of each row's predictor and each group's shift of it."""
        means = self._spread_out(np.exp(np.clip(shifts, -_WIDEST, _WIDEST)))
        means *= base
        return means / (1 + means) if self.binomial else means

    def variances(self, means: Floats) -> Floats:
        """Return the variance of one trial or count at each mean."""
        return means * (1 - means) if self.binomial else means

    def modes(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the predictors, the likeliest z of each group, and the means there."""
        eta = np.clip(self.predictors(theta) + self.offset, -_WIDEST, _WIDEST)
        base, spread, z = np.exp(eta), theta[0], self.first_modes
        for _ in range(200):
            means = self._means(base, spread * z)
            slope = spread * (self.successes - self._sums(self.weights * means)) - z
            step = slope / (1 + spread**2 * self._sums(self.weights * self.variances(means)))
            if not np.abs(step).max() > 1e-7:
                break
            # Newton's method can overshoot if it moves a predictor by more than 1.
            z = z + step / np.maximum(np.abs(spread * step), 1)
        return eta, z, means

    def _integrate(self, spread: float, eta: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each group's log sum over its nodes, their shares, and the weighted means."""
        shifts = np.clip(spread * z, -_WIDEST, _WIDEST)
        odds = self._spread_out(np.exp(shifts))
        odds *= np.exp(eta)
        if self.binomial:
            total = odds + 1
            odds /= total
            np.log(total, out=total)
            total *= self.weights
        odds *= self.weights
        terms = shifts * self.successes - self._sums(total if self.binomial else odds)
        terms += self.log_weights - z**2 / 2
        largest = terms.max(axis=0)
        shares = np.exp(terms - largest)
        sums = shares.sum(axis=0)
        return largest + np.log(sums), shares / sums, odds

    def _evaluate_one(self, theta: Floats) -> tuple[float, Floats]:
        spread, weights = theta[0], self.weights
        if abs(spread) > _LARGEST_SPREAD:
            return np.inf, np.zeros(len(theta))
        eta, mode, at_mode = self.modes(theta)
        variances = weights * self.variances(at_mode)
        information = self._sums(variances)
        curvature = 1 + spread**2 * information
        z = mode + self.nodes / np.sqrt(curvature)
        log_sums, shares, means = self._integrate(spread, eta, z)
        loss = self.saturated - (weights * self.y) @ eta + np.sum(np.log(curvature) / 2 - log_sums)

        # With the nodes held still, the score is its mean over them.
        left = self.successes - self._sums(means)
        by_row = weights * self.y - np.einsum("kn,kn->n", means, self._spread_out(shares))
        by_spread = np.sum(shares * z * left)
        # The nodes move with the mode and the curvature. That matters as far as the rule is
        # inexact.
        slopes = shares * (spread * left - z)
        by_curvature = -(1 + np.sum(slopes * (z - mode), axis=0)) / (2 * curvature)
        skews = variances * (1 - 2 * at_mode) if self.binomial else variances
        skew = self._sums(skews)
        by_mode = (slopes.sum(axis=0) + by_curvature * spread**3 * skew) / curvature
        by_row += self._spread_out(by_curvature * spread**2) * skews
        by_row -= self._spread_out(by_mode * spread) * variances
        pull = self.successes - self._sums(weights * at_mode) - spread * mode * information
        by_spread += by_mode @ pull + by_curvature @ (
            spread * (2 * information + spread * mode * skew)
        )
        return float(loss), -np.r_[by_spread, by_row @ self.basis]

    def information(self, theta: Floats) -> Floats:
        """Return the mean information over the nodes less the variance of the scores (Louis)."""
        spread = theta[0]
        eta, mode, at_mode = self.modes(theta)
        curvature = 1 + spread**2 * self._sums(self.weights * self.variances(at_mode))
        z = mode + self.nodes / np.sqrt(curvature)
        _, shares, means = self._integrate(spread, eta, z)
        variances = self.weights * self.variances(means / self.weights) * self._spread_out(shares)
        cross = np.sum(variances * self._spread_out(z), axis=0) @ self.basis
        matrix = np.block([
            [np.sum(self._sums(variances) * z**2), cross],
            [cross[:, None], (self.basis.T * variances.sum(axis=0)) @ self.basis],
        ])  # fmt: skip
        left = self.weights * self.y - means
        codes = np.repeat(np.arange(len(mode)), self.counts)
        scores = np.dstack(
            [z * self._sums(left), [group_sums(self.basis, codes, each) for each in left]]
        )
        scores -= np.einsum("kg,kgp->gp", shares, scores)
        scores = (scores * np.sqrt(shares)[:, :, None]).reshape(-1, len(theta))
        # Away from the optimum it need not be positive definite.
        values, vectors = np.linalg.eigh(matrix - scores.T @ scores)
        return (vectors * np.abs(values)) @ vectors.T
