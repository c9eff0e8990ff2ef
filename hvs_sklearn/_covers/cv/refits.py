"""The held-out loss of lightly penalised refits on the first so many columns."""

from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints
from ..._inputs.losses import Loss, RowLosses
from ..._inputs.sample import Sample
from .candidates import Candidates
from .folds import Fold
from .ranking import RIDGE, Path

# Held-out losses are noisy, so a loose fit will do: a rule of thumb.
_OPTIMISER_OPTIONS = {"ftol": 1e-5, "maxiter": 100}


class Refits(Protocol):
    """A model that is fitted on a fold's training rows, and judged on its test rows."""

    # Each row's weight in the loss.
    weights: Floats

    def losses(self, fold: Fold, path: Path, columns: Ints, widths: Ints) -> Floats:
        """Return, for each of the rising ``widths``, each test row's loss on so many ``columns``.

        ``path`` was fitted on the training rows, and the columns are those of the `Candidates`.
        """

    def residuals(self, train: Ints, path: Path, columns: Ints) -> Floats:
        """Return every row's outcomes less their prediction by a fit on the training rows."""


def choose_refits(sample: Sample, forced: Ints, candidates: Candidates) -> Refits:
    """Return the model that suits the response's loss."""
    loss = sample.response.loss
    if loss is None:
        return LeastSquaresRefits(candidates, sample.frequencies)
    return GlmRefits(sample, forced, candidates, loss)


class LeastSquaresRefits:
    """A ridge regression of the targets. One factorisation serves every width."""

    def __init__(self, candidates: Candidates, weights: Floats) -> None:
        self._candidates = candidates
        self.weights = weights

    def losses(self, fold: Fold, path: Path, columns: Ints, widths: Ints) -> Floats:
        # The root is triangular, so the first k columns of the basis span the first k columns.
        root = path.inverse_root(columns, RIDGE)
        basis = self._candidates.X[fold.test].take(columns, axis=1) @ root
        coordinates = root.T @ path.products[columns]
        is_used = np.arange(len(columns))[:, None] < widths
        # The axes are the target, the row and the width.
        predictions = [basis @ (of_target[:, None] * is_used) for of_target in coordinates.T]
        residuals = self._candidates.targets[fold.test].T[:, :, None] - predictions
        return np.sum(residuals**2, axis=0).T

    def residuals(self, train: Ints, path: Path, columns: Ints) -> Floats:
        root = path.inverse_root(columns, RIDGE)
        coefficients = root @ (root.T @ path.products[columns])
        fitted = self._candidates.X.take(columns, axis=1) @ coefficients
        return (self._candidates.targets - fitted) / np.sqrt(self.weights)[:, None]


class GlmRefits:
    """A ridge-penalised model of classes, proportions or counts, with a predictor per outcome."""

    def __init__(self, sample: Sample, forced: Ints, candidates: Candidates, loss: Loss) -> None:
        self._loss = loss
        self.weights = loss.weights
        self._n_outcomes = loss.outcomes.shape[1]
        self._offset: Floats = np.zeros(loss.outcomes.shape)
        if sample.offset is not None:
            self._offset[:, -1] = sample.offset - sample.offset.mean()
        self._standardised = sample.standardised.columns.T
        self._design_columns = candidates.design_columns
        self._known = np.column_stack([np.ones(len(sample.y)), self._standardised[:, forced]])
        # Two outcomes have a predictor each, and so would halve the usual penalty.
        self._ridge = 2 * RIDGE if self._n_outcomes == 2 else RIDGE

    def losses(self, fold: Fold, path: Path, columns: Ints, widths: Ints) -> Floats:
        X = self._design(columns)
        coefficients: Floats = np.zeros((0, self._n_outcomes))
        losses = []
        for width in widths + self._known.shape[1]:
            if n_new := width - len(coefficients):
                # Each fit starts from the one before.
                start = np.pad(coefficients, ((0, n_new), (0, 0)))
                coefficients = self._fit(X[fold.train, :width], fold.train, start)
            predictors = X[fold.test, :width] @ coefficients
            losses.append(self._row_losses(predictors, fold.test).values)
        return np.array(losses)

    def residuals(self, train: Ints, path: Path, columns: Ints) -> Floats:
        X = self._design(columns)
        coefficients = self._fit(X[train], train, np.zeros((X.shape[1], self._n_outcomes)))
        # A loss's slope is the row's weight times its prediction less its outcome.
        slopes = self._row_losses(X @ coefficients, np.arange(len(X))).slopes
        return -slopes / np.maximum(self.weights, TINY)[:, None]

    def _design(self, columns: Ints) -> Floats:
        ranked = self._standardised[:, self._design_columns[columns]]
        return np.column_stack([self._known, ranked])

    def _fit(self, X: Floats, rows: Ints, start: Floats) -> Floats:
        def objective(flat: Floats) -> tuple[float, Floats]:
            coefficients = flat.reshape(start.shape)
            row_losses = self._row_losses(X @ coefficients, rows)
            # The first row holds the intercepts, which are free.
            penalised = coefficients[1:]
            value = row_losses.values.sum() + self._ridge * np.sum(penalised**2) / 2
            gradient = X.T @ row_losses.slopes
            gradient[1:] += self._ridge * penalised
            return value, gradient.ravel()

        fit = minimize(
            objective, start.ravel(), method="L-BFGS-B", jac=True, options=_OPTIMISER_OPTIONS
        )
        return fit.x.reshape(start.shape)

    def _row_losses(self, predictors: Floats, rows: Ints) -> RowLosses:
        return self._loss.at(predictors + self._offset[rows], rows)
