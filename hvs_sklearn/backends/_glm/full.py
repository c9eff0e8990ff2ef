"""The fit of a GLM on all columns, penalised if it must be."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats
from .._refit.newton import DRIFT, NO_MAXIMUM, SINGULAR, loss_at, newton
from .basis import LazyBasis
from .firth import find_outliers, penalise, pseudo_data
from .likelihoods import Likelihood
from .model import Model

# Limits on Newton's steps: rules of thumb. Fisher scoring is slower where the link is not
# canonical, as it seldom is in a family with a dispersion.
_MAX_STEPS = 80
_MAX_DISPERSED_STEPS = 200
_MAX_PENALISED_STEPS = 50
_MAX_STARTING_STEPS = 12
# A starting fit takes so many rows for each parameter and in all, and at most one row in so many.
# Rules of thumb.
_ROWS_PER_PARAMETER = 100
_FEWEST_ROWS = 5000
_LEAST_STRIDE = 10
# It makes a few copies of those rows, which must stay small beside a table that is not in memory.
_LEAST_LAZY_STRIDE = 40


class ModelData(NamedTuple):
    """All of a `Model` but its likelihood."""

    # None in the pickle of a fit on a Dask table.
    basis: Any
    y: Floats
    weights: Floats
    offset: Floats | None


class PseudoData(NamedTuple):
    """A response and weights whose plain fit is the penalised fit of the real ones."""

    y: Floats
    weights: Floats


@dataclass(frozen=True)
class FullFit:
    """A fit in plain arrays, which is how it is pickled."""

    # The weights are divided by ``unit``, and count all of a row's ``trials``.
    data: ModelData
    unit: float
    theta: Floats
    # The Cholesky factor of the information at ``theta``.
    root: Floats
    # Under separation, ``theta`` fits these, and ``penalised_theta`` fits the exact penalty.
    pseudo_data: PseudoData | None = None
    penalised_theta: Floats | None = None
    # A value that the plain loss never goes under. The closer it is, the more it caps a statistic.
    infimum: float = -np.inf
    # The rows that take no part in the penalty.
    outliers: tuple[int, ...] = ()
    trials: Floats | None = None
    # The share of the rows that the plain fit predicts perfectly, or 0 if rare levels explain it.
    separated_share: float = 0.0
    # The exact penalty settles the sets whose p-value could be under this: by default, all.
    exact_penalty_below: float = 1.0

    def coefficients(self, geometry: Geometry) -> Floats:
        """Return each design column's coefficients, side by side, in whitened terms."""
        by_basis_vector = invert_upper(self.root).reshape(geometry.rank + 1, -1)
        # The first is the intercept.
        return geometry.inverse @ by_basis_vector[1:]

    def real(self, likelihood: Likelihood) -> Model:
        """Return the model of the real rows."""
        data = self.data
        return Model(likelihood, data.basis, data.y, data.weights, data.offset)

    def fitted(self, likelihood: Likelihood) -> Model:
        """Return the model that ``theta`` fits."""
        model = self.real(likelihood)
        if self.pseudo_data is None:
            return model
        return replace(model, y=self.pseudo_data.y, weights=self.pseudo_data.weights)


class Attempt(NamedTuple):
    """A fit as far as it came and, if it failed, why."""

    fit: FullFit
    failure: str | None


def fit_full(model: Model, dispersed: bool, can_separate: bool) -> Attempt:
    """Fit the model on all columns."""
    # Tolerances are in units of the statistic, so a scaled response is brought near them.
    unit = model.pearson(model.start()) / model.weights.sum() if dispersed else 1.0
    model = replace(model, weights=model.weights / unit)
    fit = newton(model, _start(model), max_iter=_MAX_DISPERSED_STEPS if dispersed else _MAX_STEPS)
    full = FullFit(
        data=ModelData(model.basis, model.y, model.weights, model.offset),
        unit=unit,
        theta=fit.theta,
        root=np.empty((0, 0)),
        infimum=float(fit.loss),
    )
    attempt = Attempt(full, None if fit.converged else NO_MAXIMUM)
    information = fit.information
    if fit.drift > DRIFT and can_separate:
        attempt = _fit_penalised(model, full)
        if not attempt.failure:
            information = attempt.fit.fitted(model.likelihood).information(attempt.fit.theta)
    return (
        attempt if attempt.failure or information is None else _with_root(attempt.fit, information)
    )


def _start(model: Model) -> Floats:
    """Return the fit on a few of a long table's rows, which spares about half of the steps."""
    n_wanted = _ROWS_PER_PARAMETER * len(model.basis) * len(model.y)
    stride = len(model.weights) // max(n_wanted, _FEWEST_ROWS)
    plain = model.start()
    if stride < (_LEAST_LAZY_STRIDE if isinstance(model.basis, LazyBasis) else _LEAST_STRIDE):
        return plain
    few = model.take(slice(None, None, stride))
    few = replace(few, basis=np.ascontiguousarray(few.basis))
    fit = newton(few, plain, max_iter=_MAX_STARTING_STEPS)
    is_better = fit.drift <= DRIFT and loss_at(model, fit.theta) < loss_at(model, plain)
    return fit.theta if is_better else plain


def _with_root(full: FullFit, information: Floats) -> Attempt:
    """Factorise the information of a fit that converged."""
    try:
        root = np.linalg.cholesky(information).T
    except np.linalg.LinAlgError:
        return Attempt(full, SINGULAR)
    return Attempt(replace(full, root=root), None)


def _fit_penalised(model: Model, diverged: FullFit) -> Attempt:
    """Replace a fit that ran off by one under Firth's penalty."""
    outliers = tuple(find_outliers(model, diverged.theta).tolist())
    exact = penalise(model, outliers)
    pseudo = pseudo_data(exact)
    fit = pseudo.fit
    full = replace(
        diverged,
        theta=fit.theta,
        pseudo_data=PseudoData(pseudo.model.y, pseudo.model.weights),
        # The two forms share their optimum for canonical links of one predictor only. Stopping
        # short of the exact one can only lower the statistics.
        penalised_theta=newton(exact, fit.theta, max_iter=_MAX_PENALISED_STEPS).theta,
        outliers=outliers,
        separated_share=model.perfect_share(diverged.theta),
    )
    return Attempt(full, None if fit.converged else NO_MAXIMUM)
