"""From the draws to the evidence that is stored."""

from dataclasses import replace

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._nonlinear.effects import CURVE
from ...backends._protocol import Estimates
from .atoms import PRODUCTS
from .coefficients import Coefficients
from .evidence import SparseEvidence, SparsePosterior
from .posterior import Posterior
from .sets import cautious
from .shapes import Term
from .table import NOBODY

# A curve or a product that is less likely than this is not worth storing.
_LEAST_STORED = 0.002


def summarise(posterior: Posterior, n_design_columns: int, fdr: float) -> SparseEvidence:
    """Keep the sets for any level, and the shapes of those that this level accepts."""
    draws = posterior.draws
    model = posterior.sampler.model
    atoms = model.atoms
    sets, nests, nulls = _all_sets(posterior)
    shares = np.bincount(atoms.owners[:, 0] + 1, atoms.shares, draws.n_vertices + 1)[1:]
    prior_shares = shares / atoms.shares.sum() * posterior.table.listed_share
    coefficients = Coefficients(posterior)
    estimates = coefficients.estimates(n_design_columns)
    evidence = SparseEvidence(
        sets=sets,
        nests=nests,
        # The draws cannot show a probability to be under one in their number.
        drawn_nulls=np.maximum(nulls, 1 / draws.count),
        prior_nulls=model.prior_null(sets.reduce(np.add, prior_shares)),
        coefficients=estimates.coefficients,
        errors=estimates.errors,
        terms=_terms(posterior),
        profiles={},
        test=SparsePosterior(
            n_draws=draws.count,
            n_active=draws.mean_size,
            disagreement=posterior.disagreement,
        ),
    )
    found = SetList.from_sets(evidence.accept(fdr).rejected_sets)
    return replace(evidence, profiles=coefficients.profiles(found.members))


def no_evidence(n_vertices: int, n_design_columns: int) -> SparseEvidence:
    """Return the evidence of a table in which no vertex varies."""
    unknown = Estimates.unknown(n_design_columns)
    return SparseEvidence(
        sets=SetList.from_sets([vertex] for vertex in range(n_vertices)),
        nests=np.arange(n_vertices),
        drawn_nulls=np.ones(n_vertices),
        prior_nulls=np.ones(n_vertices),
        coefficients=unknown.coefficients,
        errors=unknown.errors,
        terms=[],
        profiles={},
        test=SparsePosterior(n_draws=0, n_active=0.0, disagreement=0.0),
    )


def _all_sets(posterior: Posterior) -> tuple[SetList, Ints, Floats]:
    """List each vertex alone and then the larger candidates, with their nests and nulls."""
    sets, nests, nulls = posterior.candidates
    n_vertices = posterior.draws.n_vertices
    single = sets.sizes == 1
    # A vertex that started no nest is a nest of its own.
    own_nests = nests.max(initial=0) + 1 + np.arange(n_vertices)
    own_nests[sets.take(single).members] = nests[single]
    alone = SetList.combinations(np.arange(n_vertices), 1)
    return (
        SetList.concatenate([alone, sets.take(~single)]),
        np.r_[own_nests, nests[~single]],
        np.r_[cautious(posterior.draws.nulls_alone()), cautious(nulls[:, ~single])],
    )


def _terms(posterior: Posterior) -> list[Term]:
    """Return how often each design column has any curve, and each pair any product."""
    table = posterior.table
    draws = posterior.draws
    bent = np.isin(draws.atoms.kinds[draws.visited], (CURVE, *PRODUCTS))
    # Each draw counts once for a pair of sources, which are packed into one number.
    base = len(table.lines) + 1
    pairs = (draws.atoms.sources[draws.visited[bent]] + 1) @ [base, 1]
    distinct = np.unique(pairs * draws.count + draws.numbers[bent]) // draws.count
    terms = []
    for pair, count in zip(*np.unique(distinct, return_counts=True), strict=True):
        if count >= _LEAST_STORED * draws.count:
            lines = [each - 1 for each in divmod(int(pair), base) if each - 1 != NOBODY]
            columns = tuple(sorted(table.design_columns[lines].tolist()))
            terms.append(Term(columns, tuple(table.owners[lines].tolist()), count / draws.count))
    return terms
