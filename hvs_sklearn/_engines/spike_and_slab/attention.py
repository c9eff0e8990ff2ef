"""Which atoms deserve a place in the pool. This sets how fast chains mix, and not where to."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._base.batches import batches_within
from ..._base.numerics import TINY
from ..._base.typing import Floats
from .chain import Chain
from .model import SIZE_RATIO, Model

# A pool has about this many columns, and this many more for each atom that is usually active. A
# move costs little more at this size than at any smaller one.
_POOL = 90
_POOL_PER_ATOM = 2.0
# All the atoms share this much attention by their prior weight, so that none is overlooked.
_CURIOSITY = 0.5
# The scale of the chances is found in this many steps. It need not be exact.
_SCALING_STEPS = 6
# Columns are scanned in batches of this many cells, which stay in the processor's cache.
_BATCH_CELLS = 100_000
# Single precision cannot resolve what is left of a column under this share of it.
_RESOLUTION = 1e-5
# Log weights are cut off this far under the largest, which avoids slow denormal numbers.
_LOWEST_LOG = -40


def pool_chances(model: Model, attention: Floats, usual_size: float) -> Floats:
    """Return each atom's chance to be in a pool: in proportion to its attention, up to 1."""
    atoms = model.atoms
    wanted = attention + _CURIOSITY * atoms.shares
    # Wide atoms take more room, but a pool must still hold a few of them.
    costs = np.sqrt(atoms.widths * model.likelihood.depth)
    room = _POOL + _POOL_PER_ATOM * usual_size
    if costs.sum() <= room:
        return np.ones(len(atoms))
    scale = room / (wanted @ costs)
    for _ in range(_SCALING_STEPS):
        scale *= room / (np.minimum(scale * wanted, 1) @ costs)
    return np.minimum(scale * wanted, 1)


def scan(model: Model, chain: Chain) -> Floats:
    """Return roughly how likely each atom is to be added next, or to replace an active one."""
    atoms = model.atoms
    depth = model.likelihood.depth
    fit = fit_held(model, chain)
    offers = [_offers(model, chain, fit, predictor) for predictor in range(depth)]
    explained = reduce(np.add, (each.explained for each in offers))
    shrinkage = reduce(np.add, (each.shrinkage for each in offers))
    if len(atoms) < len(atoms.columns):
        explained = np.add.reduceat(explained, atoms.layout.offsets[:-1], axis=1)
        shrinkage = np.add.reduceat(shrinkage, atoms.layout.offsets[:-1], axis=1)
    lefts = offers[0].lefts.astype(np.float32)[:, None]
    scores = model.likelihood.log_gain(explained, lefts) - shrinkage / 2
    scores += np.log(atoms.shares * SIZE_RATIO * (len(chain.active) + 1), dtype=np.float32)
    # Each row is a choice among the atoms and none, whose score is 0.
    highest = np.maximum(scores.max(axis=1, keepdims=True), 0)
    weights = np.exp(np.maximum(scores - highest, _LOWEST_LOG))
    weights /= weights.sum(axis=1, keepdims=True) + np.exp(-highest)
    attention = np.minimum(weights.sum(axis=0), 1).astype(float)
    attention[chain.active] = np.maximum(attention[chain.active], 0.5)
    return attention


class Fit(NamedTuple):
    """The working model's fit on the ``held`` columns, and each row's pull that is left."""

    held: Floats
    coefficients: Floats
    residuals: Floats
    left: float


def fit_held(model: Model, chain: Chain) -> Fit:
    """Fit the active atoms and then the forced columns, under their prior."""
    held = np.vstack([model.atoms.columns_of(chain.active), model.forced])
    working = chain.working
    gram = chain.gram(model, held)
    solution = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    coefficients = solution.reshape(len(held), -1)
    predictors = held.T @ coefficients
    if model.intercepts is not None:
        predictors += model.intercepts.means(working, predictors, chain.intercept_variance)
    left = gram[-1, -1] - solution @ gram[:-1, -1]
    return Fit(held, coefficients, working.residuals(predictors), max(left, TINY))


class _Offers(NamedTuple):
    """As `Tableau.offers`, for all columns: with each active column dropped, and then none."""

    explained: Floats
    shrinkage: Floats
    lefts: Floats


def _offers(model: Model, chain: Chain, fit: Fit, predictor: int) -> _Offers:
    """Weigh every column for one linear predictor, with the other predictors held fixed."""
    columns = model.atoms.columns
    held = fit.held
    weights = chain.working.weights[:, predictor, predictor]
    weighted = held * weights
    intercepts = model.intercepts
    if intercepts is not None:
        precisions = intercepts.sums(weights) + 1 / chain.intercept_variance
        means = intercepts.sums(weighted.T) / precisions[:, None]
        weighted -= means[intercepts.groups].T * weights
    inverse = np.linalg.inv(weighted @ held.T + np.eye(len(held)) / chain.variance)
    against = np.vstack([weighted, fit.residuals[:, predictor]]).astype(np.float32)

    products = np.empty((len(against), len(columns)), dtype=np.float32)
    squares = np.empty(len(columns), dtype=np.float32)
    for batch in batches_within(len(columns), len(weights), _BATCH_CELLS):
        some = columns[batch]
        products[:, batch] = (some @ against.T).T
        squares[batch] = np.square(some) @ weights.astype(np.float32)
        if intercepts is not None:
            squares[batch] -= (1 / precisions) @ intercepts.sums((some * weights).T) ** 2
    regressions = inverse.astype(np.float32) @ products[:-1]
    lengths = squares - np.einsum("kj,kj->j", regressions, products[:-1])
    lengths = np.maximum(lengths, _RESOLUTION * np.abs(squares)) + np.float32(1 / chain.variance)

    # Dropping a held column gives back its part of each column, and of the response. The first
    # forced column stands for dropping none.
    droppable = slice(len(held) - len(model.forced) + 1)
    scales = 1 / np.sqrt(inverse.diagonal()[droppable])
    scales[-1] = 0
    returned = regressions[droppable] * scales[:, None].astype(np.float32)
    of_response = fit.coefficients[droppable, predictor] * scales
    lengths = lengths + returned * returned
    pulls = products[-1] + returned * of_response[:, None].astype(np.float32)
    shrinkage = np.log(lengths * np.float32(chain.variance))
    return _Offers(pulls * pulls / lengths, shrinkage, fit.left + of_response**2)
