"""A GLM's likelihood as a least-squares problem, for the cover."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, span
from ..._base.typing import Floats, Ints
from .._protocol import Quadratic
from .._refit.newton import DRIFT, newton
from .full import FullFit
from .likelihoods import Likelihood

# A submodel that takes more of Newton's steps is separated: a rule of thumb.
_MAX_STEPS = 40


class Expansion(NamedTuple):
    """Near a fit, the deviance is the squared distance of ``root @ theta`` from ``target``."""

    root: Floats
    target: Floats


def submodel_rows(geometry: Geometry, columns: Ints) -> Floats:
    """Return the rows that turn the full model's basis into that of these columns."""
    return linalg.block_diag(1, span(geometry.factor.T[columns]))


def expand_at_submodel(
    full: FullFit, likelihood: Likelihood, geometry: Geometry, columns: Ints
) -> Expansion | None:
    """Expand the likelihood at the fit on some columns, if there is a finite one.

    Gains are then score statistics. The full fit's expansion understates them badly when the
    classes are nearly separated.
    """
    lift = submodel_rows(geometry, columns)
    # The real rows are used unless the submodel separates them too.
    models = [full.real(likelihood)]
    if full.pseudo_data is not None:
        models.append(full.fitted(likelihood))
    for model in models:
        small = model.within(lift)
        fit = newton(small, small.start(), max_iter=_MAX_STEPS)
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
