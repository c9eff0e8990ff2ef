"""Finding, from X alone, the columns that can stand in for each other."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._algebra.geometry import Geometry
from .._algebra.linalg import squared_norms
from .._algebra.restrictions import PARALLEL
from .._base.typing import Floats, Ints, Mask

_LARGEST_GROWN_SET = 16
# A grown set is kept if it detects its column with this many times less signal than the last.
_IMPROVEMENT = 1.2
_LEVEL = 0.005
# Two coefficients with 1 - r**2 under this are tied by a dependency that is all but exact.
_NEARLY_PARALLEL = 0.01
# In a block that sums to a constant, each column is paired with up to twice this many others.
_PARTNERS = 12
# Scores this close are equal but for rounding, which must not decide between them.
_TIE = 1e-9
# A conditional variance under this is mostly rounding.
_EXHAUSTED = 1e-10


def substitute_sets(geometry: Geometry, candidates: Ints) -> list[list[int]]:
    """Return sets of design columns that can be detected when their members alone cannot."""
    basis = np.setdiff1d(candidates, geometry.dependent)
    rows = geometry.inverse[basis]
    lengths = np.sqrt(squared_norms(rows))
    rows /= lengths[:, None]
    correlation = rows @ rows.T
    del rows
    sets: list[list[int]] = []
    # Batches of this size stay in the processor's cache.
    for seeds in np.array_split(np.arange(len(basis)), len(basis) ** 2 // 20_000 + 1):
        for members in _grow(correlation, seeds) if len(seeds) else ():
            sets += basis[members].tolist()
    for block in _linked_parts(np.abs(correlation) > np.sqrt(1 - _NEARLY_PARALLEL)):
        sets += _pairs(geometry, basis[block], lengths[block])

    tied = np.intersect1d(candidates, np.flatnonzero(geometry.collinear & ~geometry.constant))
    if len(tied):
        # Dropping a column removes nothing while a dependent column can rebuild it.
        sets += [[column] for column in np.intersect1d(basis, tied).tolist()]
        sets = [s + geometry.dependent[geometry.null[s].any(axis=0)].tolist() for s in sets]
        sets += _dependency_sets(geometry, tied)
    return sets


def _grow(correlation: Floats, seeds: Ints) -> Iterator[Ints]:
    """Grow a set from each seed column, given the correlation matrix of the coefficients.

    Testing a set multiplies a member's signal by 1 / r, where r is the variance of its
    coefficient given the others'. Each step adds the column that most shrinks r. This is a
    pivoted Cholesky factorisation for each seed, run for all at once. Yields sets as rows.
    """
    sizes = np.arange(1, min(_LARGEST_GROWN_SET, len(correlation)) + 1)
    signal_needed = special.chdtri(sizes, _LEVEL) - sizes + 1
    own, members = np.arange(len(seeds)), seeds[:, None]
    covariance = correlation[seeds]
    variance, scratch = np.ones(covariance.shape), np.empty(covariance.shape)
    variance[own, seeds] = np.inf
    factors = np.empty((len(seeds), len(sizes), len(correlation)))
    r, going = np.ones(len(seeds)), np.ones(len(seeds), dtype=bool)
    scores = [r * signal_needed[0]]
    best = scores[0]
    for step, needed in enumerate(signal_needed[1:]):
        # Adding a column lowers r by its squared covariance with the seed over its own variance.
        shrinkage = np.divide(np.square(covariance, out=scratch), variance, out=scratch)
        largest = shrinkage.max(axis=1)
        added = np.argmax(shrinkage >= largest[:, None] * (1 - _TIE), axis=1)
        members, r = np.column_stack([members, added]), np.maximum(r - largest, 0)
        scores.append(needed * r)
        kept = going & (scores[-1] * _IMPROVEMENT <= best)
        yield members[kept]
        best = np.where(kept, scores[-1], best)

        # A set stops growing once two more columns have not paid for their degrees of freedom.
        going &= (r > _EXHAUSTED) & (scores[-1] < scores[-3] if step else largest > 0.05)
        if not going.any():
            return
        # Condition every variance and covariance on the column just added.
        factor = factors[:, step]
        earlier = factors[own, :step, added][:, None] @ factors[:, :step]
        np.subtract(correlation[added], earlier[:, 0], out=factor)
        factor /= np.sqrt(variance[own, added])[:, None]
        covariance -= np.multiply(factor, factor[own, seeds, None], out=scratch)
        variance -= np.square(factor, out=scratch)
        variance[variance < _EXHAUSTED] = np.inf


def _dependency_sets(geometry: Geometry, tied: Ints) -> list[list[int]]:
    """Return each connected dependency whole, and pairs whose contrast it leaves identifiable."""
    null = geometry.null[tied]
    touches = (null != 0).astype(float)
    sets = [tied[block].tolist() for block in _linked_parts(touches @ touches.T > 0)]
    lengths = np.sqrt(squared_norms(null))
    unit = null / lengths[:, None]
    for block in _linked_parts(np.abs(unit @ unit.T) > 1 - PARALLEL):
        sets += _pairs(geometry, tied[block], lengths[block])
    return sets


def _linked_parts(linked: Mask) -> list[Ints]:
    """Return the connected components that have two or more members."""
    if np.count_nonzero(linked) <= len(linked):
        return []
    labels = connected_components(csr_array(linked), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _pairs(geometry: Geometry, block: Ints, spreads: Floats) -> list[list[int]]:
    """Pair the columns of a block that sums to a constant, so that each has many partners.

    Pairing all with one reference would make a star, whose σ stays under 1 and whose cover is
    the reference. In a large block, all pairs would make the slope quadratic in its size.
    """
    if len(block) <= 2 * _PARTNERS + 1:
        return [list(pair) for pair in combinations(block.tolist(), 2)]
    # Ranking by spread gives each column both precise and noisy partners, in any column order.
    centrality = squared_norms(geometry.factor[:, block].T @ geometry.factor)
    keys = np.round([centrality, spreads / spreads.max()], 8)
    ranked = block[np.lexsort(keys)]
    shifts = np.linspace(1, (len(block) - 1) // 2, _PARTNERS).astype(int)
    return np.vstack([np.column_stack([ranked, np.roll(ranked, k)]) for k in shifts]).tolist()
