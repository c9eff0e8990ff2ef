"""Running several chains side by side, in stages between which they share what they have seen."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._base.typing import Floats, Ints
from ..._base.work import Work
from .atoms import Atoms
from .attention import pool_chances, scan
from .chain import Chain, Effects
from .model import Model

N_CHAINS = 4
# While it warms up, a chain scans all the atoms this often, and its attention moves this share of
# the way to each scan. Later it scans less often, and only for the next stage. Rules of thumb.
_WARM_SCAN_EVERY = 3
_WARM_STEP = 0.4
_SCAN_EVERY = 12


@dataclass
class Trace:
    """What one chain has drawn since it warmed up."""

    draws: list[Ints] = field(default_factory=list)
    effects: list[Effects] = field(default_factory=list)


class _Task(NamedTuple):
    chain: Chain
    attention: Floats
    usual_size: float
    n_rounds: int


class _Outcome(NamedTuple):
    chain: Chain
    trace: Trace
    attention: Floats


class Sampler:
    """The chains of one model. Each has its own random stream, so ``work`` changes no result."""

    def __init__(self, model: Model, work: Work) -> None:
        self.model = model
        self.work = work
        # The first streams are fixed; see `reseed`.
        streams = np.random.default_rng(0).spawn(N_CHAINS)
        self.chains = [Chain.start(model, rng) for rng in streams]
        self.traces = [Trace() for _ in streams]
        self.attention = np.zeros(len(model.atoms))
        self.usual_size = 0.0

    def reseed(self, seed: int) -> None:
        """Give the chains the user's random streams, once the atoms no longer depend on them."""
        streams = np.random.default_rng([1, seed]).spawn(N_CHAINS)
        for chain, rng in zip(self.chains, streams, strict=True):
            chain.rng = rng

    def warm_up(self, n_rounds: int) -> None:
        """Let the chains find their way, and keep none of their draws."""
        outcomes = self._run(_warm_up, n_rounds)
        self.attention = np.mean([each.attention for each in outcomes], axis=0)
        self.traces = [Trace() for _ in outcomes]

    def revise(self, atoms: Atoms) -> None:
        """Take these atoms, which start with the old ones. The chains must then warm up again."""
        self.model = replace(self.model, atoms=atoms)
        self.attention = np.pad(self.attention, (0, len(atoms) - len(self.attention)))

    def sample(self, n_rounds: int) -> None:
        """Add draws. The chances of the atoms stay fixed meanwhile, as exactness requires."""
        outcomes = self._run(_sample, n_rounds)
        latest = np.mean([each.attention for each in outcomes], axis=0)
        self.attention = (self.attention + latest) / 2
        for trace, outcome in zip(self.traces, outcomes, strict=True):
            trace.draws += outcome.trace.draws
            trace.effects += outcome.trace.effects

    def _run(self, stage: Callable[[Model, _Task], _Outcome], n_rounds: int) -> list[_Outcome]:
        tasks = [_Task(chain, self.attention, self.usual_size, n_rounds) for chain in self.chains]
        outcomes = self.work.map(stage, self.model, tasks, label="Sampling")
        self.chains = [each.chain for each in outcomes]
        sizes = [len(draw) for each in outcomes for draw in each.trace.draws]
        self.usual_size = float(np.mean(sizes))
        return outcomes


def _warm_up(model: Model, task: _Task) -> _Outcome:
    chain = task.chain
    attention = task.attention
    with one_thread():
        for number in range(task.n_rounds):
            size = len(chain.active)
            if number % _WARM_SCAN_EVERY == 0:
                attention = attention + _WARM_STEP * (scan(model, chain) - attention)
                chances = pool_chances(model, attention, size)
            draws, _ = chain.run_round(model, chances, size)
    return _Outcome(chain, Trace(draws), attention)


def _sample(model: Model, task: _Task) -> _Outcome:
    chain = task.chain
    trace = Trace()
    scans = []
    with one_thread():
        chances = pool_chances(model, task.attention, task.usual_size)
        for number in range(task.n_rounds):
            draws, effects = chain.run_round(model, chances, task.usual_size)
            trace.draws += draws
            trace.effects.append(effects)
            if (task.n_rounds - 1 - number) % _SCAN_EVERY == 0:
                scans.append(scan(model, chain))
    visits = np.bincount(np.concatenate(trace.draws), minlength=len(model.atoms))
    return _Outcome(chain, trace, (np.mean(scans, axis=0) + visits / len(trace.draws)) / 2)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. On matrices this small, more would only wait for each other."""
    return _controller().limit(limits=1, user_api="blas")
