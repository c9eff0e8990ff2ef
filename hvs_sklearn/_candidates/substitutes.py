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
from .._base.batches import even_batches
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample
from .concurvity import concurvity_sets

# These affect power and speed, and the guarantee holds at any values.
# Stopping at pairs loses 0.01 of gPower in the scenario "AR(1) 0.99" of `benchmarks.simulation`.
_LARGEST_GROWN_SET = 16
# A grown set is kept if it detects its column with this many times less signal than the last.
# Keeping every improvement doubles the sets of that scenario, and gains nothing.
_IMPROVEMENT = 1.2
# The level at which a set must be detected, standing in for the step-up's unknown cut-off. It is
# Benjamini and Hochberg's cut-off at 0.05 when a tenth of the columns are found.
_LEVEL = 0.005
# Roughly the noncentrality at which a chi-squared test of each size rejects half the time.
_SIZES = np.arange(1, _LARGEST_GROWN_SET + 1)
_NONCENTRALITIES = special.chdtri(_SIZES, _LEVEL) - _SIZES + 1
# A set grows past a pair only if that pair takes this share off its seed's variance. That saves a
# quarter of the search on independent columns.
_LEAST_FIRST_GAIN = 0.05
# Two coefficients with 1 - r**2 under this are tied by a dependency that is all but exact. Without
# their pairs, gPower falls from 0.84 to 0.38 on 90 columns that nearly sum to a constant.
_NEARLY_PARALLEL = 0.01
# In a block that sums to a constant, each column is paired with up to twice this many others. On
# 90 such columns, 1 in its place loses 0.36 of gPower, and all pairs gain 0.01.
_PARTNERS = 12
# Work arrays of this size stay in the processor's cache. It also fixes the order of the sets.
_CELLS_PER_BATCH = 20_000

# Scores this close are equal but for rounding, which must not decide between them.
_TIE = 1e-9
# Columns are ranked by keys rounded to this many decimals, for the same reason.
_DECIMALS = 8
# A conditional variance under this is mostly rounding.
_EXHAUSTED = 1e-10


def substitute_sets(geometry: Geometry, design: Design, bending: Sample | None) -> list[list[int]]:
    """Return sets of design columns that can be detected when their members alone cannot.

    If the tests allow for curves and products, ``bending`` is the sample.
    """
    candidates = design.encoding.members
    basis = np.setdiff1d(candidates, geometry.dependent)
    rows = geometry.inverse[basis]
    lengths = np.sqrt(squared_norms(rows))
    rows /= lengths[:, None]
    correlation = rows @ rows.T
    del rows
    sets: list[list[int]] = []
    for seeds in even_batches(len(basis), n_batches=correlation.size // _CELLS_PER_BATCH + 1):
        for members in _grow(correlation, seeds):
            sets += basis[members].tolist()
    for block in _linked_parts(np.abs(correlation) > np.sqrt(1 - _NEARLY_PARALLEL)):
        sets += _pairs(geometry, basis[block], lengths[block])
    if bending is not None:
        sets += concurvity_sets(bending, geometry, design, _NONCENTRALITIES, _IMPROVEMENT)

    tied = np.intersect1d(candidates, np.flatnonzero(geometry.collinear & ~geometry.constant))
    if len(tied):
        # Dropping a column removes nothing while a dependent column can rebuild it.
        sets += [[column] for column in np.intersect1d(basis, tied).tolist()]
        sets = [columns + _rebuilders(geometry, columns) for columns in sets]
        sets += _dependency_sets(geometry, tied)
    return sets


def _rebuilders(geometry: Geometry, columns: list[int]) -> list[int]:
    """Return the dependent columns whose dependencies involve any of these."""
    involved = geometry.null[columns].any(axis=0)
    return list(geometry.dependent[involved].tolist())


def _grow(correlation: Floats, seeds: Ints) -> Iterator[Ints]:
    """Grow a set from each seed column, given the correlation matrix of the coefficients.

    Testing a set divides the seed's signal by the variance of its coefficient given the other
    members'. Each step adds the column that most shrinks that variance. Yields sets as rows.
    """
    noncentralities = _NONCENTRALITIES[: len(correlation)]
    given_members = _Conditioned(correlation, seeds, len(noncentralities))
    members = seeds[:, None]
    seed_variance = np.ones(len(seeds))
    growing = np.ones(len(seeds), dtype=bool)
    # The signal that each seed needs to be detected, by the size of its set.
    needed = {1: seed_variance * noncentralities[0]}
    needed_by_last_kept = needed[1]
    for size, noncentrality in enumerate(noncentralities[1:], start=2):
        added, gain = given_members.best_additions()
        members = np.column_stack([members, added])
        seed_variance = np.maximum(seed_variance - gain, 0)
        needed[size] = noncentrality * seed_variance
        kept = growing & (needed[size] * _IMPROVEMENT <= needed_by_last_kept)
        yield members[kept]
        needed_by_last_kept = np.where(kept, needed[size], needed_by_last_kept)

        # A set stops growing once two more columns have not paid for their degrees of freedom.
        promising = gain > _LEAST_FIRST_GAIN if size == 2 else needed[size] < needed[size - 2]
        growing &= promising & (seed_variance > _EXHAUSTED)
        if not growing.any():
            return
        given_members.add(added)


class _Conditioned:
    """The coefficients' variances and covariances, given the columns added to each seed.

    This is a pivoted Cholesky factorisation for each seed, run for all at once. Arrays have a
    row for each seed.
    """

    def __init__(self, correlation: Floats, seeds: Ints, most: int) -> None:
        self._correlation = correlation
        self._seeds = seeds
        self._rows = np.arange(len(seeds))
        self._covariance_with_seed = correlation[seeds]
        # An infinite variance keeps a column from being added.
        self._variance = np.ones((len(seeds), len(correlation)))
        self._variance[self._rows, seeds] = np.inf
        self._factors = np.empty((len(seeds), most, len(correlation)))
        self._n_added = 0
        self._scratch = np.empty(self._variance.shape)

    def best_additions(self) -> tuple[Ints, Floats]:
        """Return the column that most lowers each seed's variance, and by how much."""
        gains = np.square(self._covariance_with_seed, out=self._scratch)
        gains /= self._variance
        largest = gains.max(axis=1)
        first_of_the_best = np.argmax(gains >= largest[:, None] * (1 - _TIE), axis=1)
        return first_of_the_best, largest

    def add(self, columns: Ints) -> None:
        """Condition on one more column for each seed."""
        earlier = self._factors[:, : self._n_added]
        factor = self._factors[:, self._n_added]
        self._n_added += 1

        # The new factor is the column's correlations, less what the earlier factors explain.
        explained = earlier[self._rows, :, columns][:, None] @ earlier
        np.subtract(self._correlation[columns], explained[:, 0], out=factor)
        factor /= np.sqrt(self._variance[self._rows, columns])[:, None]

        seed_loading = factor[self._rows, self._seeds, None]
        self._covariance_with_seed -= np.multiply(factor, seed_loading, out=self._scratch)
        self._variance -= np.square(factor, out=self._scratch)
        self._variance[self._variance < _EXHAUSTED] = np.inf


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
    _, labels = connected_components(csr_array(linked), directed=False)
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
    keys = np.round([centrality, spreads / spreads.max()], _DECIMALS)
    ranked = block[np.lexsort(keys)]
    # With the ranking closed into a ring, each column is paired with those this far round it.
    shifts = np.linspace(1, (len(block) - 1) // 2, _PARTNERS).astype(int)
    return np.vstack([np.column_stack([ranked, np.roll(ranked, k)]) for k in shifts]).tolist()
