"""A GLM at its fit, as the weighted linear model of its last Newton step."""

import numpy as np

from ..._algebra.chunks import Derived
from ..._algebra.linalg import invert_upper
from ..._base.numerics import SMALL
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from .._robust.cluster import cluster
from .._robust.contrasts import Robust
from .._robust.moderated import Rows
from .full import FullFit
from .likelihoods import Likelihood


class Working:
    """One occurrence of each row, in coordinates where the information is the identity."""

    def __init__(self, full: FullFit, likelihood: Likelihood, dispersion: float) -> None:
        model = full.real(likelihood)
        fitted = full.fitted(likelihood)
        trials = np.ones(len(model.weights)) if full.trials is None else full.trials
        mean = model.mean(full.theta)
        variance = np.maximum(np.einsum("aan->an", likelihood.variance(mean)), SMALL)
        self._basis = model.basis
        self._weights = model.weights * full.unit / trials
        self._whitening = invert_upper(full.root).reshape(len(model.basis), len(mean), -1)
        self._curvature = model.curvature(mean) * fitted.weights / self._weights
        self._residuals = (model.y - mean) * np.sqrt(trials / variance / dispersion)
        self._count_kurtosis = dispersion / (variance[0] * trials)

        # A row's pull is the derivative of its log-likelihood by its predictors.
        sensitivity = likelihood.sensitivity(mean)
        factor = trials / np.sqrt(dispersion * full.unit)
        if sensitivity is not None:
            factor = factor * sensitivity
        self._pulls = (model.y - mean) * factor
        # Rows that are predicted perfectly all lean one way. Their pseudo-data do not.
        self._level_pulls = (fitted.y - mean) * factor

    def as_rows(self, dispersed: bool) -> Rows:
        """Describe a fit of one predictor to the moderated test."""
        roots = np.sqrt(self._curvature[0, 0])[:, None]
        (residuals,) = self._residuals
        weighted = Derived(self._basis.T, np.multiply, len(self._basis), (roots,))
        basis = weighted.times(self._whitening[:, 0])
        # The likelihood ratio already allows for the kurtosis that a count has of its own.
        kurtosis = 0.0 if dispersed else self._count_kurtosis
        return Rows(basis, residuals, self._weights, kurtosis=kurtosis)

    def clusters(self, sample: Sample, coefficients: Floats) -> Robust:
        """Gather the rows by the sample's groups."""
        design = np.tensordot(np.asarray(self._basis.T), self._whitening, 1)
        # Each row's curvature is a small matrix over the predictors. Take a root of it.
        values, vectors = np.linalg.eigh(self._curvature.transpose(2, 0, 1))
        roots = vectors.transpose(0, 2, 1) * np.sqrt(np.maximum(values, 0))[:, :, None]
        scores = np.einsum("an,nap->np", self._pulls, design)
        return cluster(sample, coefficients, roots @ design, scores, self._residuals.T)

    def scores_along(self, directions: Floats, rows: Ints) -> Floats:
        """Return these rows' scores along each direction."""
        by_coefficient = np.einsum("nb,an->nba", self._basis.T[rows], self._level_pulls[:, rows])
        whitening = self._whitening.reshape(-1, directions.shape[1])
        return by_coefficient.reshape(len(rows), -1) @ (whitening @ directions.T)
