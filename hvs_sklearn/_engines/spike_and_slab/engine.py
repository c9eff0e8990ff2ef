"""The sparse posterior as an engine, and what it cannot serve."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._base.diagnostic import Cause, Diagnostic
from ..._base.setlist import SetList
from ..._inputs.response import CensoredTimes
from ..._missing.aside import (
    TestedRows,
    diagnose_missing_values,
    missing_values_caveat,
    rows_to_test,
)
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ...backends._assumptions.doubts import find_doubts
from ...backends._assumptions.remedies import Remedies
from ...backends._choice import is_automatic
from ...backends._protocol import Backend, Cost, warn_if_slow
from ..protocol import STRAIGHT_LINES, Engine, Weighing, WideMeasure, refusal_of_small_models
from ..shortlist import make_shortlist, n_listed
from .doubts import Checked
from .evidence import SparseEvidence
from .posterior import sample_posterior
from .responses import READERS
from .shortness import is_short
from .summaries import no_evidence, summarise
from .table import NOBODY, arrange

# The chains start from this seed unless the user gives one, so that every run agrees.
_DEFAULT_SEED = 0
# A move costs the square of the number of classes, and with more than these it takes minutes.
_MOST_CLASSES = 12
# Rough counts for the notice of a long fit, from the time that chains have taken.
_OPERATIONS_PER_ROW = 1.2e7
_OPERATIONS_PER_CELL = 1.5e4
_LIKELIHOODS = ("gaussian", "binomial", "poisson", "multinomial")
_OVERFLOW = (
    "More columns matter than the sparse posterior can hold of so large a table, so a finding may "
    "only stand in for some that it left out. Drop the rarest columns, as a vectoriser's "
    "max_features does, until there are ten rows for each. The full model then tests them all."
)


@dataclass(frozen=True, kw_only=True)
class _Sampled(Weighing[SparseEvidence]):
    """A weighing that still has its chains, for the doubts."""

    checked: Checked
    rows: TestedRows
    # Whether more columns plainly matter than the shortlist of a vast table could hold.
    overflows: bool


class SparseEngine(Engine[SparseEvidence]):
    """``screening="sparse"``."""

    name = "sparse"
    guarantee = (
        "The guarantee is Bayesian: the expected share of false findings (the gFDP) is at most "
        "fdr, under a posterior whose prior says that few columns matter."
    )
    most_columns = 50_000
    # It holds three atoms for each cell, besides the table in several forms.
    n_copies = 6

    def shape_held(self, problem: Problem) -> tuple[int, int]:
        """Of a vast sparse table, it holds only a shortlist."""
        return len(problem.sample.y), n_listed(problem.sample)

    def suits(self, problem: Problem) -> bool:
        """Suit a table with few rows for its columns, unless the user named sets or a slope."""
        return _own_choice(problem) is None and is_short(problem)

    def refusal(self, problem: Problem) -> str | None:
        """Refuse named sets, models that it lacks, and too few rows."""
        if (named := _own_choice(problem)) is not None:
            return (
                f'screening="sparse" finds its own sets and needs no slope, so it cannot honour '
                f'{named}. Leave that at its default, or use screening="double" or "auto".'
            )
        return refusal_of_small_models(problem, "The sparse posterior", _missing_model(problem))

    def weigh(self, problem: Problem) -> Weighing[SparseEvidence]:
        """Sample the posterior, and grow sets from its draws."""
        settings = problem.settings
        warn_if_slow(self._cost(problem))
        listed = make_shortlist(problem.sample, problem.design)
        design = listed.design
        rows = rows_to_test(listed.sample, design, holds_all_columns=False)
        sample = rows.sample
        reader = READERS[problem.offers.response]
        table, positions = arrange(sample, design, reader.fields(sample))
        measure = WideMeasure(sample, design.forced, table.rows.total)
        if all(table.owners == NOBODY):
            return Weighing(no_evidence(len(design), sample.X.shape[1]), design, sample, measure)
        table = replace(table, listed_share=len(design) / len(problem.design))
        posterior = sample_posterior(
            table,
            reader.likelihood(table.outcomes, table.rows),
            n_vertices=len(design),
            nonlinear=settings.wants_terms,
            seed=int(settings.rng.integers(2**63)) if settings.seeded else _DEFAULT_SEED,
            work=settings.work,
        )
        of_shapes = "" if settings.wants_terms else STRAIGHT_LINES
        if table.listed_share < 1:
            of_shapes += (
                f" It was sampled over the {len(design):,} columns that explain most of y, with "
                "the prior weight of all, which is approximate."
            )
        return _Sampled(
            evidence=summarise(posterior, sample.X.shape[1], settings.fdr),
            design=design,
            sample=listed.sample,
            measure=measure,
            caveat=f"{of_shapes} {missing_values_caveat(problem.sample, rows.n_set_aside)}".strip(),
            rows=rows,
            checked=Checked(posterior, positions, sample),
            overflows=listed.is_full,
        )

    def _cost(self, problem: Problem) -> Cost:
        n_rows, n_columns = self.shape_held(problem)
        depth = problem.sample.response.n_predictors
        operations = (
            n_rows * depth * (_OPERATIONS_PER_ROW * depth + _OPERATIONS_PER_CELL * n_columns)
        )
        return Cost(operations, "n_jobs=4, or fewer rows or columns")

    def select(self, problem: Problem, weighing: Weighing[SparseEvidence]) -> GLSUPResult:
        """Accept the sets that the level allows."""
        return weighing.evidence.accept(problem.settings.fdr)

    def explain_empty(self, problem: Problem, evidence: SparseEvidence) -> list[Diagnostic]:
        """Say so if the level is under the share of a single draw."""
        n_draws = evidence.test.n_draws
        if problem.settings.fdr * n_draws >= 1:
            return []
        return [Diagnostic(Cause.FEW_DRAWS, {"n_draws": n_draws})]

    def diagnose(
        self, problem: Problem, weighing: Weighing[SparseEvidence], result: GLSUPResult
    ) -> list[str]:
        """Check the weights and the rows as any test does, and then the posterior itself."""
        if not isinstance(weighing, _Sampled):
            return []
        if weighing.overflows:
            return [_OVERFLOW]
        encoding = weighing.design.encoding
        found = SetList.from_sets(result.rejected_sets).expand(encoding)
        strongest = encoding.take(np.argsort(weighing.evidence.alone, kind="stable")).members
        settings = problem.settings
        # A remedy may name a test, which would otherwise go back to straight lines.
        keeps_terms = {"nonlinear": True} if settings.wants_terms else {}
        remedies = Remedies(weighing.sample, settings.changed | keeps_terms)
        checked = weighing.checked
        # The checks ask no more of a backend than this has.
        doubts = find_doubts(
            cast(Backend, checked), weighing.rows.sample, strongest, found, result.cutoff, remedies
        )
        doubts = doubts or diagnose_missing_values(weighing.rows, problem.names, len(found))
        # Only nonlinear=False says that the user has chosen straight lines.
        if settings.nonlinear == "auto" and not settings.wants_terms:
            doubts += checked.doubts_of_lines(found)
        return doubts


def _own_choice(problem: Problem) -> str | None:
    """Name an argument by which the user has chosen what only p-values can give."""
    # The request is the ``sets`` argument, as it was read.
    if problem.request != "auto":
        return "sets"
    if problem.settings.dependence != "prds":
        return f'dependence="{problem.settings.dependence}"'
    return None


def _missing_model(problem: Problem) -> str | None:
    """Name what the data or the test need that the posterior has no model for, if anything."""
    offers = problem.offers
    if offers.foreign:
        return "a test of your own"
    if offers.response not in READERS:
        return offers.response.description
    if offers.groups == "series":
        return "autoregressive errors"
    is_plain = offers.likelihood in _LIKELIHOODS or offers.response is CensoredTimes
    if not (is_plain or offers.groups == "intercepts"):
        return "this test, as it has only linear, logistic, Poisson, multinomial and Cox models"
    if problem.sample.has_two_groupings and offers.groups != "ignored":
        return "two groupings of the rows, as it has intercepts for one"
    asks_for_clusters = offers.groups == "clusters" and not is_automatic(problem.settings.test)
    if asks_for_clusters and problem.sample.group_codes is not None:
        return 'cov_type="cluster" for groups of rows, as it gives them intercepts only'
    if problem.sample.response.n_predictors + 1 > _MOST_CLASSES:
        return f"more than {_MOST_CLASSES} classes"
    return None
