"""The columns whose curves and products predict what the straight lines leave.

The tests have a search of their own, but it needs a model of all the columns, and its choice has
seen the rows that would judge it. This one serves any width, and is repeated in each fold.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms
from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints, Mask
from ..._nonlinear.terms import CURVE_DEGREE, legendre
from .adequacy import is_adequate
from .ranking import RIDGE
from .remainder import Remainder, Trial

# The chance that noise lets any curve enter, and likewise any product. It is low so that linear
# truths are spared the search in each fold. This and the next four are rules of thumb.
_CHANCE = 0.05
# A scan passes on this many polynomials, and as many products.
_SHORTLIST = 40
# Each round scans what the terms so far leave.
_MOST_ROUNDS = 3
# A term needs this many spare rows.
_ROWS_PER_TERM = 4
# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
_MOST_PAIRS = 4_000_000
# Under this share of a variance, what is left of it is rounding.
_NEGLIGIBLE = 1e-6
# The least positive divisor that is safe in single precision.
_TINY = 1e-30


class _Shortlist(NamedTuple):
    """A row for each term: its values, the two columns that it reads, and its level of entry."""

    values: Floats
    columns: Ints
    levels: Floats


class _Scanner:
    """A quick look at every term, which takes no account of what other columns explain of it."""

    def __init__(self, remainder: Remainder) -> None:
        self._remainder = remainder
        self._squared_ranks = remainder.ranks**2
        # A column of k values has k - 1 polynomials.
        exists = np.arange(1, CURVE_DEGREE + 1)[:, None] < remainder.n_distinct
        _, self._owners = np.nonzero(exists)
        self._polynomials = legendre(remainder.ranks, CURVE_DEGREE)[exists]
        self._polynomials -= self._polynomials.mean(axis=1, keepdims=True)
        self._squared_polynomials = self._polynomials**2

    def shortlist(self, pulls: Floats, in_model: Ints) -> _Shortlist:
        """Return the terms that best follow the ``pulls``, which have a row for each target."""
        ranks = self._remainder.ranks
        pulls = pulls.astype(np.float32)
        # Each row's own squared pull makes the variance. A term that rests on k rows then has a
        # statistic of at most k, so that rare flags cannot crowd out the rest.
        squares = np.mean(pulls**2, axis=0)
        curves = squared_norms(self._polynomials @ pulls.T)
        curves /= self._squared_polynomials @ squares + _TINY

        leaders = self._leaders(curves, in_model)
        products = sum(((ranks[leaders] * each) @ ranks.T) ** 2 for each in pulls)
        products /= (self._squared_ranks[leaders] * squares) @ self._squared_ranks.T + _TINY
        # A column times itself is a curve, and a pair of leaders is counted once.
        products[:, leaders] = np.triu(products[:, leaders], 1)

        best_curves = _best(curves)
        positions, others = np.divmod(_best(products.ravel()), len(ranks))
        ones = leaders[positions]
        owners = self._owners[best_curves]
        n_pairs = max(len(leaders) * (2 * len(ranks) - len(leaders) - 1) / 2, 1)
        levels = [_CHANCE / len(curves), _CHANCE / n_pairs]
        return _Shortlist(
            values=np.vstack([self._polynomials[best_curves], ranks[ones] * ranks[others]]),
            columns=np.column_stack([np.r_[owners, ones], np.r_[owners, others]]),
            levels=np.repeat(levels, [len(owners), len(ones)]),
        )

    def _leaders(self, curves: Floats, in_model: Ints) -> Ints:
        """Return the columns that are tried with every other: the model's, then the most curved."""
        design_columns = self._remainder.design_columns
        strengths = np.bincount(self._owners, curves)
        order = np.lexsort([-strengths, ~np.isin(design_columns, in_model)])
        return np.sort(order[: max(_MOST_PAIRS // len(design_columns), 1)])


def _best(statistics: Floats) -> Ints:
    """Return, in order of position, where the largest of the positive statistics are."""
    count = min(_SHORTLIST, len(statistics))
    best = np.sort(np.argpartition(-statistics, count - 1)[:count])
    return best[statistics[best] > 0]


class _Forward:
    """Forward selection of terms by least squares on the residuals of a trial's training rows."""

    def __init__(self, remainder: Remainder, scanner: _Scanner, trial: Trial) -> None:
        self._trial = trial
        self._roots = np.sqrt(remainder.weights)
        self._residuals = _whitened(trial.lines.residuals.T * self._roots, trial.is_train)
        linear = remainder.standardised(trial.lines.columns)
        # It has a row for each column of the model, and gains one for each term.
        self._model = np.vstack([np.ones(len(self._roots)), linear]) * self._roots
        # The two columns of each term, and each test row's loss before any term and after each.
        self.columns: list[Ints] = []
        self.losses = [self._test_losses()]
        for _ in range(_MOST_ROUNDS):
            if not (self._has_room and len(self._residuals)):
                break
            n_before = len(self.columns)
            pulls = self._residuals * self._roots * trial.is_train
            self._select(scanner.shortlist(pulls, trial.lines.columns))
            if len(self.columns) == n_before:
                break

    @property
    def _n_spare(self) -> int:
        return np.count_nonzero(self._trial.is_train) - len(self._model)

    @property
    def _has_room(self) -> bool:
        return self._n_spare > _ROWS_PER_TERM * (len(self.columns) + 1)

    def _select(self, shortlist: _Shortlist) -> None:
        """Add the term that most clearly passes its level, again and again."""
        is_train = self._trial.is_train
        n_targets = len(self._residuals)
        # A fold has fewer rows, and so is asked for less evidence in proportion.
        needed = special.chdtri(n_targets, shortlist.levels) * is_train.mean()
        values = shortlist.values * self._roots
        least_norms = _NEGLIGIBLE * squared_norms(values) + TINY
        values = self._less_the_model(values)
        while self._has_room and len(values):
            seen = values * is_train
            norms = np.maximum(squared_norms(seen), least_norms)
            variance = np.sum(self._residuals**2 * is_train) / (n_targets * self._n_spare)
            falls = squared_norms(seen @ self._residuals.T) / norms
            margins = falls / max(variance, _NEGLIGIBLE) - needed
            best = int(margins.argmax())
            if margins[best] <= 0:
                return
            # What is fitted on the training rows is taken from the test rows too.
            fitting = seen[best] / norms[best]
            self._residuals = self._residuals - np.outer(self._residuals @ fitting, values[best])
            self._model = np.vstack([self._model, shortlist.values[best] * self._roots])
            values = values - np.outer(values @ fitting, values[best])
            self.columns.append(shortlist.columns[best])
            self.losses.append(self._test_losses())

    def _less_the_model(self, values: Floats) -> Floats:
        seen = self._model * self._trial.is_train
        gram = seen @ seen.T + RIDGE * np.eye(len(seen))
        return values - np.linalg.solve(gram, seen @ values.T).T @ self._model

    def _test_losses(self) -> Floats:
        return squared_norms(self._residuals[:, self._trial.is_test].T)


def _whitened(residuals: Floats, is_train: Mask) -> Floats:
    """Return uncorrelated rows of variance 1. The residuals of k classes have k - 1."""
    seen = residuals[:, is_train]
    variances, axes = np.linalg.eigh(seen @ seen.T / max(seen.shape[1], 1))
    is_real = variances > _NEGLIGIBLE * variances.max() + TINY
    return (axes[:, is_real] / np.sqrt(variances[is_real])).T @ residuals


def vertices_with_terms(remainder: Remainder, kept: Ints) -> Ints:
    """Return the vertices of the terms that help on held-out rows, unless all are ``kept``."""
    scanner = _Scanner(remainder)
    whole = _Forward(remainder, scanner, remainder.trial(None))
    owners = remainder.vertices[np.array(whole.columns, dtype=int)]
    if np.isin(owners[owners >= 0], kept).all():
        return np.arange(0)

    counts = np.arange(len(owners) + 1)
    by_fold = []
    for fold in range(remainder.n_folds):
        of_fold = np.array(_Forward(remainder, scanner, remainder.trial(fold)).losses)
        by_fold.append(of_fold[np.minimum(counts, len(of_fold) - 1)])
    losses = np.hstack(by_fold)
    if losses.size == 0:
        return np.arange(0)
    best = losses[losses.mean(axis=1).argmin()]
    owners = owners[: next(count for count in counts if is_adequate(losses[count] - best))]
    return owners[owners >= 0]
