"""By how much a GLM's null statistics run too large."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import add_up
from ..._algebra.linalg import invert_upper
from ..._base.numerics import TINY
from ..._base.typing import Floats
from .model import Model, covariances_of_predictors

# A normal variable's fourth moment, over its squared variance.
_NORMAL_KURTOSIS = 3


class Dispersion(NamedTuple):
    """The factor by which null statistics are inflated, and its degrees of freedom."""

    ratio: float
    df: float


def satterthwaite_df(sum_of_squares: float, sum_of_fourth_powers: float) -> float:
    """Return the degrees of freedom of a sum of squares whose variances are unequal."""
    return float(_NORMAL_KURTOSIS * sum_of_squares**2 / max(sum_of_fourth_powers, TINY))


class _Totals(NamedTuple):
    """The sums of the squared scores, of their squares, and of what the model expects of them."""

    observed: float
    fourth_powers: float
    expected: float


def variance_ratio(model: Model, theta: Floats, trials: Floats | None, root: Floats) -> Dispersion:
    """Compare the squared scores with what the model expects, given its information's root."""
    totals = model.over_chunks(partial(_totals, theta, invert_upper(root)), add_up, trials)
    df = satterthwaite_df(totals.observed, totals.fourth_powers)
    return Dispersion(float(totals.observed / totals.expected), max(df, 1.0))


def _totals(theta: Floats, inverse_root: Floats, model: Model, trials: Floats | None) -> _Totals:
    mean = model.mean(theta)
    sensitivity = model.likelihood.sensitivity(mean)
    scores = (model.y - mean) * (1 if sensitivity is None else sensitivity)
    curvature = model.curvature(mean)
    trials = np.ones(len(model.weights)) if trials is None else trials
    # The fit takes up a share of each row's variance, which is its leverage.
    leverages = np.einsum("abn,bcn->acn", curvature, covariances_of_predictors(inverse_root, model))
    taken_up = np.einsum("abn,bcn->acn", leverages, curvature)
    covariance = curvature - trials * taken_up
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = trials * (np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2)
    expected = np.trace(covariance) + covariance.sum(axis=(0, 1))
    weights = model.weights
    return _Totals(observed @ weights, (trials * observed**2) @ weights, expected @ weights)
