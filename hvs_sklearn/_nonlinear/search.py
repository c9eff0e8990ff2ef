"""Finding the curves and products that the model needs."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._algebra.linalg import squared_norms
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .forward import margins_given_the_rest, prune, select_forward
from .moments import Moments
from .scan import Scores, scan
from .terms import CURVE_DEGREE, Term, Terms, curve, product
from .working import Working

# Terms enter at the levels at which this many would by chance. benchmarks/curves.py checks these
# and the other constants of this folder, which are rules of thumb.
_CHANCE_CURVES = 0.5
_CHANCE_PRODUCTS = 0.25
# A scan passes on up to this many curves, and as many products.
_SHORTLIST = 20
# The curves of this many columns, whose lines are strongest, are candidates whatever it says.
_N_STRONGEST = 10
# It can miss a weak curve that the other columns nearly explain. So where that is cheap, up to this
# many columns and cells, it passes on every curve.
_FEW_COLUMNS = 100
_FEW_CELLS = 500_000
# It passes the terms whose rough statistic is this share of what they need to enter.
_PROMISING = 0.5
# The product of two columns with this correlation is all but a square, and is left to their curves.
_NEAR_COPY = 0.95
# Products are sought among all pairs, or else the strongest columns' with all, up to this many.
_MOST_PAIRS = 160_000
# Each round refits the working model, and scans its residuals again.
_MOST_ROUNDS = 4
# Another round pays only if the new terms explain this share of the residual variance, or gain
# more chi-squared than terms that entered by chance would.
_WORTH_A_ROUND = 0.05
_PLAIN_GAIN = 60
# The terms may take one coefficient for this many spare rows, and so many directions in all.
_ROWS_PER_DIRECTION = 4
_MOST_DIRECTIONS = 120


class Search(NamedTuple):
    """The candidates, the p-value at which each enters, and those that were ``chosen``.

    ``first_products`` are from the scan of the straight lines' residuals, with a row for each of
    the ``leaders``.
    """

    moments: Moments
    levels: Floats
    chosen: Ints
    leaders: Ints
    first_products: Floats


def search_terms(working: Working, eligible: Mask) -> Search:
    """Select terms of the ``eligible`` design columns, given all the linear columns."""
    n_columns = int(eligible.sum())
    can_bend = eligible & (working.ranks.n_distinct > 2)
    curve_level = _CHANCE_CURVES / max(int(can_bend.sum()), 1)
    product_level = _CHANCE_PRODUCTS / max(n_columns * (n_columns - 1) / 2, 1)
    by_strength = np.argsort(-_line_statistics(working.lines), kind="stable")
    by_strength = by_strength[eligible[by_strength]]
    leaders = np.sort(by_strength[: max(_MOST_PAIRS // n_columns, 1)])

    # A candidate stays one, so that it can stand in for a chosen term when that is barred.
    strongest = by_strength[can_bend[by_strength]][:_N_STRONGEST]
    candidates = dict.fromkeys(map(curve, np.sort(strongest).tolist()), curve_level)
    chosen: Ints = np.arange(0)
    scores = scan(working, leaders)
    first_products = scores.products
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        curves = _promising_curves(working, scores, can_bend, curve_level)
        products = _promising_products(working, scores, eligible, leaders, product_level)
        candidates |= dict.fromkeys(curves, curve_level) | dict.fromkeys(products, product_level)
        moments = working.moments(Terms(list(candidates)))
        levels = np.array(list(candidates.values()))
        before = chosen
        everything = np.arange(len(levels))
        chosen = select_forward(moments, everything[:0], everything, levels, room(working))
        chosen = prune(moments, chosen, levels)
        if not (rounds_left and _changes_much(working, moments, before, chosen)):
            break
        working.refit(moments, chosen)
        scores = scan(working, leaders)
    return Search(moments, levels, chosen, leaders, first_products)


def room(working: Working) -> int:
    """Return how many directions the terms may add, by what the rows are worth."""
    response = working.sample.response
    n_coefficients = response.worth.amount / response.n_predictors
    spare = min(n_coefficients, working.geometry.n_rows) - working.geometry.rank - 1
    return int(np.clip(spare // _ROWS_PER_DIRECTION, 0, _MOST_DIRECTIONS))


def strengths(search: Search) -> Floats:
    """Return each design column's chi-squared statistic for its line, and its terms' margins."""
    found = _line_statistics(search.moments)
    owners = search.moments.terms.owners.take(search.chosen)
    margins = margins_given_the_rest(search.moments, search.chosen, search.levels)
    np.add.at(found, owners.members, np.repeat(np.maximum(margins, 0), owners.sizes))
    return found


def _line_statistics(moments: Moments) -> Floats:
    slopes = moments.fit(np.arange(0)).of_columns
    return squared_norms(slopes) / np.maximum(squared_norms(moments.slopes), TINY)


def _promising_curves(working: Working, scores: Scores, can_bend: Mask, level: float) -> list[Term]:
    n_rows, n_targets = working.pulls.shape
    columns = np.flatnonzero(can_bend)
    if len(columns) > min(_FEW_COLUMNS, _FEW_CELLS / n_rows):
        best = columns[np.argsort(-scores.curves[columns], kind="stable")[:_SHORTLIST]]
        least = _PROMISING * special.chdtri(CURVE_DEGREE * n_targets, level)
        columns = np.sort(best[scores.curves[best] > least])
    return [curve(column) for column in columns.tolist()]


def _promising_products(
    working: Working, scores: Scores, eligible: Mask, leaders: Ints, level: float
) -> list[Term]:
    geometry = working.geometry
    n_targets = working.pulls.shape[1]
    statistics = scores.products * eligible
    # A column times itself is a curve, and a pair of leaders is counted once.
    is_leader = np.isin(np.arange(len(eligible)), leaders)
    statistics[is_leader & (np.arange(len(eligible)) <= leaders[:, None])] = 0
    rows, columns = np.nonzero(statistics > _PROMISING * special.chdtri(n_targets, level))
    terms = []
    for each in np.argsort(-statistics[rows, columns], kind="stable"):
        one = int(leaders[rows[each]])
        other = int(columns[each])
        if abs(geometry.factor[:, one] @ geometry.factor[:, other]) < _NEAR_COPY:
            terms.append(product(one, other))
        if len(terms) == _SHORTLIST:
            break
    return terms


def _changes_much(working: Working, moments: Moments, before: Ints, after: Ints) -> bool:
    """Tell whether the new terms explain enough to have hidden others."""
    targets = moments.targets
    left_before = moments.given(before)[targets, targets].sum()
    left_after = moments.given(after)[targets, targets].sum()
    n_rows = working.sample.response.worth.amount
    return bool(left_before - left_after > min(_WORTH_A_ROUND * n_rows, _PLAIN_GAIN))
