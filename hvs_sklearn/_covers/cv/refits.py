"""The held-out loss of lightly penalised refits on the first so many columns."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ..._loss.base import LossAndMeans
from ..._loss.glm import GLMLoss, SquaredError
from ...backends._refit.ridge import fit_ridge
from .candidates import Candidates
from .folds import Fold
from .ranking import RIDGE, Path

# The error that is allowed in a refit's deviance. Held-out losses are far noisier than that.
_TOLERANCE = 0.01
# A wild test row's predicted count, and its loss, are cut down to this so that they stay finite.
_WILDEST = 1e13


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
    if isinstance(loss, GLMLoss) and not isinstance(loss, SquaredError):
        return GlmRefits(sample, forced, candidates, loss)
    # A partial likelihood is no sum over rows, so censored times are judged by their targets too.
    return LeastSquaresRefits(candidates, sample.frequencies)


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

    def __init__(self, sample: Sample, forced: Ints, candidates: Candidates, loss: GLMLoss) -> None:
        self._loss = loss
        self.weights = loss.weights
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        self._offset = offset - offset.mean()
        self._standardised = sample.standardised.columns
        self._design_columns = candidates.design_columns
        self._known = np.vstack([np.ones(len(sample.y)), self._standardised[forced]])

    def losses(self, fold: Fold, path: Path, ladders: list[Ladder]) -> Floats:
        training = self._loss.take(fold.train)
        # The ladders share many of their models, and each is fitted once.
        fitted: dict[frozenset[int], dict[int, Floats]] = {}
        losses = []
        for columns, widths in ladders:
            design = self._design(columns)
            seen = np.ascontiguousarray(design[:, fold.train])
            unseen = design[:, fold.test]
            # The columns that are always in are numbered below 0.
            numbers = np.r_[np.arange(-len(self._known), 0), columns].tolist()
            coefficients = self._null_coefficients(len(design))
            for width in widths + len(self._known):
                own = numbers[:width]
                if frozenset(own) not in fitted:
                    # Each fit starts from the one before.
                    found = self._fit(training, fold.train, seen[:width], coefficients[:width])
                    fitted[frozenset(own)] = dict(zip(own, found, strict=True))
                coefficients[:width] = [fitted[frozenset(own)][number] for number in own]
                losses.append(self._predict(fold.test, unseen[:width], coefficients[:width]).losses)
        return np.array(losses) * self.weights[fold.test]

    def residuals(self, train: Ints, path: Path, columns: Ints) -> Floats:
        design = self._design(columns)
        start = self._null_coefficients(len(design))
        coefficients = self._fit(self._loss.take(train), train, design[:, train], start)
        return (self._loss.y - self._predict(slice(None), design, coefficients).means).T

    def _design(self, columns: Ints) -> Floats:
        return np.vstack([self._known, self._standardised[self._design_columns[columns]]])

    def _null_coefficients(self, n_columns: int) -> Floats:
        # The intercepts are those of all the rows, as a fold may lack a class.
        return np.eye(n_columns, 1) * self._loss.null_predictors()

    def _fit(self, loss: GLMLoss, rows: Ints, design: Floats, start: Floats) -> Floats:
        offset = self._offset[rows]
        return fit_ridge(loss, design, RIDGE, offset, start, tolerance=_TOLERANCE).coefficients

    def _predict(self, rows: Ints | slice, design: Floats, coefficients: Floats) -> LossAndMeans:
        with np.errstate(over="ignore"):
            found = self._loss.take(rows).by_row(coefficients.T @ design + self._offset[rows])
        return LossAndMeans(np.minimum(found.losses, _WILDEST), np.minimum(found.means, _WILDEST))
