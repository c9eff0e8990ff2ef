"""Sampling the posterior until the chains agree, and the diagnostics of the result."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._base.batches import CACHE_CELLS, batches_within
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.sample import Sample
from ...backends._protocol import Offers
from .augmentation import Augmentation
from .basis import BasisTerms, join, linear_basis
from .credible_sets import CredibleSets, Draws, accepted, cautious, credible_sets
from .model import SpikeAndSlab
from .nonlinear import search_terms, with_curves
from .sampler import Sampler, one_thread
from .table import ABSENT, SamplerTable, is_unusual

# The rounds of each chain: to warm up before and after the terms are revised, and then in each
# stage of sampling. The first two of those always run. Rules of thumb; see benchmarks/wide.py.
_WARM_ROUNDS = (12, 6)
_SAMPLING_ROUNDS = (12, 24, 36, 72)
# A chain is sure of a set that is null in at most this share of its draws.
_SURE = 0.1
# Above the first `Posterior.disagreement` the chains run longer, and above the second the fit
# warns. Rules of thumb.
_SETTLED = 0.06
_MOST_DISAGREEMENT = 0.2
# Where that is cheap, with so few active terms and vertices, they also run longer while single
# chains differ from the whole on over this share of the findings. Without this, fewer of the
# Alzheimer findings in benchmarks/sparse.py recur under another seed.
_FEW_TERMS = 20
_FEW_VERTICES = 500
_MOST_UNSHARED = 0.05
# They are compared at this level, whatever the fit's, so that the q-values hold for any level.
_REFERENCE_LEVEL = 0.05
# Under strong skew, a term that varies on fewer rows than this has its prior weight cut by this
# power of their share. Without that, the rare flags of benchmarks/sparse.py give false findings.
_ENOUGH_ROWS = 14
_STEEPNESS = 4
# A posterior is not sparse if, beyond its findings, it has this many active terms for each row. It
# lies between the cells of benchmarks/wide.py with 25 and with 100 true columns.
_MOST_CROWDING = 0.16
# It must also have this many in all, as the prior alone expects ten.
_MOST_FROM_PRIOR = 15


@dataclass(frozen=True)
class Posterior:
    """The chains, their draws, and the credible sets."""

    table: SamplerTable
    sampler: Sampler
    draws: Draws
    credible: CredibleSets

    @property
    def disagreement(self) -> float:
        """How much likelier null, on average, all the chains find a set that one is sure of."""
        nulls = self.credible.nulls
        differences = []
        for own in nulls:
            sure = np.flatnonzero(own <= _SURE)
            smallest = sure[np.unique(self.credible.sequences[sure], return_index=True)[1]]
            differences += (nulls.mean(axis=0) - own)[smallest].tolist()
        return float(np.mean(differences or [0]))

    @property
    def is_settled(self) -> bool:
        """Whether the chains agree, and each alone would find about the same sets."""
        if self.disagreement > _SETTLED:
            return False
        if self.sampler.usual_size > _FEW_TERMS or self.draws.n_vertices > _FEW_VERTICES:
            return True
        overall = self._findings(cautious(self.credible.nulls))
        by_chain = [self._findings(own) for own in self.credible.nulls]
        unshared = sum(
            _count_unshared(own, overall) + _count_unshared(overall, own) for own in by_chain
        )
        return unshared <= _MOST_UNSHARED * sum(len(own) + len(overall) for own in by_chain)

    def _findings(self, nulls: Floats) -> list[set[int]]:
        sets = self.credible.sets
        chosen = accepted(sets, self.credible.sequences, nulls, _REFERENCE_LEVEL)
        return [set(members) for members in sets.take(chosen)]


def _count_unshared(sets: list[set[int]], others: list[set[int]]) -> int:
    """Count the sets that have less than half in common with any of the others."""
    return sum(
        all(2 * len(members & other) < len(members | other) for other in others) for members in sets
    )


def sample_posterior(
    table: SamplerTable,
    response: Augmentation,
    n_vertices: int,
    nonlinear: bool,
    seed: int,
    work: Work,
) -> Posterior:
    """Warm up, revise the terms, and run the chains for as long as they need, within a limit."""
    terms = with_curves(table, linear_basis(table)) if nonlinear else linear_basis(table)
    sampler = Sampler(SpikeAndSlab(terms, table.forced, response), work)
    with one_thread():
        null_scores = sampler.mean_scores()
        sampler.warm_up(_WARM_ROUNDS[0])
        if nonlinear:
            inclusion = _rough_inclusion(table, sampler)
            found = search_terms(table, inclusion, sampler.mean_scores(), null_scores)
            sampler.revise(join([terms, *found]))
        sampler.revise(_discount_rare_terms(sampler))
        # Until here the seed was fixed, so that the model does not depend on the user's.
        sampler.reseed(seed)
        sampler.warm_up(_WARM_ROUNDS[1])
        sampler.sample(_SAMPLING_ROUNDS[0])
        for n_rounds in _SAMPLING_ROUNDS[1:]:
            sampler.sample(n_rounds)
            draws = Draws(sampler.draws, sampler.model.terms, n_vertices)
            posterior = Posterior(table, sampler, draws, credible_sets(draws, table))
            if posterior.is_settled:
                break
    return posterior


def _rough_inclusion(table: SamplerTable, sampler: Sampler) -> Floats:
    """Return the proposal weight of each column's vertex, or 1 for a forced column."""
    # Adding 1 lets `ABSENT` be counted.
    vertices = sampler.model.terms.vertices[:, 0] + 1
    by_vertex = np.bincount(vertices, sampler.proposal_weights, table.vertices.max() + 2)
    return np.where(table.vertices == ABSENT, 1, by_vertex[table.vertices + 1])


def _discount_rare_terms(sampler: Sampler) -> BasisTerms:
    """Return the model's terms, with less prior weight for rare flags if the errors are skewed.

    The model then misjudges the long tail, and a flag whose few rows all lie in it looks like a
    signal.
    """
    model = sampler.model
    terms = model.terms
    rows = model.response.rows
    skew = np.mean(
        [model.response.skew(chain.gaussian, chain.mode(model).scores) for chain in sampler.chains]
    )
    if skew == 0:
        return terms
    varying = np.empty(len(terms.features))
    for batch in batches_within(len(varying), len(rows), CACHE_CELLS):
        varying[batch] = is_unusual(terms.features[batch]) @ rows.counts
    # On a small table, no column has many rows.
    enough = min(_ENOUGH_ROWS, rows.counts.sum() / 4)
    shares = np.minimum(terms.layout.reduce(np.maximum, varying) / enough, 1)
    return replace(terms, prior_weights=terms.prior_weights * shares ** (_STEEPNESS * skew))


class PosteriorChecks:
    """The posterior as a `Checkable` model. ``positions`` has its row for each of the sample's."""

    def __init__(self, posterior: Posterior, positions: Ints, sample: Sample) -> None:
        self._posterior = posterior
        self._sample = sample
        rows = posterior.table.rows
        self._scores = (posterior.sampler.mean_scores() / rows.weights[:, None])[positions]
        self._has_merged = not np.array_equal(
            rows.counts, np.bincount(positions, sample.frequencies)
        )
        if self._has_merged:
            # Rows that the model takes for one are not to be found dependent on each other.
            self._scores[pd.Index(positions).duplicated()] = 0

    def offers(self, y: np.ndarray) -> Offers:
        """Declare how the model treats weights and groups."""
        sample = self._sample
        groups = "ignored" if sample.group_codes is None else "intercepts"
        if self._has_merged or sample.has_fractional_weights:
            groups = "clusters"
        return Offers(sample.kind, groups)

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these design columns."""
        values = sample.standardised.columns[columns][:, rows].T
        return values[:, :, None] * self._scores[rows, None]

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say if too many columns matter, or if the chains disagree."""
        posterior = self._posterior
        n_active = posterior.draws.mean_size
        n_rows = posterior.table.rows.total
        is_crowded = n_active - len(found) > max(_MOST_CROWDING * n_rows, _MOST_FROM_PRIOR)
        # With more rows than columns, the data can tell them apart however many matter.
        if len(found) and is_crowded and len(posterior.table.columns) > n_rows:
            return Diagnostic(Cause.POSTERIOR_NOT_SPARSE, {"n_active": n_active, "n_rows": n_rows})
        if posterior.disagreement > _MOST_DISAGREEMENT:
            return Diagnostic(Cause.CHAINS_DISAGREE, {"n_draws": posterior.draws.count})
        return None
