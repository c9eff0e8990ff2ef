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
from .._refit.newton import Evaluated, mark_broken

# Beyond these a predictor would overflow, and the nodes could not follow the likelihood.
_WIDEST = 200
_LARGEST_GROUP_SD = 20
# A mode is found once Newton's step is under this, which takes far fewer steps than the limit.
_MODE_TOLERANCE = 1e-7
_MAX_MODE_STEPS = 200

# The places in a parameter vector: s, the intercept, and the first column's coefficient.
GROUP_SD = 0
INTERCEPT = 1
FIRST_COEFFICIENT = 2


class QuadratureData(NamedTuple):
    """What a `QuadratureModel` is built from, which is how a fit's data are pickled."""

    binomial: bool
    n_nodes: int
    basis: Floats
    y: Floats
    weights: Floats
    offset: Floats
    codes: Ints


class Modes(NamedTuple):
    """Each row's predictor without its group, each group's likeliest z, and the means there."""

    eta: Floats
    z: Floats
    means: Floats


class _Integral(NamedTuple):
    """Each group's integral. ``z``, ``shares`` and ``expected`` have a row for each node."""

    modes: Modes
    # At the mode: each row's weighted variance, and each group's curvature in z.
    variances: Floats
    curvature: Floats
    z: Floats
    # The log of each group's sum over its nodes, and each node's share of that sum.
    log_sums: Floats
    shares: Floats
    # Each row's mean, times its weight.
    expected: Floats


class QuadratureModel(Shared):
    """The data of a fit, sorted by group. ``basis`` has a row per row, the intercept first.

    Every search for the groups' modes starts at ``start_z``, or else at 0.
    """

    def __init__(self, data: QuadratureData, start_z: Floats | None = None) -> None:
        self.binomial = data.binomial
        self.order = np.argsort(data.codes, kind="stable")
        self.basis = data.basis[self.order]
        self.y = data.y[self.order]
        self.weights = data.weights[self.order]
        self.offset = data.offset[self.order]
        self.counts = np.bincount(data.codes)
        self.starts = np.cumsum(self.counts) - self.counts
        self.successes = self._sums(self.weights * self.y)
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(data.n_nodes)
        self.nodes = nodes[:, None]
        self.log_weights = (np.log(node_weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]
        # Measured from the saturated fit, the loss stays small even when the counts are huge.
        self.saturated = 0.0
        if not data.binomial:
            self.saturated = float(data.weights @ (special.xlogy(data.y, data.y) - data.y))
        self._start_z = np.zeros(len(self.counts)) if start_z is None else start_z

    def start(self) -> Floats:
        """Return an intercept-only fit with some variance."""
        mean = np.average(self.y, weights=self.weights)
        intercept = special.logit(mean) if self.binomial else np.log(mean)
        intercept -= np.average(self.offset, weights=self.weights)
        return np.r_[1.0, intercept / self.basis[0, 0], np.zeros(self.basis.shape[1] - 1)]

    def predictors(self, thetas: Floats) -> Floats:
        """Return the linear predictors of each parameter vector, without offset or groups."""
        return thetas[..., INTERCEPT:] @ self.basis.T

    def evaluate(self, thetas: Floats, gradient: bool = True) -> Evaluated:
        """Return the loss of each parameter vector and its gradient."""
        losses = np.zeros(len(thetas))
        gradients = np.zeros(thetas.shape)
        with np.errstate(all="ignore"):
            for index, theta in enumerate(thetas):
                losses[index], gradients[index] = self._evaluate_one(theta)
        return mark_broken(losses, gradients)

    def _sums(self, values: Floats) -> Floats:
        """Sum the rows' values in each group."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def _by_row(self, values: Floats) -> Floats:
        """Give each row its group's value."""
        return np.repeat(values, self.counts, axis=-1)

    def _means(self, base: Floats, shifts: Floats) -> Floats:
        """Return the means, given exp of each row's predictor and each group's shift of it."""
        means = self._by_row(np.exp(np.clip(shifts, -_WIDEST, _WIDEST)))
        means *= base
        return means / (1 + means) if self.binomial else means

    def variances(self, means: Floats) -> Floats:
        """Return the variance of one trial or count at each mean."""
        return means * (1 - means) if self.binomial else means

    def modes(self, theta: Floats) -> Modes:
        """Find each group's likeliest z, by Newton's method."""
        eta = np.clip(self.predictors(theta) + self.offset, -_WIDEST, _WIDEST)
        base = np.exp(eta)
        sd = theta[GROUP_SD]
        z = self._start_z
        for _ in range(_MAX_MODE_STEPS):
            means = self._means(base, sd * z)
            gradient = sd * (self.successes - self._sums(self.weights * means)) - z
            curvature = 1 + sd**2 * self._sums(self.weights * self.variances(means))
            step = gradient / curvature
            if not np.abs(step).max() > _MODE_TOLERANCE:
                break
            # Newton's method can overshoot if it moves a predictor by more than 1.
            z = z + step / np.maximum(np.abs(sd * step), 1)
        return Modes(eta, z, means)

    def _integrate(self, theta: Floats) -> _Integral:
        sd = theta[GROUP_SD]
        modes = self.modes(theta)
        variances = self.weights * self.variances(modes.means)
        curvature = 1 + sd**2 * self._sums(variances)
        z = modes.z + self.nodes / np.sqrt(curvature)

        # A row's log-likelihood is y times its predictor, less its cumulant. For a count that is
        # the mean, and for a trial log(1 + odds). The arrays are reused, for speed.
        shifts = np.clip(sd * z, -_WIDEST, _WIDEST)
        expected = self._by_row(np.exp(shifts))
        expected *= np.exp(modes.eta)
        cumulants = expected
        if self.binomial:
            cumulants = expected + 1
            expected /= cumulants
            np.log(cumulants, out=cumulants)
            cumulants *= self.weights
        expected *= self.weights

        logs = shifts * self.successes - self._sums(cumulants)
        logs += self.log_weights - z**2 / 2
        largest = logs.max(axis=0)
        shares = np.exp(logs - largest)
        sums = shares.sum(axis=0)
        log_sums = largest + np.log(sums)
        return _Integral(modes, variances, curvature, z, log_sums, shares / sums, expected)

    def _evaluate_one(self, theta: Floats) -> tuple[float, Floats]:
        if abs(theta[GROUP_SD]) > _LARGEST_GROUP_SD:
            return np.inf, np.zeros(len(theta))
        integral = self._integrate(theta)
        of_groups = np.sum(np.log(integral.curvature) / 2 - integral.log_sums)
        loss = self.saturated - (self.weights * self.y) @ integral.modes.eta + of_groups
        return float(loss), -self._score(theta[GROUP_SD], integral)

    def _score(self, sd: float, integral: _Integral) -> Floats:
        """Return the gradient of the rule's log-likelihood. ``by_x`` is its derivative by x."""
        modes = integral.modes
        shares = integral.shares
        variances = integral.variances

        # With the nodes held still, the score is its mean over them.
        surplus = self.successes - self._sums(integral.expected)
        mean_expected = np.einsum("kn,kn->n", integral.expected, self._by_row(shares))
        by_predictor = self.weights * self.y - mean_expected
        by_sd = np.sum(shares * integral.z * surplus)

        # The nodes move with the mode and the curvature. That matters as far as the rule is
        # inexact. The curvature moves with the mode too, by the rows' third cumulants.
        by_node = shares * (sd * surplus - integral.z)
        by_width = np.sum(by_node * (integral.z - modes.z), axis=0)
        by_curvature = -(1 + by_width) / (2 * integral.curvature)
        skews = variances * (1 - 2 * modes.means) if self.binomial else variances
        skew = self._sums(skews)
        by_mode = by_node.sum(axis=0) + by_curvature * sd**3 * skew
        # The mode moves by the change in its own equation, over the curvature.
        by_equation = by_mode / integral.curvature

        # Pass both on to the predictors and to s, by the chain rule.
        by_predictor += self._by_row(by_curvature * sd**2) * skews
        by_predictor -= self._by_row(by_equation * sd) * variances
        information = self._sums(variances)
        surplus_at_mode = self.successes - self._sums(self.weights * modes.means)
        equation_change = surplus_at_mode - sd * modes.z * information
        curvature_change = sd * (2 * information + sd * modes.z * skew)
        by_sd += by_equation @ equation_change + by_curvature @ curvature_change
        return np.r_[by_sd, by_predictor @ self.basis]

    def information(self, theta: Floats) -> Floats:
        """Return the mean information over the nodes less the variance of the scores (Louis)."""
        integral = self._integrate(theta)
        matrix = self._mean_information(integral) - self._score_variance(integral)
        # Away from the optimum it need not be positive definite.
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.abs(values)) @ vectors.T

    def _mean_information(self, integral: _Integral) -> Floats:
        """Average over the nodes the information of a GLM that has z as one more column."""
        means = integral.expected / self.weights
        variances = self.weights * self.variances(means) * self._by_row(integral.shares)
        of_sd = np.sum(self._sums(variances) * integral.z**2)
        cross = np.sum(variances * self._by_row(integral.z), axis=0) @ self.basis
        of_coefficients = (self.basis.T * variances.sum(axis=0)) @ self.basis
        return np.block([[of_sd, cross], [cross[:, None], of_coefficients]])

    def _score_variance(self, integral: _Integral) -> Floats:
        """Sum over the groups the variance that their scores have over the nodes."""
        residuals = self.weights * self.y - integral.expected
        codes = np.repeat(np.arange(len(self.counts)), self.counts)
        of_sd = integral.z * self._sums(residuals)
        of_coefficients = [group_sums(self.basis, codes, at_node) for at_node in residuals]
        # The axes are the nodes, the groups and the parameters.
        scores = np.dstack([of_sd, of_coefficients])
        scores -= np.einsum("kg,kgp->gp", integral.shares, scores)
        scores = (scores * np.sqrt(integral.shares)[:, :, None]).reshape(-1, scores.shape[-1])
        return scores.T @ scores
