"""What to say when a column gives y away, or a fit keeps too few columns."""

import math
from collections.abc import Iterator

import numpy as np

from .._algebra.linalg import dense
from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.numerics import TINY
from .._base.typing import Floats
from .._engines.choice import suggest_engine
from .._engines.protocol import Engine
from .._inputs.codes import are_years
from .._inputs.effective_size import are_few, effective_size
from .._inputs.encoding import IDENTIFIER
from .._inputs.vectors import FOR_ONE_GROUPING
from .._problem import Problem
from .._stepup.qvalues import EXACT_UP_TO
from .leaks import find_leak
from .record import Findings

# These rules of thumb choose only what a message says.
# With fewer rows for each column than this, or fewer in all, an empty result says little.
_TELLING_ROWS_PER_COLUMN = 5
_TELLING_ROWS = 50
# The same goes for a second grouping with fewer levels than this. With four, the remedy raises the
# gPower of `two_groupings` in benchmarks/groupings.py from a quarter to 1.
_TELLING_LEVELS = 10
# Whole numbers count the rows if none recurs, and they fill this share of their range, as they
# still do in a training fold. Among `_TELLING_ROWS`, measurements would recur.
_FILLED = 1 / 3
# A finding of more columns than this says little of any one.
_LARGEST_SET = 3
# After these, the evidence says nothing of the data.
_FAILURES = (Cause.TESTS_FAILED, Cause.BACKEND_GAVE_UP)


def advise(
    findings: Findings, problem: Problem, keeps_predictors: bool, engine: Engine
) -> list[Diagnostic]:
    """Return what the user should be told of the table and the findings."""
    advice = [_on_empty_rows(problem), _on_counters(findings, problem)]
    leak = find_leak(findings, problem)
    found = findings.result.rejected_sets
    n_kept = findings.support.sum()
    minimum = problem.settings.min_features_to_select
    if n_kept < minimum:
        facts = {"minimum": minimum, "n_kept": n_kept}
        advice += [leak, Diagnostic(Cause.MINIMUM_NOT_REACHED, facts)]
    elif n_kept == 0:
        # A leak can make every fit fail, and then no other advice would help.
        reasons = [leak] if leak else _why_empty(findings, problem, engine)
        facts = {"fdr": findings.fdr, "keeps_predictors": keeps_predictors, "reasons": reasons}
        advice.append(Diagnostic(Cause.NOTHING_SELECTED, facts))
    else:
        # Someone who keeps columns for prediction, or without any finding, has not asked for more.
        wants_more = found and not keeps_predictors
        advice += [leak, suggest_engine(problem, engine, found) if wants_more else None]
    return [each for each in advice if each]


def _why_empty(findings: Findings, problem: Problem, engine: Engine) -> list[Diagnostic]:
    """Return the likely causes of an empty selection."""
    if len(findings.evidence.sets) == 0:
        return [Diagnostic(Cause.NOTHING_TO_TEST)]
    reasons = engine.explain_empty(problem, findings.evidence)
    if not any(each.cause in _FAILURES for each in reasons):
        reasons += [*_handicaps(problem), _weakness(findings, problem)]
    suggestion = suggest_engine(problem, engine, [])
    return [*reasons, suggestion] if suggestion else reasons


def _handicaps(problem: Problem) -> Iterator[Diagnostic]:
    """Name whatever in the table or its groups took power from the tests."""
    left_out = problem.encoder.left_out
    if names := [problem.names[column] for column in left_out if left_out[column] == IDENTIFIER]:
        yield Diagnostic(Cause.IDENTIFIERS_LEFT_OUT, {"columns": shortlist(names)})
    crossing = problem.sample.crossing
    if crossing is not None and crossing.max() + 1 < _TELLING_LEVELS:
        facts = {"n_levels": crossing.max() + 1, "instead": FOR_ONE_GROUPING}
        yield Diagnostic(Cause.FEW_CLUSTERS, facts)


def _weakness(findings: Findings, problem: Problem) -> Diagnostic:
    """Say how far the evidence fell short."""
    level = findings.evidence.first_level(findings.fdr)
    if level <= EXACT_UP_TO:
        return Diagnostic(Cause.WEAK_SIGNAL, {"level": _round_up(level)})
    size = effective_size(problem.sample, problem.offers.groups)
    facts = {
        "level": EXACT_UP_TO,
        "size": size,
        "n_columns": problem.sample.n_varying,
        "takes_terms": problem.offers.takes_terms,
        "wants_terms": problem.settings.wants_terms,
    }
    is_few = are_few(size, problem.sample.n_varying, _TELLING_ROWS_PER_COLUMN, _TELLING_ROWS)
    return Diagnostic(Cause.TOO_FEW_ROWS if is_few else Cause.NO_SIGNAL, facts)


def _round_up(level: float) -> float:
    """Return the next number above that has two significant digits."""
    digits = 1 - math.floor(math.log10(max(level, TINY)))
    return float((math.floor(level * 10**digits) + 1) / 10**digits)


def _on_empty_rows(problem: Problem) -> Diagnostic | None:
    empty_rows = problem.empty_rows
    if empty_rows is None:
        return None
    return Diagnostic(Cause.EMPTY_ROWS, {"n_rows": empty_rows.sum(), "first": empty_rows.argmax()})


def _on_counters(findings: Findings, problem: Problem) -> Diagnostic | None:
    """Name the found columns that are row numbers, which leak y if the table is sorted by it."""
    sample = problem.sample
    small = [members for members in findings.rejected_columns if len(members) <= _LARGEST_SET]
    found = np.setdiff1d(np.concatenate([[], *small]), problem.encoder.not_numbers).astype(int)
    # The origins ascend, so this finds each input column's first design column.
    columns = problem.design.origins.searchsorted(found)
    n_rows = len(sample.y)
    # Nearly every column is ruled out by its range alone.
    ranges = sample.summary.ranges[columns]
    is_possible = (ranges % 1 == 0) & (ranges >= n_rows - 1) & (ranges * _FILLED < n_rows)
    names = [
        problem.names[input_column]
        for input_column, column in zip(found[is_possible], columns[is_possible], strict=True)
        if _counts_rows(dense(sample.X[:, [column]]).ravel())
    ]
    return Diagnostic(Cause.ROW_COUNTER, {"columns": shortlist(names)}) if names else None


def _counts_rows(values: Floats) -> bool:
    if len(values) < _TELLING_ROWS or np.any(values % 1) or are_years(values):
        return False
    return len(np.unique(values)) == len(values)
