"""The tester of formats 3 and 4, whose backend was fitted on the lines and some chosen terms."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._additive.basis import CURVE, Basis, Block, Term
from .._additive.effects import Effect, Shape, Span
from .._additive.ranks import RankScale
from .._additive.shapes import grid, hold, line_shape
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints
from .._base.work import Work
from .._engines.pvalues.model import ModelTester
from ..backends import LinearTest
from ..backends._calibration import Statistics
from ..backends._protocol import Estimates, Outcome
from .old_check import NO_RIVAL, OldCheck

# These numbers are those of the releases that wrote the formats.
# A rival is sought for lines under this p-value, in a set of at most so many columns.
_RIVALS_BELOW = 0.01
_LARGEST_RIVALLED = 32
# A rise or a fall is plain beyond so many standard errors.
_PLAIN = 2


@dataclass(frozen=True)
class OldTester(ModelTester):
    """Joins the tests of a set's lines and of its chosen terms, by Bonferroni's rule."""

    check: OldCheck
    # For each chosen term: the backend's columns, its test, and its share of one column's level.
    term_columns: SetList
    term_outcome: Outcome
    term_shares: Floats
    # Those columns are the ``features`` times ``mixing``, less ``shares`` of the standardised
    # columns that the features read. ``scales`` ranks each of these.
    features: tuple[Term, ...]
    mixing: Floats
    shares: Floats
    scales: dict[int, RankScale]
    # Whether a slope is withheld where the curve contradicts it. Beside a large category it is not.
    withholds_slopes: bool

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        lines = self.backend.test_sets(sets, threshold, work)
        is_own = self.check.touching(sets)[:, self.check.chosen]
        by_term = np.where(is_own, self.term_outcome.pvalues, np.inf)
        pvalues = self._joined(sets, lines.pvalues, by_term)
        # The check only raises p-values, so it is spared the sets that are above the threshold.
        in_doubt = pvalues <= threshold
        doubted = sets.take(in_doubt)
        pvalues[in_doubt] = self._joined(doubted, *self._checked(doubted, lines.take(in_doubt)))
        return lines._replace(pvalues=pvalues, exact=in_doubt)

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Name those of each set's terms that would have been found on their own."""
        # The lines' tests are not needed, and a p-value of 1 spares them the check.
        unused = Outcome(np.zeros(len(sets)), np.ones(len(sets)), sets.sizes)
        _, by_term = self._checked(sets, unused)
        owners = self.check.owners.take(self.check.chosen)
        effects = []
        for pvalues in by_term / self.term_shares * sets.sizes[:, None]:
            # P-values can underflow to 0, and then the statistics break the tie.
            order = np.lexsort((-self.check.chosen_gains, pvalues))
            effects.append(Effect(tuple(owners[term] for term in order if pvalues[term] <= cutoff)))
        return effects

    def estimates(self, columns: Ints) -> Estimates:
        """Return the straight lines' slopes, or NaN where a column's curve contradicts its line."""
        found = self.backend.estimates(columns)
        is_plain = self.withholds_slopes & (np.abs(found.coefficients) > _PLAIN * found.errors)
        for index in np.flatnonzero(is_plain & np.isin(columns, list(self.scales))):
            column = int(columns[index])
            ends = hold(self.scales, (column,)).values
            rise = self.shape(column, Span(ends[0], ends[-1], ends[0]), ()).at_values([-1])
            if np.any(rise.effects * np.sign(found.coefficients[index]) < -_PLAIN * rise.errors):
                found.coefficients[index] = found.errors[index] = np.nan
        return found

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a column's effect, with the columns other than its partners at their mean rank."""
        if column not in self.scales:
            return line_shape(self.backend, column, span)
        values = grid(self.scales[column], span)
        held = hold(self.scales, partners)
        features = np.array([self._features(values, column, each) for each in held.columns])
        features -= features[:, values == span.reference]
        distances = values - span.reference
        shares = self.shares[sorted(self.scales).index(column)] / self.check.geometry.scale[column]
        of_terms = features @ self.mixing - np.outer(distances, shares)
        of_terms = of_terms.reshape(-1, len(shares))
        is_own = of_terms.any(axis=0)
        found = self.backend.combined(
            np.r_[column, self.term_columns.members[is_own]],
            np.column_stack([np.tile(distances, len(features)), of_terms[:, is_own]]),
        )
        # A backend may allow for more in a single column's error than it can in a combination's.
        own = np.array([column])
        slope = self.backend.combined(own, np.ones((1, 1)))
        widening = np.fmax(self.backend.estimates(own).errors.item() / slope.errors.max(), 1)
        found = found._replace(errors=found.errors * widening)
        shape = (-1, len(features), len(values))
        return Shape(values, held.values, *(each.reshape(shape) for each in found))

    def _features(self, values: Floats, column: int, held: dict[int, float]) -> Floats:
        """Return a row of features for each of one column's values."""
        basis = Basis([Block.of(CURVE, self.features)])
        ranks = np.zeros((len(basis.columns), len(values)))
        given: dict[int, Any] = {**held, column: values}
        for each, own in given.items():
            ranks[basis.columns.searchsorted(each)] = self.scales[each].rank(own)
        # A chosen term reads only ranks.
        return basis.values(ranks, standardised=ranks).T

    def _joined(self, sets: SetList, by_lines: Floats, by_term: Floats) -> Floats:
        by_terms = np.min(by_term / self.term_shares * sets.sizes[:, None], axis=1, initial=1)
        return np.minimum(by_lines / self.share, by_terms)

    def _checked(self, sets: SetList, lines: Outcome) -> tuple[Floats, Floats]:
        """Return the sets' discounted p-values by their lines, and by each chosen term or inf."""
        check = self.check
        touched = check.touching(sets)
        rivals = np.full(len(sets), NO_RIVAL)
        is_contested = (lines.pvalues < _RIVALS_BELOW) & (sets.sizes <= _LARGEST_RIVALLED)
        rivals[is_contested] = check.rivals(sets.take(is_contested))
        # Sets with the same marks and the same rival have the same controls.
        groups: dict[tuple[bytes, int], list[int]] = {}
        for position, marks in enumerate(np.packbits(touched, axis=1)):
            groups.setdefault((marks.tobytes(), rivals[position]), []).append(position)

        discounts = np.ones(len(sets))
        by_term = np.full((len(sets), len(check.chosen)), np.inf)
        for alike in map(np.array, groups.values()):
            marks = touched[alike[0]]
            own = np.flatnonzero(marks[check.chosen])
            plain = np.delete(check.chosen, own)
            controls = check.controls(marks, rivals[alike[0]])
            terms = self.term_outcome.take(own)
            by_term[np.ix_(alike, own)] = terms.pvalues
            if len(controls) > len(plain):
                discounts[alike] = check.line_discounts(sets.take(alike), plain, controls)
                by_term[np.ix_(alike, own)] = _discounted(
                    self.backend,
                    self.term_columns.take(own),
                    terms,
                    check.term_discounts(own, controls),
                )
        return _discounted(self.backend, sets, lines, discounts), by_term


def _discounted(backend: Any, sets: SetList, outcome: Outcome, discounts: Floats) -> Floats:
    """Return the p-values that the backend's tests would have at these shares of the statistics."""
    pvalues = outcome.pvalues.copy()
    lowered = (discounts < 1) & (pvalues < 1)
    if lowered.any():
        raised = _read(backend, sets.take(lowered), outcome.take(lowered), discounts[lowered])
        pvalues[lowered] = np.maximum(pvalues[lowered], raised)
    return pvalues


def _read(backend: Any, sets: SetList, outcome: Outcome, discounts: Floats) -> Floats:
    backend = getattr(backend, "_stand_in", None) or backend
    if not hasattr(backend, "_calibration"):
        # The statistics of a user's backend are unknown.
        return np.ones(len(sets))
    geometry = backend._geometry
    values = outcome.statistics * discounts
    if isinstance(backend, LinearTest):
        if backend._sandwich is not None:
            return np.array([_shrunk(backend, *each) for each in zip(sets, discounts, strict=True)])
        # Its statistics are F values.
        values *= outcome.df
        geometry = backend._whitened(geometry)
    return backend._calibration().read(Statistics(values, outcome.df), geometry, sets, 1.0).pvalues


def _shrunk(backend: Any, members: Edge, discount: float) -> float:
    """Test a set with shrunk coefficients, as the sandwich reads more than its statistic."""
    shrunk = copy(backend)
    shrunk._estimate = backend._estimate * np.sqrt(discount)
    return float(shrunk.test_sets(SetList.from_sets([members]), 1.0, Work()).pvalues.item())
