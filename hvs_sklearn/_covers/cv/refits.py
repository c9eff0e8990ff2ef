"""The held-out loss of lightly penalised refits on the first so many columns."""

from typing import NamedTuple, Protocol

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


class Ladder(NamedTuple):
    """Models of the first so many ``columns`` of the `Candidates`, for rising ``widths``."""

    columns: Ints
    widths: Ints


class Refits(Protocol):
    """A model that is fitted on a fold's training rows, and judged on its test rows."""

    # Each row's weight in the loss.
    weights: Floats

    def losses(self, fold: Fold, path: Path, ladders: list[Ladder]) -> Floats:
        """Return each test row's loss in each model. ``path`` was fitted on the training rows."""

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

    def losses(self, fold: Fold, path: Path, ladders: list[Ladder]) -> Floats:
        return np.vstack([self._losses(fold, path, *ladder) for ladder in ladders])

    def _losses(self, fold: Fold, path: Path, columns: Ints, widths: Ints) -> Floats:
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
    """A ridge-penalised model of classes, proportions or counts."""

    def __init__(self, sample: Sample, forced: Ints, candidates: Candidates, loss: Loss) -> None:
        self._loss = loss
        self.weights = loss.weights
        self._offset: Floats = np.zeros(self._loss.outcomes.shape)
        if sample.offset is not None:
            self._offset[:, -1] = sample.offset - sample.offset.mean()
        self._standardised = sample.standardised.columns
        self._design_columns = candidates.design_columns
        self._known = np.vstack([np.ones(len(sample.y)), self._standardised[forced]])

    def losses(self, fold: Fold, path: Path, ladders: list[Ladder]) -> Floats:
        training = self._on(fold.train)
        testing = self._on(fold.test)
        # The ladders share many of their models, and each is fitted once.
        fitted: dict[frozenset[int], dict[int, Floats]] = {}
        losses = []
        for columns, widths in ladders:
            design = self._design(columns)
            seen = np.ascontiguousarray(design[:, fold.train])
            unseen = design[:, fold.test]
            # The columns that are always in are numbered below 0.
            numbers = np.r_[np.arange(-len(self._known), 0), columns].tolist()
            coefficients = np.zeros((len(design), self._offset.shape[1]))
            for width in widths + len(self._known):
                own = numbers[:width]
                if frozenset(own) not in fitted:
                    # Each fit starts from the one before.
                    found = training.fit(seen[:width], coefficients[:width])
                    fitted[frozenset(own)] = dict(zip(own, found, strict=True))
                coefficients[:width] = [fitted[frozenset(own)][number] for number in own]
                losses.append(testing.at(unseen[:width], coefficients[:width]).values)
        return np.array(losses)

    def residuals(self, train: Ints, path: Path, columns: Ints) -> Floats:
        design = self._design(columns)
        start = np.zeros((len(design), self._offset.shape[1]))
        coefficients = self._on(train).fit(design[:, train], start)
        # A loss's slope is the row's weight times its prediction less its outcome.
        slopes = self._on(slice(None)).at(design, coefficients).slopes
        return -slopes / np.maximum(self.weights, TINY)[:, None]

    def _design(self, columns: Ints) -> Floats:
        return np.vstack([self._known, self._standardised[self._design_columns[columns]]])

    def _on(self, rows: Ints | slice) -> "_SomeRows":
        return _SomeRows(self._loss.take(rows), self._offset[rows])


class _SomeRows(NamedTuple):
    """The loss of some rows. A design has a row for each of its columns, the intercept first."""

    loss: Loss
    offset: Floats

    def at(self, design: Floats, coefficients: Floats) -> RowLosses:
        return self.loss.at((coefficients.T @ design).T + self.offset)

    def fit(self, design: Floats, start: Floats) -> Floats:
        def objective(flat: Floats) -> tuple[float, Floats]:
            coefficients = flat.reshape(start.shape)
            row_losses = self.at(design, coefficients)
            # The intercepts are free.
            penalised = coefficients[1:]
            value = row_losses.values.sum() + RIDGE * np.sum(penalised**2) / 2
            gradient = design @ row_losses.slopes
            gradient[1:] += RIDGE * penalised
            return value, gradient.ravel()

        fit = minimize(
            objective, start.ravel(), method="L-BFGS-B", jac=True, options=_OPTIMISER_OPTIONS
        )
        return fit.x.reshape(start.shape)
