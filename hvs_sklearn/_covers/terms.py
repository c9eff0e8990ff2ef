"""The vertices whose curves and products predict what the straight lines leave.

The additive model's scan proposes terms, and orthogonal least squares (Chen, Billings and Luo,
1989) selects among them. That model's own fit cannot serve: it needs a line for every column, and
it has seen the rows that would judge it. This search serves any width, and each fold repeats it.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from .._additive.basis import CURVE_DEGREE, Basis, Term, smooth_blocks
from .._additive.ranks import Ranks
from .._additive.scan import Scan
from .._algebra.forward import ForwardFit
from .._algebra.linalg import span, squared_norms
from .._base.numerics import COARSE_ROUNDING
from .._base.typing import Floats, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample
from .folds import Fold, is_adequate
from .ranking import RIDGE

# A longer table is sampled. A term too faint for so many rows is worth under 1% of the loss.
_MOST_ROWS = 5000
# The rest are rules of thumb. A scan tries up to this many pairs, which is all of 2,000 columns'.
_MOST_PAIRS = 4_000_000
# It passes on up to so many curves, and as many products.
_SHORTLIST = 20
# The scan understates products, and a fold has fewer rows. So they need this share of its level.
_EASE = 0.6
# The chance that noise lets any polynomial enter, and likewise any product.
_CHANCE = 0.05


class StraightLines(NamedTuple):
    """A fold's linear model: its unforced design columns, and every row's residuals by outcome."""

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

    Terms are made of these design ``columns``, which come strongest first. The folds are not fitted
    if every term belongs to vertices that are in the ``whole`` model already.
    """
    search = _TermSearch(sample, design, columns, weights)
    # A covariate is owned by no vertex, and so by -1.
    vertex_of = design.encoding.owners(sample.X.shape[1])
    owners = [vertex_of[term] for term in search(whole).columns]
    if set().union(*owners) <= {-1, *vertex_of[whole.columns]}:
        return np.arange(0)
    counts = np.arange(len(owners) + 1)
    # A fold that found fewer terms stays at its last loss.
    losses = np.hstack([np.take(search(each).losses, counts, 0, mode="clip") for each in by_fold])
    if losses.size == 0:
        return np.arange(0)
    best = losses[losses.mean(axis=1).argmin()]
    fewest = next(count for count in counts if is_adequate(losses[count] - best))
    return np.setdiff1d(np.concatenate([[-1], *owners[:fewest]]), -1)


class _TermPath(NamedTuple):
    """Each term's design columns, and each test row's loss before any term and after each."""

    columns: list[Ints]
    losses: list[Floats]


class _TermSearch:
    """Forward selection of terms. The columns' order settles ties, and so is not the user's."""

    def __init__(self, sample: Sample, design: Design, columns: Ints, weights: Floats) -> None:
        self._design = design
        self._rows = sample.typical_rows(_MOST_ROWS, ties=sample.response.targets[:, -1])
        self._roots = np.sqrt(weights[self._rows] / weights.mean())
        # A covariate is kept anyway, but it may be a vertex's partner in a product.
        self._columns = np.r_[design.forced, columns]
        self._table = sample.standardised.columns[np.ix_(self._columns, self._rows)]
        unweighted = replace(sample.take(self._rows), X=self._table.T, weights=None)
        self._ranks = Ranks(unweighted, is_exact=True)

    def __call__(self, lines: StraightLines) -> _TermPath:
        is_train = np.isin(self._rows, lines.fold.train)
        is_test = np.isin(self._rows, lines.fold.test)
        # The other rows get a negligible weight, so the fit predicts them but does not follow them.
        shares = np.where(is_train, 1, COARSE_ROUNDING)
        roots = self._roots * shares
        has_line = np.isin(self._columns, np.r_[self._design.forced, lines.columns])
        model = np.vstack([roots, self._table[has_line] * roots])
        # The residuals of k classes become k - 1 uncorrelated rows.
        residuals = span(lines.residuals[self._rows].T * self._roots) * shares * len(roots) ** 0.5
        path = _TermPath([], [squared_norms(residuals.T[is_test])])
        # If there are too many pairs, the model's columns are the first to be tried with all.
        order = np.argsort(~has_line, kind="stable")
        scan = Scan(self._ranks, self._design.origins[self._columns], order, _MOST_PAIRS)
        # If the first scan yields terms, a second finds what those hid.
        for is_second in (False, True):
            if len(residuals) == 0 or (is_second and not path.columns):
                break
            basis = self._promising(scan, residuals * roots)
            ranks = self._ranks.of(basis.columns, slice(None))
            terms = basis.values(ranks, self._table[basis.columns]) * roots
            gram = model @ model.T + RIDGE * np.eye(len(model))
            left = terms - np.linalg.solve(gram, model @ terms.T).T @ model
            n_rivals = np.array([_n_rivals(term, len(order)) for term in basis.terms])
            # A fold has fewer rows, and so is asked for less evidence in proportion.
            needed = special.chdtri(len(residuals), _CHANCE / n_rivals) * is_train.mean()
            # A term that the model all but holds already is no candidate.
            needed[np.mean(left**2, axis=1) < COARSE_ROUNDING] = np.inf
            fit = ForwardFit(left, residuals, start=left[:0])
            while (df := is_train.sum() - len(model)) > 0:
                variance = max(np.sum(residuals**2) / (len(residuals) * df), COARSE_ROUNDING)
                margins = fit.gains(np.arange(len(terms))).falls / variance - needed
                if not np.any(margins > 0):
                    break
                # Between copies of a term, rounding must not be what decides.
                best = int(np.argmax(margins >= margins.max() - COARSE_ROUNDING))
                fit.add(best)
                residuals = fit.residuals
                model = np.vstack([model, terms[best]])
                path.columns.append(self._columns[list(basis.owners[best])])
                path.losses.append(squared_norms(residuals.T[is_test]))
        return path

    def _promising(self, scan: Scan, scores: Floats) -> Basis:
        promise = scan(scores.T, np.ones(len(self._rows)), _SHORTLIST, _EASE)
        best = np.argsort(-promise.curves, kind="stable")[:_SHORTLIST]
        curved = np.sort(best[promise.curves[best] > 1]).tolist()
        curves = [smooth_blocks(column, self._ranks.n_distinct[column]) for column in curved]
        return Basis([*chain(*curves), *sorted(promise.products)])


def _n_rivals(term: Term, n_columns: int) -> float:
    """Count the terms that share the `_CHANCE`. A product with a square is charged as a triple."""
    if len(term) == 1:
        return n_columns * CURVE_DEGREE
    return n_columns ** sum(factor.degree for factor in term) / 2
