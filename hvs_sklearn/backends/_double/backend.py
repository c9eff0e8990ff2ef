"""Tests of each set given a few controls: those that predict y, and those that predict the set.

The second kind is what keeps a proxy from being found (Belloni, Chernozhukov and Hansen, 2014).
"""

from typing import Any, Self

import numpy as np
from scipy import special

from ..._algebra.wide import SPENT, leading_directions
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Classes, Counts, Numbers
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest
from .._glm.multinomial import class_indicators
from .._protocol import Cost, Estimates, Offers, Outcome, Quadratic
from .._robust.shrinkage import Prior, learn_prior
from .controls import Controls, merge_controls
from .reading import read_pvalues, study
from .small_models import Scores, SmallModels

# A set is examined only if it shows something given the controls for y. This many noise columns
# do so, or this share of them.
_EXAMINED, _EXAMINED_SHARE = 100, 0.05
# The most evidence, in standard errors, that a set may have beyond that given its own controls.
_CREDIT = 1.5
_CELLS = 400_000


class DoubleSelection(BaseTest):
    """The fitted ``test_`` of a selector whose ``screening_`` is ``"double"``.

    ``vertices`` holds the design columns of each vertex, and ``forced`` those of the covariates.
    ``sampled`` says that the weights are sampling weights. Once fitted, ``controls_`` lists the
    design columns that were chosen for y.
    """

    def __init__(self, family: str, vertices: SetList, forced: Ints, sampled: bool) -> None:
        self.family = family
        self.vertices = vertices
        self.forced = forced
        self.sampled = sampled

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"DoubleSelection({self.family!r})"

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        response = {"gaussian": Numbers, "poisson": Counts}.get(self.family, Classes)
        return Offers(
            response, "clusters" if self.sampled else "ignored", measure="global", costly=True
        )

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        n_rows, n_columns = sample.X.shape
        return Cost(8.0 * n_rows * n_columns**2, 'screening="split" or fewer columns')

    def fit_sample(self, sample: Sample, geometry: Any) -> Self:
        """Choose the controls for y. No factorisation is needed."""
        self._fit(sample, geometry)
        self.n_features_in_ = sample.X.shape[1]
        return self

    def _fit(self, sample: Sample, geometry: Any) -> None:
        y, self._unit = _response(sample, self.family)
        offset = (
            np.zeros(len(sample.y))
            if sample.offset is None or self.family == "gaussian"
            else sample.offset
        )
        self._models = SmallModels(self.family, y, sample.frequencies, offset)
        self._columns, self._spreads = sample.standardised
        self._controls = Controls(sample, self.forced, len(y))
        self.controls_ = self._controls.base
        self._eta = self._models.fit(self._designs(self.controls_[None]))
        self._examined_below = float(
            np.clip(_EXAMINED / len(self._controls.units), _EXAMINED_SHARE, 0.5)
        )
        self._prior = Prior()
        free = np.setdiff1d(self.vertices.members, self.controls_)
        if self.family in ("gaussian", "poisson") and len(free):
            spread = study(self._base_scores(free[:: len(free) // 150 + 1]), self._models)
            self._prior = learn_prior(*spread[2:])

    def _designs(self, controls: Ints, tested: Floats | None = None) -> Floats:
        """Stack an intercept, the covariates, the controls and any tested rows. -1 is padding."""
        controls = np.column_stack([np.tile(self.forced, (len(controls), 1)), controls])
        parts = [np.ones((len(controls), 1, self._columns.shape[1])), self._columns[controls]]
        parts[1][controls < 0] = 0
        return np.concatenate(parts if tested is None else [*parts, tested], axis=1)

    def _base_scores(self, columns: Ints) -> Scores:
        """Test each column given the controls for y, less itself."""
        controls = np.where(self.controls_ == columns[:, None], -1, self.controls_)
        designs = self._designs(controls, self._columns[columns, None])
        return self._models.score(designs, 1, np.repeat(self._eta, len(columns), axis=0))

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        statistics, pvalues = np.zeros(len(sets)), np.zeros(len(sets))
        df, owners = (
            np.full(len(sets), len(self._models.y)),
            self.vertices.owners(len(self._controls.units)),
        )
        whole = (sets.reduce(np.minimum, owners) == sets.reduce(np.maximum, owners)) & (
            sets.sizes > 1
        )
        quick = np.flatnonzero(~whole & ~self._controls.touch_base(sets))
        step = max(1, 10 * _CELLS // self._controls.units.shape[1])
        for part in (quick[start : start + step] for start in range(0, len(quick), step)):
            statistics[part], pvalues[part] = self._first_look(sets.take(part))
        dull = pvalues > self._examined_below
        pvalues[dull] = 1

        wanted = (pvalues <= threshold) & ~dull
        # A vertex of several columns is tested on them all, and any other set along one direction.
        rest = np.flatnonzero(wanted & ~whole)
        batches = [rest[start : start + step] for start in range(0, len(rest), step)]
        batches += list(np.flatnonzero(whole)[:, None])
        for part in work.progress(batches, len(batches), "Testing"):
            statistics[part], found, df[part] = self._examine(sets.take(part), whole[part[0]])[:3]
            pvalues[part] = np.maximum(pvalues[part], found)
        return Outcome(statistics, pvalues, df, wanted | dull)

    def _first_look(self, sets: SetList) -> tuple[Floats, Floats]:
        """Test each set's direction given just the controls for y, which all these sets share."""
        tested = leading_directions(self._controls.units, sets) * np.sqrt(
            self._controls.n_rows / self._models.weights
        )
        return self._models.first_look(self._designs(self.controls_[None]), self._eta, tested)

    def _examine(self, sets: SetList, whole: bool) -> Floats:
        """Return rows of statistics, p-values, their df and the last coefficients."""
        directions = leading_directions(self._controls.units, sets)[:, None]
        if whole:
            _, values, axes = np.linalg.svd(self._controls.units[sets.members], full_matrices=False)
            most = max(int(self._controls.n_rows // (3 * len(self._models.y))), 1)
            directions = axes[None, : np.clip(np.sum(values > 1e-6), 1, most)] * (values[0] > 0)
        tested = directions * np.sqrt(self._controls.n_rows / self._models.weights)

        for_y, eta = self._null_models(sets)
        short = self._given(for_y, tested, eta)
        results, lively = short.copy(), short[1] <= self._examined_below
        results[1] = 1
        if lively.any():
            own = self._controls.for_sets(directions[lively], sets.take(lively))
            results[:, lively] = self._given(
                merge_controls(for_y[lively], own), tested[lively], eta[lively]
            )
        # Where the set's own controls were needless they only blur it, so a set may have the
        # evidence that it has without them, up to this much beyond what it has with them.
        agree = (results[1] < 1) & ((short[3] * results[3] > 0) | (results[2] > 1))
        credited = 2 * special.ndtr(special.ndtri(results[1] / 2) - _CREDIT * agree)
        results[1] = np.maximum(short[1], credited)
        return results

    def _given(self, controls: Ints, tested: Floats, eta: Floats) -> Floats:
        results, counts = np.empty((4, len(tested))), np.sum(controls >= 0, axis=1)
        for part in self._parts(counts + tested.shape[1]):
            designs = self._designs(controls[part, : counts[part].max()], tested[part])
            scores = self._models.score(designs, tested.shape[1], eta[part])
            width = counts[part] + len(self.forced) + 1 + tested.shape[1]
            pvalues = read_pvalues(scores, self._models, self._prior, self.sampled, width)[0]
            results[:, part] = (
                scores.statistics,
                pvalues,
                np.maximum(scores.counts, 1),
                scores.estimates,
            )
        return results

    def _null_models(self, sets: SetList) -> tuple[Ints, Floats]:
        """Return each set's controls for y, chosen anew if it holds one, and their fit."""
        controls, changed = self._controls.for_y(sets), self._controls.touch_base(sets)
        distinct, index = np.unique(
            np.sort(controls[changed], axis=1)[:, ::-1], axis=0, return_inverse=True
        )
        fits, counts = (
            np.empty((len(distinct), *self._eta.shape[1:])),
            np.sum(distinct >= 0, axis=1),
        )
        for part in self._parts(counts):
            fits[part] = self._models.fit(
                self._designs(distinct[part, : counts[part].max()]), self._eta[0]
            )
        eta = np.repeat(self._eta, len(sets), axis=0)
        eta[changed] = fits[index.ravel()]
        return controls, eta

    def _parts(self, counts: Ints) -> list[Ints]:
        """Batch models of like size, so that padding and work arrays stay small."""
        order = np.argsort(counts, kind="stable")
        cells = np.cumsum(counts[order] + len(self.forced) + 1) * self._models.y.size
        return np.split(order, np.flatnonzero(np.diff(cells // _CELLS)) + 1) if len(order) else []

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats:
        """Return what each of these rows adds to the score of each of these columns."""
        scores = self._base_scores(columns)
        return (scores.contrasts[:, 0] * scores.pulls).sum(axis=1).T[rows]

    def estimates(self, columns: Ints) -> Estimates:
        """Return the coefficients and standard errors, each in the model that tested its column."""
        found = np.full((2, len(columns)), np.nan)
        tested = np.flatnonzero(np.isin(columns, self.vertices.members))
        step = max(1, 10 * _CELLS // self._controls.units.shape[1])
        for start in range(0, len(tested) if len(self._models.y) == 1 else 0, step):
            part = tested[start : start + step]
            found[:, part] = (
                self._estimates(columns[part]) * self._unit / self._spreads[columns[part]]
            )
        return Estimates(*found)

    def _estimates(self, columns: Ints) -> Floats:
        sets = SetList.combinations(columns, 1)
        lively = self.test_sets(sets, 1.0, Work()).pvalues < 1
        chosen = self._controls.for_sets(
            self._controls.units[columns[lively], None], sets.take(lively)
        )
        own = np.full((len(sets), chosen.shape[1]), -1)
        own[lively] = chosen
        controls = merge_controls(self._null_models(sets)[0], own)
        found, counts = np.empty((2, len(sets))), np.sum(controls >= 0, axis=1)
        for part in self._parts(counts + 1):
            designs = self._designs(
                controls[part, : counts[part].max()], self._columns[columns[part], None]
            )
            eta = self._models.fit(designs, self._eta[0])
            scores = self._models.score(designs, 1, eta)
            width = counts[part] + len(self.forced) + 2
            scale = read_pvalues(scores, self._models, self._prior, self.sampled, width)[1]
            # The step still to be taken, and the part of the predictors along the column's
            # contrast.
            along = scores.contrasts[:, 0] * scores.curvature[:, 0] * (eta - self._models.offset)
            slopes = scores.estimates + along[:, 0] @ self._models.weights * np.sqrt(
                scores.variances
            )
            found[:, part] = slopes, np.sqrt(scores.variances * scale)
        # A copy of a control or of a covariate has no coefficient of its own.
        units = self._controls.units
        closest = np.max(
            [np.abs(np.sum(units[columns] * units[each], axis=1)) for each in controls.T] or [0],
            axis=0,
        )
        found[:, (closest > 1 - SPENT) | ~units[columns].any(axis=1)] = np.nan
        return found

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return least squares on the columns, at a price for having had so many to choose from."""
        price = 2 * np.log(len(self._controls.units))
        return Quadratic(
            self._controls.units[:-1, None],
            self._controls.targets.T,
            self._controls.n_rows,
            1e-12,
            price,
        )


def _response(sample: Sample, family: str) -> tuple[Floats, float]:
    """Return the checked response with a row for each predictor, and its unit."""
    if family == "gaussian":
        y, unit, _ = centred_response(sample, numeric_response(sample.y, "The linear model"))
        return y[None], unit
    if family == "multinomial":
        return class_indicators(sample)[0], 1.0
    return (read_counts(sample.y) if family == "poisson" else sample.successes()[0])[None], 1.0
