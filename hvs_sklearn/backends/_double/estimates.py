"""Coefficients under double selection, each from the model that tested its column."""

from dataclasses import replace

import numpy as np

from ..._algebra.linalg import unit_rows
from ..._base.numerics import SPENT
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from ..._base.work import Work
from .._protocol import Estimates
from .controls import PADDING, count_controls, merge_controls, with_padding_vector
from .examiner import Examiner
from .scores import score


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
        along = scores.contrasts[:, 0, 0] * scores.curvature[:, 0, 0] * (eta[:, 0] - models.offset)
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
