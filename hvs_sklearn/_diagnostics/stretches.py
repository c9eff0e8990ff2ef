"""Cutting dependent rows into stretches, at the places where their columns change most.

Cuts at even steps would fall inside sites and runs of near-copies, and leave neighbouring
stretches dependent. y plays no part.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from sklearn.cluster import ward_tree

from .._algebra.chunks import total
from .._algebra.geometry import ColumnSummary
from .._algebra.linalg import group_sums, squared_norms
from .._base.typing import Floats, Ints
from .._inputs.effective_size import effective_length
from .._inputs.sample import Sample

# The numbers here are rules of thumb. benchmarks/few_rows.py checks the remedies that use them.
# There are this many stretches for each root of the rows, within these limits. Fewer would cost
# power, and shorter ones would depend on each other.
_STRETCHES_PER_ROOT = 1.5
FEWEST_STRETCHES = 8
_MOST_STRETCHES = 50
# The search reads this many columns, and averages the rows into at most this many blocks.
_COLUMNS_READ = 100
_MOST_BLOCKS = 4000
# A cut is dropped if noise would give one as sharp in more than this share of tables.
_LEVEL = 0.01


class _Totals(NamedTuple):
    """Some centred columns' sums in each block of rows, and their sums of squares."""

    sums: Floats
    squares: Floats


def _totals(
    columns: Ints, summary: ColumnSummary, n_blocks: int, chunk: Floats, blocks: Ints
) -> _Totals:
    scaled = (chunk[:, columns] - summary.means[columns]) / summary.divisors[columns]
    sums = np.zeros((n_blocks, len(columns)))
    sums[: blocks[-1] + 1] = group_sums(scaled, blocks, np.ones(len(blocks)))
    return _Totals(sums, squared_norms(scaled.T))


def stretch_starts(sample: Sample) -> Ints:
    """Return the first row of each stretch but the first."""
    n_rows = len(sample.y)
    varying = np.flatnonzero(~sample.summary.constant)
    read = varying[:: len(varying) // _COLUMNS_READ + 1]
    rows_per_block = int(np.ceil(n_rows / _MOST_BLOCKS))
    block_starts = np.arange(0, n_rows, rows_per_block)
    add = partial(_totals, read, sample.summary, len(block_starts))
    sums, squares = total(sample.X, add, np.arange(n_rows) // rows_per_block)
    # Rows far out in a column carry its coefficient, and this scale spreads them over stretches.
    blocks = sums / np.diff(block_starts, append=n_rows)[:, None] / np.sqrt(squares / n_rows)
    n_blocks = len(blocks)

    # Ward's method, where only neighbours may merge. Each merge undoes one cut.
    chain = sparse.eye(n_blocks, k=1)
    merges, *_, distances = ward_tree(blocks, connectivity=chain, return_distance=True)
    firsts = list(range(n_blocks))
    cuts = []
    for one, other in merges:
        firsts.append(min(firsts[one], firsts[other]))
        cuts.append(max(firsts[one], firsts[other]))

    # A merge adds half its squared distance to the sum of squares. Within one site, that is the
    # rows' own variance times a chi-squared, and half the squared steps estimate that variance.
    noise = np.mean(np.diff(blocks, axis=0) ** 2) / 2
    is_sharp = distances**2 / 2 > noise * special.chdtri(blocks.shape[1], _LEVEL / n_blocks)
    n_stretches = min(_STRETCHES_PER_ROOT * np.sqrt(n_rows), is_sharp.sum() + 1)
    n_stretches = min(n_stretches, effective_length(sample).amount)
    n_cuts = int(np.clip(n_stretches, FEWEST_STRETCHES, _MOST_STRETCHES)) - 1
    return block_starts[np.sort(cuts[-n_cuts:])]
