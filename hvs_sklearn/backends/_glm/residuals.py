"""What the residuals of a fitted GLM say of its dispersion and its robust variances."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import Derived, add_up
from ..._algebra.linalg import invert_upper
from ..._base.numerics import SMALL, TINY
from ..._base.typing import Floats
from ..._inputs.sample import Sample
from .._robust.cluster import cluster
from .._robust.contrasts import Robust
from .._robust.moderated import WhitenedRows
from .full import FullFit, LossKind
from .model import GLMObjective, covariances_of_predictors

# A normal variable's fourth moment, over its squared variance.
_NORMAL_KURTOSIS = 3


class GLMResiduals:
    """One occurrence of each row of the working model, where the information is the identity."""

    def __init__(self, full: FullFit, kind: LossKind, dispersion: float) -> None:
        real = full.real(kind).working(full.theta)
        # Under separation, the information is that of the pseudo-data.
        fitted = full.fitted(kind).working(full.theta) if full.is_penalised else real
        trials = np.ones(len(full.weights)) if full.trials is None else full.trials
        variance = np.maximum(np.einsum("aan->an", real.loss.variance(real.means)), SMALL)
        self._basis = full.basis
        self._frequencies = full.weights * full.unit / trials
        self._whitening = invert_upper(full.root).reshape(len(full.basis), len(full.y), -1)
        self._irls_weights = fitted.weights / self._frequencies
        self._pearson = (full.y - real.means) * np.sqrt(trials / variance / dispersion)
        self._count_kurtosis = dispersion / (variance[0] * trials)
        self._scores = real.unit_scores * (trials / np.sqrt(dispersion * full.unit))

    def as_rows(self, dispersed: bool) -> WhitenedRows:
        """Describe a fit of one predictor to the moderated test."""
        roots = np.sqrt(self._irls_weights[0, 0])[:, None]
        (residuals,) = self._pearson
        weighted = Derived(self._basis.T, np.multiply, len(self._basis), (roots,))
        basis = weighted.times(self._whitening[:, 0])
        # The likelihood ratio already allows for the kurtosis that a count has of its own.
        kurtosis = 0.0 if dispersed else self._count_kurtosis
        return WhitenedRows(basis, residuals, self._frequencies, kurtosis=kurtosis)

    def clusters(self, sample: Sample, coefficients: Floats) -> Robust:
        """Gather the rows by the sample's groups."""
        design = np.tensordot(np.asarray(self._basis.T), self._whitening, 1)
        # Each row's weight is a small matrix over the predictors. Take a root of it.
        values, vectors = np.linalg.eigh(self._irls_weights.transpose(2, 0, 1))
        roots = vectors.transpose(0, 2, 1) * np.sqrt(np.maximum(values, 0))[:, :, None]
        scores = np.einsum("an,nap->np", self._scores, design)
        return cluster(sample, coefficients, roots @ design, scores, self._pearson.T)


class Dispersion(NamedTuple):
    """The factor by which null statistics are inflated, and its degrees of freedom."""

    ratio: float
    df: float


def satterthwaite_df(sum_of_squares: float, sum_of_fourth_powers: float) -> float:
    """Return the degrees of freedom of a sum of squares whose variances are unequal."""
    return float(_NORMAL_KURTOSIS * sum_of_squares**2 / max(sum_of_fourth_powers, TINY))


class _ScoreTotals(NamedTuple):
    """The sums of the squared scores, of their squares, and of what the model expects of them."""

    observed: float
    fourth_powers: float
    expected: float


def variance_ratio(
    model: GLMObjective, theta: Floats, trials: Floats | None, root: Floats
) -> Dispersion:
    """Compare the squared scores with what the model expects, given its information's root."""
    totals = model.over_chunks(partial(_totals, theta, invert_upper(root)), add_up, trials)
    df = satterthwaite_df(totals.observed, totals.fourth_powers)
    return Dispersion(float(totals.observed / totals.expected), max(df, 1.0))


def _totals(
    theta: Floats, inverse_root: Floats, model: GLMObjective, trials: Floats | None
) -> _ScoreTotals:
    working = model.working(theta)
    scores = working.unit_scores
    curvature = working.unit_weights
    trials = np.ones(len(model.loss.weights)) if trials is None else trials
    # The fit takes up a share of each row's variance, which is its leverage.
    leverages = np.einsum("abn,bcn->acn", curvature, covariances_of_predictors(inverse_root, model))
    taken_up = np.einsum("abn,bcn->acn", leverages, curvature)
    covariance = curvature - trials * taken_up
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = trials * (np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2)
    expected = np.trace(covariance) + covariance.sum(axis=(0, 1))
    weights = model.loss.weights
    return _ScoreTotals(observed @ weights, (trials * observed**2) @ weights, expected @ weights)
