"""A p-value for each set, and the tester that can supply those which were skipped."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._additive.effects import Effect, Shape, Span
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints, Mask
from ..._base.work import Work
from ..._stepup.glsup import GLSUPResult, highest_cutoff
from ..._stepup.qvalues import EXACT_UP_TO, smallest_levels
from ..._stepup.schedule import BOUND, EXACT
from ...backends._protocol import Estimates
from ..protocol import Probabilities, QValues
from .model import FittedTester


@dataclass(frozen=True)
class PValueEvidence:
    """The `Evidence` of tests. ``pvalues``, ``status`` and ``alone`` are as in `Tested`.

    ``encoding`` has each vertex's design columns, which are what ``tester`` tests.
    """

    sets: SetList
    pvalues: Floats
    status: Ints
    alone: Floats
    tester: FittedTester
    encoding: SetList
    slope: float
    floor: float
    # How many of the tests have a p-value of 1 only because their fit failed.
    n_failed: int = 0

    def completed(self, fdr: float) -> Self:
        """Run now the tests that the summaries and plots would, so that those need no rows."""
        threshold = highest_cutoff(self.sets, self.slope * fdr / max(fdr, EXACT_UP_TO))
        pvalues = self.set_pvalues(threshold)
        is_exact = (self.status == EXACT) | (pvalues <= threshold)
        return replace(self, pvalues=pvalues, status=np.where(is_exact, EXACT, BOUND))

    @property
    def test(self) -> Any:
        """The fitted model, which users see as ``test_``."""
        return self.tester.public

    def set_pvalues(self, threshold: float) -> Floats:
        """Return a p-value for each of the sets. One above ``threshold`` may be a lower bound."""
        return self._tested(np.ones(len(self.sets), dtype=bool), threshold)

    def _tested(self, needed: Mask, threshold: float) -> Floats:
        """Return the p-values, of which those that are ``needed`` are complete."""
        pvalues = self.pvalues.copy()
        wanted = needed & (self.status != EXACT) & ~(pvalues > threshold)
        if wanted.any():
            columns = self.sets.take(wanted).expand(self.encoding)
            outcome = self.tester.test_sets(columns, threshold, Work())
            pvalues[wanted] = np.nan_to_num(outcome.pvalues, nan=1)
        return pvalues

    def qvalues(self, result: GLSUPResult, fdr: float) -> QValues:
        """Return the q-values, given the result at the fitted level."""
        pvalues = self._pvalues_for_levels(fdr)
        single = self.sets.sizes == 1
        levels = self._levels(np.r_[result.rejected_pvalues, pvalues[single]], pvalues, fdr)
        n_rejected = len(result.rejected_sets)
        of_vertices = np.full(len(self.encoding), np.nan)
        of_vertices[self.sets.take(single).members] = levels[n_rejected:]
        return QValues(np.minimum(levels[:n_rejected], fdr), of_vertices)

    def probabilities(self, result: GLSUPResult) -> Probabilities:
        """Return NaN, as p-values give no probabilities."""
        return Probabilities(
            np.full(len(result.rejected_sets), np.nan), np.full(len(self.alone), np.nan)
        )

    def first_level(self, fdr: float) -> float:
        """Return the smallest level that rejects anything. Above 0.5 it may be an upper bound."""
        pvalues = self._pvalues_for_levels(fdr)
        least = np.array([pvalues.min(initial=1)])
        return self._levels(least, pvalues, fdr).item()

    def level_path(self, highest: float) -> None:
        """Return None, as the step-up is a cut-off on the p-values."""

    def estimates(self, columns: Ints) -> Estimates:
        """Return these design columns' coefficients and their standard errors."""
        return self.tester.estimates(columns)

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what the evidence for each of these sets of vertices is for."""
        return self.tester.effects(sets.expand(self.encoding), cutoff)

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect, at a few values of the input column of ``partners``."""
        return self.tester.shape(column, span, partners)

    def _pvalues_for_levels(self, fdr: float) -> Floats:
        """Complete the p-values that any level up to `EXACT_UP_TO` could reject."""
        # A set adds nothing from the cut-off at which one of its members is rejected alone, and no
        # level is asked of a cut-off under the least p-value.
        least = np.nanmin(self.pvalues, initial=1)
        needed = self.sets.reduce(np.minimum, np.nan_to_num(self.alone, nan=1)) > least
        threshold = highest_cutoff(self.sets, self.slope * fdr / EXACT_UP_TO)
        return np.nan_to_num(self._tested(needed, threshold), nan=1)

    def _levels(self, targets: Floats, pvalues: Floats, fdr: float) -> Floats:
        return smallest_levels(targets, pvalues, self.sets, self.slope * fdr, self.floor)
