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
from .ranks import RankScale

# The shares of the level that go to each way for a set to matter. They sum to 1, so Bonferroni's
# inequality holds. With nine tenths, a straight line loses under 0.02 of its power.
LINE_SHARE = 0.9
_CURVE_SHARE = 0.07
_PRODUCT_SHARE = 0.03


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
            by_term = self.term_outcome.pvalues[term] / self._share(len(owners), sets.sizes[is_own])
            pvalues[is_own] = np.minimum(pvalues[is_own], by_term)
        if len(self.term_columns) + len(self.check.ridges) == 0:
            return lines._replace(pvalues=pvalues)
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
        for alike in _alike(touched):
            marks = touched[alike[0]]
            own = np.flatnonzero(marks[check.chosen])
            plain = check.plain_controls(marks)
            full = check.full_controls(marks)
            by_term[np.ix_(alike, own)] = self.term_outcome.pvalues[own]
            if len(full.terms) > len(plain.terms):
                hypotheses = restrictions(self.geometry, sets.take(alike))
                line_factors[alike] = check.line_factors(hypotheses, len(alike), plain, full)
                by_term[np.ix_(alike, own)] = self._checked_terms(own, full)
        by_line = self._discounted(sets, lines, line_factors)
        shares = self._share(self._chosen_owners.sizes, sets.sizes[:, None])
        return Ways(by_line / LINE_SHARE, by_term / shares)

    @property
    def _chosen_owners(self) -> SetList:
        return self.check.moments.terms.owners.take(self.check.chosen)

    def _share(self, n_owners: Ints | int, set_sizes: Ints) -> Floats:
        """Return the share of the level that one term has, among all that a set could have."""
        n_partners = max(int(np.sum(~self.geometry.constant)) - 1, 1)
        return np.where(n_owners == 1, _CURVE_SHARE, _PRODUCT_SHARE / n_partners) / set_sizes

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


def _alike(marks: Mask) -> list[Ints]:
    """Return the positions of the rows that have the same marks."""
    positions: dict[bytes, list[int]] = {}
    for position, row in enumerate(np.packbits(marks, axis=1)):
        positions.setdefault(row.tobytes(), []).append(position)
    return [np.array(each) for each in positions.values()]
