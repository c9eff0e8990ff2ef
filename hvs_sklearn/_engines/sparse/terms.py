"""Further atoms, too many to list: finer curves of the columns, and products of two.

Every column and pair has its prior weight. Only those that could matter are made into atoms.
"""

import numpy as np
from scipy.special import eval_legendre

from ..._base.batches import batch_size
from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints
from .atoms import CURVE, NOBODY, PRODUCT, Atoms, is_graded, join, single_atoms
from .attention import fit_held
from .stages import Sampler
from .table import Table

# The prior weight of all finer curves and of all products, beside 1 for the other atoms. Half of
# it is for the columns that are surely in the model. Rules of thumb, checked on straight and on
# curved truths in benchmarks/sparse.py.
_CURVES_SHARE = 0.05
_PRODUCTS_SHARE = 0.1
# The finer curves are the Legendre polynomials of the ranks with these degrees.
_DEGREES = (3, 4, 5, 6)
# A column is offered them if it has this much attention, which is roughly its probability.
_LEAST_ATTENTION = 0.05
# Pairs are scanned within this many multiplications, starting from the likeliest columns.
_SCAN_WORK = 500_000_000
# This many of the scanned pairs are looked at closely. One becomes an atom if its log prior weight
# and half its χ² add up to over the second value, and so if it is not hopeless.
_SHORTLIST = 100
_LEAST_LOG_ODDS = -5


def find_terms(table: Table, sampler: Sampler) -> Atoms:
    """Return the curves and products that are worth a place, now that the chains have settled."""
    rows = table.rows
    model = sampler.model
    attention = _by_line(table, model.atoms.owners[:, 0], sampler.attention)
    in_each = [
        _by_line(table, model.atoms.owners[chain.active, 0], np.ones(len(chain.active))) > 0
        for chain in sampler.chains
    ]
    forced = table.owners == NOBODY
    sure = np.all(in_each, axis=0) | forced
    attention[forced] = 1
    focus = (1 / len(sure) + sure / max(sure.sum(), 1)) / 2
    ranks = rows.ranks(table.lines)
    bent = np.flatnonzero((attention >= _LEAST_ATTENTION) & is_graded(table.lines))
    shares = focus[bent] * _CURVES_SHARE / len(_DEGREES)
    parts = []
    for degree in _DEGREES:
        curves = rows.standardise(eval_legendre(degree, ranks[bent]))
        atoms = single_atoms(curves, shares, table.owners[bent], CURVE, rows, None)
        parts.append(atoms.with_slopes(bent, rows.mean(curves * table.lines[bent])))
    parts += _products(table, rows.standardise(ranks), focus, attention, sampler)
    terms = join(parts)
    return terms.take(terms.columns.any(axis=1))


def _by_line(table: Table, owners: Ints, values: Floats) -> Floats:
    """Add up the atoms' values by vertex, and give each design column its vertex's sum."""
    return np.bincount(owners + 1, values, table.owners.max() + 2)[table.owners + 1]


def _products(
    table: Table, ranks: Floats, focus: Floats, attention: Floats, sampler: Sampler
) -> list[Atoms]:
    """Offer the pairs that best explain the residuals: as products of ranks, and of values."""
    rows = table.rows
    model = sampler.model
    residuals = np.mean([fit_held(model, chain).residuals for chain in sampler.chains], axis=0)
    first, second = _shortlist(table, ranks, residuals, focus, attention)
    # Each pair could come in either order, and its weight is shared between its two forms.
    shares = _PRODUCTS_SHARE * focus[first] * focus[second]
    variances = np.sum(residuals**2 / rows.counts[:, None], axis=0) / rows.total + TINY
    parts = []
    for factors in (ranks, table.lines):
        products = rows.standardise(factors[first] * factors[second])
        statistics = np.square(products @ residuals) @ (1 / variances) / rows.total
        excess = statistics - (residuals.shape[1] - 1)
        atoms = single_atoms(
            products, shares, table.owners[first], PRODUCT, rows, table.owners[second]
        )
        parts.append(atoms.take(np.log(shares) + excess / 2 > _LEAST_LOG_ODDS))
    return parts


def _shortlist(
    table: Table, ranks: Floats, residuals: Floats, focus: Floats, attention: Floats
) -> tuple[Ints, Ints]:
    """Return the pairs of design columns that are likeliest by their prior and a rough score."""
    n_leading = batch_size(ranks.size * residuals.shape[1], _SCAN_WORK)
    order = np.argsort(-attention, kind="stable")
    leading = order[: max(n_leading, np.count_nonzero(attention >= 0.5))]
    factors = ranks.astype(np.float32)
    log_focus = np.log(focus, dtype=np.float32)
    scores = log_focus[leading, None] + log_focus
    for residual in residuals.T:
        unit = residual / np.sqrt(2 * residual @ (residual / table.rows.counts) + TINY)
        scores += np.square((factors[leading] * unit.astype(np.float32)) @ factors.T)
    # Each pair counts once, and the columns of one vertex make no pair.
    places = np.argsort(order)
    allowed = places[leading, None] < places
    allowed &= table.owners[leading, None] != table.owners
    scores[~allowed] = -np.inf
    count = min(_SHORTLIST, np.count_nonzero(allowed))
    best = np.sort(np.argpartition(-scores, count, axis=None)[:count])
    return leading[best // len(ranks)], best % len(ranks)
