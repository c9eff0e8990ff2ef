"""Tests of each set given a few controls: those that predict y, and those that predict the set.

The second kind is what keeps a proxy from being found (Belloni, Chernozhukov and Hansen, 2014).
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._algebra.linalg import unit_rows
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import LEAST_VARIANCE, SPENT
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from ..._base.work import Work
from ..._inputs.fields import numeric_response, read_counts
from ..._inputs.response import Classes, Counts, Numbers
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest
from .._glm.backend import class_indicators
from .._protocol import Cost, Estimates, Offers, Outcome, Quadratic
from .._robust.moderated import Prior, learn_prior
from .controls import PADDING, ControlSelector, count_controls, merge_controls, with_padding_vector
from .examiner import Examiner, stack_designs
from .reading import study
from .scores import SmallModels, score

# A set is examined only if it shows something given the controls for y. This many noise columns
# do so, within these shares of them. Rules of thumb, which benchmarks/wide.py checks.
_EXAMINED = 100
_LEAST_EXAMINED_SHARE = 0.05
_MOST_EXAMINED_SHARE = 0.5
# The prior of the moderated test is learnt from at most this many columns. A rule of thumb.
_PRIOR_COLUMNS = 150
# A fit takes about this many operations for each row and pair of columns. A rule of thumb.
_OPERATIONS = 8.0
# A vertex that is too wide to control for is warned of if what the controls leave of it passes this
# level, or the second if it is a finding itself. Rules of thumb.
_WARNING_LEVEL = 0.01
_WARNING_LEVEL_IF_FOUND = 0.1
# That warning asks for this many rows for each control. A rule of thumb.
_ROWS_PER_CONTROLLED = 2

_KINDS = {"gaussian": Numbers, "poisson": Counts, "binomial": Classes, "multinomial": Classes}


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
        groups = "clusters" if self.sampled else "ignored"
        return Offers(_KINDS[self.family], groups, measure="global")

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing."""
        n_rows, n_columns = sample.X.shape
        return Cost(_OPERATIONS * n_rows * n_columns**2, 'screening="split" or fewer columns')

    def fit_sample(self, sample: Sample, geometry: Any) -> Self:
        """Choose the controls for y. No factorisation is needed."""
        self._fit(sample, geometry)
        self.n_features_in_ = sample.X.shape[1]
        return self

    def _fit(self, sample: Sample, geometry: Any) -> None:
        self._models, self._unit = _read_response(self.family, sample)
        self._columns = sample.standardised.columns
        self._spreads = sample.standardised.spreads
        self._controls = ControlSelector(
            sample, self.vertices, self.forced, self._models.n_predictors
        )
        self.controls_ = self._controls.base
        base_design = stack_designs(self._columns, self.forced, self.controls_[None])
        self._eta = self._models.fit(base_design)
        share = _EXAMINED / len(self._controls.units)
        self._examined_below = float(np.clip(share, _LEAST_EXAMINED_SHARE, _MOST_EXAMINED_SHARE))
        self._prior = Prior()
        free = np.setdiff1d(self.vertices.members, self.controls_)
        if self._models.has_free_variance and len(free):
            spaced = self._controls.by_content(free)[:: len(free) // _PRIOR_COLUMNS + 1]
            studied = study(self._examiner.base_scores(spaced), self._models)
            self._prior = learn_prior(studied.excess)

    @property
    def _examiner(self) -> Examiner:
        return Examiner(
            models=self._models,
            controls=self._controls,
            columns=self._columns,
            vertices=self.vertices,
            forced=self.forced,
            base_eta=self._eta,
            examined_below=self._examined_below,
            prior=self._prior,
            sampled=self.sampled,
        )

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        return self._examiner.test_sets(sets, threshold, work)

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Object if a category or group matters, and the other findings could not be given it."""
        crowded_out = self._controls.crowded_out(self.vertices)
        for members in crowded_out:
            if all(set(members) & set(finding) for finding in found):
                continue
            vertex = SetList.from_sets([members])
            level = (
                _WARNING_LEVEL_IF_FOUND if members in found else _WARNING_LEVEL / len(crowded_out)
            )
            if self._examiner.pvalue_given_base(vertex) < level:
                needed = _ROWS_PER_CONTROLLED * len({*members, *self.controls_, *self.forced})
                facts = {"n_columns": len(members), "n_rows_needed": needed}
                return Diagnostic(Cause.UNCONTROLLED_CATEGORY, facts)
        return None

    def estimates(self, columns: Ints) -> Estimates:
        """Return the coefficients and standard errors, each in the model that tested its column."""
        found = standardised_estimates(self._examiner, columns)
        for position in np.flatnonzero(np.isin(columns, self.forced)):
            own = covariate_estimates(self._examiner, columns[position])
            found.coefficients[position] = own.coefficients.item()
            found.errors[position] = own.errors.item()
        units = self._unit / self._spreads[columns]
        return Estimates(found.coefficients * units, found.errors * units)

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return least squares on the columns, at a price for having had so many to choose from."""
        return Quadratic(
            columns=self._controls.real_units[:, None],
            target=self._controls.targets.T,
            n_rows=self._controls.n_rows,
            residual=LEAST_VARIANCE,
            price=2 * np.log(len(self._controls.units)),
        )


def _read_response(family: str, sample: Sample) -> tuple[SmallModels, float]:
    """Check y. Return its models, and the unit in which they measure it."""
    weights = sample.frequencies
    offset = np.zeros(len(weights))
    if family == "gaussian":
        centred = centred_response(sample, numeric_response(sample.y, "The linear model"))
        return SmallModels(family, centred.y[None], weights, offset), centred.scale
    if family == "multinomial":
        y, _ = class_indicators(sample)
    else:
        y = (read_counts(sample.y) if family == "poisson" else sample.successes().shares)[None]
    return SmallModels(family, y, weights, offset if sample.offset is None else sample.offset), 1.0


def standardised_estimates(examiner: Examiner, columns: Ints) -> Estimates:
    """Return the coefficients of the standardised columns. A multinomial model has none."""
    found = Estimates.unknown(len(columns))
    if examiner.models.n_predictors > 1:
        return found
    for batch in examiner.set_batches(np.isin(columns, examiner.vertices.members)):
        controls = _tested_given(examiner, columns[batch])
        some = _estimate_given(examiner, columns[batch], controls)
        has_own = ~_is_copy(examiner.controls.units, columns[batch], controls)
        found.coefficients[batch[has_own]] = some.coefficients[has_own]
        found.errors[batch[has_own]] = some.errors[has_own]
    return found


def covariate_estimates(examiner: Examiner, column: int) -> Estimates:
    """Return a standardised covariate's coefficient, given controls for y and for itself.

    The controls for y were chosen given the covariate, so they may well lack its confounders.
    """
    if examiner.models.n_predictors > 1:
        return Estimates.unknown(1)
    others = examiner.forced[examiner.forced != column]
    known = np.vstack([np.ones(examiner.columns.shape[1]), examiner.columns[others]])
    units = unit_rows(examiner.columns, np.sqrt(examiner.models.weights), known)
    units = with_padding_vector(units)
    alone = np.array([column])
    own = examiner.controls.for_sets(units[alone, None], SetList.combinations(alone, 1), units)
    controls = merge_controls(examiner.controls.base[None], own)
    if _is_copy(units, alone, controls).item():
        return Estimates.unknown(1)
    return _estimate_given(replace(examiner, forced=others), alone, controls)


def _tested_given(examiner: Examiner, columns: Ints) -> Ints:
    """Return the controls that each column was last tested with. If dismissed, it has y's alone."""
    sets = SetList.combinations(columns, 1)
    goes_on = examiner.test_sets(sets, 1.0, Work()).pvalues < 1
    directions = examiner.controls.units[columns[goes_on], None]
    chosen = examiner.controls.for_sets(directions, sets.take(goes_on))
    own = np.full((len(sets), chosen.shape[1]), PADDING)
    own[goes_on] = chosen
    return merge_controls(examiner.controls.for_y(sets), own)


def _estimate_given(examiner: Examiner, columns: Ints, controls: Ints) -> Estimates:
    """Fit each column together with its row of controls."""
    models = examiner.models
    found = Estimates.unknown(len(columns))
    counts = count_controls(controls)
    for batch in examiner.model_batches(counts + 1):
        tested = examiner.columns[columns[batch], None]
        designs = examiner.designs(controls[batch, : counts[batch].max()], tested)
        eta = models.fit(designs, near=examiner.base_eta[0])
        scores = score(models, designs, 1, eta)
        # The coefficient so far is the part of the predictors along the column's contrast.
        along = (
            scores.contrasts[:, 0, 0] * scores.irls_weights[:, 0, 0] * (eta[:, 0] - models.offset)
        )
        so_far = along @ models.weights * np.sqrt(scores.variances)
        found.coefficients[batch] = so_far + scores.estimates
        n_columns = counts[batch] + 1
        scale = examiner.read(scores, n_columns, n_fitted=n_columns).scale
        found.errors[batch] = np.sqrt(scores.variances * scale)
    return found


def _is_copy(units: Floats, columns: Ints, controls: Ints) -> Mask:
    """Mark the columns that repeat one of their controls, or that the covariates determine."""
    own = units[columns]
    copies = np.count_nonzero(own, axis=1) == 0
    for control in controls.T:
        copies |= np.abs(np.sum(own * units[control], axis=1)) > 1 - SPENT
    return copies
