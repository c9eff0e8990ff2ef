"""From rejected sets to the columns that are kept, each with its reason.

A cover is a hitting set: it holds a member of every rejected set. `Cover` finds a small one by the
greedy algorithm (Johnson, 1974), and each value of ``cover`` is a rule that may add to it. The
guarantee is about the sets, so a rule may use y as it likes.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from .._algebra.forward import ForwardFit
from .._base.hypergraph import incidence
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints
from .._engines.protocol import Weighing
from .._inputs.design import Design
from .._problem import Given, Problem
from .._stepup.glsup import GLSUPResult
from ..backends._protocol import FitMeasure, Quadratic
from .folds import set_up_cv
from .search import predictors

ALONE = "found alone"
REPRESENTS = "represents a set"
INTERACTS = "in a found interaction"
PREDICTS = "added for prediction"
UNPROVEN = "kept for prediction, no guarantee"
ALWAYS = "always included"
FILLS = "filled in to reach the minimum"
WITHOUT_GUARANTEE = (INTERACTS, UNPROVEN, PREDICTS, FILLS)

# Gains that differ by less than this share are equal but for rounding.
_TIED = 1e-8


class Finding(NamedTuple):
    """A rejected set, and the vertices of each of its terms that matter, the strongest first."""

    members: Edge
    terms: Sequence[Edge] = ()

    def representatives(self, kept: set[int]) -> Edge:
        """Return the members with its strongest term, and of those any that are ``kept`` anyway."""
        members = _preferring(self.members, self.terms[0] if self.terms else ())
        return _preferring(members, kept)


class _BicFit:
    """A submodel that holds the design columns ``start``, and may take in ``candidates``."""

    def __init__(
        self, problem: Quadratic, encoding: SetList, start: Ints, candidates: Sequence[int]
    ) -> None:
        self._problem = problem
        self._places = {vertex: place for place, vertex in enumerate(candidates)}
        own = encoding.take(np.array(candidates, dtype=int))
        # A design column has a vector for each of its coefficients.
        _, n_coefficients, length = problem.columns.shape
        self._fit = ForwardFit(
            vectors=problem.columns[own.members].reshape(-1, length),
            targets=np.atleast_2d(problem.target.T),
            start=problem.columns[start].reshape(-1, length),
            offsets=own.offsets * n_coefficients,
        )

    def add(self, vertex: int) -> None:
        self._fit.add(self._places[vertex])

    def gains(self, vertices: Sequence[int]) -> Floats:
        """Return the fall in BIC (Schwarz, 1978) from adding each; -inf if it adds no rank."""
        falls, ranks = self._fit.gains(np.array([self._places[vertex] for vertex in vertices]))
        n_rows = self._problem.n_rows
        n_responses = len(self._fit.residuals)
        least_residual = self._problem.residual
        if least_residual is not None:
            # With an unknown variance, the deviance is n times the log of the sum of squares.
            before = least_residual + np.sum(self._fit.residuals**2)
            after = np.maximum(before - falls, least_residual)
            falls = n_rows * n_responses * np.log(before / after)
        gains = falls - ranks * n_responses * np.log(n_rows) - self._problem.price
        return np.where(ranks, gains, -np.inf)


class Cover:
    """Vertices that meet every rejected set. ``reasons`` maps each to why it is kept.

    Ties go to the largest gain in fit. If that is not the backend's own measure, the vertices'
    ``pvalues`` come first. The ``helpful`` vertices are kept too, and represent the sets
    that they can. So are the vertices of every product that was found.
    """

    def __init__(
        self,
        findings: list[Finding],
        design: Design,
        measure: FitMeasure,
        pvalues: Floats,
        helpful: Collection[int] = (),
    ) -> None:
        self._design = design
        self._measure = measure
        # A vertex without a p-value comes last.
        self._pvalues = None if measure.is_own else np.nan_to_num(pvalues, nan=np.inf)
        self._fit: _BicFit | None = None
        self.reasons = {each.members[0]: ALONE for each in findings if len(each.members) == 1}
        products = [term for each in findings for term in each.terms if len(term) > 1]
        # A covariate is owned by no vertex, and so by -1.
        interacting = [vertex for term in products for vertex in term if vertex >= 0]
        anyway = dict.fromkeys(helpful, UNPROVEN) | dict.fromkeys(interacting, INTERACTS)

        larger = [each for each in findings if len(each.members) > 1]
        self._members = sorted({vertex for each in larger for vertex in each.members})
        kept = set(anyway)
        to_hit = list(dict.fromkeys(each.representatives(kept) for each in larger))
        self._incident = incidence(to_hit)
        self._candidates = sorted(self._incident)
        self._hit_all(set(to_hit))
        self._drop_redundant()
        self.reasons = anyway | self.reasons

    def add_for_prediction(self) -> None:
        """Add further members of the rejected sets, one at a time, while BIC improves."""
        self._candidates = self._members
        self._fit = None
        while left := [vertex for vertex in self._candidates if vertex not in self.reasons]:
            if self._measure.is_local:
                self._fit = self._start_fit(self._measure.around(self._kept_columns()))
            gains = self._gains(left)
            if gains.max() <= 0:
                break
            self._keep(left[_first_largest(gains)], PREDICTS)

    def fill(self, n_inputs: int) -> None:
        """Add the most useful vertices until the cover holds that many input columns."""
        sizes = self._design.inputs.sizes
        missing = n_inputs - sizes[list(self.reasons)].sum()
        left = [vertex for vertex in range(len(sizes)) if vertex not in self.reasons]
        self._candidates = left.copy()
        self._fit = None
        while missing > 0 and left:
            vertex = self._best(left)
            self._keep(vertex, FILLS)
            left.remove(vertex)
            missing -= sizes[vertex]

    def _hit_all(self, unhit: set[Edge]) -> None:
        degrees = Counter({vertex: len(edges) for vertex, edges in self._incident.items()})
        while unhit:
            highest = max(degrees.values())
            vertex = self._best([v for v in self._candidates if degrees[v] == highest])
            self._keep(vertex, REPRESENTS)
            for edge in unhit.intersection(self._incident[vertex]):
                unhit.remove(edge)
                degrees.subtract(edge)

    def _drop_redundant(self) -> None:
        for vertex in [v for v, reason in self.reasons.items() if reason == REPRESENTS]:
            if all(sum(v in self.reasons for v in edge) > 1 for edge in self._incident[vertex]):
                del self.reasons[vertex]
                self._fit = None

    def _best(self, vertices: list[int]) -> int:
        if self._pvalues is not None:
            lowest = self._pvalues[vertices].min()
            vertices = [vertex for vertex in vertices if self._pvalues[vertex] == lowest]
        if len(vertices) == 1:
            return vertices[0]
        return vertices[_first_largest(self._gains(vertices))]

    def _keep(self, vertex: int, reason: str) -> None:
        self.reasons[vertex] = reason
        if self._fit is not None:
            self._fit.add(vertex)

    def _kept_columns(self) -> Ints:
        kept = self._design.encoding.take(np.array(list(self.reasons), dtype=int))
        return np.r_[self._design.forced, kept.members]

    def _start_fit(self, problem: Quadratic | None) -> _BicFit | None:
        if problem is None:
            return None
        return _BicFit(problem, self._design.encoding, self._kept_columns(), self._candidates)

    def _gains(self, vertices: Sequence[int]) -> Floats:
        self._fit = self._fit or self._start_fit(self._measure.overall)
        return np.zeros(len(vertices)) if self._fit is None else self._fit.gains(vertices)


def _preferring(members: Edge, preferred: Collection[int]) -> Edge:
    """Cut a set down to its preferred vertices, if it has any."""
    return tuple(vertex for vertex in members if vertex in preferred) or members


def _first_largest(gains: Floats) -> int:
    """Pick the largest gain. Between copies of a column, rounding must not be what decides."""
    largest = gains.max()
    return int(np.argmax(gains >= largest - _TIED * max(abs(largest), 1)))


class GreedyRule:
    """Keeps few columns that meet every rejected set. The other rules add to that."""

    # Whether it keeps what predicts, even outside the rejected sets.
    keeps_predictors: ClassVar[bool] = False

    def __init__(self, problem: Problem, given: Given) -> None:
        self._problem = problem

    def choose_columns(self, weighing: Weighing, result: GLSUPResult) -> dict[int, str]:
        """Map each kept input column to its reason."""
        problem = self._problem
        tested = weighing.measured or weighing.design
        helpful_columns = problem.design.inputs.take(self._helpful(weighing)).members
        # An engine may have left some of those columns untested, and then no vertex owns them.
        owners = tested.inputs.owners(len(problem.names))[helpful_columns]
        helpful = np.unique(owners[owners >= 0]).tolist()
        findings = _findings(weighing, result)
        cover = Cover(findings, tested, weighing.measure, weighing.evidence.alone, helpful)
        self._extend(cover)

        reasons = dict.fromkeys(tested.always.tolist(), ALWAYS)
        reasons |= dict.fromkeys(helpful_columns[owners < 0].tolist(), UNPROVEN)
        cover.fill(problem.settings.min_features_to_select - len(reasons))
        for vertex, reason in cover.reasons.items():
            reasons |= dict.fromkeys(tested.inputs[vertex], reason)
        return reasons

    def _helpful(self, weighing: Weighing) -> Ints:
        """Return the vertices of the problem that are kept whatever was found."""
        return np.arange(0)

    def _extend(self, cover: Cover) -> None:
        """Add to a cover that meets every rejected set."""


class PredictiveRule(GreedyRule):
    """Adds members of the rejected sets while BIC improves."""

    def _extend(self, cover: Cover) -> None:
        cover.add_for_prediction()


class CrossValidatedRule(GreedyRule):
    """Adds whichever columns cross-validation shows to help."""

    keeps_predictors = True

    def __init__(self, problem: Problem, given: Given) -> None:
        super().__init__(problem, given)
        # The folds are made now, so that a bad ``cv`` is refused before the long work.
        self._setup = set_up_cv(problem, given)

    def _helpful(self, weighing: Weighing) -> Ints:
        settings = self._problem.settings
        setup = self._setup
        found = predictors(
            setup.sample, setup.design, setup.folds, settings.wants_terms, settings.work
        )
        return setup.vertices[found]


def _findings(weighing: Weighing, result: GLSUPResult) -> list[Finding]:
    """Pair each rejected set with the vertices of the terms that were shown to matter in it."""
    design = weighing.design
    owners = design.encoding.owners(len(design.origins)).tolist()
    effects = weighing.evidence.effects(SetList.from_sets(result.rejected_sets), result.cutoff)
    return [
        Finding(members, [tuple(owners[column] for column in term) for term in effect.terms])
        for members, effect in zip(result.rejected_sets, effects, strict=True)
    ]


COVERS = {"greedy": GreedyRule, "predictive": PredictiveRule, "cv": CrossValidatedRule}
