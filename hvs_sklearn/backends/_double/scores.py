"""Score tests in the small models: in full, and as a quick first look at many directions."""

from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import invert_upper, squared_norms
from ..._base.numerics import SMALL
from ..._base.typing import Floats, Ints
from .._tails import chi2_tail, f_tail
from .distributions import ROUNDING_SHARE
from .small_models import JITTER, SmallModels

# A tested column that keeps less than this share of its information has only the jitter left.
_LEAST_KEPT = 30 * JITTER
# The shares of a Newton step at which the likelihood is tried. A rule of thumb.
_STEP_SHARES = (1, 0.6, 0.3, 0.1)
# Information for each row, so that a direction which the controls reproduce can be solved for.
_FIRST_LOOK_JITTER = 1e-9


class Linearised(NamedTuple):
    """Models of one predictor as least squares.

    ``basis`` is the whole design, orthonormal under the weights, and ``residuals`` what it leaves.
    """

    basis: Floats
    residuals: Floats


class Scores(NamedTuple):
    """Score tests of the last columns of some designs."""

    statistics: Floats
    # The score along each contrast, over its standard error under the model.
    standardised: Floats
    # How many coefficients are tested.
    counts: Ints
    # Those columns less what the others explain, of shape (models, tests, predictors, rows).
    contrasts: Floats
    # The rows' scores in the predictors, and their variances under the model.
    pulls: Floats
    curvature: Floats
    # None if there are several predictors.
    linearised: Linearised | None
    # The last coefficient's move in one Newton step, and its variance under the model.
    estimates: Floats
    variances: Floats


class FirstLook(NamedTuple):
    """Plain score tests."""

    statistics: Floats
    pvalues: Floats


def score(models: SmallModels, designs: Floats, n_tested: int, eta: Floats) -> Scores:
    """Test the last columns at these predictors, which need not fit all the others."""
    misfit = models.misfit(eta)
    curvature = models.variances(misfit.residuals)
    information = models.information(designs, misfit.residuals, designs.shape[1] - n_tested)
    whitening = _whitening(information)
    # Each entry is one coefficient's standardised score, given those before it.
    white = whitening @ models.gradient(designs, misfit.residuals)

    # A tested column that the controls reproduce, or padding, has no contrast.
    last = slice(-n_tested * models.n_predictors, None)
    kept = np.einsum("mkk->mk", whitening)[:, last] ** -2
    real = kept > _LEAST_KEPT * (np.einsum("mkk->mk", information)[:, last] + 1)
    mixing = whitening[:, last] * real[:, :, None]
    mixing = mixing.reshape(*real.shape, -1, models.n_predictors)
    contrasts = mixing.transpose(0, 1, 3, 2) @ designs[:, None]
    tested = white[:, last, 0] * real
    statistics = squared_norms(tested)

    if models.distribution.likelihood is not None:
        # One surprising row can make a score huge. The likelihood along its step is not fooled.
        step = np.einsum("mk,mkan->man", tested, contrasts)
        losses = [models.misfit(eta + share * step).losses for share in _STEP_SHARES]
        ratios = 2 * (misfit.losses - np.min(losses, axis=0))
        statistics = np.clip(ratios, 0, statistics)

    pulls = misfit.residuals
    linearised = None
    if models.n_predictors == 1:
        roots = np.sqrt(np.maximum(curvature[:, 0], SMALL))
        basis = whitening @ designs * roots
        left = misfit.residuals / roots - white.transpose(0, 2, 1) @ basis
        linearised = Linearised(basis, left[:, 0])
        pulls = left * roots
    errors = np.where(real[:, -1], whitening[:, -1, -1], np.nan)
    return Scores(
        statistics=statistics,
        standardised=tested,
        counts=real.sum(axis=1),
        contrasts=contrasts,
        pulls=pulls,
        curvature=curvature,
        linearised=linearised,
        estimates=errors * white[:, -1, 0],
        variances=errors**2,
    )


def first_look(models: SmallModels, design: Floats, eta: Floats, tested: Floats) -> FirstLook:
    """Test each row of ``tested``, given a stack of one design and its predictors."""
    count = models.n_predictors
    n_rows = tested.shape[1]
    weights = models.weights
    residuals = models.misfit(eta).residuals
    whitening = _whitening(models.information(design, residuals, design.shape[1])[0])
    white = whitening @ models.gradient(design, residuals)[0, :, 0]
    curvature = models.variances(residuals)[0] * weights

    # The information that each tested row shares with the whitened design.
    basis = whitening.reshape(len(white), -1, count).transpose(0, 2, 1) @ design[0]
    basis = np.einsum("kbn,abn->akn", basis, curvature).reshape(-1, n_rows)
    overlaps = (tested @ basis.T).reshape(-1, count, len(white))

    # Its own information and score, less what the design accounts for.
    information = (tested**2 @ curvature.reshape(-1, n_rows).T).reshape(-1, count, count)
    information += _FIRST_LOOK_JITTER * weights.sum() * np.eye(count)
    information -= overlaps @ overlaps.transpose(0, 2, 1)
    scores = (tested @ (residuals[0] * weights).T - overlaps @ white)[:, :, None]
    statistics = np.abs(np.sum(scores * np.linalg.solve(information, scores), axis=(1, 2)))

    df = np.full(len(tested), count)
    if models.distribution.likelihood is not None:
        return FirstLook(statistics, chi2_tail(statistics, df))
    residual_df = max(weights.sum() - design.shape[1] - 1, 1)
    unexplained = weights @ models.y[0] ** 2 - white @ white - statistics
    statistics *= residual_df / np.maximum(unexplained, ROUNDING_SHARE)
    return FirstLook(statistics, f_tail(statistics, df, residual_df))


def _whitening(information: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor of a matrix, or of each in a stack."""
    return invert_upper(np.linalg.cholesky(information).swapaxes(-1, -2)).swapaxes(-1, -2)
