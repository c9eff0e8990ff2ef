"""The fit of a GLM on all columns, penalised if it must be, and its quadratic expansions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats, Ints
from ..._loss.glm import GLMLoss
from .._protocol import Quadratic
from .._refit.newton import DRIFT, NO_MAXIMUM, SINGULAR, loss_at, newton
from .model import GLMObjective, LazyBasis, submodel_rows
from .separation import find_outliers, penalise, pseudo_data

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


# Makes a backend's kind of loss from a response and its weights.
LossKind = Callable[[Floats, Floats], GLMLoss]
# A submodel that takes more of Newton's steps is separated: a rule of thumb.
_MAX_SUBMODEL_STEPS = 40


@dataclass(frozen=True)
class FullFit:
    """A fit in plain arrays, which is how it is pickled."""

    # None in the pickle of a fit on a Dask table.
    basis: Any
    y: Floats
    # The weights are divided by ``unit``, and count all of a row's ``trials``.
    weights: Floats
    offset: Floats | None
    unit: float
    theta: Floats
    # The Cholesky factor of the information at ``theta``.
    root: Floats
    # Under separation, ``theta`` fits these pseudo-data, and ``penalised_theta`` the exact penalty.
    pseudo_y: Floats | None = None
    pseudo_weights: Floats | None = None
    penalised_theta: Floats | None = None
    # A value that the plain loss never goes under. The closer it is, the more it caps a statistic.
    infimum: float = -np.inf
    # The rows that take no part in the penalty.
    outliers: tuple[int, ...] = ()
    trials: Floats | None = None
    # The share of the rows that the plain fit predicts perfectly, or 0 if rare levels explain it.
    separated_share: float = 0.0

    @property
    def is_penalised(self) -> bool:
        """Whether the plain fit was separated."""
        return self.pseudo_y is not None

    def coefficients(self, geometry: Geometry) -> Floats:
        """Return each design column's coefficients, side by side, in whitened terms."""
        by_basis_vector = invert_upper(self.root).reshape(geometry.rank + 1, -1)
        # The first is the intercept.
        return geometry.inverse @ by_basis_vector[1:]

    def real(self, kind: LossKind) -> GLMObjective:
        """Return the model of the real rows."""
        return GLMObjective(kind(self.y, self.weights), self.basis, self.offset)

    def fitted(self, kind: LossKind) -> GLMObjective:
        """Return the model that ``theta`` fits."""
        if self.pseudo_y is None or self.pseudo_weights is None:
            return self.real(kind)
        return GLMObjective(kind(self.pseudo_y, self.pseudo_weights), self.basis, self.offset)


class Attempt(NamedTuple):
    """A fit as far as it came and, if it failed, why."""

    fit: FullFit
    failure: str | None


def fit_full(model: GLMObjective, dispersed: bool, can_separate: bool) -> Attempt:
    """Fit the model on all columns."""
    # Tolerances are in units of the statistic, so a scaled response is brought near them.
    unit = model.pearson(model.start()) / model.loss.weights.sum() if dispersed else 1.0
    model = model.with_weights(model.loss.weights / unit)
    fit = newton(model, _start(model), max_iter=_MAX_DISPERSED_STEPS if dispersed else _MAX_STEPS)
    full = FullFit(
        basis=model.basis,
        y=model.loss.y,
        weights=model.loss.weights,
        offset=model.offset,
        unit=unit,
        theta=fit.theta,
        root=np.empty((0, 0)),
        infimum=float(fit.loss),
    )
    if fit.drift > DRIFT and can_separate:
        return _fit_penalised(model, full)
    if fit.information is None:
        return Attempt(full, None if fit.converged else NO_MAXIMUM)
    return _with_root(full, fit.information)


def _start(model: GLMObjective) -> Floats:
    """Return the fit on a few of a long table's rows, which spares about half of the steps."""
    n_wanted = _ROWS_PER_PARAMETER * len(model.basis) * model.loss.n_predictors
    stride = len(model.loss.weights) // max(n_wanted, _FEWEST_ROWS)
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


def _fit_penalised(model: GLMObjective, diverged: FullFit) -> Attempt:
    """Replace a fit that ran off by one under Firth's penalty."""
    outliers = tuple(find_outliers(model, diverged.theta).tolist())
    exact = penalise(model, outliers)
    pseudo = pseudo_data(exact)
    fit = pseudo.fit
    full = replace(
        diverged,
        theta=fit.theta,
        pseudo_y=pseudo.model.loss.y,
        pseudo_weights=pseudo.model.loss.weights,
        # The two forms share their optimum for canonical links of one predictor only. Stopping
        # short of the exact one can only lower the statistics.
        penalised_theta=newton(exact, fit.theta, max_iter=_MAX_PENALISED_STEPS).theta,
        outliers=outliers,
        separated_share=model.perfect_share(diverged.theta),
    )
    if not fit.converged:
        return Attempt(full, NO_MAXIMUM)
    return _with_root(full, pseudo.model.information(fit.theta))


class Expansion(NamedTuple):
    """Near a fit, the deviance is the squared distance of ``root @ theta`` from ``target``."""

    root: Floats
    target: Floats


def expand_at_submodel(
    full: FullFit, kind: LossKind, geometry: Geometry, columns: Ints
) -> Expansion | None:
    """Expand the likelihood at the fit on some columns, if there is a finite one.

    Gains are then score statistics. The full fit's expansion understates them badly when the
    classes are nearly separated.
    """
    lift = submodel_rows(geometry, columns)
    # The real rows are used unless the submodel separates them too.
    models = [full.real(kind)]
    if full.is_penalised:
        models.append(full.fitted(kind))
    for model in models:
        small = model.within(lift)
        fit = newton(small, small.start(), max_iter=_MAX_SUBMODEL_STEPS)
        if fit.drift <= DRIFT:
            break
    else:
        return None
    theta = (lift.T @ fit.theta.reshape(len(lift), -1)).ravel()
    try:
        root = model.information_root(theta)
    except np.linalg.LinAlgError:
        return None
    (gradient,) = model.evaluate(theta[None]).gradients
    return Expansion(root, root @ theta - gradient @ invert_upper(root))


def as_quadratic(root: Floats, target: Floats, geometry: Geometry, n_predictors: int) -> Quadratic:
    """Return the problem of fitting ``target`` by ``root @ theta``, column by column."""
    # The root is triangular with the intercepts first, so cutting them off refits them.
    root = root[n_predictors:, n_predictors:]
    factor = geometry.factor
    columns = factor.T @ root.T.reshape(len(factor), n_predictors * len(root))
    columns = columns.reshape(factor.shape[1], n_predictors, len(root))
    return Quadratic(columns, target[n_predictors:], geometry.n_rows, residual=None)
