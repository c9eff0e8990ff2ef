"""By how much a GLM's null statistics run too large."""

import numpy as np

from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats, Ints
from .._robust.moderated import Rows
from .full import FullFit
from .likelihoods import Likelihood
from .model import Model


def variance_ratio(model: Model, theta: Floats) -> tuple[float, float]:
    """Compare the squared scores with what the model expects of them.

    Returns their ratio, which is the factor by which null statistics are inflated, and its
    Satterthwaite degrees of freedom.
    """
    mean = model.mean(theta)
    sensitivity = model.likelihood.sensitivity(mean)
    scores = (model.y - mean) * (1 if sensitivity is None else sensitivity)
    curvature = model.curvature(mean)
    expected = curvature - np.einsum("abn,bcn->acn", model.hat_blocks(theta), curvature)
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2
    total = observed @ model.weights
    ratio = total / ((np.trace(expected) + expected.sum(axis=(0, 1))) @ model.weights)
    df = 3 * total**2 / max(observed**2 @ model.weights, 1e-300)
    return float(ratio), max(float(df), 1.0)


def working_rows(full: FullFit, likelihood: Likelihood, dispersion: float, dispersed: bool) -> Rows:
    """Describe a fit of one predictor as the weighted linear model of its last Newton step."""
    model, fitted = full.real(likelihood), full.fitted(likelihood)
    mean = model.mean(full.theta)
    variance = np.maximum(likelihood.variance(mean)[0, 0], 1e-100)
    residuals = (model.y - mean)[0] / np.sqrt(variance * dispersion)
    weights = model.weights * full.unit
    roots = np.sqrt(model.curvature(mean)[0, 0] * fitted.weights / weights)
    whitening = invert_upper(full.root)

    def basis(rows: slice | Ints) -> Floats:
        return (model.basis[:, rows] * roots[rows]).T @ whitening

    # The likelihood ratio already allows for the kurtosis of a Poisson count.
    return Rows(basis, residuals, weights, kurtosis=0.0 if dispersed else dispersion / variance)
