"""What is kept of the posterior, and the answers that the summaries ask of it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._base.hypergraph import set_weights
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints
from ..._stepup.glsup import GLSUPResult
from ...backends._protocol import Estimates
from ..protocol import QValues
from .accept import Step, last_allowed, steps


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

    Sets with the same number in ``nests`` are nested. ``prior_nulls`` are the probabilities before
    the data. A vertex acts through a curve with the probability in ``curves``, and in a product
    with that in ``products``, most often with the vertex in ``partners``, or -1. ``coefficients``
    and ``errors`` have an entry for each design column.
    """

    sets: SetList
    nests: Ints
    nulls: Floats
    prior_nulls: Floats
    curves: Floats
    products: Floats
    partners: Ints
    coefficients: Floats
    errors: Floats
    test: SparsePosterior

    floor: ClassVar[float] = 0.0

    @property
    def alone(self) -> Floats:
        """Each vertex's own p-value."""
        return self.set_pvalues(1)[: len(self.curves)]

    def set_pvalues(self, threshold: float) -> Floats:
        """Return one over each set's Bayes factor, or 1 if that is less."""
        against = self.nulls * (1 - self.prior_nulls)
        in_favour = (1 - self.nulls) * self.prior_nulls
        return np.divide(against, in_favour, out=np.ones(len(against)), where=in_favour > against)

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
        lowest_later = np.inf
        for step in reversed(self.steps(1)):
            # A step that needs a higher level than a later one is never the last allowed.
            if step.level < lowest_later:
                levels[step.chosen] = lowest_later = step.level
        of_sets = [levels[self._parts_of(members)].min() for members in result.rejected_sets]
        return QValues(np.array(of_sets), levels[: len(self.curves)])

    def first_level(self, fdr: float) -> float:
        """Return the least level at which anything is accepted."""
        return min((step.level for step in self.steps(1)), default=1.0)

    def estimates(self, columns: Ints) -> Estimates:
        """Return the posterior means and standard deviations of these columns' slopes."""
        return Estimates(self.coefficients[columns], self.errors[columns])

    def _parts_of(self, members: Edge) -> np.ndarray:
        inside = np.zeros(len(self.curves), dtype=bool)
        inside[list(members)] = True
        return self.sets.reduce(np.logical_and, inside)
