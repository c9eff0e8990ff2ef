"""What the other stages may ask of an engine and of its evidence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample
from .._nonlinear.effects import Effect, Shape, Span
from .._problem import Problem
from .._stepup.glsup import GLSUPResult
from ..backends._protocol import Estimates, FitMeasure

STRAIGHT_LINES = "It also assumes that the effects are straight lines."


class QValues(NamedTuple):
    """The smallest ``fdr`` that rejects each rejected set, and each vertex alone."""

    of_sets: Floats
    of_vertices: Floats


class Probabilities(NamedTuple):
    """How likely each rejected set is to hold a true column, and each vertex to be one."""

    of_sets: Floats
    of_vertices: Floats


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
    def n_failed(self) -> int:
        """How many sets could not be weighed, because a fit failed."""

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

    def doubts(
        self, problem: Problem, weighing: Weighing[AnyEvidence], result: GLSUPResult
    ) -> list[str]:
        """Return each cause to doubt that the guarantee holds here, with its remedy."""
        return []

    def warn_of_fit(self, weighing: Weighing[AnyEvidence]) -> None:
        """Tell the user if the fitted model will make a cover of few columns predict badly."""
