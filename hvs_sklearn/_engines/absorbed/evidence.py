"""The tests of a table with a large category, and what is stored of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.setlist import SetList
from ..._base.typing import Edge, Ints, Mask
from ..._base.work import Work
from ..._nonlinear.effects import Effect, Shape, Span
from ..._nonlinear.shapes import fitted_shape
from ...backends._protocol import Estimates, Outcome
from ..pvalues.evidence import PValueEvidence
from ..pvalues.model import Part


@dataclass(frozen=True)
class AbsorbedTests:
    """It has what the evidence asks of a `Backend`.

    A set without the category's design ``column`` is tested ``within`` its levels. If a set with it
    is null, the ``pooled`` model is right. So half of the level goes to the test ``of_levels``, and
    half to that model's test of the set's other columns.
    """

    column: int
    within: Part | None
    pooled: Part
    of_levels: float

    @property
    def public(self) -> Any:
        """What users see as ``test_``."""
        return (self.within or self.pooled).backend.public

    def hold_category(self, sets: SetList) -> Mask:
        """Mark the sets of design columns that hold it."""
        return sets.reduce(np.logical_or, np.arange(sets.width) == self.column)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        holds = self.hold_category(sets)
        pvalues = np.where(holds, self.of_levels, 1.0)
        df = holds.astype(int)
        if self.within is not None and not holds.all():
            outcome = self.within.tester.test_sets(sets.take(~holds), threshold, work)
            pvalues[~holds] = outcome.pvalues
            df[~holds] = outcome.df
        has_others = holds & (sets.sizes > 1)
        if has_others.any():
            # The category's own column is constant, and so adds nothing to a set there.
            of_others = self.pooled.tester.test_sets(sets.take(has_others), threshold, work).pvalues
            pvalues[has_others] = np.minimum(2 * np.fmin(of_others, self.of_levels), 1)
        exact = ~(pvalues > threshold)
        return Outcome(np.full(len(sets), np.nan), pvalues, df, exact)

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""
        (self.within or self.pooled).tester.warn_of_failures(n_failed, n_tests)

    def warn_of_fit(self) -> None:
        """Pass on what the backend has to say."""
        (self.within or self.pooled).backend.warn_of_fit()

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients within the levels."""
        if self.within is None:
            return Estimates.unknown(len(columns))
        return self.within.backend.estimates(columns)


@dataclass(frozen=True)
class AbsorbedEvidence(PValueEvidence):
    """The evidence of `AbsorbedTests`, which stand as its ``backend``."""

    backend: Any

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what each set's evidence is for, in the model that gave it."""
        tests = self.backend
        columns = sets.expand(self.encoding)
        holds = tests.hold_category(columns)
        effects = [Effect()] * len(sets)
        for part, own in ((tests.within, ~holds), (tests.pooled, holds)):
            if part is not None and part.nonlinear is not None:
                found = part.nonlinear.effects(columns.take(own), cutoff)
                for position, effect in zip(np.flatnonzero(own), found, strict=True):
                    effects[position] = effect
        return effects

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect within the levels."""
        within = self.backend.within
        if within is None:
            return Shape.unknown(np.unique(span))
        return fitted_shape(within.backend, within.nonlinear, column, span, partners)
