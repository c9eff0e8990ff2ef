"""What to say when a column gives y away, or a fit keeps too few columns."""

import math
from collections.abc import Iterator

import numpy as np

from .._algebra.linalg import dense
from .._base.checks import shortlist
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
from ..backends._choice import is_automatic, lost_to_varying_effects
from .leaks import find_leak
from .record import Findings

# These rules of thumb choose only what a message says.
# With fewer rows for each column than this, or fewer in all, an empty result says little.
_TELLING_ROWS_PER_COLUMN = 5
_TELLING_ROWS = 50
# The same goes for a second grouping with fewer levels than this.
_TELLING_LEVELS = 10
# Whole numbers count the rows if none recurs, and they fill this share of their range, as they
# still do in a training fold. Among `_TELLING_ROWS`, measurements would recur.
_FILLED = 1 / 3
# A finding of more columns than this says little of any one.
_LARGEST_SET = 3


def advise(
    findings: Findings, problem: Problem, keeps_predictors: bool, engine: Engine
) -> list[str]:
    """Return what the user should be told of the table and the findings."""
    on_table = [_on_empty_rows(problem), _on_counters(findings, problem)]
    on_findings = _on_findings(findings, problem, keeps_predictors, engine)
    return [message for message in [*on_table, *on_findings] if message]


def _on_findings(
    findings: Findings, problem: Problem, keeps_predictors: bool, engine: Engine
) -> list[str | None]:
    leak = find_leak(findings, problem)
    if leak and not findings.support.any():
        # A leak can make every fit fail, and then no other advice would help.
        return [f"{leak} No features were selected, probably for this reason."]
    shortfall = _shortfall(findings, problem, keeps_predictors, engine)
    found = findings.result.rejected_sets
    # Someone who keeps columns for prediction, or without any finding, has not asked for more.
    wants_more = shortfall or (found and not keeps_predictors)
    suggestion = suggest_engine(problem, engine, found) if wants_more else None
    return [leak, _sentences(shortfall, suggestion)]


def _sentences(*texts: str | None) -> str:
    return " ".join(filter(None, texts))


def _shortfall(
    findings: Findings, problem: Problem, keeps_predictors: bool, engine: Engine
) -> str | None:
    """Give the likely cause of an empty or short selection, and a step that would help."""
    n_kept = findings.support.sum()
    minimum = problem.settings.min_features_to_select
    if n_kept < minimum:
        return (
            f"min_features_to_select={minimum} cannot be reached: X has only {n_kept} columns that "
            f"are neither constant nor screened out, and all are kept. Lower it to {n_kept}."
        )
    if n_kept:
        return None
    start = f"No features were selected at fdr={findings.fdr}."
    if len(findings.evidence.sets) == 0:
        causes = "constant, dependent, empty or identifiers"
        return f"{start} No column could be tested, as all are {causes}. Check X."
    cause = _failure(findings, problem, engine) or _sentences(
        *_handicaps(findings, problem), _weakness(findings, problem, engine)
    )
    unproven = 'cover="cv" keeps columns that predict, with no guarantee, and '
    return (
        f"{start} {cause} The next step of a Pipeline would get no columns: "
        f"{'' if keeps_predictors else unproven}min_features_to_select=1 keeps the best one."
    )


def _failure(findings: Findings, problem: Problem, engine: Engine) -> str | None:
    """Say so if failed fits, and not the data, may be why nothing was found."""
    evidence = findings.evidence
    if problem.offers.foreign and np.all(evidence.alone == 1):
        return (
            "Your backend gave every column a p-value of 1, which is how it reports a failed fit. "
            'Check it on these data, or use test="auto".'
        )
    if evidence.n_failed == 0:
        return None
    remedy = 'Check that the model suits y, or use test="auto".'
    if is_automatic(problem.settings.test):
        remedy = engine.remedy_for_failures(problem)
    return (
        f"The fit failed in {evidence.n_failed} of the tests, so this says nothing about whether "
        f"the columns matter. {remedy}"
    )


def _handicaps(findings: Findings, problem: Problem) -> Iterator[str]:
    """Name whatever in the table or its groups took power from the tests."""
    left_out = problem.contents.left_out
    if names := [problem.names[column] for column in left_out if left_out[column] == IDENTIFIER]:
        yield f"Column(s) {shortlist(names)} were left out as identifiers or free text."
    crossing = problem.sample.crossing
    if crossing is not None and crossing.max() + 1 < _TELLING_LEVELS:
        yield (
            f"One grouping has only {crossing.max() + 1} levels, which leaves the tests little "
            f"power. If those only shift y, {FOR_ONE_GROUPING}."
        )
    codes = problem.sample.group_codes
    if codes is not None and lost_to_varying_effects(findings.evidence.test, findings.fdr):
        yield (
            f"The columns' effects differ by group, and {codes.max() + 1} groups are too few to "
            "show that their averages over all such groups are not zero. Add groups, or fit each "
            "group by itself to learn what matters there."
        )


def _weakness(findings: Findings, problem: Problem, engine: Engine) -> str:
    """Say how far the evidence fell short."""
    level = findings.evidence.first_level(findings.fdr)
    if level <= EXACT_UP_TO:
        level = _round_up(level)
        remark = engine.remark_on_level(findings.evidence, findings.fdr, level)
        return _sentences(f"The first finding appears at fdr={level:g}.", remark)
    size = effective_size(problem.sample, problem.offers.groups)
    n_columns = problem.sample.n_varying
    if are_few(size, n_columns, _TELLING_ROWS_PER_COLUMN, _TELLING_ROWS):
        return (
            f"Nothing appears even at fdr={EXACT_UP_TO}, but {size.amount:g} {size.unit} may be "
            f"too few for {n_columns} columns. Add more, or drop columns without looking at y."
        )
    curves = ""
    if not problem.offers.takes_terms:
        curves = " Add columns for any curves or interactions that you expect."
    elif not problem.settings.wants_terms:
        curves = " If you expect curves or interactions, pass nonlinear=True."
    return (
        f"There is no sign of any signal, even at fdr={EXACT_UP_TO}. Check that the rows of X and "
        f"y match.{curves}"
    )


def _round_up(level: float) -> float:
    """Return the next number above that has two significant digits."""
    digits = 1 - math.floor(math.log10(max(level, TINY)))
    return float((math.floor(level * 10**digits) + 1) / 10**digits)


def _on_empty_rows(problem: Problem) -> str | None:
    empty_rows = problem.contents.empty_rows
    if empty_rows is None:
        return None
    return (
        f"X has {empty_rows.sum():,} wholly empty row(s), first row {empty_rows.argmax()}, and "
        "they were left out. To silence this, drop them from X and y beforehand."
    )


def _on_counters(findings: Findings, problem: Problem) -> str | None:
    counters = _found_counters(findings, problem)
    if not counters:
        return None
    return (
        f"Column(s) {shortlist(counters)} only seem to count the rows, and were found. So y "
        "depends on the order of the table, as when it is sorted by y or by time, and new rows "
        "will not follow that. Unless the count is a time that you mean to use, drop it or make "
        "it the index, and fit again."
    )


def _found_counters(findings: Findings, problem: Problem) -> list[str]:
    sample = problem.sample
    small = [members for members in findings.rejected_columns if len(members) <= _LARGEST_SET]
    found = np.setdiff1d(np.concatenate([[], *small]), problem.contents.not_numbers).astype(int)
    # The origins ascend, so this finds each input column's first design column.
    columns = problem.design.origins.searchsorted(found)
    n_rows = len(sample.y)
    # Nearly every column is ruled out by its range alone.
    ranges = sample.summary.ranges[columns]
    is_possible = (ranges % 1 == 0) & (ranges >= n_rows - 1) & (ranges * _FILLED < n_rows)
    return [
        problem.names[input_column]
        for input_column, column in zip(found[is_possible], columns[is_possible], strict=True)
        if _counts_rows(dense(sample.X[:, [column]]).ravel())
    ]


def _counts_rows(values: Floats) -> bool:
    if len(values) < _TELLING_ROWS or np.any(values % 1) or are_years(values):
        return False
    return len(np.unique(values)) == len(values)
