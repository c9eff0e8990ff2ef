"""The check of an engine that chooses columns by straight lines: is a finding a proxy for a curve?

A small least-squares model has the findings, and the lines that forward selection adds. The
additive model's scan proposes curves and products, and those that plainly matter join it. A finding
is in doubt if the terms of other columns then take its place.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._additive.basis import Basis, Block, Term, product_tail_blocks, smooth_blocks, tail_blocks
from .._additive.ranks import Ranks
from .._additive.scan import Scan
from .._algebra.forward import select_once
from .._algebra.linalg import pvalue_given, span, squared_norms, unit_rows
from .._base.diagnostic import CLEARLY_LOST, Cause, Diagnostic
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._problem import Problem

# These are rules of thumb, which tests/engines/test_linearity.py checks.
# A line joins the model at the level at which this many noise columns would. So does a curve, and a
# product, at the second.
_FALSE_LINES = 0.3
_FALSE_TERMS = 0.01
# At most one line joins for this many rows, as with the controls of double selection.
_ROWS_PER_CONTROL = 6
# Each scan proposes up to this many curves, and as many products.
_SHORTLIST = 20


class _Proposed(NamedTuple):
    """Some terms, and a vector of values for each."""

    terms: list[Term]
    vectors: Floats


def diagnose_curves(problem: Problem, found: SetList, cutoff: float) -> list[Diagnostic]:
    """Say so if a curve or a product takes the place of one of these sets of design columns."""
    if problem.settings.nonlinear is False or len(found) == 0:
        return []
    sample = problem.sample
    forced = problem.design.forced
    units = sample.unit_columns(forced)
    targets = sample.unit_responses(forced)
    n_rows = min(len(sample.y), sample.frequencies.sum()) - len(forced) - 1
    if len(targets) == 0:
        return []
    most = int(n_rows // _ROWS_PER_CONTROL)
    threshold = special.chdtri(len(targets), _FALSE_LINES / len(units))
    lines = select_once(units, targets, n_rows, threshold, most)
    # A finding that forward selection passed over is represented by its strongest column.
    strengths = squared_norms(units @ targets.T)
    for members in found:
        if not np.isin(members, lines).any():
            lines = np.r_[lines, members[strengths[list(members)].argmax()]]
    if len(lines) + 2 * most >= n_rows:
        return []

    terms, vectors = _plain_terms(problem, lines, targets, n_rows - len(lines), most)
    if not terms:
        return []
    # A posterior's cut-off can be far under any that a test would need.
    cutoff = max(cutoff, problem.settings.fdr / len(problem.design))
    for members in found:
        is_own_line = np.isin(lines, members)
        is_own = np.array([any(factor.column in members for factor in term) for term in terms])
        if is_own.all():
            continue
        own = np.vstack([units[lines[is_own_line]], vectors[is_own]])
        others = units[lines[~is_own_line]]
        before = pvalue_given(others, own, targets, n_rows)
        after = pvalue_given(np.vstack([others, vectors[~is_own]]), own, targets, n_rows)
        if after > CLEARLY_LOST * max(before, cutoff):
            closest = np.argmax(squared_norms(vectors @ own.T) * ~is_own)
            names = [problem.origin_names[origin] for origin in problem.design.origins]
            facts = {
                "finding": names[lines[is_own_line][0]],
                "columns": [names[factor.column] for factor in terms[closest]],
                "n_responses": sample.response.n_responses,
            }
            return [Diagnostic(Cause.PROXY_FOR_A_CURVE, facts)]
    return []


def _plain_terms(
    problem: Problem, lines: Ints, targets: Floats, n_rows: float, most: int
) -> _Proposed:
    """Return the terms that plainly add to these lines, as unit vectors like the columns'."""
    sample = problem.sample
    forced = problem.design.forced
    columns = sample.standardised.columns
    roots = np.sqrt(sample.frequencies)
    known = np.vstack([np.ones(len(roots)), columns[forced]])
    fitted = span(sample.unit_columns(forced)[lines])
    residuals: Floats = targets - targets @ fitted.T @ fitted
    # A close proxy hides its term from the residuals, so the response itself is scanned too.
    terms, values = _propose(problem, lines, [residuals * roots, targets * roots])
    if not terms:
        return _Proposed(terms, values)

    # A product is one of many more candidates than a curve is. So all compete at its threshold,
    # and then the curves go on at their own.
    chosen: list[int] = []
    for n_factors in (2, 1):
        given = np.vstack([known, columns[lines], values[chosen]])
        allowed = np.flatnonzero([len(term) <= n_factors for term in terms])
        left = unit_rows(values[allowed], roots, given)
        residuals = unit_rows(targets / roots, roots, given)
        threshold = special.chdtri(len(targets), _FALSE_TERMS / len(columns) ** n_factors)
        chosen += allowed[select_once(left, residuals, n_rows, threshold, most // 2)].tolist()
    # No one polynomial follows a curve, so a column that plainly has one gets all of its own.
    bent = {terms[each][0].column for each in chosen if len(terms[each]) == 1}
    whole = [i for i, term in enumerate(terms) if len(term) == 1 and term[0].column in bent]
    chosen = list(dict.fromkeys(chosen + whole))[: 2 * most]
    return _Proposed([terms[each] for each in chosen], unit_rows(values, roots, known)[chosen])


def _propose(problem: Problem, lines: Ints, scanned: list[Floats]) -> _Proposed:
    """Return the curves of the lines and the covariates, and what scans of some scores propose."""
    sample = problem.sample
    design = problem.design
    columns = sample.standardised.columns
    ranks = Ranks(sample.with_columns(columns.T), is_exact=True)
    leading = np.r_[design.forced, lines]
    strengths = squared_norms(columns @ scanned[0].T)
    strengths[leading] = np.inf
    order = np.argsort(-strengths, kind="stable")
    is_usable = ~sample.summary.constant & ~design.is_missing_indicator
    scan = Scan(ranks, design.origins, order[is_usable[order]])

    curved = set(leading[scan.can_bend[leading]].tolist())
    products: dict[Block, float] = {}
    for scores in scanned:
        promise = scan(scores.T, np.ones(len(sample.y)), _SHORTLIST)
        best = np.argsort(-promise.curves, kind="stable")[:_SHORTLIST]
        curved.update(best[scan.can_bend[best]].tolist())
        products |= promise.products
    blocks = [
        block for each in sorted(curved) for block in smooth_blocks(each, ranks.n_distinct[each])
    ]
    tails = [block for each in sorted(curved) for block in tail_blocks(each)]
    tails += [block for each in products for block in product_tail_blocks(each, scan.can_bend)]
    basis = Basis([*blocks, *products, *tails])
    if not basis.terms:
        return _Proposed([], columns[:0])
    own_ranks = ranks.of(basis.columns, slice(None)).astype(float)
    return _Proposed(basis.terms, basis.values(own_ranks, columns[basis.columns]))
