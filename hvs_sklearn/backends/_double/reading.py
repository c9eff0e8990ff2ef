"""From the score tests of small models to p-values."""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import squared_norms
from ..._base.typing import Floats, Ints
from .._robust.contrasts import Reference
from .._robust.shrinkage import LEAST_SHOWN, Prior, excess_kurtosis, row_excess, shrink
from .._tails import chi2_tail, f_tail
from .small_models import Scores, SmallModels


class Spread(NamedTuple):
    """What a model's residuals say of its variance, before moderation."""

    dispersion: Floats
    residual_df: Floats
    excess: Floats
    noise: Floats
    tails: Floats


def study(scores: Scores, models: SmallModels) -> Spread:
    """Estimate the dispersion of models of one predictor, and each test's excess variance."""
    assert scores.basis is not None
    assert scores.residuals is not None
    weights, variances = models.weights, np.maximum(scores.curvature[:, 0, 0], 1e-100)
    spare = np.maximum(1 - np.einsum("mkn,mkn->mn", scores.basis, scores.basis), 0)
    squares = scores.residuals**2
    dispersion = (variances * squares) @ weights / np.maximum((variances * spare) @ weights, 1e-100)
    dispersion = np.maximum(dispersion, 1e-14 if models.family == "gaussian" else 1)
    residuals = scores.residuals / np.sqrt(dispersion)[:, None]

    shares = np.einsum("mkn,mkn->mn", *[scores.contrasts[:, :, 0]] * 2) * variances
    shares /= np.maximum(scores.counts, 1)[:, None]
    implied = (
        np.zeros(spare.shape) if models.family == "gaussian" else dispersion[:, None] / variances
    )
    fourth = weights * (shares / np.maximum(spare, LEAST_SHOWN)) ** 2
    kurtosis = np.maximum(excess_kurtosis(residuals, spare, weights, implied)[0], 0)
    return Spread(
        dispersion,
        np.maximum(spare @ weights, 1),
        (shares * row_excess(residuals, spare)) @ weights,
        np.maximum(np.sum(fourth * (2 + implied), axis=1), 1e-12),
        fourth.sum(axis=1) * kurtosis / 3,
    )


def read_pvalues(
    scores: Scores, models: SmallModels, prior: Prior, sampled: bool, width: Ints
) -> tuple[Floats, Floats]:
    """Return the p-values, and the variances over the model's. Designs have ``width`` columns."""
    statistics, counts = scores.statistics, np.maximum(scores.counts, 1)
    scale: Floats = np.ones(len(counts))
    pvalues = chi2_tail(statistics, counts)
    if scores.basis is not None:
        spread = study(scores, models)
        scale = spread.dispersion
        pvalues = f_tail(statistics / scale, counts, spread.residual_df)
        if models.family != "binomial" and not sampled:
            excess, scale_df = shrink(prior, *spread[2:])
            moderated = Reference(scale * excess, 1.0 * counts, scale_df).pvalues(
                statistics, counts
            )
            pvalues, scale = np.maximum(pvalues, moderated), scale * np.maximum(excess, 1)
    if sampled:
        # The weights are not frequencies, so each row's score is counted once, with its weight.
        rows = (
            squared_norms(np.einsum("mkan,man->mnk", scores.contrasts, scores.pulls))
            * models.weights**2
        )
        leverage = width[:, None] * models.weights / models.weights.sum()
        if scores.basis is not None:
            leverage = np.einsum("mkn,mkn->mn", scores.basis, scores.basis) * models.weights
        stretches = np.maximum(1 - leverage, 0.1) ** -2
        sandwich = np.sum(rows * stretches, axis=1) / counts
        # The degrees of freedom come from the variances that the model expects, as for clusters.
        diagonal = np.einsum("maan->man", scores.curvature)[:, None]
        shares = np.sum(scores.contrasts**2 * diagonal, axis=(1, 2)) * models.weights**2
        effective = shares.sum(axis=1) ** 2 / np.maximum(
            np.sum(shares**2 * stretches**0.5, axis=1), 1e-300
        )
        reference = Reference(np.maximum(sandwich, scale), 1.0 * counts, np.maximum(effective, 1))
        pvalues, scale = np.maximum(pvalues, reference.pvalues(statistics, counts)), reference.scale
    return np.where(scores.counts > 0, pvalues, 1), scale
