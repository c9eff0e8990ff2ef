"""From the draws to the evidence that is stored."""

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ...backends._protocol import Estimates
from .atoms import CURVE, NOBODY, PRODUCT
from .evidence import SparseEvidence, SparsePosterior
from .posterior import Posterior
from .sets import Draws, cautious


def summarise(posterior: Posterior, n_design_columns: int) -> SparseEvidence:
    """Keep what the findings need at any level."""
    draws = posterior.draws
    model = posterior.sampler.model
    atoms = model.atoms
    n_vertices = draws.n_vertices
    sets, nests, nulls = _all_sets(posterior)
    shares = np.bincount(atoms.owners[:, 0] + 1, atoms.shares, n_vertices + 1)[1:]
    estimates = _estimates(posterior, n_design_columns)
    return SparseEvidence(
        sets=sets,
        nests=nests,
        # The draws cannot show a probability to be under one in their number.
        nulls=np.maximum(nulls, 1 / draws.count),
        prior_nulls=model.prior_null(sets.reduce(np.add, shares / atoms.shares.sum())),
        curves=draws.activity(atoms.kinds == CURVE).sum(axis=0) / draws.count,
        products=draws.activity(atoms.kinds == PRODUCT).sum(axis=0) / draws.count,
        partners=_partners(draws),
        coefficients=estimates.coefficients,
        errors=estimates.errors,
        test=SparsePosterior(
            n_draws=draws.count,
            n_active=float(draws.visits.sum() / draws.count),
            disagreement=posterior.disagreement,
        ),
    )


def no_evidence(n_vertices: int, n_design_columns: int) -> SparseEvidence:
    """Return the evidence of a table in which no vertex varies."""
    unknown = Estimates.unknown(n_design_columns)
    return SparseEvidence(
        sets=SetList.combinations(np.arange(n_vertices), 1),
        nests=np.arange(n_vertices),
        nulls=np.ones(n_vertices),
        prior_nulls=np.ones(n_vertices),
        curves=np.zeros(n_vertices),
        products=np.zeros(n_vertices),
        partners=np.full(n_vertices, NOBODY),
        coefficients=unknown.coefficients,
        errors=unknown.errors,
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


def _partners(draws: Draws) -> Ints:
    """Return the other vertex of the product that each vertex is most often in."""
    partners = np.full(draws.n_vertices + 1, NOBODY)
    products = np.flatnonzero((draws.atoms.kinds == PRODUCT) & (draws.visits > 0))
    for atom in products[np.argsort(draws.visits[products], kind="stable")]:
        pair = draws.atoms.owners[atom]
        partners[pair] = pair[::-1]
    return partners[:-1]


def _estimates(posterior: Posterior, n_design_columns: int) -> Estimates:
    """Average each column's slope over the models, counting 0 where it is not active."""
    table = posterior.table
    model = posterior.sampler.model
    atoms = model.atoms
    found = Estimates.unknown(n_design_columns)
    if model.likelihood.depth > 1:
        return found
    forced = np.r_[NOBODY, np.flatnonzero(table.owners == NOBODY)]
    drawn = [effects for trace in posterior.sampler.traces for effects in trace.effects]
    # The last entry gathers what belongs to no column.
    sums = np.zeros(len(table.lines) + 1)
    squares = np.zeros(len(table.lines) + 1)
    for effects in drawn:
        repeated = effects.atoms.repeat(atoms.widths[effects.atoms])
        sources = np.concatenate([atoms.sources[repeated], forced])
        slopes = np.concatenate([atoms.slopes[repeated], np.ones(len(forced))])
        distinct = np.unique(sources)
        loadings = (sources == distinct[:, None]) * slopes
        means = loadings @ effects.means
        sums[distinct] += means
        squares[distinct] += means**2 + np.sum(loadings @ effects.covariance * loadings, axis=1)
    means = sums[:-1] / len(drawn)
    # A column that was never active is as uncertain as if one draw had given it a small effect.
    unseen = model.variances[0] * np.mean([effects.noise for effects in drawn]) / len(drawn)
    spreads = np.sqrt(np.where(squares[:-1] > 0, np.abs(squares[:-1] / len(drawn) - means**2), unseen))
    scales = model.likelihood.unit / table.units
    found.coefficients[table.sources] = means * scales + 0.0
    found.errors[table.sources] = spreads * np.abs(scales)
    return found
