"""What the other stages may ask of an engine and of its evidence, and what all engines share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._additive.effects import Effect, Shape, Span
from .._base.diagnostic import Diagnostic
from .._base.numerics import LEAST_VARIANCE
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample
from .._inputs.vectors import FOR_ONE_GROUPING
from .._problem import Problem
from .._stepup.glsup import GLSUPResult
from ..backends._protocol import Estimates, FitMeasure, Quadratic

STRAIGHT_LINES = "It also assumes that the effects are straight lines."
# An engine of small models needs this many rows beyond the covariates: for an intercept, a tested
# column, and the six rows that allow one more. With fewer, a prior would decide and not the data.
_FEWEST_ROWS = 8


class QValues(NamedTuple):
    """The smallest ``fdr`` that rejects each rejected set, and each vertex alone."""

    of_sets: Floats
    of_vertices: Floats


class Probabilities(NamedTuple):
    """How likely each rejected set is to hold a true column, and each vertex to be one."""

    of_sets: Floats
    of_vertices: Floats


class LevelPath(NamedTuple):
    """The ascending levels at which the findings change, and what those count for at each."""

    levels: Floats
    n_discoveries: Floats


class Evidence(Protocol):
    """What an engine learnt from the data. It is pickled, so it holds plain state."""

    @property
    def sets(self) -> SetList:
        """The sets of vertices that were weighed."""

    @property
    def alone(self) -> Floats:
        """Each vertex's own p-value, or NaN."""

    @property
    def floor(self) -> float:
        """The least that any findings count for."""

    @property
    def test(self) -> Any:
        """The fitted model, which users see as ``test_``."""

    def set_pvalues(self, threshold: float) -> Floats:
        """Return a p-value for each of the `sets`. One above ``threshold`` may be a lower bound."""

    def qvalues(self, result: GLSUPResult, fdr: float) -> QValues:
        """Return the q-values, given the result at the fitted level."""

    def probabilities(self, result: GLSUPResult) -> Probabilities:
        """Return the posterior probabilities, or NaN if the evidence is not Bayesian."""

    def first_level(self, fdr: float) -> float:
        """Return the smallest level that rejects anything. Above 0.5 it may be an upper bound."""

    def level_path(self, highest: float) -> LevelPath | None:
        """Return the path up to this level, or None if a cut-off on the p-values describes it."""

    def estimates(self, columns: Ints) -> Estimates:
        """Return these design columns' coefficients and their standard errors."""

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what the evidence for each of these sets of vertices is for."""

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect, at a few values of the input column of ``partners``."""


AnyEvidence = TypeVar("AnyEvidence", bound=Evidence, covariant=True)


@dataclass(frozen=True)
class Weighing(Generic[AnyEvidence]):
    """The evidence, with the vertices and the rows that it is about. Only the fit keeps it."""

    evidence: AnyEvidence
    design: Design
    sample: Sample
    measure: FitMeasure
    # The same vertices with the design columns that ``measure`` has for them, if those are more.
    measured: Design | None = None
    # What is to be added to the engine's guarantee for this fit.
    caveat: str = ""


class Engine(ABC, Generic[AnyEvidence]):
    """One way from a problem to rejected sets. It keeps no state."""

    # The value of ``screening`` that names it.
    name: ClassVar[str | None]
    # What it promises and what it assumes, in a sentence.
    guarantee: ClassVar[str]
    # A wider table is refused.
    most_columns: ClassVar[float] = np.inf
    # About the fewest dense copies of the table that it holds at once.
    n_copies: ClassVar[int] = 3

    def shape_held(self, problem: Problem) -> tuple[int, int]:
        """Return the rows and columns of the table that it works on."""
        return problem.sample.X.shape

    def cells_needed(self, problem: Problem) -> float:
        """Return about the fewest numbers that it holds at once."""
        return self.n_copies * float(np.prod(self.shape_held(problem), dtype=float))

    def suits(self, problem: Problem) -> bool:
        """Tell whether ``"auto"`` should use it, by shapes and counts and never by a test."""
        return False

    def refusal(self, problem: Problem) -> str | None:
        """Say what it cannot serve, and the way out, if the problem asks for any such thing."""
        return None

    @abstractmethod
    def weigh(self, problem: Problem) -> Weighing[AnyEvidence]:
        """Choose the sets, and gather the evidence about them."""

    @abstractmethod
    def select(self, problem: Problem, weighing: Weighing[AnyEvidence]) -> GLSUPResult:
        """Reject sets, at the problem's level."""

    @abstractmethod
    def diagnose(
        self, problem: Problem, weighing: Weighing[AnyEvidence], result: GLSUPResult
    ) -> list[Diagnostic]:
        """Return a diagnostic for each way in which the guarantee may fail here."""

    def warn_of_fit(self, weighing: Weighing[AnyEvidence]) -> None:
        """Tell the user if the fitted model will make a cover of few columns predict badly."""

    def explain_empty(self, problem: Problem, evidence: Any) -> list[Diagnostic]:
        """Return what in its own working may be why its evidence shows nothing."""
        return []


class WideMeasure:
    """The `FitMeasure` where no one likelihood gave the evidence: least squares on the columns.

    A cover chooses among few of them, so plain BIC serves.
    """

    # A set is represented by its member of least p-value, and this only settles ties.
    is_own = False
    is_local = False

    def __init__(self, sample: Sample, forced: Ints, n_rows: float) -> None:
        self._sample = sample
        self._forced = forced
        self._n_rows = n_rows

    @classmethod
    def of(cls, sample: Sample, design: Design) -> "WideMeasure":
        """Return the measure in which each row counts as its weight says."""
        return cls(sample, design.forced, float(sample.frequencies.sum()))

    @cached_property
    def overall(self) -> Quadratic:
        """The least-squares problem, given the columns that are always in."""
        units = self._sample.unit_columns(self._forced)
        return Quadratic(
            columns=units[:, None],
            target=self._sample.unit_responses(self._forced).T,
            n_rows=max(self._n_rows - len(self._forced) - 1, 2),
            residual=LEAST_VARIANCE,
        )

    def around(self, columns: Ints) -> Quadratic:
        """Return the same problem, whatever the columns."""
        return self.overall


def refusal_of_crossing(problem: Problem, engine: str) -> str | None:
    """Refuse two groupings that cross, if the named engine has room for one at most."""
    if problem.sample.crossing is None or problem.offers.groups == "ignored":
        return None
    full_model = "Use screening=None, or " if problem.has_rows_for_all_columns else "Instead, "
    return f"{engine} cannot serve two groupings that cross. {full_model}{FOR_ONE_GROUPING}."


def refusal_of_small_models(problem: Problem, engine: str, obstacle: str | None) -> str | None:
    """Refuse crossed groupings, any ``obstacle`` that the engine has named, and too few rows."""
    if (crossed := refusal_of_crossing(problem, engine)) is not None:
        return crossed
    sample = problem.sample
    n_rows = sample.frequencies.sum()
    shape = f"{n_rows:g} rows (samples) for {sample.n_varying} columns"
    if obstacle is not None:
        way_out = 'Use screening=None or screening="split".'
        if not problem.has_rows_for_all_columns:
            way_out = f'Nor can the full model, with {shape}. Use screening="split".'
        return f"{engine} cannot serve {obstacle}. {way_out}"
    n_covariates = len(problem.design.forced)
    needed = _FEWEST_ROWS + n_covariates
    if n_rows < needed:
        fewer = ", or put fewer columns in always_include" if n_covariates else ""
        return f"Too few rows: {shape}. {engine} needs {needed}. Add rows{fewer}."
    return None
