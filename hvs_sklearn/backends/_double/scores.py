"""Many small GLMs at once, each on its own few columns, and score tests (Rao, 1948) in them.

``designs`` have shape (models, columns, rows), and start with the intercept. A column of zeros is
padding. ``eta`` holds each model's linear predictors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._algebra.linalg import inverse_root, squared_norms
from ..._base.numerics import ROUNDING, SMALL
from ..._base.typing import Floats, Ints
from ..._loss.base import WorkingModel
from ..._loss.glm import GLMLoss, LogisticLoss, MultinomialLoss, PoissonLoss, SquaredError
from .._calibration import chi2_tail, f_tail
from .._refit.ridge import fit_ridge

_LOSSES: dict[str, Callable[[Floats, Floats], GLMLoss]] = {
    "gaussian": SquaredError,
    "poisson": PoissonLoss,
    "binomial": LogisticLoss,
    "multinomial": MultinomialLoss,
}
# A ridge on standardised controls. Without one, a separated fit has no maximum.
_RIDGE = 0.1
# The error that is allowed in a fit's deviance. The score test corrects for what is left undone.
_TOLERANCE = 0.01
# Added to the diagonal, as a share of it, so that padding and copies can be factorised.
_JITTER = 1e-11
# A residual variance under this share of y's is rounding.
ROUNDING_SHARE = 1e-14
# A tested column that keeps less than this share of its information has only the jitter left.
_LEAST_KEPT = 30 * _JITTER
# The shares of a Newton step at which the likelihood is tried. A rule of thumb.
_STEP_SHARES = (1, 0.6, 0.3, 0.1)


@dataclass(frozen=True)
class SmallModels:
    """A response, of shape (predictors, rows), under the loss that ``family`` names."""

    family: str
    y: Floats
    weights: Floats
    offset: Floats

    @cached_property
    def loss(self) -> GLMLoss:
        """The loss of the response."""
        return _LOSSES[self.family](self.y, self.weights)

    @property
    def n_predictors(self) -> int:
        """How many coefficients a column has."""
        return len(self.y)

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares, whose score test is exact from any starting point."""
        return self.family == "gaussian"

    @property
    def has_free_variance(self) -> bool:
        """Whether a row's variance can be other than its mean implies, and so must be estimated."""
        return not self.loss.is_of_shares

    def information(self, designs: Floats, eta: Floats, n_controls: int) -> Floats:
        """Return each model's information, with the ridge on its first ``n_controls`` columns."""
        matrices = self.loss.information(designs, eta)
        diagonal = np.einsum("mkk->mk", matrices)
        diagonal += _JITTER * (diagonal + 1)
        if not self.is_linear:
            penalised = slice(self.n_predictors, n_controls * self.n_predictors)
            ridge = np.kron(np.eye(n_controls - 1), _RIDGE * self.loss.ridge_metric)
            matrices[:, penalised, penalised] += ridge
        return matrices

    def fit(self, designs: Floats, near: Floats | None = None) -> Floats:
        """Return each model's predictors, which may lie ``near`` some known ones."""
        if self.is_linear:
            return np.zeros((len(designs), *self.y.shape))
        start = None
        if near is not None:
            weighted = designs * self.weights
            gram = weighted @ designs.transpose(0, 2, 1) + np.eye(designs.shape[1])
            start = np.linalg.solve(gram, weighted @ (near - self.offset).T)
        fit = fit_ridge(self.loss, designs, _RIDGE, self.offset, start, tolerance=_TOLERANCE)
        return fit.predictors


def _column_scores(designs: Floats, working: WorkingModel) -> Floats:
    """Return the score of each model's coefficients, as a column."""
    return (designs @ working.scores.transpose(0, 2, 1)).reshape(len(designs), -1, 1)


class WhitenedFit(NamedTuple):
    """Models of one predictor as least squares.

    ``basis`` is the whole design, orthonormal under the weights, and ``residuals`` what it leaves.
    """

    basis: Floats
    residuals: Floats


class ScoreTests(NamedTuple):
    """Score tests of the last columns of some designs."""

    statistics: Floats
    # The score along each contrast, over its standard error under the model.
    standardised: Floats
    # How many coefficients are tested.
    counts: Ints
    # Those columns less what the others explain, of shape (models, tests, predictors, rows).
    contrasts: Floats
    # The working model's scores and IRLS weights, for one occurrence of each row.
    row_scores: Floats
    irls_weights: Floats
    # None if there are several predictors.
    whitened: WhitenedFit | None
    # The last coefficient's move in one Newton step, and its variance under the model.
    estimates: Floats
    variances: Floats


class FirstLook(NamedTuple):
    """Plain score tests."""

    statistics: Floats
    pvalues: Floats


def score(models: SmallModels, designs: Floats, n_tested: int, eta: Floats) -> ScoreTests:
    """Test the last columns at these predictors, which need not fit all the others."""
    working = models.loss.working(eta)
    information = models.information(designs, eta, designs.shape[1] - n_tested)
    whitening = inverse_root(information).swapaxes(1, 2)
    # Each entry is one coefficient's standardised score, given those before it.
    white = whitening @ _column_scores(designs, working)

    # A tested column that the controls reproduce, or padding, has no contrast.
    last = slice(-n_tested * models.n_predictors, None)
    kept = np.einsum("mkk->mk", whitening)[:, last] ** -2
    real = kept > _LEAST_KEPT * (np.einsum("mkk->mk", information)[:, last] + 1)
    mixing = whitening[:, last] * real[:, :, None]
    mixing = mixing.reshape(*real.shape, -1, models.n_predictors)
    contrasts = mixing.transpose(0, 1, 3, 2) @ designs[:, None]
    tested = white[:, last, 0] * real
    statistics = squared_norms(tested)

    if not models.is_linear:
        # One surprising row can make a score huge. The likelihood along its step is not fooled.
        step = np.einsum("mk,mkan->man", tested, contrasts)
        losses = [models.loss.working(eta + share * step).losses for share in _STEP_SHARES]
        ratios = 2 * (working.losses - np.min(losses, axis=0))
        statistics = np.clip(ratios, 0, statistics)

    row_scores = working.unit_scores
    whitened = None
    if models.n_predictors == 1:
        roots = np.sqrt(np.maximum(working.unit_weights[:, 0], SMALL))
        basis = whitening @ designs * roots
        left = working.unit_scores / roots - white.transpose(0, 2, 1) @ basis
        whitened = WhitenedFit(basis, left[:, 0])
        row_scores = left * roots
    errors = np.where(real[:, -1], whitening[:, -1, -1], np.nan)
    return ScoreTests(
        statistics=statistics,
        standardised=tested,
        counts=real.sum(axis=1),
        contrasts=contrasts,
        row_scores=row_scores,
        irls_weights=working.unit_weights,
        whitened=whitened,
        estimates=errors * white[:, -1, 0],
        variances=errors**2,
    )


def first_look(models: SmallModels, design: Floats, eta: Floats, tested: Floats) -> FirstLook:
    """Test each row of ``tested``, given a stack of one design and its predictors."""
    count = models.n_predictors
    n_rows = tested.shape[1]
    weights = models.weights
    working = models.loss.working(eta)
    whitening = inverse_root(models.information(design, eta, design.shape[1])[0]).T
    white = whitening @ _column_scores(design, working)[0, :, 0]
    irls_weights = working.weights[0]

    # The information that each tested row shares with the whitened design.
    basis = whitening.reshape(len(white), -1, count).transpose(0, 2, 1) @ design[0]
    basis = np.einsum("kbn,abn->akn", basis, irls_weights).reshape(-1, n_rows)
    overlaps = (tested @ basis.T).reshape(-1, count, len(white))

    # Its own information and score, less what the design accounts for.
    information = (tested**2 @ irls_weights.reshape(-1, n_rows).T).reshape(-1, count, count)
    # The jitter lets a direction that the controls reproduce be solved for.
    information += ROUNDING * weights.sum() * np.eye(count)
    information -= overlaps @ overlaps.transpose(0, 2, 1)
    scores = (tested @ working.scores[0].T - overlaps @ white)[:, :, None]
    statistics = np.abs(np.sum(scores * np.linalg.solve(information, scores), axis=(1, 2)))

    df = np.full(len(tested), count)
    if not models.is_linear:
        return FirstLook(statistics, chi2_tail(statistics, df))
    residual_df = max(weights.sum() - design.shape[1] - 1, 1)
    unexplained = weights @ models.y[0] ** 2 - white @ white - statistics
    statistics *= residual_df / np.maximum(unexplained, ROUNDING_SHARE)
    return FirstLook(statistics, f_tail(statistics, df, residual_df))
