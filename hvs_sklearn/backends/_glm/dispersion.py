"""By how much a GLM's null statistics run too large."""

from typing import NamedTuple

import numpy as np

from ..._base.numerics import TINY
from ..._base.typing import Floats
from .model import Model

# A normal variable's fourth moment, over its squared variance.
_NORMAL_KURTOSIS = 3


class Dispersion(NamedTuple):
    """The factor by which null statistics are inflated, and its degrees of freedom."""

    ratio: float
    df: float


def satterthwaite_df(sum_of_squares: float, sum_of_fourth_powers: float) -> float:
    """Return the degrees of freedom of a sum of squares whose variances are unequal."""
    return float(_NORMAL_KURTOSIS * sum_of_squares**2 / max(sum_of_fourth_powers, TINY))


def variance_ratio(
    model: Model, theta: Floats, trials: Floats | None, root: Floats | None
) -> Dispersion:
    """Compare the squared scores with what the model expects, given any known information root."""
    mean = model.mean(theta)
    sensitivity = model.likelihood.sensitivity(mean)
    scores = (model.y - mean) * (1 if sensitivity is None else sensitivity)
    curvature = model.curvature(mean)
    trials = np.ones(len(model.weights)) if trials is None else trials
    # The fit takes up a share of each row's variance, which is its leverage.
    taken_up = np.einsum("abn,bcn->acn", model.hat_blocks(theta, root), curvature)
    covariance = curvature - trials * taken_up
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = trials * (np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2)
    expected = np.trace(covariance) + covariance.sum(axis=(0, 1))
    total = observed @ model.weights
    df = satterthwaite_df(total, (trials * observed**2) @ model.weights)
    return Dispersion(float(total / (expected @ model.weights)), max(df, 1.0))
