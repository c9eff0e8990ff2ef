"""The held-out loss of lightly penalised refits on the first so many columns."""

import numpy as np
from scipy.optimize import minimize

from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats, Ints
from ..._inputs.losses import Loss, RowLosses
from ..._inputs.sample import Sample
from .folds import Fold
from .ranking import RIDGE, Path


def least_squares_losses(
    path: Path, X: Floats, targets: Floats, test: Ints, columns: Ints, sizes: Ints
) -> Floats:
    """Return each test row's squared error at each size. One factorisation serves them all."""
    inverse = invert_upper(np.linalg.cholesky(path.gram(columns) + RIDGE * np.eye(len(columns))).T)
    steps, basis = (
        inverse.T @ path.products[columns],
        X[test].take(columns, axis=1) @ inverse,
    )
    # Each size has the steps of the columns before it.
    fitted = [basis @ (step[:, None] * (np.arange(len(step))[:, None] < sizes)) for step in steps.T]
    return np.sum((targets[test].T[:, :, None] - fitted) ** 2, axis=0).T


class Glm:
    """A ridge-penalised model of classes, proportions or counts, with a row per outcome."""

    def __init__(self, sample: Sample, loss: Loss, forced: Ints) -> None:
        self._loss = loss
        self._offset: Floats = np.zeros(loss.outcomes.shape)
        if sample.offset is not None:
            self._offset[:, -1] = sample.offset - sample.offset.mean()
        self._columns = sample.standardised.columns.T
        self._known = np.column_stack([np.ones(len(sample.y)), self._columns[:, forced]])
        # Two outcomes have a predictor each, and so would halve the usual penalty.
        self._ridge = RIDGE * (2 if loss.outcomes.shape[1] == 2 else 1)

    def _row_losses(self, eta: Floats, rows: Ints) -> RowLosses:
        return self._loss.at(eta + self._offset[rows], rows)

    def losses(self, fold: Fold, columns: Ints, sizes: Ints) -> Floats:
        """Return each test row's loss at each size. Each fit starts from the one before."""
        (train, test), n_outcomes = fold, self._offset.shape[1]
        design = np.column_stack([self._known, self._columns[:, columns]])
        theta, found = np.zeros((0, n_outcomes)), []

        def objective(values: Floats, X: Floats) -> tuple[float, Floats]:
            values = values.reshape(-1, n_outcomes)
            losses, slopes = self._row_losses(X @ values, train)
            gradient = X.T @ slopes
            gradient[1:] += self._ridge * values[1:]
            return losses.sum() + self._ridge * np.sum(values[1:] ** 2) / 2, gradient.ravel()

        for width in sizes + self._known.shape[1]:
            if width > len(theta):
                start = np.pad(theta, ((0, width - len(theta)), (0, 0))).ravel()
                options = {"ftol": 1e-5, "maxiter": 100}
                fit = minimize(
                    objective, start, design[train, :width], "L-BFGS-B", True, options=options
                )
                theta = fit.x.reshape(-1, n_outcomes)
            found.append(self._row_losses(design[test, :width] @ theta, test).values)
        return np.array(found)
