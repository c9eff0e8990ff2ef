"""Finding the curves and products that the model needs."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.typing import Floats, Ints
from .._inputs.design import Design
from .forward import margins_given_the_rest, prune, select_forward
from .menu import Menu, Price
from .moments import Moments
from .scan import Scores, scan
from .terms import CURVE_DEGREE, Term, Terms, curve
from .working import Working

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
_CLOSEST_PAIR = 0.95
# Each round refits the working model, and scans its residuals again.
_MOST_ROUNDS = 4
# Another round pays only if the new terms explain this share of the residual variance, or gain
# more chi-squared than terms that entered by chance would.
_WORTH_A_ROUND = 0.05
_PLAIN_GAIN = 60
# The terms may take one coefficient for this many spare rows, and so many directions in all.
_ROWS_PER_DIRECTION = 4
_MOST_DIRECTIONS = 120
# However few the events are, there is room for two curves if the rows themselves allow it.
_FEWEST_DIRECTIONS = 2 * CURVE_DEGREE


class Search(NamedTuple):
    """The candidates, each one's `Price` as ``levels`` and ``shares``, and those ``chosen``.

    ``margins`` say by how much chi-squared each of those passed its level. ``first_products`` are
    from the scan of the straight lines' residuals.
    """

    menu: Menu
    moments: Moments
    levels: Floats
    shares: Floats
    chosen: Ints
    margins: Floats
    first_products: Floats


def search_terms(working: Working, design: Design) -> Search:
    """Select terms given all the linear columns.

    It refits the working model as it goes. That is left with the chosen terms, or without a few
    that explain little.
    """
    menu = Menu(working, design)
    # A candidate stays one, so that it can stand in for a chosen term when that is barred.
    strongest = menu.by_strength[menu.can_bend[menu.by_strength]][:_N_STRONGEST]
    candidates = dict.fromkeys(map(curve, np.sort(strongest).tolist()), menu.curve)
    chosen: Ints = np.arange(0)
    margins: dict[int, float] = {}
    scores = scan(working, menu)
    first_products = scores.products
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        candidates |= _promising_curves(working, menu, scores)
        candidates |= _promising_products(working, menu, scores)
        moments = working.moments(Terms(list(candidates)))
        levels = np.array([price.level for price in candidates.values()])
        before = chosen
        # Once a term all but separates the classes, a Newton step understates it badly, as Wald's
        # test does. So only exact least squares may take back an earlier round's choice.
        settled = before[:0] if working.is_exact else before
        room = _room(working) - len(moments.features_of(settled))
        chosen = select_forward(moments, settled, np.arange(len(levels)), levels, room)
        chosen = prune(moments, chosen, levels, settled)
        current = margins_given_the_rest(moments, chosen, levels).tolist()
        settled_margins = {term: margins[term] for term in settled.tolist()}
        margins = dict(zip(chosen.tolist(), current, strict=True)) | settled_margins
        if not (rounds_left and _changes_much(working, moments, before, chosen)):
            break
        working.refit(moments, chosen)
        scores = scan(working, menu)
    shares = np.array([price.share for price in candidates.values()])
    return Search(
        menu, moments, levels, shares, chosen, np.array(list(margins.values())), first_products
    )


def strengths(search: Search) -> Floats:
    """Return each design column's chi-squared statistic for its line, and its terms' margins."""
    found = search.moments.line_statistics()
    owners = search.moments.terms.owners.take(search.chosen)
    np.add.at(found, owners.members, np.repeat(np.maximum(search.margins, 0), owners.sizes))
    return found


def _room(working: Working) -> int:
    """Return how many directions the terms may add, by what the rows are worth."""
    response = working.sample.response
    geometry = working.geometry
    by_worth = response.effective_size.amount / response.n_predictors - geometry.rank - 1
    by_rows = geometry.residual_df / response.n_predictors
    room = max(by_worth // _ROWS_PER_DIRECTION, _FEWEST_DIRECTIONS)
    return int(min(room, by_rows // _ROWS_PER_DIRECTION, _MOST_DIRECTIONS))


def _promising_curves(working: Working, menu: Menu, scores: Scores) -> dict[Term, Price]:
    n_rows, n_targets = working.pulls.shape
    columns = np.flatnonzero(menu.can_bend)
    if len(columns) > min(_FEW_COLUMNS, _FEW_CELLS / n_rows):
        best = columns[np.argsort(-scores.curves[columns], kind="stable")[:_SHORTLIST]]
        least = _PROMISING * special.chdtri(CURVE_DEGREE * n_targets, menu.curve.level)
        columns = np.sort(best[scores.curves[best] > least])
    return dict.fromkeys(map(curve, columns.tolist()), menu.curve)


def _promising_products(working: Working, menu: Menu, scores: Scores) -> dict[Term, Price]:
    factor = working.geometry.factor
    n_columns = len(menu.can_bend)
    prices = [menu.product] * n_columns + [menu.bent] * len(menu.bent_columns)
    needed = special.chdtri(working.pulls.shape[1], [price.level for price in prices])
    promise = scores.products / needed
    leaders, partners = np.nonzero(promise > _PROMISING)
    found: dict[Term, Price] = {}
    for each in np.argsort(-promise[leaders, partners], kind="stable"):
        term = menu.term(int(leaders[each]), int(partners[each]))
        if term is None or working.geometry.constant[list(term.columns)].any():
            continue
        one, other = (part.column for part in term.features[0])
        if abs(factor[:, one] @ factor[:, other]) < _CLOSEST_PAIR:
            found[term] = prices[partners[each]]
        if len(found) == _SHORTLIST:
            break
    return found


def _changes_much(working: Working, moments: Moments, before: Ints, after: Ints) -> bool:
    """Tell whether the new terms explain enough to have hidden others."""
    targets = moments.targets
    left_before = moments.given(before)[targets, targets].sum()
    left_after = moments.given(after)[targets, targets].sum()
    n_rows = working.sample.response.effective_size.amount
    return bool(left_before - left_after > min(_WORTH_A_ROUND * n_rows, _PLAIN_GAIN))
