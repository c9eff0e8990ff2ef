"""The vertices whose curves and products predict what the straight lines leave.

The tests have a search of their own, but it needs a model of all the columns, and it has seen the
rows that would judge its choice. This one serves any width, and is repeated in each fold.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from ..._algebra.forward import ForwardFit
from ..._algebra.linalg import squared_norms, triangular_factor
from ..._base.numerics import COARSE_ROUNDING, TINY
from ..._base.typing import Floats, Ints, Mask
from .adequacy import is_adequate
from .ranking import RIDGE
from .remainder import Remainder, Rows
from .scan import Scanner, Shortlist

# The chance that noise lets any polynomial enter, and likewise any product. It is low so that
# linear truths are spared the search in each fold. This and the next two are rules of thumb.
_CHANCE = 0.05
# Each round scans what the terms so far leave.
_MOST_ROUNDS = 3
# A term needs this many spare rows.
_ROWS_PER_TERM = 4
# Statistics that agree to so many places are equal but for rounding.
_DECIMALS = 6


def vertices_with_terms(
    rows: Rows, whole: Remainder, by_fold: Iterable[Remainder], kept: Ints
) -> Ints:
    """Return the owners of the first so many terms, by the loss on held-out rows.

    The folds are not fitted if every term belongs to vertices that are ``kept`` already.
    """
    if len(rows.columns) == 0:
        return np.arange(0)
    scanner = Scanner(rows)
    columns = _TermSearch(scanner, whole, rows.roots).columns
    # It has a row for each term. A covariate is owned by no vertex, and so by -1.
    owners = rows.vertices[np.array(columns, dtype=int)]
    if np.isin(owners[owners >= 0], kept).all():
        return np.arange(0)

    counts = np.arange(len(owners) + 1)
    of_folds = []
    for remainder in by_fold:
        losses = np.array(_TermSearch(scanner, remainder, rows.roots).losses)
        of_folds.append(losses[np.minimum(counts, len(losses) - 1)])
    losses = np.hstack(of_folds)
    if losses.size == 0:
        return np.arange(0)
    best = losses[losses.mean(axis=1).argmin()]
    fewest = next(count for count in counts if is_adequate(losses[count] - best))
    owners = owners[:fewest]
    return owners[owners >= 0]


class _TermSearch:
    """Forward selection of terms, by least squares on the training rows' residuals."""

    def __init__(self, scanner: Scanner, remainder: Remainder, roots: Floats) -> None:
        self._is_train = remainder.is_train
        self._is_test = remainder.is_test
        self._roots = roots
        self._model = remainder.model
        self._residuals = _whitened(remainder.residuals, remainder.is_train)
        # The two columns of each term, and each test row's loss before any term and after each.
        self.columns: list[Ints] = []
        self.losses = [self._test_losses()]
        for _ in range(_MOST_ROUNDS):
            if not (self._has_room and len(self._residuals)):
                break
            n_before = len(self.columns)
            pulls = self._residuals * roots * self._is_train
            self._select(scanner.shortlist(pulls, remainder.columns))
            if len(self.columns) == n_before:
                break

    @property
    def _n_spare(self) -> int:
        return int(np.count_nonzero(self._is_train)) - len(self._model)

    @property
    def _has_room(self) -> bool:
        return self._n_spare > _ROWS_PER_TERM * (len(self.columns) + 1)

    def _select(self, shortlist: Shortlist) -> None:
        """Add the term that most clearly passes its level, again and again."""
        is_train = self._is_train
        n_targets = len(self._residuals)
        # A fold has fewer rows, and so is asked for less evidence in proportion.
        needed = special.chdtri(n_targets, _CHANCE / shortlist.n_rivals) * is_train.mean()
        terms = shortlist.values * self._roots
        left = self._less_the_model(terms)
        fit = ForwardFit(left * is_train, self._residuals * is_train, start=left[:0])
        # A term that the model all but holds already is no candidate.
        is_new = squared_norms(left * is_train) > COARSE_ROUNDING * squared_norms(terms)
        candidates = np.flatnonzero(is_new)
        chosen: list[int] = []
        while self._has_room and len(candidates):
            variance = np.sum(fit.residuals**2) / (n_targets * self._n_spare)
            statistics = fit.gains(candidates).falls / max(float(variance), COARSE_ROUNDING)
            margins = statistics - needed[candidates]
            if margins.max() <= 0:
                break
            best = candidates[margins.round(_DECIMALS).argmax()]
            fit.add(best)
            chosen.append(best)
            self._model = np.vstack([self._model, terms[best]])
            self.columns.append(shortlist.columns[best])
        if chosen:
            self._take_out(left[chosen])

    def _take_out(self, terms: Floats) -> None:
        """Fit the terms in turn on the training rows, and note the test rows' losses after each."""
        # These directions are orthonormal on the training rows.
        directions = np.linalg.solve(triangular_factor((terms * self._is_train).T).T, terms)
        for direction in directions:
            coefficients = self._residuals @ (direction * self._is_train)
            self._residuals = self._residuals - np.outer(coefficients, direction)
            self.losses.append(self._test_losses())

    def _less_the_model(self, terms: Floats) -> Floats:
        seen = self._model * self._is_train
        gram = seen @ seen.T + RIDGE * np.eye(len(seen))
        return terms - np.linalg.solve(gram, seen @ terms.T).T @ self._model

    def _test_losses(self) -> Floats:
        return squared_norms(self._residuals[:, self._is_test].T)


def _whitened(residuals: Floats, is_train: Mask) -> Floats:
    """Return uncorrelated rows of variance 1. The residuals of k classes give k - 1 of them."""
    seen = residuals[:, is_train]
    variances, axes = np.linalg.eigh(seen @ seen.T / max(seen.shape[1], 1))
    is_real = variances > COARSE_ROUNDING * variances.max() + TINY
    return (axes[:, is_real] / np.sqrt(variances[is_real])).T @ residuals
