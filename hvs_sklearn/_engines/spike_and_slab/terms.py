"""Further atoms, too many to list: finer curves of the columns, and products of two.

Every column and pair has its prior weight. Only those that could matter are made into atoms.
"""

import numpy as np

from ..._base.batches import batch_size
from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints
from ..._nonlinear.effects import CURVE
from ..._nonlinear.terms import legendre
from .atoms import PRODUCT, RANK_PRODUCT, Atoms, is_graded, join, single_atoms
from .attention import fit_held
from .stages import Sampler
from .table import NOBODY, Table

# The prior weight of all finer curves and of all products, beside 1 for the other atoms. Rules of
# thumb, checked on straight and on curved truths in benchmarks/sparse.py.
_CURVES_SHARE = 0.05
_PRODUCTS_SHARE = 0.05
# The finer curves are the Legendre polynomials of the ranks with these degrees.
_DEGREES = (3, 4, 5, 6)
# A column is offered them if it has this much attention, which is roughly its probability.
_LEAST_ATTENTION = 0.05
# Pairs are scanned within this many multiplications, starting from the likeliest columns.
_SCAN_WORK = 500_000_000
# This many of the scanned pairs are looked at closely. One becomes an atom if its log prior weight
# and half its χ² add up to over the second value, and so if it is not hopeless.
_SHORTLIST = 100
_LEAST_LOG_ODDS = -8


def find_terms(table: Table, sampler: Sampler) -> Atoms:
    """Return the curves and products that are worth a place, now that the chains have settled."""
    rows = table.rows
    owners = sampler.model.atoms.owners[:, 0]
    by_vertex = np.bincount(owners + 1, sampler.attention, table.owners.max() + 2)
    attention = np.where(table.owners == NOBODY, 1, by_vertex[table.owners + 1])
    ranks = rows.ranks(table.lines)
    bent = np.flatnonzero((attention >= _LEAST_ATTENTION) & is_graded(table.lines))
    shares = np.full(len(bent), _CURVES_SHARE / len(_DEGREES) * table.listed_share / len(ranks))
    curves = legendre(ranks[bent], max(_DEGREES))
    parts = [single_atoms(table, curves[degree - 1], shares, CURVE, bent) for degree in _DEGREES]
    return join(parts + _products(table, rows.standardise(ranks), attention, sampler))


def _products(table: Table, ranks: Floats, attention: Floats, sampler: Sampler) -> list[Atoms]:
    """Offer the pairs that best explain the residuals: as products of ranks, and of values."""
    rows = table.rows
    fits = [fit_held(sampler.model, chain) for chain in sampler.chains]
    residuals = np.mean([fit.residuals for fit in fits], axis=0)
    # Scaled so that the product with a standardised column is about standard normal.
    residuals /= np.sqrt(np.sum(residuals**2 / rows.counts[:, None], axis=0) + TINY)
    first, second = _shortlist(table, ranks, residuals, attention)
    # There are about p² / 2 pairs, each in two forms.
    shares = np.full(len(first), _PRODUCTS_SHARE * table.listed_share**2 / len(ranks) ** 2)
    parts = []
    for kind, factors in ((RANK_PRODUCT, ranks), (PRODUCT, table.lines)):
        atoms = single_atoms(table, factors[first] * factors[second], shares, kind, first, second)
        excess = np.square(atoms.columns @ residuals).sum(axis=1) - (residuals.shape[1] - 1)
        parts.append(atoms.take(np.log(atoms.shares) + excess / 2 > _LEAST_LOG_ODDS))
    return parts


def _shortlist(
    table: Table, ranks: Floats, residuals: Floats, attention: Floats
) -> tuple[Ints, Ints]:
    """Return the pairs of design columns whose products go most with the residuals."""
    n_leading = batch_size(ranks.size * residuals.shape[1], _SCAN_WORK)
    order = np.argsort(-attention, kind="stable")
    leading = order[: max(n_leading, np.count_nonzero(attention >= 1 / 2))]
    factors = ranks.astype(np.float32)
    scores = np.zeros((len(leading), len(ranks)), dtype=np.float32)
    for residual in residuals.T.astype(np.float32):
        scores += np.square((factors[leading] * residual) @ factors.T)
    # Each pair counts once, and the columns of one vertex make no pair.
    places = np.argsort(order)
    allowed = places[leading, None] < places
    allowed &= table.owners[leading, None] != table.owners
    # A product with the flag for a true column's gaps would find that column's neighbours.
    allowed &= ~table.is_flag[leading, None] & ~table.is_flag
    # A pair that is not allowed gets a negative score. Were those equal, the search would be slow.
    np.subtract(-1, scores, out=scores, where=~allowed)
    count = min(_SHORTLIST, int(np.count_nonzero(allowed)))
    best = np.sort(np.argpartition(-scores, count, axis=None)[:count])
    return leading[best // len(ranks)], best % len(ranks)
