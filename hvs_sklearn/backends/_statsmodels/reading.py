"""Reading scores and coefficients off a statsmodels fit, where its layout is plain."""

import warnings

import numpy as np

from ..._base.typing import Floats
from .refits import Maximum, is_kind


def basis_scores(fit: Maximum, basis: Floats) -> Floats | None:
    """Return each row's scores for the columns of the basis, if the model has one equation."""
    if fit.failure is not None:
        return None
    if is_kind(fit.model, "OLS"):
        return basis * fit.result.resid[:, None]
    if not is_kind(fit.model, "GLM", "BinaryModel", "CountModel") or is_kind(fit.model, "MNLogit"):
        return None
    try:
        scores = fit.model.score_obs(fit.result.params)
    except (AttributeError, NotImplementedError):
        return None
    plain = fit.model.exog.shape[1] == basis.shape[1] + 1 and not hasattr(fit.model, "exog_infl")
    return scores[:, 1 : basis.shape[1] + 1] if plain else None


def basis_coefficients(fit: Maximum, basis: Floats) -> tuple[Floats, Floats] | None:
    """Return the coefficients of the basis, and the lower Cholesky factor of their covariance."""
    try:
        given = fit.model.exog[:, -basis.shape[1] :]
        names = list(fit.model.exog_names)
        at = [names.index(f"x{j + 1}") for j in range(basis.shape[1])]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = np.linalg.cholesky(np.asarray(fit.result.cov_params())[np.ix_(at, at)])
        plain = np.ndim(fit.result.params) == 1 and np.array_equal(given, basis)
    except (AttributeError, IndexError, TypeError, ValueError, np.linalg.LinAlgError):
        return None
    return (np.asarray(fit.result.params)[at], root) if plain else None
