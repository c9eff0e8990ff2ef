"""The full model with a large category absorbed."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.setlist import SetList
from ..._candidates.sets import check_limit
from ..._inputs.labels import MISSING
from ..._inputs.sample import Sample
from ..._missing.aside import diagnose_missing_values, rows_to_test
from ..._nonlinear.fitting import working_model
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ..._stepup.schedule import run_tests
from ...backends._assumptions.doubts import find_doubts
from ...backends._assumptions.remedies import Remedies
from ...backends._choice import clustered_like
from ...backends._notice import warn_if_slow
from ..full.engine import FullEngine
from ..protocol import Weighing
from ..pvalues.engine import caveat_of_fit, line_of
from ..pvalues.evidence import PValueEvidence
from ..pvalues.model import Model, fit_model
from .evidence import AbsorbedEvidence, AbsorbedTests
from .levels import pvalue_of_levels
from .sets import sets_beside_category
from .within import absorb


@dataclass(frozen=True, kw_only=True)
class _Absorbed(Weighing[PValueEvidence]):
    """A weighing that still has the model within the levels, for the doubts."""

    within: Model | None


class AbsorbingEngine(FullEngine):
    """What ``screening=None`` is for a table that was read with a large category."""

    def suits(self, problem: Problem) -> bool:
        """Suit every such table, as no other engine can read one."""
        return problem.design.placeholder is not None

    def weigh(self, problem: Problem) -> Weighing[PValueEvidence]:
        """Fit a model without the category and one within its levels, and test the sets in them."""
        design = problem.design
        sample = problem.sample
        assert design.placeholder is not None
        assert sample.levels is not None
        check_limit(problem.request, len(design))
        warn_if_slow(problem.backend.cost(sample, design.encoding))
        rows = rows_to_test(sample, design, holds_all_columns=True)
        pooled = fit_model(problem, design, rows, problem.backend, rows.sample.geometry())
        all_within = absorb(sample)
        sets = sets_beside_category(problem, all_within)
        within = None if all_within is None else _fit_within(problem, all_within)

        tests = AbsorbedTests(
            column=design.placeholder,
            within=None if within is None else within.part,
            pooled=pooled.part,
            of_levels=_test_category(pooled),
        )
        line = line_of(problem, sets)
        tested = run_tests(
            tests, problem.offers, sets, design.encoding, line, problem.settings.work
        )
        # A cover keeps a category that is found alone, and otherwise prefers any other column.
        is_kept = design.placeholder in design.forced or tests.of_levels * line.slope <= 1
        judge = within if is_kept and within is not None else pooled
        name = problem.names[design.origins[design.placeholder]]
        of_category = (
            f"The other columns are tested within the levels of {name!r}, with clustered errors, "
            "which is approximate."
        )
        return _Absorbed(
            evidence=AbsorbedEvidence.of(sets, tested, tests, design.encoding, line),
            design=design,
            sample=sample,
            measure=judge.measure,
            measured=judge.with_terms.design if judge.with_terms else None,
            caveat=f"{of_category} {caveat_of_fit(sample, [within or pooled])}",
            within=within,
        )

    def doubts(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[str]:
        """Look for rows that depend on each other across the levels, and for copies."""
        assert isinstance(weighing, _Absorbed)
        model = weighing.within
        if model is None:
            return _doubts_without_rows(problem)
        encoding = problem.design.encoding
        strongest = encoding.take(np.argsort(weighing.evidence.alone, kind="stable")).members
        strongest = strongest[~model.rows.sample.summary.constant[strongest]]
        found = SetList.from_sets(result.rejected_sets).expand(encoding)
        fitted = model.with_terms.sample if model.with_terms else model.rows.sample
        keeps_terms = {"nonlinear": True} if model.with_terms else {}
        remedies = Remedies(problem.sample, problem.settings.changed | keeps_terms)
        # The user has not said which rows belong together, so the clusters are not trusted.
        ungrouped = replace(fitted, groups=None)
        doubts = find_doubts(model.backend, ungrouped, strongest, found, result.cutoff, remedies)
        return doubts or diagnose_missing_values(model.rows, problem.names, len(found))


def _fit_within(problem: Problem, within: Sample) -> Model | None:
    """Fit the rows within their levels, less any whose gaps hide much of y."""
    kept = rows_to_test(within, problem.design, holds_all_columns=True)
    if kept.n_set_aside:
        # The means change with the rows.
        fewer = absorb(
            problem.sample.take(np.isin(problem.sample.positions, kept.sample.positions))
        )
        if fewer is None:
            return None
        kept = kept._replace(sample=fewer)
    backend = clustered_like(problem.sample)
    own = replace(problem, backend=backend, offers=backend.offers(kept.sample.y))
    return fit_model(own, problem.design, kept, backend, kept.sample.geometry())


def _test_category(pooled: Model) -> float:
    sample = pooled.rows.sample
    assert sample.levels is not None
    pulls = None if pooled.with_terms is None else pooled.with_terms.checked_pulls
    if pulls is None:
        pulls = working_model(sample, pooled.problem.offers).pulls
    # The gaps count as one more level, as they too may tell of y.
    return pvalue_of_levels(pulls, sample.levels - MISSING)


def _doubts_without_rows(problem: Problem) -> list[str]:
    design = problem.design
    assert design.placeholder is not None
    name = problem.names[design.origins[design.placeholder]]
    if problem.sample.n_varying == 0:
        return []
    return [
        f"y hardly varies within the levels of column {name!r}, so that column gives it away and "
        "hides what the others contribute. If its levels are the units that y describes, take it "
        "out of X and pass it as groups."
    ]
