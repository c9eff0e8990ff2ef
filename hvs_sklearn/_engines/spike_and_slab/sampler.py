"""Several chains side by side, in stages between which they share their proposal weights.

A term's proposal weight is about its chance to enter the model next, which makes the proposals
informed (Zanella, 2020). The weights set how fast the chains mix, and not what they converge to.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._base.batches import CACHE_CELLS, batches_within
from ..._base.numerics import COARSE_ROUNDING, SINGLE_TINY
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from .basis import BasisTerms
from .chain import CoefficientMoments, GibbsChain, PosteriorMode
from .model import SIZE_RATIO, SpikeAndSlab

# Two chains grow the credible sets, and two more check their probabilities.
N_CHAINS = 4
# A chain scans all the terms after so many rounds while it warms up, and after so many later. That
# keeps the scans to a part of the time.
_WARM_SCAN_EVERY = 3
_SCAN_EVERY = 12
# A pool has about this many features, and two more for each term that is usually active. A move
# costs little more at this size than at any smaller one.
_POOL = 90


class _Stage(NamedTuple):
    """What a chain is given for one stage."""

    chain: GibbsChain
    proposal_weights: Floats
    usual_size: float
    n_rounds: int


class _StageResult(NamedTuple):
    """The chain after a stage, the proposal weights that it has learnt, and what it drew."""

    chain: GibbsChain
    proposal_weights: Floats
    draws: list[Ints]
    moments: list[CoefficientMoments]


class Sampler:
    """The chains of one model. Each has its own random stream, so ``work`` changes no result.

    ``draws`` has each chain's active terms since it warmed up, and ``moments`` those of all rounds.
    """

    def __init__(self, model: SpikeAndSlab, work: Work) -> None:
        self.model = model
        self.work = work
        # The first streams are fixed; see `reseed`.
        streams = np.random.default_rng(0).spawn(N_CHAINS)
        self.chains = [GibbsChain.start(model, rng) for rng in streams]
        self.draws: list[list[Ints]] = [[] for _ in streams]
        self.moments: list[CoefficientMoments] = []
        self.proposal_weights = np.zeros(len(model.terms))
        self.usual_size = 0.0

    def reseed(self, seed: int) -> None:
        """Give the chains the user's random streams, once the terms no longer depend on them."""
        streams = np.random.default_rng([1, seed]).spawn(N_CHAINS)
        for chain, rng in zip(self.chains, streams, strict=True):
            chain.rng = rng

    def warm_up(self, n_rounds: int) -> None:
        """Let the chains find their way, and keep none of their draws."""
        results = self._run(_warm_up, n_rounds)
        self.proposal_weights = np.mean([each.proposal_weights for each in results], axis=0)

    def revise(self, terms: BasisTerms) -> None:
        """Take these terms, which start with the old ones. The chains must then warm up again."""
        n_new = len(terms) - len(self.model.terms)
        self.model = replace(self.model, terms=terms)
        self.proposal_weights = np.pad(self.proposal_weights, (0, n_new))

    def sample(self, n_rounds: int) -> None:
        """Add draws. The proposal weights stay fixed meanwhile, as exactness requires."""
        results = self._run(_sample, n_rounds)
        latest = np.mean([each.proposal_weights for each in results], axis=0)
        self.proposal_weights = (self.proposal_weights + latest) / 2
        for draws, result in zip(self.draws, results, strict=True):
            draws += result.draws
            self.moments += result.moments

    def mean_scores(self) -> Floats:
        """Return each row's scores at the posterior mode, averaged over the chains."""
        return np.mean([chain.mode(self.model).scores for chain in self.chains], axis=0)

    def _run(
        self, run: Callable[[SpikeAndSlab, _Stage], _StageResult], n_rounds: int
    ) -> list[_StageResult]:
        stages = [
            _Stage(chain, self.proposal_weights, self.usual_size, n_rounds) for chain in self.chains
        ]
        results = self.work.map(run, self.model, stages, label="Sampling")
        self.chains = [each.chain for each in results]
        self.usual_size = float(np.mean([len(draw) for each in results for draw in each.draws]))
        return results


def _warm_up(model: SpikeAndSlab, stage: _Stage) -> _StageResult:
    chain = stage.chain
    weights = stage.proposal_weights
    with one_thread():
        for number in range(stage.n_rounds):
            size = len(chain.active)
            if number % _WARM_SCAN_EVERY == 0:
                weights = (weights + _scan(model, chain)) / 2
                chances = _pool_chances(model, weights, size)
            draws, _ = chain.run_round(model, chances, size)
    return _StageResult(chain, weights, draws, [])


def _sample(model: SpikeAndSlab, stage: _Stage) -> _StageResult:
    chain = stage.chain
    draws = []
    moments = []
    scans = []
    with one_thread():
        chances = _pool_chances(model, stage.proposal_weights, stage.usual_size)
        for n_left in reversed(range(stage.n_rounds)):
            visited, at_end = chain.run_round(model, chances, stage.usual_size)
            draws += visited
            moments.append(at_end)
            if n_left % _SCAN_EVERY == 0:
                scans.append(_scan(model, chain))
    inclusion = np.bincount(np.concatenate(draws), minlength=len(model.terms)) / len(draws)
    return _StageResult(chain, (np.mean(scans, axis=0) + inclusion) / 2, draws, moments)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. On matrices this small, more would only wait for each other."""
    return _controller().limit(limits=1, user_api="blas")


def _pool_chances(model: SpikeAndSlab, proposal_weights: Floats, usual_size: float) -> Floats:
    """Return each term's chance to be in a pool: in proportion to its weight, up to 1."""
    terms = model.terms
    # Every term keeps some chance by its prior weight, so that a chain can reach every model.
    wanted = proposal_weights + terms.prior_weights / 2
    # Wide terms take more room, but a pool must still hold a few of them.
    costs = np.sqrt(terms.widths * model.response.n_predictors)
    room = _POOL + 2 * usual_size
    if costs.sum() <= room:
        return np.ones(len(terms))
    # With the k most wanted terms certain, one scale fills the room. The largest is the true one.
    order = np.argsort(-wanted)
    of_certain = np.cumsum(costs[order]) - costs[order]
    of_others = np.cumsum((wanted * costs)[order][::-1])[::-1]
    return np.minimum(np.max((room - of_certain) / of_others) * wanted, 1)


def _scan(model: SpikeAndSlab, chain: GibbsChain) -> Floats:
    """Return roughly how likely each term is to be added next, or to replace an active one."""
    terms = model.terms
    mode = chain.mode(model)
    gains = [_gains(model, chain, mode, each) for each in range(model.response.n_predictors)]
    explained = reduce(np.add, (each.explained for each in gains))
    log_occam = reduce(np.add, (each.log_occam for each in gains))
    if len(terms) < len(terms.features):
        explained = np.add.reduceat(explained, terms.layout.offsets[:-1], axis=1)
        log_occam = np.add.reduceat(log_occam, terms.layout.offsets[:-1], axis=1)
    lefts = gains[0].lefts.astype(np.float32)[:, None]
    log_odds = model.response.log_gain(explained, lefts) - log_occam / 2
    log_odds += np.log(terms.prior_weights * SIZE_RATIO * (len(chain.active) + 1), dtype=np.float32)
    # Each row is a choice among the terms and none, whose log odds are 0. The floor on the odds
    # avoids denormal numbers, which are slow.
    highest = np.maximum(log_odds.max(axis=1, keepdims=True), 0)
    odds = np.exp(np.maximum(log_odds - highest, np.log(SINGLE_TINY, dtype=np.float32)))
    odds /= odds.sum(axis=1, keepdims=True) + np.exp(-highest)
    weights = np.minimum(odds.sum(axis=0), 1).astype(float)
    weights[chain.active] = np.maximum(weights[chain.active], 1 / 2)
    return weights


class _SwapGains(NamedTuple):
    """As `SweepTableau.gains`, for all features: with each active one dropped, and then none."""

    explained: Floats
    log_occam: Floats
    lefts: Floats


def _gains(
    model: SpikeAndSlab, chain: GibbsChain, mode: PosteriorMode, predictor: int
) -> _SwapGains:
    """Weigh every feature for one linear predictor, with the other predictors held fixed."""
    features = model.terms.features
    active = mode.features
    weights = chain.gaussian.weights[:, predictor, predictor]
    weighted = active * weights
    intercepts = model.intercepts
    if intercepts is not None:
        precisions = intercepts.sums(weights) + 1 / chain.intercept_variance
        means = intercepts.sums(weighted.T) / precisions[:, None]
        weighted -= means[intercepts.groups].T * weights
    inverse = np.linalg.inv(weighted @ active.T + np.eye(len(active)) / chain.variance)
    against = np.vstack([weighted, mode.scores[:, predictor]]).astype(np.float32)

    # One pass gives each feature's products with the active ones, with the scores, and with itself.
    products = np.empty((len(against), len(features)), dtype=np.float32)
    squares = np.empty(len(features), dtype=np.float32)
    for batch in batches_within(len(features), len(weights), CACHE_CELLS):
        some = features[batch]
        products[:, batch] = (some @ against.T).T
        squares[batch] = np.square(some) @ weights.astype(np.float32)
        if intercepts is not None:
            squares[batch] -= (1 / precisions) @ intercepts.sums((some * weights).T) ** 2
    # What the active features leave of each one's squared length, as far as rounding can show it.
    regressions = inverse.astype(np.float32) @ products[:-1]
    lengths = squares - np.einsum("kj,kj->j", regressions, products[:-1])
    lengths = np.maximum(lengths, COARSE_ROUNDING * np.abs(squares))
    lengths += np.float32(1 / chain.variance)

    # Dropping an active feature gives back its part of each feature, and of the response. The
    # first forced feature stands for dropping none.
    droppable = slice(len(active) - len(model.forced) + 1)
    scales = 1 / np.sqrt(inverse.diagonal()[droppable])
    scales[-1] = 0
    returned = regressions[droppable] * scales[:, None].astype(np.float32)
    of_response = mode.coefficients[droppable, predictor] * scales
    lengths = lengths + returned * returned
    scores = products[-1] + returned * of_response[:, None].astype(np.float32)
    log_occam = np.log(lengths * np.float32(chain.variance))
    return _SwapGains(scores * scores / lengths, log_occam, mode.left + of_response**2)
