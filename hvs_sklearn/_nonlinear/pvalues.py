"""A set's p-value, from the tests of its straight lines, its curves and its products."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.restrictions import restrictions
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._base.work import Work
from ..backends._protocol import Backend, Outcome
from .check import Check, Controls
from .effects import Effect
from .extended import Recipe
from .menu import LINE_SHARE
from .ranks import RankScale
from .rivals import NO_RIVAL

# The lines of a set with a larger p-value are too weak for any term to rival them and be chosen.
_RIVALS_BELOW = 0.01
# Nor does one term stand in for more columns than this.
_LARGEST_RIVALLED = 32


class Ways(NamedTuple):
    """Some sets' p-values by their lines, and by each chosen term, over their shares of the level.

    A term that is not the set's own has an infinite one.
    """

    lines: Floats
    terms: Floats

    @property
    def combined(self) -> Floats:
        """Each set's p-value."""
        return np.minimum(self.lines, self.terms.min(axis=1, initial=1))


@dataclass(frozen=True)
class NonlinearTests:
    """Tests that no column of a set matters in any smooth form. It is pickled.

    ``backend`` is fitted on the linear columns, whose factorisation is ``geometry``, and then on
    the ``term_columns`` of the check's chosen terms. ``term_outcome`` is its test of each of those.
    """

    backend: Backend
    geometry: Geometry
    check: Check
    term_columns: SetList
    term_outcome: Outcome
    # Each of those terms' share of the level of one column. A larger set divides it among more.
    term_shares: Floats
    # How to rank each column that a chosen term reads.
    scales: dict[int, RankScale]
    recipe: Recipe

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""
        self.backend.warn_of_failures(n_failed, n_tests)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test sets of linear columns. A p-value above ``threshold`` may be a lower bound."""
        lines = self.backend.test_sets(sets, threshold, work)
        pvalues = np.minimum(lines.pvalues / LINE_SHARE, 1)
        for term, owners in enumerate(self._chosen_owners):
            is_own = sets.reduce(np.logical_or, np.isin(np.arange(sets.width), owners))
            by_term = self.term_outcome.pvalues[term] / self.term_shares[term] * sets.sizes[is_own]
            pvalues[is_own] = np.minimum(pvalues[is_own], by_term)
        # The check only raises p-values, so it is spared the sets that are above the threshold.
        in_doubt = pvalues <= threshold
        pvalues[in_doubt] = self._ways(sets.take(in_doubt), lines.take(in_doubt)).combined
        return lines._replace(pvalues=pvalues, exact=in_doubt)

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Name those of each set's terms that would have been found on their own."""
        if len(self.term_columns) == 0 or len(sets) == 0:
            return [Effect()] * len(sets)
        owners = self._chosen_owners
        gains = self.check.chosen_gains
        # The lines' tests are not needed, and a p-value of 1 spares them the check.
        unused = Outcome(np.zeros(len(sets)), np.ones(len(sets)), sets.sizes)
        effects = []
        for pvalues in self._ways(sets, unused).terms:
            # P-values can underflow to 0, and then the statistics break the tie.
            order = np.lexsort((-gains, pvalues))
            shown = [owners[term] for term in order if pvalues[term] <= cutoff]
            effects.append(Effect(tuple(shown)))
        return effects

    def _ways(self, sets: SetList, lines: Outcome) -> Ways:
        """Check the backend's tests of these sets' lines, and of their terms."""
        check = self.check
        touched = check.relevant(check.moments.terms.touching(sets))
        line_factors = np.ones(len(sets))
        by_term = np.full((len(sets), len(check.chosen)), np.inf)
        rivals = np.full(len(sets), NO_RIVAL)
        contested = (lines.pvalues < _RIVALS_BELOW) & (sets.sizes <= _LARGEST_RIVALLED)
        if contested.any():
            rivals[contested] = check.line_rivals(self.geometry, sets.take(contested))
        for alike in _alike(touched, rivals):
            marks = touched[alike[0]]
            own = np.flatnonzero(marks[check.chosen])
            plain = check.plain_controls(marks)
            full = check.full_controls(marks, rivals[alike[0]])
            by_term[np.ix_(alike, own)] = self.term_outcome.pvalues[own]
            if len(full.terms) > len(plain.terms):
                hypotheses = restrictions(self.geometry, sets.take(alike))
                line_factors[alike] = check.line_factors(hypotheses, len(alike), plain, full)
                by_term[np.ix_(alike, own)] = self._checked_terms(own, full)
        by_line = self._discounted(sets, lines, line_factors)
        return Ways(by_line / LINE_SHARE, by_term / self.term_shares * sets.sizes[:, None])

    @property
    def _chosen_owners(self) -> SetList:
        return self.check.moments.terms.owners.take(self.check.chosen)

    def _checked_terms(self, own: Ints, full: Controls) -> Floats:
        if len(own) == 0:
            return np.empty(0)
        factors = self.check.term_factors(own, full)
        return self._discounted(self.term_columns.take(own), self.term_outcome.take(own), factors)

    def _discounted(self, sets: SetList, outcome: Outcome, factors: Floats) -> Floats:
        pvalues = outcome.pvalues.copy()
        lowered = (factors < 1) & (pvalues < 1)
        if lowered.any():
            raised = self.backend.discounted(
                sets.take(lowered), outcome.take(lowered), factors[lowered]
            )
            pvalues[lowered] = np.maximum(pvalues[lowered], raised)
        return pvalues


def _alike(marks: Mask, rivals: Ints) -> list[Ints]:
    """Return the positions of the rows that have the same marks and the same rival."""
    positions: dict[tuple[bytes, int], list[int]] = {}
    for position, row in enumerate(np.packbits(marks, axis=1)):
        positions.setdefault((row.tobytes(), rivals[position]), []).append(position)
    return [np.array(each) for each in positions.values()]
