"""Steps that polynomials cannot follow, found by boosting small trees (Friedman, 2001).

The trees are grown on y, and not on the residuals: curves take up most of a step, and a tree cannot
see what is left of it. scikit-learn's fast boosted trees do not show their cuts, and its others
sort at every node.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.batches import batches
from .._base.numerics import SMALL
from .._base.typing import Floats, Ints
from .basis import RANGE, STEPS, Block, Factor, Term
from .working import WorkingFit

# There is at most one step for this many rows, and so many in all.
_ROWS_PER_STEP = 10
_MOST_STEPS = 150
# A cut lies between two of up to this many equal ranges of a column's ranks.
_MOST_BINS = 1024
_DEPTH = 3
_MOST_TREES = 40
# A cut must gain this much chi-squared, and 2 for each further predictor. A higher limit raises
# the gFDR of the trees in benchmarks/curves.py.
_LEAST_GAIN = 8
# A step on fewer rows than this is an outlier, which the robust tests allow for.
_FEWEST_ROWS = 8
# So many rows stay in the processor's cache.
_ROWS_PER_BATCH = 20_000


class _Cut(NamedTuple):
    """The rows in bins up to ``last_bin`` of a column go one way, and the others the other."""

    position: int
    last_bin: int


class _Booster:
    """The residuals, and the cuts that have been made to fit them."""

    def __init__(self, working: WorkingFit, columns: Ints) -> None:
        self._columns = columns
        self._n_bins = int(np.clip(working.geometry.n_rows // _FEWEST_ROWS, 2, _MOST_BINS))
        self._bins = working.design.ranks.stacked(partial(_bins, self._n_bins), columns).T
        # Clusters make a cut look surer than it is, as they do the terms that are already there.
        design_effect = np.max(working.prior.design_effects, initial=1)
        self._scores = np.ascontiguousarray(working.null_scores().T) / design_effect**0.5
        self._information = working.information
        self._least_information = _FEWEST_ROWS * self._information.sum() / working.geometry.n_rows
        self.terms: dict[Term, None] = {}

    def grow(self, rows: Ints, box: dict[int, Factor], depth: int) -> bool:
        """Fit a tree to the rows in a box, and tell whether it has any cut."""
        cut = self._best_cut(rows) if depth else None
        if cut is None:
            self._level_off(rows)
            return False
        column = int(self._columns[cut.position])
        edge = 2 * (cut.last_bin + 1) / self._n_bins - 1
        whole = box.get(column, Factor(column, degree=0, scale=RANGE))
        lower = box | {column: whole._replace(high=edge)}
        upper = box | {column: whole._replace(low=edge)}
        is_lower = self._bins[cut.position, rows] <= cut.last_bin
        # The flag marks the smaller side, so that the column's sign does not matter.
        information = self._information[rows]
        smaller = lower if 2 * information @ is_lower < information.sum() else upper
        self.terms[tuple(sorted(smaller.values()))] = None
        self.grow(rows[is_lower], lower, depth - 1)
        self.grow(rows[~is_lower], upper, depth - 1)
        return True

    def _level_off(self, rows: Ints) -> None:
        """Take a leaf's mean out of its rows' scores."""
        parts = [rows[batch] for batch in batches(len(rows), _ROWS_PER_BATCH)]
        total = sum(self._scores[:, some].sum(axis=1, keepdims=True) for some in parts)
        level = total / sum(self._information[some].sum() for some in parts)
        for some in parts:
            self._scores[:, some] -= level * self._information[some]

    def _best_cut(self, rows: Ints) -> _Cut | None:
        # The axes are the information and then each score, the column, and the last bin below.
        totals = np.cumsum(self._histograms(rows), axis=2)
        below = totals[0]
        whole = below[:, -1:]
        above = whole - below
        # The score test of a difference between the two sides.
        scores = totals[1:] - totals[1:, :, -1:] * (below / whole)
        gains = np.sum(scores**2, axis=0) * whole / np.maximum(below * above, SMALL)
        gains[np.minimum(below, above) < self._least_information] = 0
        position, last_bin = np.unravel_index(gains.argmax(), gains.shape)
        is_real = gains[position, last_bin] > _LEAST_GAIN + 2 * (len(scores) - 1)
        return _Cut(int(position), int(last_bin)) if is_real else None

    def _histograms(self, rows: Ints) -> Floats:
        """Add up these rows' information, and then each of their scores, by each column's bins."""
        totals = np.zeros((1 + len(self._scores), len(self._bins), self._n_bins))
        for batch in batches(len(rows), _ROWS_PER_BATCH):
            some = rows[batch].astype(np.intp)
            values = np.vstack([self._information[some], self._scores[:, some]])
            for position, all_bins in enumerate(self._bins):
                bins = all_bins[some].astype(np.intp)
                for own, each in zip(totals, values, strict=True):
                    own[position] += np.bincount(bins, each, self._n_bins)
        return totals


def _bins(n_bins: int, ranks: Floats) -> Ints:
    return np.maximum(np.ceil((ranks.astype(float) + 1) / 2 * n_bins) - 1, 0).astype(np.uint16).T


def step_block(working: WorkingFit, columns: Ints) -> Block:
    """Return flags for boxes in the ranks of these columns."""
    most = int(min(working.sample.response.effective_size.amount // _ROWS_PER_STEP, _MOST_STEPS))
    booster = _Booster(working, columns)
    everything = np.arange(len(working.sample.y), dtype=np.int32)
    for _ in range(_MOST_TREES):
        if len(booster.terms) >= most or not booster.grow(everything, {}, _DEPTH):
            break
    return Block.of(STEPS, list(booster.terms)[:most])
