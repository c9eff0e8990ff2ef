"""One Markov chain over the sets of active terms: a collapsed Gibbs sampler (Liu, 1994).

A round draws a pool of terms, makes many cheap moves within it, and then draws the coefficients,
the variances and the latent variables again. Every active term is in the pool, and any other is
with a chance of its own. Dividing a term's prior weight by that chance keeps the posterior exact.
The pool is a random neighbourhood, in the sense of Liang, Livingstone and Griffin (2022).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.linalg.blas import dgemm, dger
from scipy.linalg.lapack import dtrtri

from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints, Mask
from .augmentation import GaussianModel
from .model import SIZE_RATIO, SpikeAndSlab

# A move starts by dropping an active term with this chance. Any value under 1 is valid.
_DROP = 0.75
# The active terms are recorded this many times in a round.
_DRAWS_PER_ROUND = 12
# Between records there are two moves, and this many more for each term that is usually active.
# That about balances the cost of the moves with that of the rest of the round.
_MOVES_PER_TERM = 1 / 8


class CoefficientMoments(NamedTuple):
    """The posterior mean and covariance of the coefficients, given the ``active`` terms and σ².

    They are in the order of those terms' features, and then of the forced ones.
    """

    active: Ints
    means: Floats
    covariance: Floats
    noise: float


class PosteriorMode(NamedTuple):
    """The ridge fit of a Gaussian model on some ``features``, and the sum of squares ``left``."""

    features: Floats
    coefficients: Floats
    scores: Floats
    left: float


@dataclass
class GibbsChain:
    """The state of a chain. The variances are those of the slab and of the groups' intercepts."""

    rng: Generator
    gaussian: GaussianModel
    active: Ints
    variance: float
    intercept_variance: float

    @classmethod
    def start(cls, model: SpikeAndSlab, rng: Generator) -> Self:
        """Return a chain with no active term."""
        variance = model.draw_variance(np.zeros(0), 1.0, rng)
        response = model.response
        return cls(rng, response.start(), np.arange(0), variance, 1 / response.information)

    def run_round(
        self, model: SpikeAndSlab, chances: Floats, usual_size: float
    ) -> tuple[list[Ints], CoefficientMoments]:
        """Return the active terms at even steps through a round, and the moments at its end."""
        terms = model.terms
        is_active = np.zeros(len(terms), dtype=bool)
        is_active[self.active] = True
        pool = np.flatnonzero(is_active | (self.rng.random(len(terms)) < chances))
        pool = pool[np.argsort(terms.widths[pool], kind="stable")]
        features = np.vstack([terms.features_of(pool), model.forced])
        widths = terms.widths[pool] * model.response.n_predictors
        tableau = SweepTableau(self._gram(model, features), widths, self.variance)

        active = np.flatnonzero(is_active[pool]).tolist()
        log_priors = np.log(terms.prior_weights[pool] / chances[pool])
        stride = 2 + math.ceil(_MOVES_PER_TERM * usual_size)
        visited = _move(model, tableau, active, log_priors, stride, self.rng)
        draws: list[Ints] = [pool[each] for each in visited]
        self.active = draws[-1]

        features = self._active_features(model)
        for _ in range(model.response.n_redraws):
            moments = self._redraw(model, features)
        return draws, moments

    def mode(self, model: SpikeAndSlab) -> PosteriorMode:
        """Fit the active terms and then the forced features, given the rest of the state."""
        features = self._active_features(model)
        gram = self._gram(model, features)
        solution = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        coefficients = solution.reshape(len(features), -1)
        predictors = features.T @ coefficients
        if model.intercepts is not None:
            predictors += model.intercepts.means(self.gaussian, predictors, self.intercept_variance)
        left = max(gram[-1, -1] - solution @ gram[:-1, -1], TINY)
        return PosteriorMode(features, coefficients, self.gaussian.scores(predictors), left)

    def _active_features(self, model: SpikeAndSlab) -> Floats:
        return np.vstack([model.terms.features_of(self.active), model.forced])

    def _gram(self, model: SpikeAndSlab, features: Floats) -> Floats:
        """Return the products of features that end with the forced ones, plus their precisions."""
        gram = self.gaussian.gram(features)
        if model.intercepts is not None:
            absorbed = model.intercepts.absorbed(self.gaussian, features, self.intercept_variance)
            gram -= absorbed.T @ absorbed
        precisions = np.full(len(features), 1 / self.variance)
        precisions[-len(model.forced) :] = 1 / model.forced_variance
        entries = np.arange(len(gram) - 1)
        gram[entries, entries] += precisions.repeat(model.response.n_predictors)
        return gram

    def _redraw(self, model: SpikeAndSlab, features: Floats) -> CoefficientMoments:
        """Draw everything but the active terms, given their features and the forced ones."""
        gram = self._gram(model, features)
        response = model.response
        # The coefficients are normal, with the covariance σ² root.T @ root.
        root = dtrtri(np.linalg.cholesky(gram[:-1, :-1]), lower=True)[0]
        whitened = root @ gram[:-1, -1]
        noise = response.draw_noise(gram[-1, -1] - whitened @ whitened, self.rng)
        drawn = (whitened + math.sqrt(noise) * self.rng.normal(size=len(root))) @ root
        coefficients = drawn.reshape(len(features), -1)
        self.variance = model.draw_variance(coefficients[: -len(model.forced)], noise, self.rng)
        predictors = features.T @ coefficients
        if model.intercepts is not None:
            self.intercept_variance, intercepts = model.intercepts.draw(
                self.gaussian, predictors, noise, self.rng
            )
            predictors += intercepts
        self.gaussian = response.redraw(self.gaussian, predictors, noise, self.rng)
        return CoefficientMoments(self.active, whitened @ root, noise * root.T @ root, noise)


def _move(
    model: SpikeAndSlab,
    tableau: "SweepTableau",
    active: list[int],
    log_priors: Floats,
    stride: int,
    rng: Generator,
) -> list[list[int]]:
    """Make Gibbs moves within the pool, and return the active terms after every ``stride``.

    A move may drop an active term at random. It then adds one term, or none, from the exact
    conditional law, with the coefficients and σ² integrated out.
    """
    n_moves = stride * _DRAWS_PER_ROUND
    tableau.start(active)
    is_active = np.zeros(len(log_priors), dtype=bool)
    is_active[active] = True
    # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
    gumbels = -np.log(rng.standard_exponential((n_moves, len(log_priors) + 1)))
    noisy_priors = gumbels[:, 1:] + log_priors
    # Adding must be weighed by how likely a move is to drop that term again, and not to drop none.
    bar_if_empty = -math.log(SIZE_RATIO * _DROP)
    bar = bar_if_empty + math.log(1 - _DROP)
    most_active = min(model.most_active, len(log_priors))
    log_gain = model.response.log_gain
    visited = []
    for step, uniform in enumerate(rng.random(n_moves).tolist()):
        if active and uniform < _DROP:
            dropped = active.pop(int(uniform / _DROP * len(active)))
            is_active[dropped] = False
            tableau.sweep(dropped, -1)
        if len(active) < most_active:
            explained, log_occam = tableau.gains(is_active)
            log_odds = log_gain(explained, tableau.left) - log_occam / 2 + noisy_priors[step]
            log_odds[is_active] = -np.inf
            best = int(log_odds.argmax())
            if log_odds[best] > gumbels[step, 0] + (bar if active else bar_if_empty):
                active.append(best)
                is_active[best] = True
                tableau.sweep(best, 1)
        if (step + 1) % stride == 0:
            visited.append(active.copy())
    return visited


class SweepTableau:
    """A Gram matrix given the active terms, kept by the sweep operator (Goodnight, 1979).

    It has the terms first, from the narrowest, then the forced features, and last the response.
    Its diagonal includes each coefficient's prior precision.
    """

    def __init__(self, gram: Floats, widths: Ints, variance: float) -> None:
        self._matrix = np.array(gram, order="F")
        self._variance = variance
        self._ends = np.cumsum(widths)
        self._starts = self._ends - widths
        self._n_singles = int(np.count_nonzero(widths == 1))
        # These are views, which follow the matrix as it changes.
        self._lengths = self._matrix.diagonal()[: self._n_singles]
        self._scores = self._matrix[: self._n_singles, -1]
        self._cells = self._matrix.reshape(-1, order="F")
        # The wider terms of each width, and the cells of their blocks, bordered by the response.
        self._blocks = []
        for width in np.unique(widths[self._n_singles :]):
            terms = np.flatnonzero(widths == width)
            own = self._starts[terms, None] + np.arange(width)
            entries = np.column_stack([own, np.full(len(terms), len(gram) - 1)])
            self._blocks.append((terms, entries[:, :, None] * len(gram) + entries[:, None, :]))

    @property
    def left(self) -> float:
        """The sum of squares that the active terms leave, with their coefficients' penalty."""
        return self._matrix[-1, -1]

    def start(self, active: list[int]) -> None:
        """Regress out these terms and the forced features, all at once."""
        spans = [range(self._starts[term], self._ends[term]) for term in active]
        spans.append(range(self._ends.max(initial=0), len(self._matrix) - 1))
        self._sweep_entries(np.array([entry for span in spans for entry in span]), 1)

    def sweep(self, term: int, sign: int) -> None:
        """Regress a term out of all the others, or with a sign of -1 put it back."""
        if term >= self._n_singles:
            self._sweep_entries(np.arange(self._starts[term], self._ends[term]), sign)
            return
        own = self._matrix[:, term].copy()
        inverse = 1 / own[term]
        # By position, which is faster: the strides, the matrix, and leave to overwrite.
        dger(-inverse, own, own, 1, 1, self._matrix, True, True, True)
        own *= sign * inverse
        own[term] = -inverse
        self._matrix[:, term] = own
        self._matrix[term] = own

    def gains(self, is_active: Mask) -> tuple[Floats, Floats]:
        """Return the sum of squares that each inactive term would explain, and its Occam factor.

        The second is the log of its coefficients' prior variance over their posterior variance.
        """
        lengths = np.maximum(self._lengths, 1 / self._variance)
        explained = self._scores * self._scores / lengths
        log_occam = np.log(lengths * self._variance)
        if not self._blocks:
            return explained, log_occam
        more = np.zeros(len(is_active) - self._n_singles)
        explained = np.concatenate([explained, more])
        log_occam = np.concatenate([log_occam, more])
        for terms, cells in self._blocks:
            idle = ~is_active[terms]
            # The last row of a bordered block's Cholesky factor is its whitened score.
            factors = self._factorise(self._cells[cells[idle]])
            pivots = factors.diagonal(axis1=1, axis2=2)[:, :-1]
            explained[terms[idle]] = np.square(factors[:, -1, :-1]).sum(axis=1)
            log_occam[terms[idle]] = np.log(pivots * pivots * self._variance).sum(axis=1)
        return explained, log_occam

    def _sweep_entries(self, entries: Ints, sign: int) -> None:
        own = self._matrix[:, entries]
        inverse = np.linalg.inv(own[entries])
        inverse = (inverse + inverse.T) / 2
        coefficients = own @ inverse
        dgemm(-1.0, coefficients, own, 1.0, self._matrix, trans_b=True, overwrite_c=True)
        coefficients *= sign
        coefficients[entries] = -inverse
        self._matrix[:, entries] = coefficients
        self._matrix[entries] = coefficients.T

    def _factorise(self, blocks: Floats) -> Floats:
        # The response's own entry is not used, and must not make the factorisation fail.
        blocks[:, -1, -1] = 1 / TINY
        try:
            return np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            # Rounding has taken an eigenvalue under the prior precision, which bounds them all.
            values, vectors = np.linalg.eigh(blocks[:, :-1, :-1])
            values = np.maximum(values, 1 / self._variance)
            blocks[:, :-1, :-1] = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
            return np.linalg.cholesky(blocks)
