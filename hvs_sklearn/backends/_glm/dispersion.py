"""By how much a GLM's null statistics run too large."""

import numpy as np

from ..._base.typing import Floats
from .model import Model


def variance_ratio(model: Model, theta: Floats, trials: Floats | None) -> tuple[float, float]:
    """Compare the squared scores with what the model expects of them.

    Returns their ratio, which is the factor by which null statistics are inflated, and its
    Satterthwaite degrees of freedom.
    """
    mean = model.mean(theta)
    sensitivity = model.likelihood.sensitivity(mean)
    scores = (model.y - mean) * (1 if sensitivity is None else sensitivity)
    curvature = model.curvature(mean)
    trials = np.ones(len(model.weights)) if trials is None else trials
    expected = curvature - trials * np.einsum("abn,bcn->acn", model.hat_blocks(theta), curvature)
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = trials * (np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2)
    total = observed @ model.weights
    ratio = total / ((np.trace(expected) + expected.sum(axis=(0, 1))) @ model.weights)
    df = 3 * total**2 / max((trials * observed**2) @ model.weights, 1e-300)
    return float(ratio), max(float(df), 1.0)
