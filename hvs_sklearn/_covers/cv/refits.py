"""The held-out loss of lightly penalised refits on the first so many columns."""

import numpy as np
from scipy.optimize import minimize

from ..._algebra.linalg import invert_upper
from ..._base.typing import Floats, Ints
from ..._inputs.response import encode_labels, read_successes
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

    def __init__(self, sample: Sample, response: str, forced: Ints) -> None:
        self._counts, self._weights = response == "counts", sample.frequencies
        if response == "classes":
            codes = encode_labels(sample.y)[0]
            self._y = np.eye(codes.max() + 1)[codes]
        elif response == "proportions":
            shares, trials = read_successes(sample.y)
            self._y = np.column_stack([1 - shares, shares])
            self._weights = self._weights * (1 if trials is None else trials)
        else:
            self._y = sample.y.astype(float)[:, None] / sample.y.astype(float).mean()
        self._offset = np.zeros(self._y.shape)
        if sample.offset is not None:
            self._offset[:, -1] = sample.offset - sample.offset.mean()
        self._columns = sample.standard_columns()[0].T
        self._known = np.column_stack([np.ones(len(self._y)), self._columns[:, forced]])
        # Two outcomes have a predictor each, and so would halve the usual penalty.
        self._ridge = RIDGE * (2 if self._y.shape[1] == 2 else 1)

    def _row_losses(self, eta: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Return each row's weighted loss, and its derivative in the predictors."""
        eta, y = eta + self._offset[rows], self._y[rows]
        if self._counts:
            means = np.exp(np.minimum(eta, 30))
            losses = (means - y * np.minimum(eta, 30))[:, 0]
        else:
            eta = eta - eta.max(axis=1, keepdims=True)
            means = np.exp(eta)
            totals = means.sum(axis=1)
            means /= totals[:, None]
            losses = np.log(totals) - np.einsum("nk,nk->n", y, eta)
        return losses * self._weights[rows], (means - y) * self._weights[rows, None]

    def losses(self, fold: Fold, columns: Ints, sizes: Ints) -> Floats:
        """Return each test row's loss at each size. Each fit starts from the one before."""
        (train, test), n_outcomes = fold, self._y.shape[1]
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
            found.append(self._row_losses(design[test, :width] @ theta, test)[0])
        return np.array(found)
