"""The columns that a forest relies on, where it predicts better than the straight lines.

Trees profit from many columns that each say a little in no particular form, and that no single
term would credit.
"""

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints
from .adequacy import is_adequate
from .remainder import Remainder, Trial

# The forest is grown two trees at a time, in one fold after another. The constants here are rules
# of thumb, which benchmarks/prediction.py checks.
_N_PAIRS = 30
_SHARE_OF_COLUMNS = 1 / 3
_ROWS_PER_LEAF = 3
# It is given up once it is this many standard errors behind the lines, on at least so many rows.
_HOPELESS = 2
_FEWEST_ROWS = 20
# A column's credit must be this many standard errors above nothing.
_CLEAR_CREDIT = 2
# Outcomes are rounded to this share of their spread, a power of 2. Their sums are then exact, and
# so rounding cannot decide between equally good cuts.
_GRID = 2.0**-12


class _Forest:
    """Extremely randomised trees, of which only their results on held-out rows are kept."""

    def __init__(self, remainder: Remainder) -> None:
        self._X = remainder.ranks.T
        self._weights = remainder.weights.astype(np.float32).astype(float)
        centred = remainder.outcomes - np.average(remainder.outcomes, 0, self._weights)
        self._spread = max(np.sqrt(np.mean(centred**2)), TINY)
        self._outcomes = np.rint(centred / self._spread / _GRID) * _GRID
        # Each row's totals, over the pairs of trees that it has judged.
        self._n_pairs = np.zeros(len(self._X))
        self._excess = np.zeros(len(self._X))
        self._credits = np.zeros(self._X.shape)

    def grow_pair(self, trial: Trial, seed: int) -> None:
        """Fit two trees on the training rows, and judge them on the test rows."""
        if not (self._weights[trial.is_train].any() and trial.is_test.any()):
            return
        rows = np.flatnonzero(trial.is_test)
        one = self._errors_of_new_tree(trial, 2 * seed)
        other = self._errors_of_new_tree(trial, 2 * seed + 1)
        of_lines = trial.lines.residuals[rows] / self._spread
        # The trees are independent, so their errors' product estimates an endless forest's loss.
        self._excess[rows] += np.sum(one * other - of_lines**2, axis=1)
        self._n_pairs[rows] += 1

    @property
    def excess(self) -> Floats:
        """The forest's loss less that of the lines, on each row that has judged it."""
        return self._per_pair(self._excess[:, None]).ravel()

    @property
    def credits(self) -> Floats:
        """How far the cuts on each column moved each such row's prediction toward its outcome."""
        return self._per_pair(self._credits)

    def _per_pair(self, totals: Floats) -> Floats:
        rows = np.flatnonzero(self._n_pairs)
        return totals[rows] * (self._weights[rows] / self._n_pairs[rows])[:, None]

    def _errors_of_new_tree(self, trial: Trial, seed: int) -> Floats:
        tree = ExtraTreeRegressor(
            max_features=_SHARE_OF_COLUMNS, min_samples_leaf=_ROWS_PER_LEAF, random_state=seed
        )
        tree.fit(self._X, self._outcomes, sample_weight=self._weights * trial.is_train)
        test_rows = np.flatnonzero(trial.is_test)
        paths = tree.decision_path(self._X[test_rows])
        rows = np.repeat(test_rows, np.diff(paths.indptr))
        nodes = paths.indices
        means = tree.tree_.value[:, :, 0]
        # A path lists its nodes from the root, 0, down. So each other node follows its parent.
        below = np.flatnonzero(nodes)
        parents = nodes[below - 1]
        moves = means[nodes[below]] - means[parents]
        credits = np.sum(moves * self._outcomes[rows[below]], axis=1)
        np.add.at(self._credits, (rows[below], tree.tree_.feature[parents]), credits)
        leaves = nodes[paths.indptr[1:] - 1]
        return self._outcomes[test_rows] - means[leaves]


def vertices_of_forest(remainder: Remainder) -> Ints:
    """Return the vertices with a clear credit above the mean, if the forest beats the lines."""
    forest = _Forest(remainder)
    for pair in range(_N_PAIRS):
        forest.grow_pair(remainder.trial(pair % remainder.n_folds), pair)
        excess = forest.excess
        if len(excess) >= _FEWEST_ROWS and not is_adequate(excess, _HOPELESS):
            return np.arange(0)
    if len(excess) < _FEWEST_ROWS or is_adequate(-excess):
        return np.arange(0)
    credits = forest.credits
    totals = credits.sum(axis=0)
    is_clear = totals > _CLEAR_CREDIT * np.linalg.norm(credits, axis=0)
    vertices = remainder.vertices[is_clear & (totals > totals.mean())]
    return vertices[vertices >= 0]
