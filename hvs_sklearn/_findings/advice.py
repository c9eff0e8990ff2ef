"""What to say when a column gives y away, or a fit keeps too few columns."""

import math

import numpy as np

from .._base.checks import shortlist
from .._base.numerics import TINY
from .._engines.spike_and_slab.advice import suggest_sparse
from .._engines.spike_and_slab.evidence import SparseEvidence
from .._inputs.encoding import IDENTIFIER
from .._inputs.vectors import FOR_ONE_GROUPING
from .._problem import Problem
from .._stepup.qvalues import EXACT_UP_TO
from ..backends._assumptions.worth import are_few, rows_worth
from ..backends._choice import is_automatic, lost_to_varying_effects
from .leaks import find_leak
from .record import Findings
from .remarks import remarks_on_table

# With fewer rows for each column than this, or fewer in all, silence says little: rules of thumb.
_TELLING_ROWS_PER_COLUMN = 5
_TELLING_ROWS = 50
# The same goes for a second grouping with fewer levels than this.
_TELLING_LEVELS = 10
# Keeps a level that is rounded up from landing a hair under the true one.
_MARGIN = 1 + 1e-6


def advise(findings: Findings, problem: Problem, keeps_predictors: bool) -> list[str]:
    """Return what the user should be told of the table and the findings."""
    return [
        *remarks_on_table(findings, problem),
        *_on_findings(findings, problem, keeps_predictors),
    ]


def _on_findings(findings: Findings, problem: Problem, keeps_predictors: bool) -> list[str]:
    leak = find_leak(findings, problem)
    if leak and not findings.support.any():
        # A leak can make every fit fail, and then no other advice would help.
        return [f"{leak} No features were selected, probably for this reason."]
    is_full = findings.screening is None
    shortfall = _shortfall(findings, problem, keeps_predictors)
    # Someone who keeps columns for prediction, or without any finding, has not asked for more.
    wants_more = is_full and (shortfall or (findings.result.rejected_sets and not keeps_predictors))
    suggestion = suggest_sparse(problem, findings.result.rejected_sets) if wants_more else None
    messages = [leak, " ".join(filter(None, [shortfall, suggestion]))]
    return [message for message in messages if message]


def _shortfall(findings: Findings, problem: Problem, keeps_predictors: bool) -> str | None:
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
    unproven = 'cover="cv" keeps columns that predict, with no guarantee, and '
    return (
        f"{start} {_cause(findings, problem)} The next step of a Pipeline would get no columns: "
        f"{'' if keeps_predictors else unproven}min_features_to_select=1 keeps the best one."
    )


def _cause(findings: Findings, problem: Problem) -> str:
    if failure := _failure(findings, problem):
        return failure
    causes = _identifiers(problem) + _few_levels(problem) + _varying_effects(findings, problem)
    return causes + _weakness(findings, problem)


def _identifiers(problem: Problem) -> str:
    left_out = problem.contents.left_out
    names = [problem.names[column] for column in left_out if left_out[column] == IDENTIFIER]
    if not names:
        return ""
    return f"Column(s) {shortlist(names)} were left out as identifiers or free text. "


def _few_levels(problem: Problem) -> str:
    """Say so if one of two crossed groupings has too few levels to leave the tests any power."""
    crossing = problem.sample.crossing
    if crossing is None or crossing.max() + 1 >= _TELLING_LEVELS:
        return ""
    return (
        f"One grouping has only {crossing.max() + 1} levels, which leaves the tests little power. "
        f"If those only shift y, {FOR_ONE_GROUPING}. "
    )


def _varying_effects(findings: Findings, problem: Problem) -> str:
    """Say so if a column would have been found, but that its effect differs by group."""
    codes = problem.sample.group_codes
    if codes is None or not lost_to_varying_effects(findings.evidence.test, findings.fdr):
        return ""
    return (
        f"The columns' effects differ by group, and {codes.max() + 1} groups are too few to show "
        "that their averages over all such groups are not zero. Add groups, or fit each group by "
        "itself to learn what matters there. "
    )


def _weakness(findings: Findings, problem: Problem) -> str:
    level = findings.evidence.first_level(findings.fdr)
    if level <= EXACT_UP_TO:
        level = _round_up(level)
        if isinstance(findings.evidence, SparseEvidence):
            return f"The first finding appears at fdr={level:g}.{_limit_of_draws(findings)}"
        return (
            f"The first finding appears at fdr={level:g}, where pure noise would give one in up to "
            f"{level:.0%} of tables."
        )
    worth = rows_worth(problem.sample, problem.offers)
    n_columns = problem.sample.n_varying
    if are_few(worth, n_columns, _TELLING_ROWS_PER_COLUMN, _TELLING_ROWS):
        return (
            f"Nothing appears even at fdr={EXACT_UP_TO}, but {worth.amount:g} {worth.unit} may be "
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


def _limit_of_draws(findings: Findings) -> str:
    """Say so if a posterior has too few draws to accept anything at the fitted level."""
    n_draws = findings.evidence.test.n_draws
    if findings.fdr * n_draws >= 1:
        return ""
    return f' {n_draws:,} draws cannot show a lower one, but screening="double" has no such limit.'


def _failure(findings: Findings, problem: Problem) -> str | None:
    """Say so if failed fits, and not the data, may be why nothing was found."""
    evidence = findings.evidence
    if problem.offers.foreign and np.all(evidence.alone == 1):
        return (
            "Your backend gave every column a p-value of 1, which is how it reports a failed fit. "
            'Check it on these data, or use test="auto".'
        )
    if evidence.n_failed == 0:
        return None
    remedy = "Take logarithms of very skewed columns, and merge rare levels."
    if not is_automatic(problem.settings.test):
        remedy = 'Check that the model suits y, or use test="auto".'
    elif problem.offers.likelihood is not None and findings.screening is None:
        remedy = 'Use screening="double", which fits small models.'
    return (
        f"The fit failed in {evidence.n_failed} of the tests, so this says nothing about whether "
        f"the columns matter. {remedy}"
    )


def _round_up(level: float) -> float:
    """Round up to two significant digits."""
    digits = 1 - math.floor(math.log10(max(level, TINY)))
    return float(math.ceil(level * 10**digits * _MARGIN) / 10**digits)
