"""The fit of a GLM on all columns, penalised if it must be."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats
from .._refit.newton import DRIFT, newton
from .firth import find_outliers, penalise, pseudo_data
from .likelihoods import Likelihood
from .model import Model


@dataclass(frozen=True)
class FullFit:
    """A fit in plain arrays, which is how it is pickled.

    ``data`` are the arguments of a `Model` after its likelihood, with weights divided by ``unit``.
    ``root`` is the Cholesky factor of the information at ``theta``. Under separation, ``theta``
    fits the response and weights in ``pseudo_data``, and ``penalised_theta`` the exact penalty.
    ``infimum`` is then the least that the plain loss approaches. Format 1 did not keep it.
    The rows in ``outliers`` take no part in the penalty. If a row has several ``trials``, its
    weight in ``data`` counts them all. The plain fit predicts ``separated_share`` of the rows
    perfectly.
    """

    data: tuple[Floats, Floats, Floats, Floats | None]
    unit: float
    theta: Floats
    root: Floats
    pseudo_data: tuple[Floats, Floats] | None = None
    penalised_theta: Floats | None = None
    infimum: float | None = None
    outliers: tuple[int, ...] = ()
    trials: Floats | None = None
    separated_share: float = 0.0

    def coefficients(self, geometry: Geometry) -> Floats:
        """Return each design column's coefficients, side by side, in whitened terms."""
        return geometry.inverse @ invert_upper(self.root).reshape(geometry.rank + 1, -1)[1:]

    def real(self, likelihood: Likelihood) -> Model:
        """Return the model of the real rows."""
        return Model(likelihood, *self.data)

    def fitted(self, likelihood: Likelihood) -> Model:
        """Return the model that ``theta`` fits."""
        model = self.real(likelihood)
        if self.pseudo_data is None:
            return model
        return replace(model, y=self.pseudo_data[0], weights=self.pseudo_data[1])


def fit_full(model: Model, dispersed: bool, can_separate: bool) -> tuple[FullFit, str | None]:
    """Return the fit and, if it failed, why."""
    # Tolerances are in units of the statistic, so a scaled response is brought near them.
    unit = model.pearson(model.start()) / model.weights.sum() if dispersed else 1.0
    fitted = model = replace(model, weights=model.weights / unit)
    fit = newton(model, model.start(), max_iter=200 if dispersed else 80)
    pseudo, penalised, infimum = None, None, float(fit.loss)
    outliers: tuple[int, ...] = ()
    share = 0.0
    if fit.drift > DRIFT and can_separate:
        outliers = tuple(find_outliers(model, fit.theta).tolist())
        perfect = np.abs(model.y - model.mean(fit.theta)).max(axis=0) < 1e-9
        share = float(np.average(perfect, weights=model.weights))
        exact = penalise(model, outliers)
        fitted, fit = pseudo_data(exact)
        pseudo = (fitted.y, fitted.weights)
        # The two forms share their optimum for canonical links of one predictor only. Stopping
        # short of the exact one can only lower the statistics.
        penalised = newton(exact, fit.theta, max_iter=50).theta
    root: Floats = np.empty((0, 0))
    failure = None if fit.converged else "it found no maximum"
    if fit.converged:
        try:
            root = fitted.information_root(fit.theta)
        except np.linalg.LinAlgError:
            failure = "its information matrix is singular"
    data = (model.basis, model.y, model.weights, model.offset)
    return FullFit(
        data, unit, fit.theta, root, pseudo, penalised, infimum, outliers, None, share
    ), failure
