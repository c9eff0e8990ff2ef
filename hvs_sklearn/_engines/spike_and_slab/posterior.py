"""Sampling the posterior: warm up, add terms, and draw until the chains agree."""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Floats
from ..._base.work import Work
from .accept import last_allowed, steps
from .atoms import build_atoms, join
from .candidates import Candidates, list_candidates
from .likelihoods import Likelihood
from .model import Model
from .rare import discount_rare_atoms
from .sets import Draws, cautious, grow_nests
from .stages import N_CHAINS, Sampler, one_thread
from .table import NOBODY, Table
from .terms import find_terms

# The rounds of each chain: to warm up before and after the terms are added, and then in each stage
# of sampling. The first two of those always run. Rules of thumb, checked in benchmarks/wide.py.
_WARM_ROUNDS = (12, 6)
_SAMPLING_ROUNDS = (12, 24, 36, 72)
_CERTAIN_STAGES = 2
# The chains are compared at this level, whatever the fit's, so that q-values hold for any level.
_REFERENCE_LEVEL = 0.05
# A chain is sure of a set that is null in at most this share of its draws.
_SURE = 0.1
# They run longer while their `disagreement` is over this. A rule of thumb.
_SETTLED = 0.06
# Where a model has few atoms and the table few vertices, they also run longer while single chains
# differ from the whole on over this share of the findings. On other tables that would take longer
# than a cross-validated Lasso. Rules of thumb, checked on real responses in benchmarks/sparse.py.
_FEW_ATOMS = 20
_FEW_VERTICES = 500
_MOST_UNSHARED = 0.05


@dataclass(frozen=True)
class Posterior:
    """The chains, their draws, and the candidate sets."""

    table: Table
    sampler: Sampler
    draws: Draws
    candidates: Candidates

    @property
    def disagreement(self) -> float:
        """How much likelier null, on average, all the chains find a set that one is sure of."""
        nulls = self.candidates.nulls
        gaps = []
        for own in nulls:
            sure = np.flatnonzero(own <= _SURE)
            smallest = sure[np.unique(self.candidates.nests[sure], return_index=True)[1]]
            gaps += (nulls.mean(axis=0) - own)[smallest].tolist()
        return float(np.mean(gaps or [0]))

    @property
    def is_settled(self) -> bool:
        """Whether the chains agree, and each alone would find about the same sets."""
        if self.disagreement > _SETTLED:
            return False
        if self.sampler.usual_size > _FEW_ATOMS or self.draws.n_vertices > _FEW_VERTICES:
            return True
        nulls = self.candidates.nulls
        overall = self._accepted(cautious(nulls))
        by_chain = [self._accepted(own) for own in nulls]
        unshared = sum(
            _count_unshared(own, overall) + _count_unshared(overall, own) for own in by_chain
        )
        return unshared <= _MOST_UNSHARED * sum(len(own) + len(overall) for own in by_chain)

    def _accepted(self, nulls: Floats) -> list[set[int]]:
        sets, nests, _ = self.candidates
        found = steps(sets, nests, nulls, _REFERENCE_LEVEL)
        step = last_allowed(found, _REFERENCE_LEVEL)
        return [] if step is None else [set(members) for members in sets.take(step.chosen)]


def _count_unshared(sets: list[set[int]], others: list[set[int]]) -> int:
    """Count the sets that have less than half in common with any of the others."""
    return sum(
        all(2 * len(members & other) < len(members | other) for other in others) for members in sets
    )


def sample_posterior(
    table: Table, likelihood: Likelihood, n_vertices: int, nonlinear: bool, seed: int, work: Work
) -> Posterior:
    """Run the chains for as long as they need, within a limit."""
    atoms = build_atoms(table, nonlinear)
    forced = np.vstack([table.lines[table.owners == NOBODY], np.ones(len(table.rows))])
    sampler = Sampler(Model(atoms, forced, likelihood.given(len(forced))), work)
    with one_thread():
        sampler.warm_up(_WARM_ROUNDS[0])
        if nonlinear:
            sampler.revise(join([atoms, find_terms(table, sampler)]))
        sampler.revise(discount_rare_atoms(sampler))
        # Until here the seed was fixed, so that the model does not depend on the user's.
        sampler.reseed(seed)
        sampler.warm_up(_WARM_ROUNDS[1])
        for stage, n_rounds in enumerate(_SAMPLING_ROUNDS, 1):
            sampler.sample(n_rounds)
            if stage < _CERTAIN_STAGES:
                continue
            draws = Draws(sampler.traces, sampler.model.atoms, n_vertices)
            candidates = list_candidates(grow_nests(draws, table), N_CHAINS)
            posterior = Posterior(table, sampler, draws, candidates)
            if posterior.is_settled:
                break
    return posterior
