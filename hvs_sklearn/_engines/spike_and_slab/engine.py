"""Spike-and-slab regression as an engine: what it serves, and when it is chosen or suggested."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from ..._algebra.linalg import squared_norms
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import TINY
from ..._base.setlist import SetList
from ..._base.typing import Edge
from ..._diagnostics.checks import diagnose
from ..._diagnostics.remedies import UserFit
from ..._inputs.response import CensoredTimes
from ..._inputs.sample import Sample
from ..._missing.aside import (
    TestedRows,
    diagnose_missing_values,
    missing_values_caveat,
    rows_to_test,
)
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ...backends._choice import is_automatic
from ...backends._protocol import Cost, warn_if_slow
from ..full import FullEngine
from ..linearity import diagnose_curves
from ..protocol import STRAIGHT_LINES, Engine, Weighing, WideMeasure, refusal_of_small_models
from ..shortlist import make_shortlist, n_listed
from .augmentation import READERS
from .evidence import PosteriorEvidence, no_evidence, summarise
from .posterior import PosteriorChecks, sample_posterior
from .table import ABSENT, arrange

# A move costs the square of the number of classes, and with more than these it takes minutes.
_MOST_CLASSES = 12
# Rough counts for the notice of a long fit, from the time that chains have taken.
_OPERATIONS_PER_ROW = 1.2e7
_OPERATIONS_PER_CELL = 1.5e4
_LIKELIHOODS = ("gaussian", "binomial", "poisson", "multinomial")

# With fewer rows than this for each coefficient, the posterior finds at least as much as the full
# model, and often far more, by benchmarks/sparse.py. It is no higher so that the paper's studies,
# with 3.3, keep the full model's stronger guarantee.
_ROWS_PER_COEFFICIENT = 3.2
# Among this many columns or fewer, it is no safe bet that most do not matter. A rule of thumb.
_FEW_COLUMNS = 50
# With more classes than this the chains are slow: on the digits table, several times slower than
# double selection. The rows are then counted for each column, and not for each coefficient.
_FEW_CLASSES = 4
# A flag is rare if it is set, or unset, in under this share of the rows. The posterior can hardly
# tell its effect from a few outliers, and finds less than the full model on the HIV table.
_RARE = 0.05

# For the suggestion of this engine. These choose only whether it is made.
# Findings are wide if none has fewer vertices than this. A rule of thumb.
_WIDE = 3
# Among so few vertices, it is no safe bet that most do not matter. A rule of thumb.
_FEW_VERTICES = 20
# The trial is of one effect alone, whose log Bayes factor must pass this. Pure noise does so in
# under one table of 148, by Markov's inequality.
_CLEAR = 5
# It looks for a set that holds that effect with this probability, the usual one.
_CREDIBLE = 0.95
# That set may have this many columns, and half as many as any finding. A rule of thumb.
_NARROW = 10
# The trial copies the table, and is left out if that has more cells than this.
_MOST_CELLS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class _SampledWeighing(Weighing[PosteriorEvidence]):
    """A weighing that still has its chains, for the diagnostics."""

    checks: PosteriorChecks
    rows: TestedRows
    # Whether more columns plainly matter than the shortlist of a vast table could hold.
    overflows: bool


class SpikeAndSlabEngine(Engine[PosteriorEvidence]):
    """``screening="sparse"``."""

    name = "sparse"
    guarantee = (
        "The guarantee is Bayesian: the expected share of false findings (the gFDP) is at most "
        "fdr, under a posterior whose prior says that few columns matter."
    )
    most_columns = 50_000
    # It holds three basis terms for each cell, besides the table in several forms.
    n_copies = 6

    def shape_held(self, problem: Problem) -> tuple[int, int]:
        """Of a vast sparse table, it holds only a shortlist."""
        return len(problem.sample.y), n_listed(problem.sample)

    def suits(self, problem: Problem) -> bool:
        """Suit a table with few rows for its columns, unless the user named sets or a slope."""
        return _own_choice(problem) is None and _is_short(problem)

    def refusal(self, problem: Problem) -> str | None:
        """Refuse named sets, models that it lacks, and too few rows."""
        if (named := _own_choice(problem)) is not None:
            return (
                f'screening="sparse" finds its own sets and needs no slope, so it cannot honour '
                f'{named}. Leave that at its default, or use screening="double" or "auto".'
            )
        return refusal_of_small_models(
            problem, "Spike-and-slab regression", _missing_model(problem)
        )

    def weigh(self, problem: Problem) -> Weighing[PosteriorEvidence]:
        """Sample the posterior, and grow credible sets from its draws."""
        settings = problem.settings
        warn_if_slow(self._cost(problem))
        listed = make_shortlist(problem.sample, problem.design, curves=settings.wants_terms)
        design = listed.design
        rows = rows_to_test(listed.sample, design, holds_all_columns=False)
        sample = rows.sample
        reader = READERS[problem.offers.response]
        table, positions = arrange(sample, design, reader.read(sample))
        measure = WideMeasure(sample, design.forced, table.rows.total)
        if all(table.vertices == ABSENT):
            return Weighing(no_evidence(len(design), sample.X.shape[1]), design, sample, measure)
        table = replace(table, listed_share=len(design) / len(problem.design))
        posterior = sample_posterior(
            table,
            reader.augment(table),
            n_vertices=len(design),
            nonlinear=settings.wants_terms,
            # Without a seed from the user, every run agrees.
            seed=int(settings.rng.integers(2**63)) if settings.seeded else 0,
            work=settings.work,
        )
        of_shapes = "" if settings.wants_terms else STRAIGHT_LINES
        if table.listed_share < 1:
            of_shapes += (
                f" It was sampled over the {len(design):,} columns that explain most of y, with "
                "the prior weight of all, which is approximate."
            )
        return _SampledWeighing(
            evidence=summarise(posterior, sample.X.shape[1], settings.fdr),
            design=design,
            sample=listed.sample,
            measure=measure,
            caveat=f"{of_shapes} {missing_values_caveat(problem.sample, rows.n_set_aside)}".strip(),
            rows=rows,
            checks=PosteriorChecks(posterior, positions, sample),
            overflows=listed.is_full,
        )

    def _cost(self, problem: Problem) -> Cost:
        n_rows, n_columns = self.shape_held(problem)
        n_predictors = problem.sample.response.n_predictors
        operations = (
            n_rows
            * n_predictors
            * (_OPERATIONS_PER_ROW * n_predictors + _OPERATIONS_PER_CELL * n_columns)
        )
        return Cost(operations, "n_jobs=4, or fewer rows or columns")

    def select(self, problem: Problem, weighing: Weighing[PosteriorEvidence]) -> GLSUPResult:
        """Accept the sets that the level allows."""
        return weighing.evidence.accept(problem.settings.fdr)

    def explain_empty(self, problem: Problem, evidence: PosteriorEvidence) -> list[Diagnostic]:
        """Say so if the level is under the share of a single draw."""
        n_draws = evidence.test.n_draws
        if problem.settings.fdr * n_draws >= 1:
            return []
        return [Diagnostic(Cause.FEW_DRAWS, {"n_draws": n_draws})]

    def diagnose(
        self, problem: Problem, weighing: Weighing[PosteriorEvidence], result: GLSUPResult
    ) -> list[Diagnostic]:
        """Check the weights and the rows as any test does, and then the posterior itself."""
        if not isinstance(weighing, _SampledWeighing):
            return []
        if weighing.overflows:
            return [Diagnostic(Cause.POSTERIOR_OVERFLOWS)]
        encoding = weighing.design.encoding
        found = SetList.from_sets(result.rejected_sets).expand(encoding)
        strongest = encoding.take(np.argsort(weighing.evidence.alone, kind="stable")).members
        settings = problem.settings
        # A remedy may name a test, which would otherwise go back to straight lines.
        keeps_terms = {"nonlinear": True} if settings.wants_terms else {}
        user_fit = UserFit(weighing.sample, settings.changed | keeps_terms)
        checks = weighing.checks
        raised = diagnose(checks, weighing.rows.sample, strongest, found, result.cutoff, user_fit)
        raised = raised or diagnose_missing_values(weighing.rows, problem.names, len(found))
        # Only nonlinear=False says that the user has chosen straight lines.
        if settings.nonlinear == "auto" and not settings.wants_terms:
            listed = replace(problem, sample=weighing.sample, design=weighing.design)
            if diagnose_curves(listed, found, result.cutoff):
                raised.append(Diagnostic(Cause.NONLINEAR_EFFECTS))
        return raised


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


def _is_short(problem: Problem) -> bool:
    """Tell, from shapes and counts alone, whether the rows are few enough for the posterior."""
    sample = problem.sample
    response = sample.response
    n_columns = sample.n_varying
    # Events of censored times, and for classes the rows outside the commonest.
    n_rows = response.effective_size.amount
    # However large their weights, the full model would fit so few rows exactly.
    if len(sample.y) < n_columns + 2:
        return True
    if response.n_predictors + 1 > _FEW_CLASSES and n_rows >= _ROWS_PER_COEFFICIENT * n_columns:
        return False
    if not FullEngine().suits(problem):
        return True
    # A named test keeps to its own model as long as it can. So do clustered errors, which assume
    # less about weights and groups than the posterior does.
    if not is_automatic(problem.settings.test) or problem.offers.groups == "clusters":
        return False
    n_coefficients = response.n_predictors * n_columns
    has_few = n_columns > _FEW_COLUMNS and n_rows < _ROWS_PER_COEFFICIENT * n_coefficients
    return has_few and not _has_mostly_rare_flags(sample)


def _has_mostly_rare_flags(sample: Sample) -> bool:
    """Tell whether most columns stay at one end of their range in nearly every row."""
    summary = sample.summary
    shares = ((summary.means - summary.lows) / summary.divisors)[~summary.constant]
    return bool(np.median(np.minimum(shares, 1 - shares)) < _RARE)


def suggest_sparse(problem: Problem, rejected_sets: list[Edge]) -> Diagnostic | None:
    """Suggest this engine, if a quick trial shows that it would narrow the findings."""
    narrowest = min(map(len, rejected_sets), default=2 * _NARROW)
    n_rows, n_columns = problem.sample.X.shape
    if (
        narrowest < _WIDE
        or len(problem.design) <= _FEW_VERTICES
        or n_rows * n_columns > _MOST_CELLS
    ):
        return None
    # The trial takes the rows for independent.
    if problem.sample.group_codes is not None or SpikeAndSlabEngine().refusal(problem) is not None:
        return None
    if _credible_size(problem) > min(narrowest / 2, _NARROW):
        return None
    facts = {"narrowest": narrowest if rejected_sets else None}
    return Diagnostic(Cause.SPIKE_AND_SLAB_HELPS, facts)


def _credible_size(problem: Problem) -> float:
    """Return how many columns could be the one true one, or infinity if none clearly is."""
    sample = problem.sample
    design = problem.design
    units = sample.unit_columns(design.forced)[design.encoding.members]
    targets = sample.unit_responses(design.forced)
    n_rows = len(sample.y) if sample.has_fractional_weights else sample.frequencies.sum()
    # The Bayesian information criterion of each column alone, against no column.
    left = np.maximum(1 - squared_norms(units @ targets.T), TINY)
    log_factors = -(n_rows * np.log(left) + len(targets) * np.log(n_rows)) / 2
    if logsumexp(log_factors) - np.log(len(units)) < _CLEAR:
        return np.inf
    likeliest_first = np.sort(softmax(log_factors))[::-1]
    return float(np.searchsorted(np.cumsum(likeliest_first), _CREDIBLE) + 1)
