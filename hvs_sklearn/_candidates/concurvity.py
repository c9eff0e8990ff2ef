"""Sets whose members hide each other through curves and products, found from X alone.

A column beside its square, or a day beside its cosine, may be uncorrelated with it. Yet once the
model may bend, neither adds anything to the other. That is *concurvity* (Buja, Hastie and
Tibshirani, 1989). A set is grown from each column whose line it hides, by the columns that do so.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._additive.basis import Basis, Block, Factor, legendre, product_block, smooth_blocks
from .._additive.ranks import Ranks
from .._algebra.geometry import Geometry
from .._algebra.linalg import dense, squared_norms
from .._base.numerics import NEGLIGIBLE, SINGLE_TINY, SMALL
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample

# These affect power and speed, and the guarantee holds at any values.
# Hiding that matters shows on the first number of rows. It is measured on the second, with two
# more for each column.
_SCREENED_ROWS = 200
_N_ROWS = 500
# A term is a suspect if it explains this share of what is a line's own, beyond what chance does.
_SUSPECT = 0.05
_MOST_SUSPECTS = 40
# Products are sought among up to this many columns, as the work grows as their cube.
_MOST_PAIRED = 100
_DEGREE = 4
# A line is hidden if other columns' terms multiply the variance of its slope by this.
_HIDDEN = 1.5
_LARGEST_SET = 6
# A ridge of this many rows on each line lets rare flags that the rows lack be inverted.
_LINE_RIDGE = 1e-6


class _SomeRows(NamedTuple):
    """The standardised columns and their ranks on some rows, and the roots of the rows' shares."""

    lines: Floats
    ranks: Floats
    n_distinct: Ints
    roots: Floats

    @classmethod
    def of(cls, sample: Sample, geometry: Geometry, count: int) -> "_SomeRows":
        few = sample.take(sample.typical_rows(count))
        few = few.with_columns(dense(few.X))
        ranks = Ranks(few)
        units = (few.X - geometry.shift) / geometry.scale - geometry.centre
        return cls(
            lines=units.T * geometry.n_rows**0.5,
            ranks=ranks.of(np.arange(units.shape[1]), slice(None)),
            n_distinct=ranks.n_distinct,
            roots=np.sqrt(few.frequencies / few.frequencies.sum()),
        )


def concurvity_sets(
    sample: Sample, geometry: Geometry, design: Design, needed: Floats, improvement: float
) -> list[list[int]]:
    """Return sets of design columns that can be detected when terms hide their members.

    The signal that a set of k columns needs is ``needed[k - 1]`` times a variance. A set is kept
    if it needs ``improvement`` times less signal than the last.
    """
    is_seed = np.isin(np.arange(len(geometry.shift)), design.encoding.members)
    is_seed[geometry.dependent] = False
    rows = _SomeRows.of(sample, geometry, _SCREENED_ROWS)
    blocks = _suspects(rows, geometry, design, np.flatnonzero(is_seed))
    if not blocks:
        return []

    basis = Basis(blocks)
    lines, ranks, _, roots = _SomeRows.of(sample, geometry, _N_ROWS + 2 * geometry.rank)
    terms = basis.values(ranks[basis.columns].astype(float), lines[basis.columns])
    lines[geometry.dependent] = 0
    variables = np.vstack([lines, terms])
    variables = (variables - (variables @ roots**2)[:, None]) * roots
    # Each term has the prior under which it could explain all of y.
    ridges = np.r_[np.full(len(lines), _LINE_RIDGE), np.ones(len(terms))] / geometry.n_rows
    gram = variables @ variables.T + np.diag(ridges)
    covariance = np.linalg.inv(gram)
    straight = np.diag(np.linalg.inv(gram[: len(lines), : len(lines)]))
    coefficients = _coefficients_by_column(basis, len(lines))
    sets = []
    for seed in np.flatnonzero(is_seed).tolist():
        if covariance[seed, seed] > _HIDDEN * straight[seed]:
            given = _without(covariance, np.setdiff1d(coefficients[seed], seed))
            if given[seed, seed] > _HIDDEN * straight[seed]:
                sets += _grow(given, coefficients, seed, is_seed, needed, improvement)
    return sets


def _suspects(rows: _SomeRows, geometry: Geometry, design: Design, seeds: Ints) -> list[Block]:
    """Return the blocks of other columns that follow what the other lines leave of a seed's."""
    table = rows.ranks
    roots = rows.roots
    targets = _unit_vectors(geometry.inverse[seeds] @ (geometry.inverse.T @ rows.lines), roots)
    is_usable = ~geometry.constant & ~design.is_missing_indicator
    chance = 1 / len(roots)
    is_other = design.origins[seeds, None] != design.origins
    bendable = np.flatnonzero(is_usable & (rows.n_distinct > 2))
    polynomials = _unit_vectors(legendre(table[bendable], _DEGREE), roots)
    products = polynomials.reshape(-1, len(roots)) @ targets.T
    shares = np.sum(products.reshape(_DEGREE, len(bendable), len(seeds)) ** 2, axis=0)
    shares *= is_other[:, bendable].T
    shares = shares.max(axis=1, initial=0) - chance * special.chdtri(_DEGREE, 1 / (shares.size + 2))
    blocks = [
        block
        for column in bendable[_best(shares)].tolist()
        for block in smooth_blocks(column, rows.n_distinct[column])
    ]

    usable = np.flatnonzero(is_usable)
    if len(usable) > _MOST_PAIRED:
        return blocks
    one, other = (usable[each] for each in np.triu_indices(len(usable), 1))
    shares = (_unit_vectors(table[one] * table[other], roots) @ targets.T) ** 2
    shares *= (is_other[:, one] & is_other[:, other]).T
    shares[design.origins[one] == design.origins[other]] = 0
    shares = shares.max(axis=1, initial=0) - chance * special.chdtri(1, 1 / (shares.size + 2))
    return blocks + [product_block([one[k]], Factor(other[k], 1)) for k in _best(shares)]


def _best(shares: Floats) -> Ints:
    best = np.argsort(-shares, kind="stable")[:_MOST_SUSPECTS]
    return np.sort(best[shares[best] > _SUSPECT])


def _unit_vectors(vectors: Floats, roots: Floats) -> Floats:
    """Centre and weight some vectors, and give them length 1. It may overwrite them."""
    vectors = vectors.astype(np.float32, copy=False)
    roots = roots.astype(np.float32)
    vectors -= (vectors @ roots**2)[..., None]
    vectors *= roots
    vectors /= np.sqrt(squared_norms(vectors) + SINGLE_TINY)[..., None]
    return vectors


def _coefficients_by_column(basis: Basis, n_lines: int) -> Ints:
    """Return a row for each column: its line, and the terms that read it, padded by the line."""
    touching = basis.touching(SetList.combinations(np.arange(n_lines), 1))
    table = np.tile(np.arange(n_lines)[:, None], 1 + touching.sum(axis=1).max())
    columns, terms = np.nonzero(touching)
    table[columns, np.cumsum(touching, axis=1)[columns, terms]] = n_lines + terms
    return table


def _without(covariance: Floats, dropped: Ints) -> Floats:
    """Return the coefficients' covariance once some are known to be 0."""
    rows = covariance[dropped]
    block = rows[:, dropped]
    return covariance - rows.T @ np.linalg.solve(block + NEGLIGIBLE * np.diag(np.diag(block)), rows)


def _grow(
    given: Floats,
    coefficients: Ints,
    seed: int,
    is_candidate: Mask,
    needed: Floats,
    improvement: float,
) -> list[list[int]]:
    """Add, one by one, the column whose removal most shrinks the variance of the seed's slope."""
    is_gone = np.zeros(len(given), dtype=bool)
    is_gone[coefficients[seed]] = True
    is_padding = coefficients == coefficients[:, :1]
    is_padding[:, 0] = False
    members = [int(seed)]
    sets = []
    last_kept = given[seed, seed] * needed[0]
    for size in range(2, _LARGEST_SET + 1):
        # No set can bring the variance under 1, which is that of a column on its own.
        if needed[size - 1] * improvement > last_kept:
            break
        # Padding, and terms that have already gone, get a variance of 1 and share none.
        is_real = ~(is_padding | is_gone[coefficients])
        blocks = given[coefficients[:, :, None], coefficients[:, None]]
        blocks *= is_real[:, :, None] & is_real[:, None]
        np.einsum("ckk->ck", blocks)[:] += ~is_real
        shared = (given[seed, coefficients] * is_real)[:, :, None]
        gains = np.sum(shared * np.linalg.solve(blocks, shared), axis=(1, 2))
        added = int(np.argmax(gains * is_candidate))
        if gains[added] * is_candidate[added] < (1 - improvement**-0.5) * given[seed, seed]:
            break
        given = _without(given, coefficients[added, is_real[added]])
        is_gone[coefficients[added]] = True
        members.append(added)
        signal = max(given[seed, seed], SMALL) * needed[size - 1]
        if signal * improvement <= last_kept:
            sets.append(sorted(members))
            last_kept = signal
    return sets
