"""From the score tests of small models to p-values.

The reference distributions and the shrinkage are those of the full model. What differs is that
each test has a model of its own, and so its own residuals, leverages and dispersion.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms
from ..._base.numerics import LEAST_VARIANCE, SMALL, TINY
from ..._base.typing import Floats, Ints
from .._calibration import chi2_tail, f_tail
from .._robust.contrasts import Reference
from .._robust.moderated import (
    LEAST_SHOWN,
    NO_RESIDUAL,
    Excess,
    Prior,
    excess_kurtosis,
    row_excess,
    shrink,
)
from .scores import ROUNDING_SHARE, ScoreTests, SmallModels

# Under sampling weights, 1 less a row's leverage is taken to be this at least. A rule of thumb.
_LEAST_SPARE = 0.1
# A test rests on a row if more than this share of the row's squared error goes into the statistic.
# A rule of thumb: a normal column of 100 rows seldom has such a row.
_HEAVY_SHARE = 0.15
# Standardised residuals that differ by less than this are tied but for rounding.
_TIED = 1e-5


class Study(NamedTuple):
    """What a model's residuals say of its variance, before moderation."""

    dispersion: Floats
    residual_df: Floats
    excess: Excess


class Verdict(NamedTuple):
    """P-values, and each test's variance over the model's."""

    pvalues: Floats
    scale: Floats


class Widths(NamedTuple):
    """How many columns each design has, and how many of them its predictors were fitted on."""

    in_all: Ints
    fitted: Ints


def study(scores: ScoreTests, models: SmallModels) -> Study:
    """Estimate the dispersion of models of one predictor, and each test's excess variance."""
    assert scores.whitened is not None
    weights = models.weights
    variances = np.maximum(scores.irls_weights[:, 0, 0], SMALL)
    spare = np.maximum(1 - _summed_squares(scores.whitened.basis), 0)
    observed = (variances * scores.whitened.residuals**2) @ weights
    expected = np.maximum((variances * spare) @ weights, SMALL)
    dispersion = np.maximum(observed / expected, ROUNDING_SHARE if models.is_linear else 1)
    residuals = scores.whitened.residuals / np.sqrt(dispersion)[:, None]

    # Each row's share of the test's variance.
    shares = _summed_squares(scores.contrasts[:, :, 0]) * variances
    shares /= np.maximum(scores.counts, 1)[:, None]
    # A count has an excess kurtosis of its own.
    implied = np.zeros(residuals.shape) if models.is_linear else dispersion[:, None] / variances
    kurtosis, _ = excess_kurtosis(residuals, spare, weights, implied)
    fourth = weights * (shares / np.maximum(spare, LEAST_SHOWN)) ** 2
    excess = Excess(
        estimate=(shares * row_excess(residuals, spare)) @ weights,
        noise=np.maximum(np.sum(fourth * (2 + implied), axis=1), LEAST_VARIANCE),
        tails=fourth.sum(axis=1) * np.maximum(kurtosis, 0) / 3,
    )
    return Study(dispersion, np.maximum(spare @ weights, 1), excess)


def read_scores(
    scores: ScoreTests,
    models: SmallModels,
    prior: Prior,
    sampled: bool,
    widths: Widths,
) -> Verdict:
    """Return the largest p-value that any reading gives."""
    statistics = scores.statistics
    counts = np.maximum(scores.counts, 1)
    if scores.whitened is None:
        # Fitted classes look too sure, by the share of the rows that their fit used.
        n_rows = models.weights.sum()
        scale = n_rows / np.maximum(n_rows - widths.fitted, 1)
        pvalues = chi2_tail(statistics / scale, counts)
    else:
        studied = study(scores, models)
        scale = studied.dispersion
        pvalues = f_tail(statistics / scale, counts, studied.residual_df)
        if models.has_free_variance and not sampled:
            posterior = shrink(prior, studied.excess)
            moderated = Reference(scale * posterior.scale, 1.0 * counts, posterior.scale_df)
            pvalues = np.maximum(pvalues, moderated.pvalues(statistics, counts))
            scale = scale * np.maximum(posterior.scale, 1)
        if models.has_free_variance:
            pvalues = np.maximum(pvalues, _limited_pvalues(scores, models, studied))
    if sampled:
        sandwich = _sandwich(scores, models, widths.in_all, least_scale=scale)
        pvalues = np.maximum(pvalues, sandwich.pvalues(statistics, counts))
        scale = sandwich.scale
    return Verdict(np.where(scores.counts > 0, pvalues, 1), scale)


def _limited_pvalues(scores: ScoreTests, models: SmallModels, studied: Study) -> Floats:
    """Return the F test's p-values once outliers are limited, or 0 where there are none."""
    assert scores.whitened is not None
    weights = models.weights
    counts = np.maximum(scores.counts, 1)
    tested = scores.contrasts[:, :, 0] * np.sqrt(np.maximum(scores.irls_weights[:, 0], SMALL))

    # The model without the tested columns.
    explained = np.einsum("mk,mkn->mn", scores.standardised, tested)
    residuals = scores.whitened.residuals + explained
    spare = 1 - _summed_squares(scores.whitened.basis) + _summed_squares(tested)
    unexplained = studied.dispersion * studied.residual_df + squared_norms(scores.standardised)
    dispersion = unexplained / (studied.residual_df + counts)

    limited = limited_statistics(tested, residuals, spare, weights, dispersion)
    statistics = np.minimum(limited, squared_norms(scores.standardised))
    # What the limits take from the statistic goes back to the residuals.
    scale = np.maximum((unexplained - statistics) / studied.residual_df, studied.dispersion)
    return np.where(
        np.isfinite(limited), f_tail(statistics / scale, counts, studied.residual_df), 0
    )


def _sandwich(
    scores: ScoreTests, models: SmallModels, widths: Ints, least_scale: Floats
) -> Reference:
    """Return the reference under sampling weights, where each row is a cluster of its own."""
    weights = models.weights
    counts = np.maximum(scores.counts, 1)
    if scores.whitened is None:
        leverages = widths[:, None] * weights / weights.sum()
    else:
        leverages = _summed_squares(scores.whitened.basis) * weights
    # A row draws the fit towards itself. As in HC3, its residual is stretched to undo that.
    stretches = 1 / np.maximum(1 - leverages, _LEAST_SPARE)

    # The weights are not frequencies, so each row's score is counted once, with its weight.
    row_scores = np.einsum("mkan,man->mnk", scores.contrasts, scores.row_scores)
    scale = np.sum(squared_norms(row_scores) * (weights * stretches) ** 2, axis=1) / counts

    # The degrees of freedom come from the variances that the model expects, as for clusters.
    varied = np.einsum("mkan,mabn->mkbn", scores.contrasts, scores.irls_weights)
    shares = np.sum(varied * scores.contrasts, axis=(1, 2)) * weights**2
    scale_df = shares.sum(axis=1) ** 2 / np.maximum(np.sum(shares**2 * stretches, axis=1), TINY)
    return Reference(np.maximum(scale, least_scale), 1.0 * counts, np.maximum(scale_df, 1))


def _summed_squares(stacks: Floats) -> Floats:
    """Sum the squares of an array of shape (models, columns, rows) over its columns."""
    return np.einsum("mkn,mkn->mn", stacks, stacks)


def limited_statistics(
    tested: Floats, residuals: Floats, spare: Floats, weights: Floats, dispersion: Floats
) -> Floats:
    """Return the score statistics with each heavy row limited, or infinity if none had to be.

    ``tested`` has each model's orthonormal contrasts. ``residuals``, ``spare`` (1 less the
    leverage) and ``dispersion`` are those of the model without them.

    A rare level or flag fits its own rows, so an outlier there leaves no residual to be judged by.
    But if the set is null, any row is as likely as another to hold the largest error. So such a row
    counts for no more than a normal error of the same rank would.
    """
    statistics = np.full(len(tested), np.inf)
    heavy = (np.einsum("mkn,mkn->mn", tested, tested) > _HEAVY_SHARE) & (spare > NO_RESIDUAL)
    for model in np.flatnonzero(heavy.any(axis=1)):
        errors = np.sqrt(np.maximum(spare[model] * dispersion[model], SMALL))
        standardised = np.where(spare[model] > NO_RESIDUAL, residuals[model] / errors, 0)
        limits = np.where(heavy[model], _normal_scores(standardised, weights) * errors, np.inf)
        limited = np.clip(residuals[model], -limits, limits)
        if np.any(limited != residuals[model]):
            statistics[model] = squared_norms(tested[model] @ (weights * limited))
    return statistics


def _normal_scores(values: Floats, weights: Floats) -> Floats:
    """Return the size of a normal value that is as far out in its own tail as each of these."""
    order = np.argsort(values)
    ascending = values[order]
    running = np.r_[0, np.cumsum(weights[order])]
    total = running[-1]
    at_most = running[np.searchsorted(ascending, values + _TIED, side="right")]
    at_least = total - running[np.searchsorted(ascending, values - _TIED)]
    # The row itself counts for half, as is usual for a rank.
    beyond = np.where(values > 0, at_least, at_most) - np.minimum(weights, 1) / 2
    return np.maximum(-special.ndtri(beyond / total), 0)
