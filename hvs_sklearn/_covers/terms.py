"""The vertices whose curves and products predict what the straight lines leave.

`vertices_with_terms` is the only way in. It scans the residuals for promising terms, and selects
among those by orthogonal least squares (Chen, Billings and Luo, 1989).

The tests have a search of their own, but it needs a model of all the columns, and it has seen the
rows that would judge its choice. This one serves any width, and is repeated in each fold.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._additive.basis import legendre
from .._additive.ranks import Ranks
from .._algebra.forward import ForwardFit
from .._algebra.linalg import squared_norms, triangular_factor
from .._base.numerics import COARSE_ROUNDING, SINGLE_TINY, TINY
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample

CURVE_DEGREE = 4
from .folds import Fold, is_adequate, keys_of_rows
from .ranking import RIDGE

# A longer table is sampled. A term too faint for so many rows is worth under 1% of the loss.
_MOST_ROWS = 5000
# A scan passes on this many polynomials, and as many products. A rule of thumb.
_SHORTLIST = 40
# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
# They then fill 16 MB. A rule of thumb.
_MOST_PAIRS = 4_000_000
# The chance that noise lets any polynomial enter, and likewise any product. It is low so that
# linear truths are spared the search in each fold. This and the next two are rules of thumb.
_CHANCE = 0.05
# Each round scans what the terms so far leave.
_MOST_ROUNDS = 3
# A term needs this many spare rows.
_ROWS_PER_TERM = 4
# Statistics that agree to so many places are equal but for rounding.
_DECIMALS = 6


class StraightLines(NamedTuple):
    """A linear model that was fitted on a fold's training rows.

    ``columns`` are its design columns, but for the forced ones. ``residuals`` has a row for each
    of the sample's rows, and a column for each outcome.
    """

    fold: Fold
    columns: Ints
    residuals: Floats


def vertices_with_terms(
    sample: Sample,
    design: Design,
    columns: Ints,
    weights: Floats,
    whole: StraightLines,
    by_fold: Iterable[StraightLines],
) -> Ints:
    """Return the owners of the first so many terms, by the loss on held-out rows.

    Terms are made of these design ``columns``, whose order settles ties. The folds are not fitted
    if every term belongs to vertices that are in the ``whole`` model already.
    """
    rows = _TermRows(sample, design, columns, weights)
    if len(rows.columns) == 0:
        return np.arange(0)
    scanner = _TermScanner(rows)
    terms = _ResidualSearch(scanner, rows.remainder(whole), rows.roots).columns
    # It has a row for each term. A covariate is owned by no vertex, and so by -1.
    vertex_of = design.encoding.owners(sample.X.shape[1])
    owners = vertex_of[rows.columns[np.array(terms, dtype=int)]]
    if np.isin(owners[owners >= 0], vertex_of[whole.columns]).all():
        return np.arange(0)

    counts = np.arange(len(owners) + 1)
    of_folds = []
    for lines in by_fold:
        losses = np.array(_ResidualSearch(scanner, rows.remainder(lines), rows.roots).losses)
        of_folds.append(losses[np.minimum(counts, len(losses) - 1)])
    losses = np.hstack(of_folds)
    if losses.size == 0:
        return np.arange(0)
    best = losses[losses.mean(axis=1).argmin()]
    fewest = next(count for count in counts if is_adequate(losses[count] - best))
    owners = owners[:fewest]
    return owners[owners >= 0]


class _Remainder(NamedTuple):
    """Some `StraightLines` on the `_TermRows`, with the forced columns among their ``columns``.

    ``model`` has a row for each of those and for the intercept, and ``residuals`` a row for each
    outcome. Both are multiplied by the roots of the weights.
    """

    is_train: Mask
    is_test: Mask
    columns: Ints
    model: Floats
    residuals: Floats


class _TermRows:
    """The rows on which terms are sought. Neither their order nor the columns' is the user's."""

    def __init__(self, sample: Sample, design: Design, columns: Ints, weights: Floats) -> None:
        self._sample = sample
        self._forced = design.forced
        # The keys are hashes, so the first rows are as good as a random sample.
        self._rows = keys_of_rows(sample, design).order()[:_MOST_ROWS]
        self.roots = np.sqrt(weights[self._rows] / weights.mean())

        ranks = Ranks(replace(sample.take(self._rows), weights=None))
        # A covariate is kept anyway, but it may be a vertex's partner in a product.
        columns = np.r_[design.forced, columns]
        # Each of these has an entry, or a row, for each design column that varies.
        self.columns = columns[ranks.n_distinct[columns] > 1]
        self.n_distinct = ranks.n_distinct[self.columns]
        self.ranks = ranks.of(self.columns, slice(None)).astype(np.float32)

    def remainder(self, lines: StraightLines) -> _Remainder:
        """Cut a linear model down to these rows."""
        columns = np.r_[self._forced, lines.columns]
        linear = self._sample.standardised.columns[columns][:, self._rows]
        return _Remainder(
            is_train=np.isin(self._rows, lines.fold.train),
            is_test=np.isin(self._rows, lines.fold.test),
            columns=columns,
            model=np.vstack([np.ones(len(self._rows)), linear]) * self.roots,
            residuals=lines.residuals[self._rows].T * self.roots,
        )


class _PromisingTerms(NamedTuple):
    """Each term's values, the two columns that it reads, and how many of its kind were scanned.

    The columns are positions among those of the `_TermRows`. A polynomial reads one column twice.
    """

    values: Floats
    columns: Ints
    n_rivals: Ints


class _TermScanner:
    """A quick look at the polynomials of each column's ranks, and at products of two columns'.

    It takes no account of what other columns explain of a term. Single precision is enough.
    """

    def __init__(self, rows: _TermRows) -> None:
        self._rows = rows
        self._squared_ranks = rows.ranks**2
        # A column of k values has k - 1 polynomials.
        exists = np.arange(1, CURVE_DEGREE + 1)[:, None] < rows.n_distinct
        _, self._owners = np.nonzero(exists)
        self._polynomials = legendre(rows.ranks, CURVE_DEGREE)[exists]
        self._polynomials -= self._polynomials.mean(axis=1, keepdims=True)

    def shortlist(self, scores: Floats, in_model: Ints) -> _PromisingTerms:
        """Return the terms that best follow the ``scores``, which have a row for each target."""
        ranks = self._rows.ranks
        polynomials = self._polynomials
        scores = scores.astype(np.float32)
        # Each row's own squared score makes the variance. A term that rests on k rows then has a
        # statistic of at most k, so that rare flags cannot crowd out the rest.
        squares = np.mean(scores**2, axis=0)
        curves = squared_norms(polynomials @ scores.T)
        curves /= np.einsum("tn,tn,n->t", polynomials, polynomials, squares) + SINGLE_TINY

        leaders = self._leaders(curves, in_model)
        products = np.zeros((len(leaders), len(ranks)), dtype=np.float32)
        for of_target in scores:
            products += ((ranks[leaders] * of_target) @ ranks.T) ** 2
        products /= (self._squared_ranks[leaders] * squares) @ self._squared_ranks.T + SINGLE_TINY
        # A column times itself is a curve, and a pair of leaders is counted once.
        products[:, leaders] = np.triu(products[:, leaders], 1)
        n_pairs = len(leaders) * (2 * len(ranks) - len(leaders) - 1) // 2

        best_curves = _best(curves)
        owners = self._owners[best_curves]
        positions, others = np.divmod(_best(products.ravel()), len(ranks))
        ones = leaders[positions]
        return _PromisingTerms(
            values=np.vstack([polynomials[best_curves], ranks[ones] * ranks[others]]),
            columns=np.column_stack([np.r_[owners, ones], np.r_[owners, others]]),
            n_rivals=np.repeat([len(curves), n_pairs], [len(owners), len(ones)]),
        )

    def _leaders(self, curves: Floats, in_model: Ints) -> Ints:
        """Return the columns that are tried with every other: the model's, then the most curved."""
        columns = self._rows.columns
        strengths = np.bincount(self._owners, curves)
        order = np.lexsort([-strengths, ~np.isin(columns, in_model)])
        return np.sort(order[: max(_MOST_PAIRS // len(columns), 1)])


def _best(statistics: Floats) -> Ints:
    """Return, in order of position, where the largest of the positive statistics are."""
    positive = np.flatnonzero(statistics > 0)
    if len(positive) <= _SHORTLIST:
        return positive
    return np.sort(positive[np.argpartition(statistics[positive], -_SHORTLIST)[-_SHORTLIST:]])


class _ResidualSearch:
    """Forward selection of terms, by least squares on the training rows' residuals."""

    def __init__(self, scanner: _TermScanner, remainder: _Remainder, roots: Floats) -> None:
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
            scores = self._residuals * roots * self._is_train
            self._select(scanner.shortlist(scores, remainder.columns))
            if len(self.columns) == n_before:
                break

    @property
    def _n_spare(self) -> int:
        return int(np.count_nonzero(self._is_train)) - len(self._model)

    @property
    def _has_room(self) -> bool:
        return self._n_spare > _ROWS_PER_TERM * (len(self.columns) + 1)

    def _select(self, shortlist: _PromisingTerms) -> None:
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
