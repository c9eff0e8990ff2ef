"""A GLM at its fit, as the weighted linear model of its last Newton step."""

import numpy as np

from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats, Ints
from .._robust.moderated import Rows
from .full import FullFit
from .likelihoods import Likelihood


class Working:
    """One occurrence of each row, in coordinates where the information is the identity."""

    def __init__(self, full: FullFit, likelihood: Likelihood, dispersion: float) -> None:
        model, fitted = full.real(likelihood), full.fitted(likelihood)
        trials = np.ones(len(model.weights)) if full.trials is None else full.trials
        mean = model.mean(full.theta)
        sensitivity = likelihood.sensitivity(mean)
        variance = np.maximum(np.einsum("aan->an", likelihood.variance(mean)), 1e-100)
        self._basis, self._weights = model.basis, model.weights * full.unit / trials
        self._whitening = invert_upper(full.root).reshape(len(model.basis), len(mean), -1)
        self._curvature = model.curvature(mean) * fitted.weights / self._weights
        self._residuals = (model.y - mean) * np.sqrt(trials / variance / dispersion)
        factor = (
            trials / np.sqrt(dispersion * full.unit) * (1 if sensitivity is None else sensitivity)
        )
        # Rows that are predicted perfectly all lean one way. Their pseudo-data do not.
        self._pulls, self._level_pulls = (model.y - mean) * factor, (fitted.y - mean) * factor
        self._count_kurtosis = dispersion / (variance[0] * trials)

    def as_rows(self, dispersed: bool) -> Rows:
        """Describe a fit of one predictor to the moderated test."""
        roots = np.sqrt(self._curvature[0, 0])

        def basis(rows: slice | Ints) -> Floats:
            return (self._basis[:, rows] * roots[rows]).T @ self._whitening[:, 0]

        # The likelihood ratio already allows for the kurtosis that a count has of its own.
        kurtosis = 0.0 if dispersed else self._count_kurtosis
        return Rows(basis, self._residuals[0], self._weights, kurtosis=kurtosis)

    def for_clusters(self) -> tuple[Floats, Floats, Floats]:
        """Return each row's root of its information, its score and its residuals."""
        design = np.tensordot(self._basis.T, self._whitening, 1)
        values, vectors = np.linalg.eigh(self._curvature.transpose(2, 0, 1))
        roots = vectors.transpose(0, 2, 1) * np.sqrt(np.maximum(values, 0))[:, :, None]
        return roots @ design, np.einsum("an,nap->np", self._pulls, design), self._residuals.T

    def scores_along(self, directions: Floats, rows: Ints) -> Floats:
        """Return these rows' scores along each direction."""
        design = np.tensordot(self._basis.T, self._whitening @ directions.T, 1)
        return np.einsum("an,nak->nk", self._level_pulls[:, rows], design[rows])
