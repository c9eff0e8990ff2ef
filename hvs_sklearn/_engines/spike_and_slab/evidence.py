"""What is kept of the posterior, and the answers that the summaries ask of it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._base.hypergraph import set_weights
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints, Mask
from ..._nonlinear.effects import Effect, Shape, Span, straight_shape
from ..._stepup.glsup import GLSUPResult
from ...backends._protocol import Estimates
from ..protocol import LevelPath, Probabilities, QValues
from .accept import Step, last_allowed, steps
from .shapes import Profile, Term, effect_of


@dataclass(frozen=True)
class SparsePosterior:
    """How the sampling went. It is the ``test_`` of a selector under ``screening="sparse"``.

    Attributes
    ----------
    n_draws : int
        How many models were drawn, in all chains.
    n_active : float
        How many columns, curves and products a model has, on average.
    disagreement : float
        How much likelier null all the chains find a set that one of them is sure of, on average.
    """

    n_draws: int
    n_active: float
    disagreement: float


@dataclass(frozen=True)
class SparseEvidence:
    """The candidate ``sets``, which start with each vertex alone, and how likely each is null.

    Sets with the same number in ``nests`` are nested. ``drawn_nulls`` are shares of the draws, and
    ``prior_nulls`` the probabilities before the data. ``coefficients`` and ``errors`` have an entry
    for each design column, and ``profiles`` one for each that was found.
    """

    sets: SetList
    nests: Ints
    drawn_nulls: Floats
    prior_nulls: Floats
    coefficients: Floats
    errors: Floats
    terms: list[Term]
    profiles: dict[int, Profile]
    test: SparsePosterior

    floor: ClassVar[float] = 0.0

    @property
    def nulls(self) -> Floats:
        """How likely each set is to be null, if none is given better than even odds beforehand.

        The prior makes a set that has a large share of the columns likely whatever the data say.
        """
        pvalues = self.set_pvalues(1)
        return np.maximum(self.drawn_nulls, pvalues / (1 + pvalues))

    @property
    def alone(self) -> Floats:
        """Each vertex's own p-value."""
        return self.set_pvalues(1)[self.sets.sizes == 1]

    def set_pvalues(self, threshold: float) -> Floats:
        """Return one over each set's Bayes factor, or 1 if that is less."""
        against = self.drawn_nulls * (1 - self.prior_nulls)
        in_favour = (1 - self.drawn_nulls) * self.prior_nulls
        return np.divide(against, in_favour, out=np.ones(len(against)), where=in_favour > against)

    def probabilities(self, result: GLSUPResult) -> Probabilities:
        """Return how likely each accepted set is to hold a true column, and each vertex too."""
        sizes = self.sets.sizes
        probabilities = 1 - self.nulls
        of_sets = [
            probabilities[self._parts_of(members) & (sizes == len(members))].max()
            for members in result.rejected_sets
        ]
        return Probabilities(np.array(of_sets), probabilities[sizes == 1])

    def steps(self, highest_level: float) -> list[Step]:
        """Return the sets that stand at each threshold, for levels up to this one."""
        return steps(self.sets, self.nests, self.nulls, highest_level)

    def accept(self, fdr: float) -> GLSUPResult:
        """Return the sets that the level allows, likeliest first. They do not overlap."""
        step = last_allowed(self.steps(fdr), fdr)
        chosen = np.arange(0) if step is None else step.chosen
        pvalues = self.set_pvalues(1)
        chosen = chosen[np.lexsort((pvalues[chosen], self.nulls[chosen]))]
        accepted = self.sets.take(chosen)
        return GLSUPResult(
            rejected_sets=list(accepted),
            rejected_pvalues=pvalues[chosen],
            cutoff=float(pvalues[chosen].max(initial=0)),
            slope=np.nan,
            n_discoveries=float(set_weights(accepted.sizes).sum()),
            n_discoveries_se=0.0,
            sizing_exact=True,
        )

    def qvalues(self, result: GLSUPResult, fdr: float) -> QValues:
        """Return the least level at which each set, or a part of it, is accepted."""
        levels = np.ones(len(self.sets))
        for step in reversed(self.steps(1)):
            levels[step.chosen] = step.level
        of_sets = [levels[self._parts_of(members)].min() for members in result.rejected_sets]
        return QValues(np.array(of_sets), levels[self.sets.sizes == 1])

    def first_level(self, fdr: float) -> float:
        """Return the least level at which anything is accepted."""
        return min((step.level for step in self.steps(1)), default=1.0)

    def level_path(self, highest: float) -> LevelPath:
        """Return what the accepted sets count for, at each level up to this one."""
        path = [step for step in self.steps(highest) if step.level <= highest]
        weights = set_weights(self.sets.sizes)
        n_discoveries = [weights[step.chosen].sum() for step in path]
        return LevelPath(np.array([step.level for step in path]), np.array(n_discoveries))

    def estimates(self, columns: Ints) -> Estimates:
        """Return the posterior means and standard deviations of these columns' slopes."""
        return Estimates(self.coefficients[columns], self.errors[columns])

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what the evidence for each of these sets of vertices is for."""
        return [effect_of(members, self.terms) for members in sets]

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect: given that it matters, if it was found."""
        if column in self.profiles:
            return self.profiles[column].shape(span, partners)
        return straight_shape(self.estimates(np.array([column])), span)

    def _parts_of(self, members: Edge) -> Mask:
        """Tell which of the sets lie within these members."""
        inside = np.zeros(self.sets.n_vertices, dtype=bool)
        inside[list(members)] = True
        return self.sets.reduce(np.logical_and, inside)
