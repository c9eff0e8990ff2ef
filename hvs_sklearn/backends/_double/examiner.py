"""Testing sets, each in a small model of its own.

The *base* controls are those that were chosen for y with no column barred. A set takes three steps.

1. A first look: a quick test given the base controls. Two kinds of set skip it. One that holds a
   base control needs other controls for y. A *wide vertex*, which has several design columns, is
   tested on all its directions, and the look reads only one.
2. The full test given its controls for y.
3. The same test given its own controls as well, which are the columns that predict it.

A set that shows too little at step 1 or 2 is *dismissed*: it gets p = 1, and goes no further. No
step lowers the p-value of one before, so a set may also stop after step 1 with a lower bound.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.batches import batches_within
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from ..._base.work import Work
from .._protocol import Outcome
from .._robust.moderated import Prior
from .controls import PADDING, ControlSelector, count_controls, merge_controls
from .reading import Verdict, Widths, read_scores
from .scores import FirstLook, ScoreTests, SmallModels, first_look, score

# The most evidence, in standard errors, that a set may have beyond that given its own controls.
# A rule of thumb, which benchmarks/wide.py checks.
_CREDIT = 1.5
# The cells in the designs of a batch of models, and in the directions of a batch of sets. Rules of
# thumb.
_DESIGN_CELLS = 400_000
_DIRECTION_CELLS = 4_000_000


class SetTests(NamedTuple):
    """Tests of some sets. ``estimates`` are the coefficients of their last directions."""

    statistics: Floats
    pvalues: Floats
    df: Ints
    estimates: Floats

    @classmethod
    def blank(cls, count: int) -> "SetTests":
        """Return tests that show nothing, to be overwritten."""
        return cls(np.zeros(count), np.ones(count), np.ones(count, dtype=int), np.zeros(count))

    def put(self, where: Ints | Mask, tests: "SetTests") -> None:
        """Overwrite some of the tests."""
        for values, new in zip(self, tests, strict=True):
            values[where] = new


class NullModels(NamedTuple):
    """Each set's controls for y, and the predictors that they fit."""

    controls: Ints
    eta: Floats

    def take(self, which: Mask) -> "NullModels":
        """Return those of some of the sets."""
        return NullModels(self.controls[which], self.eta[which])


@dataclass(frozen=True)
class Examiner:
    """What a fitted `DoubleSelection` knows, and the tests that follow from it."""

    models: SmallModels
    controls: ControlSelector
    # The standardised design columns, and which of them are the vertices' and the covariates'.
    columns: Floats
    vertices: SetList
    forced: Ints
    # The predictors of the model on the base controls.
    base_eta: Floats
    # A set is dismissed if its p-value given the controls for y is over this.
    examined_below: float
    prior: Prior
    sampled: bool

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        statistics = np.zeros(len(sets))
        # Each step can only raise these lower bounds.
        pvalues = np.zeros(len(sets))
        df = np.full(len(sets), self.models.n_predictors)

        # Step 1.
        is_wide = self._is_wide_vertex(sets)
        skips_look = is_wide | self.controls.touch_base(sets)
        for batch in self.set_batches(~skips_look):
            look = self._first_look(sets.take(batch))
            statistics[batch] = look.statistics
            pvalues[batch] = look.pvalues
        is_dismissed = pvalues > self.examined_below
        pvalues[is_dismissed] = 1
        goes_on = skips_look | (~is_dismissed & (pvalues <= threshold))

        # Steps 2 and 3. Each wide vertex is a batch to itself, as their widths differ.
        batches = self.set_batches(goes_on & ~is_wide) + list(np.flatnonzero(is_wide)[:, None])
        for batch in work.progress(batches, len(batches), "Testing"):
            some = sets.take(batch)
            if is_wide[batch].all():
                directions = self.controls.all_directions(some)
            else:
                directions = self.controls.directions(some)[:, None]
            tests = self._examine(some, directions)
            statistics[batch] = tests.statistics
            pvalues[batch] = np.maximum(pvalues[batch], tests.pvalues)
            df[batch] = tests.df
        return Outcome(statistics, pvalues, df, exact=goes_on | is_dismissed)

    def pvalue_given_base(self, vertex: SetList) -> float:
        """Test what one vertex adds to the controls for y, even if some of them are its own."""
        tested = self._as_columns(self.controls.all_directions(vertex))
        null = NullModels(self.controls.base[None], self.base_eta)
        return self._test_given(null.controls, tested, null).pvalues.item()

    def base_scores(self, columns: Ints) -> ScoreTests:
        """Test each column given the controls for y, less itself."""
        base = self.controls.base
        controls = np.where(base == columns[:, None], PADDING, base)
        designs = self.designs(controls, self.columns[columns, None])
        return score(self.models, designs, 1, np.repeat(self.base_eta, len(columns), axis=0))

    def designs(self, controls: Ints, tested: Floats | None = None) -> Floats:
        """Return the design of each row of controls, which ends with any tested directions."""
        return stack_designs(self.columns, self.forced, controls, tested)

    def read(self, scores: ScoreTests, n_columns: Ints, n_fitted: Ints) -> Verdict:
        """Read some tests. The counts of columns leave out the intercept and the covariates."""
        n_fixed = 1 + len(self.forced)
        widths = Widths(n_fixed + n_columns, n_fixed + n_fitted)
        return read_scores(scores, self.models, self.prior, self.sampled, widths)

    def set_batches(self, chosen: Mask) -> list[Ints]:
        """Cut the positions of the chosen sets into batches."""
        positions = np.flatnonzero(chosen)
        n_rows = self.columns.shape[1]
        return [
            positions[each] for each in batches_within(len(positions), n_rows, _DIRECTION_CELLS)
        ]

    def model_batches(self, n_columns: Ints) -> list[Ints]:
        """Batch models of like size, so that padding and work arrays stay small."""
        if len(n_columns) == 0:
            return []
        order = np.argsort(n_columns, kind="stable")
        cells = np.cumsum(1 + len(self.forced) + n_columns[order]) * self.models.y.size
        return np.split(order, np.flatnonzero(np.diff(cells // _DESIGN_CELLS)) + 1)

    def _is_wide_vertex(self, sets: SetList) -> Mask:
        """Mark the sets that are one vertex of several columns."""
        owners = self.vertices.owners(len(self.controls.units))
        has_one_owner = sets.reduce(np.minimum, owners) == sets.reduce(np.maximum, owners)
        return has_one_owner & (sets.sizes > 1)

    def _as_columns(self, directions: Floats) -> Floats:
        """Undo the weighting of unit vectors, and give them a variance near 1."""
        return directions * np.sqrt(self.controls.n_rows / self.models.weights)

    def _first_look(self, sets: SetList) -> FirstLook:
        """Test each set's direction given just the controls for y, which all these sets share."""
        tested = self._as_columns(self.controls.directions(sets))
        return first_look(
            self.models, self.designs(self.controls.base[None]), self.base_eta, tested
        )

    def _examine(self, sets: SetList, directions: Floats) -> SetTests:
        """Test the sets along their directions, without and with their own controls."""
        tested = self._as_columns(directions)
        null = self._null_models(sets)
        without_own = self._test_given(null.controls, tested, null)
        with_own = deepcopy(without_own)
        with_own.pvalues[:] = 1
        goes_on = without_own.pvalues <= self.examined_below
        if goes_on.any():
            own = self.controls.for_sets(directions[goes_on], sets.take(goes_on))
            both = merge_controls(null.controls[goes_on], own)
            with_own.put(goes_on, self._test_given(both, tested[goes_on], null.take(goes_on)))
        return with_own._replace(pvalues=_credited(without_own, with_own))

    def _test_given(self, controls: Ints, tested: Floats, null: NullModels) -> SetTests:
        tests = SetTests.blank(len(tested))
        n_tested = tested.shape[1]
        counts = count_controls(controls)
        for batch in self.model_batches(counts + n_tested):
            designs = self.designs(controls[batch, : counts[batch].max()], tested[batch])
            scores = score(self.models, designs, n_tested, null.eta[batch])
            n_fitted = count_controls(null.controls[batch])
            pvalues = self.read(scores, counts[batch] + n_tested, n_fitted).pvalues
            df = np.maximum(scores.counts, 1)
            tests.put(batch, SetTests(scores.statistics, pvalues, df, scores.estimates))
        return tests

    def _null_models(self, sets: SetList) -> NullModels:
        """Fit each set's controls for y, which are chosen anew if it holds a base one."""
        controls = self.controls.for_y(sets)
        changed = self.controls.touch_base(sets)
        # Many sets choose the same controls, and share one fit. The padding stays last.
        descending = np.sort(controls[changed], axis=1)[:, ::-1]
        distinct, index = np.unique(descending, axis=0, return_inverse=True)
        counts = count_controls(distinct)
        fits = np.empty((len(distinct), *self.models.y.shape))
        for batch in self.model_batches(counts):
            designs = self.designs(distinct[batch, : counts[batch].max()])
            fits[batch] = self.models.fit(designs, near=self.base_eta[0])
        eta = np.repeat(self.base_eta, len(sets), axis=0)
        eta[changed] = fits[index.ravel()]
        return NullModels(controls, eta)


def stack_designs(
    columns: Floats, forced: Ints, controls: Ints, tested: Floats | None = None
) -> Floats:
    """Stack an intercept, the covariates, each row of controls and any tested directions."""
    given = np.column_stack([np.tile(forced, (len(controls), 1)), controls])
    values = columns[given]
    values[given == PADDING] = 0
    intercept = np.ones((len(given), 1, columns.shape[1]))
    parts = [intercept, values] if tested is None else [intercept, values, tested]
    return np.concatenate(parts, axis=1)


def _credited(without_own: SetTests, with_own: SetTests) -> Floats:
    """Return the sets' p-values.

    Where a set's own controls were needless they only blur it. So it has the evidence that it has
    without them, up to `_CREDIT` standard errors beyond what it has with them.
    """
    same_sign = without_own.estimates * with_own.estimates > 0
    has_no_sign = with_own.df > 1
    agree = (with_own.pvalues < 1) & (same_sign | has_no_sign)
    standard_errors = -special.ndtri(with_own.pvalues / 2) + _CREDIT * agree
    return np.maximum(without_own.pvalues, 2 * special.ndtr(-standard_errors))
