"""Fitting any loss under a ridge penalty (le Cessie and van Houwelingen, 1992)."""

from typing import Any, NamedTuple

import numpy as np

from ..._algebra.chunks import weighted_gram
from ..._algebra.linalg import inverse_root
from ..._base.numerics import SPENT
from ..._base.typing import Floats, Ints
from ..._loss.base import Loss
from .lbfgs import lbfgs
from .newton import Evaluated, mark_broken

# The default error in a fit's deviance: about 0.03 of a standard error in its coefficients.
_TOLERANCE = 1e-3
# How many steps L-BFGS remembers. Nocedal and Wright (2006, section 7.2) advise 3 to 20.
_MEMORY = 6


class RidgeFit(NamedTuple):
    """Coefficients, of shape (..., columns, predictors), and the predictors with their offset."""

    coefficients: Floats
    predictors: Floats


def fit_ridge(
    loss: Loss,
    design: Any,
    strength: float,
    offset: Floats | float = 0.0,
    start: Floats | None = None,
    tolerance: float = _TOLERANCE,
) -> RidgeFit:
    """Minimise the loss plus ``strength`` times half the squares of the coefficients.

    ``design`` has shape (columns, rows), and may be a `LazyBasis`. A stack of shape (models,
    columns, rows) is fitted all at once, and a column of zeros in it is padding. The first
    column is not penalised. Without a ``start``, it must be a column of ones.
    ``tolerance`` is the error that is allowed in the deviance.
    """
    is_stack = isinstance(design, np.ndarray) and design.ndim == 3
    problem = _RidgeProblem(loss, design if is_stack else None, design, strength, offset)
    shape = (len(design) if is_stack else 1, len(problem.ridge), loss.n_predictors)
    if start is None:
        start = np.zeros(shape[1:])
        start[0] = loss.null_predictors() - np.mean(offset)
    start = np.broadcast_to(start, shape)
    every = np.arange(len(start))

    # Whiten by an approximate Hessian at the start: a matrix over the columns, times the ridge's
    # own over the predictors (Böhning, 1992). The steps then ignore the order of the classes.
    of_columns = inverse_root(problem.gram(start))
    of_predictors = inverse_root(loss.ridge_metric)

    def unwhiten(points: Floats, which: Ints) -> Floats:
        return start[which] + of_columns[which] @ points.reshape(-1, *shape[1:]) @ of_predictors.T

    def evaluate(points: Floats, which: Ints) -> Evaluated:
        losses, gradients = problem.evaluate(unwhiten(points, which), which)
        whitened = of_columns[which].swapaxes(1, 2) @ gradients @ of_predictors
        return mark_broken(losses, whitened.reshape(len(which), -1))

    with np.errstate(all="ignore"):
        found = lbfgs(evaluate, np.zeros((len(start), start[0].size)), tolerance, memory=_MEMORY)
    coefficients = unwhiten(found.points, every)
    predictors = problem.predictors(coefficients, every)
    if is_stack:
        return RidgeFit(coefficients, predictors)
    return RidgeFit(coefficients[0], predictors[0])


class _RidgeProblem:
    """The penalised loss of a ``stack`` of designs or, if there is none, of one ``design``."""

    def __init__(
        self,
        loss: Loss,
        stack: Floats | None,
        design: Any,
        strength: float,
        offset: Floats | float,
    ) -> None:
        self._loss = loss
        self._stack = stack
        self._design = design
        self._offset = offset
        n_columns = len(design) if stack is None else stack.shape[1]
        self.ridge = strength * (np.arange(n_columns) > 0)

    def predictors(self, coefficients: Floats, which: Ints) -> Floats:
        """Return the linear predictors of the models at these positions."""
        if self._stack is None:
            return (coefficients[0].T @ self._design)[None] + self._offset
        return coefficients.swapaxes(1, 2) @ self._stack[which] + self._offset

    def evaluate(self, coefficients: Floats, which: Ints) -> Evaluated:
        """Return those models' penalised losses, and gradients shaped as the coefficients."""
        losses, means = self._loss.evaluate(self.predictors(coefficients, which))
        by_row = self._loss.gradient(means)
        if self._stack is None:
            gradients = (by_row[0] @ self._design.T).T[None]
        else:
            gradients = self._stack[which] @ by_row.swapaxes(1, 2)
        of_ridge = self.ridge[:, None] * coefficients @ self._loss.ridge_metric
        penalties = np.sum(of_ridge * coefficients, axis=(1, 2)) / 2
        return Evaluated(losses + penalties, gradients + of_ridge)

    def gram(self, coefficients: Floats) -> Floats:
        """Return each model's Hessian over its columns, averaged over its predictors."""
        loss = self._loss
        working = loss.working(self.predictors(coefficients, np.arange(len(coefficients))))
        weights = loss.hessian_trace(working.means) * loss.weights / loss.n_predictors
        if self._stack is None:
            grams = weighted_gram(self._design.T, weights[0])[None]
        else:
            grams = (self._stack * weights[:, None]) @ self._stack.swapaxes(1, 2)
        diagonal = np.einsum("mkk->mk", grams)
        # The jitter lets copies of a column be factorised.
        diagonal += self.ridge + SPENT * (diagonal + 1)
        return grams
