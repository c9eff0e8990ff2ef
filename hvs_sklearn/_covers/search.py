"""The vertices that cross-validation shows to help prediction.

Each fold ranks the vertices on its training rows, refits the first so many, and scores its test
rows. That settles which ranking to use and how much of it,
and all the rows then make that ranking.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.typing import Floats, Ints
from .._base.work import Shared, Work
from .._inputs.design import Design
from .._inputs.sample import Sample
from .._loss.base import LossAndMeans
from .._loss.glm import GLMLoss, SquaredError
from ..backends._refit.ridge import fit_ridge
from .folds import Fold, is_adequate
from .ranking import RIDGE, ElasticNetPath, RankingProblem
from .terms import StraightLines, vertices_with_terms

# Each number of vertices that is tried is this share of the one before: a rule of thumb.
_SHRINK = 0.82
# So many steps of that lead from over 100,000 vertices down to one.
_N_COUNTS = 60
# Whether each of the two rankings is adaptive.
_RANKINGS = (False, True)
# The error that is allowed in a refit's deviance. Held-out losses are far noisier than that.
_TOLERANCE = 0.03
# A wild test row's predicted count, and its loss, are cut down to this so that they stay finite.
_WILDEST = 1e13


class Submodel(NamedTuple):
    """The first so many vertices of one `RankingProblem.ranking`, whichever those are in a fold."""

    adaptive: bool
    n_vertices: int


class NestedModels(NamedTuple):
    """Models on the first so many of some ``columns``, for each of the ``widths``."""

    columns: Ints
    widths: Ints


class LeastSquaresRefits:
    """Ridge regression of the targets. One factorisation serves all of some nested models."""

    def __init__(self, problem: RankingProblem, weights: Floats) -> None:
        self._problem = problem
        self.weights = weights

    def losses(self, path: ElasticNetPath, test: Ints, families: list[NestedModels]) -> Floats:
        """Fit each model on the path's rows, and return its loss on each test row."""
        return np.vstack([self._losses(path, test, family) for family in families])

    def residuals(self, path: ElasticNetPath, columns: Ints) -> Floats:
        """Fit one model on the path's rows, and return what it leaves of every row's targets."""
        problem = self._problem
        fitted = problem.X[:, columns] @ problem.ridge_coefficients(path, columns)
        return (problem.targets - fitted) / np.sqrt(self.weights)[:, None]

    def _losses(self, path: ElasticNetPath, test: Ints, family: NestedModels) -> Floats:
        problem = self._problem
        # On the training rows these directions are orthonormal, so each adds its own prediction.
        root = problem.inverse_root(path, family.columns, RIDGE)
        directions = problem.X[np.ix_(test, family.columns)] @ root
        steps = directions[:, :, None] * (root.T @ path.products[family.columns])
        predictions = np.pad(steps, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)[:, family.widths]
        return np.sum((problem.targets[test][:, None] - predictions) ** 2, axis=2).T


class LikelihoodRefits:
    """The same for classes, proportions or counts, by their own loss under the same ridge."""

    def __init__(
        self, problem: RankingProblem, sample: Sample, forced: Ints, loss: GLMLoss
    ) -> None:
        self._loss = loss
        self.weights = loss.weights
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        self._offset = offset - offset.mean()
        self._standardised = sample.standardised.columns
        self._design_columns = problem.design_columns
        self._known = np.vstack([np.ones(len(sample.y)), self._standardised[forced]])

    def losses(self, path: ElasticNetPath, test: Ints, families: list[NestedModels]) -> Floats:
        """Fit each model on the path's rows, and return its loss on each test row."""
        training = self._loss.take(path.rows)
        # The two rankings share many of their models, and each is fitted once.
        fitted: dict[frozenset[int], dict[int, Floats]] = {}
        losses = []
        for columns, widths in families:
            design = self._design(columns)
            seen = design[:, path.rows]
            unseen = design[:, test]
            # The columns that are always in are numbered below 0.
            numbers = np.r_[np.arange(-len(self._known), 0), columns].tolist()
            coefficients = self._null_coefficients(len(design))
            for width in widths + len(self._known):
                own = numbers[:width]
                if frozenset(own) not in fitted:
                    # Each fit starts from the one before.
                    found = self._fit(training, path.rows, seen[:width], coefficients[:width])
                    fitted[frozenset(own)] = dict(zip(own, found, strict=True))
                coefficients[:width] = [fitted[frozenset(own)][number] for number in own]
                losses.append(self._predict(test, unseen[:width], coefficients[:width]).losses)
        return np.array(losses) * self.weights[test]

    def residuals(self, path: ElasticNetPath, columns: Ints) -> Floats:
        """Fit one model on the path's rows, and return every row's outcomes less their means."""
        design = self._design(columns)
        start = self._null_coefficients(len(design))
        coefficients = self._fit(self._loss.take(path.rows), path.rows, design[:, path.rows], start)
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


def choose_refits(
    problem: RankingProblem, sample: Sample, forced: Ints
) -> LeastSquaresRefits | LikelihoodRefits:
    """Return the model that suits the response's loss."""
    loss = sample.response.loss
    if isinstance(loss, GLMLoss) and not isinstance(loss, SquaredError):
        return LikelihoodRefits(problem, sample, forced, loss)
    # A partial likelihood is no sum over rows, so censored times are judged by their targets too.
    return LeastSquaresRefits(problem, sample.frequencies)


@dataclass(frozen=True, eq=False)
class _FoldInputs(Shared):
    """What the work on every fold needs. It is sent to a cluster once."""

    problem: RankingProblem
    refits: LeastSquaresRefits | LikelihoodRefits
    penalties: Floats


class _FoldTask(NamedTuple):
    """A fold's path and test rows, the ``last`` penalty to use, and the numbers of vertices."""

    path: ElasticNetPath
    test: Ints
    last: int
    counts: Ints


def predictors(
    sample: Sample, design: Design, folds: list[Fold], wants_terms: bool, work: Work
) -> Ints:
    """Return the vertices that help prediction. Each fold ranks them without its test rows."""
    if len(design) == 0 or not folds:
        return np.arange(0)
    problem = RankingProblem.of(sample, design)
    if problem.targets.size == 0:
        return np.arange(0)
    refits = choose_refits(problem, sample, design.forced)
    inputs = _FoldInputs(problem, refits, problem.penalties())
    all_rows = Fold(train=np.arange(len(sample.y)), test=np.arange(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        whole, *paths = work.map(_solve, inputs, [all_rows, *folds], "threads", "Ranking")
    by_fold = list(zip(folds, paths, strict=True))

    # Every path is stopped at the penalty that predicts best, which leaves less to eliminate.
    last = int(np.argmin(sum(problem.errors(path, fold.test) for fold, path in by_fold)))
    counts = _counts_to_try(len(problem.vertices_of(whole.entered(last))))
    tasks = [_FoldTask(path, fold.test, last, counts) for fold, path in by_fold]
    losses = np.hstack(work.map(_held_out_losses, inputs, tasks, "threads", "Validating"))
    submodels = [Submodel(adaptive, count) for adaptive in _RANKINGS for count in counts.tolist()]
    submodel = simplest_adequate(dict(zip(submodels, losses, strict=True)))

    def chosen(path: ElasticNetPath) -> Ints:
        return problem.ranking(path, last, submodel.adaptive)[: submodel.n_vertices]

    def fit_lines(fold: Fold, path: ElasticNetPath, vertices: Ints) -> StraightLines:
        columns = problem.encoding.take(vertices).members
        return StraightLines(fold, problem.design_columns[columns], refits.residuals(path, columns))

    linear = chosen(whole)
    if not wants_terms or len(linear) == len(design):
        return linear
    bent = vertices_with_terms(
        sample,
        design,
        problem.design_columns[::-1],
        refits.weights,
        fit_lines(all_rows, whole, linear),
        (fit_lines(fold, path, chosen(path)) for fold, path in by_fold),
    )
    return np.union1d(linear, bent)


def simplest_adequate(losses: dict[Submodel, Floats]) -> Submodel:
    """Return the submodel of fewest vertices that does about as well as the best, row for row."""
    best = min(losses.values(), key=lambda of_rows: of_rows.mean())
    adequate = [submodel for submodel, of_rows in losses.items() if is_adequate(of_rows - best)]
    return min(adequate, key=lambda submodel: (submodel.n_vertices, losses[submodel].mean()))


def _counts_to_try(most: int) -> Ints:
    """Return rising numbers of vertices, from none to the most."""
    counts = np.round(most * _SHRINK ** np.arange(_N_COUNTS))
    return np.unique(np.r_[0, counts]).astype(int)


def _solve(inputs: _FoldInputs, fold: Fold) -> ElasticNetPath:
    return inputs.problem.solve(fold.train, inputs.penalties)


def _held_out_losses(inputs: _FoldInputs, task: _FoldTask) -> Floats:
    """Return each submodel's loss on each of a fold's test rows."""
    problem = inputs.problem
    families = []
    for adaptive in _RANKINGS:
        columns = problem.encoding.take(problem.ranking(task.path, task.last, adaptive))
        widths = columns.offsets[np.minimum(task.counts, len(columns))]
        families.append(NestedModels(columns.members, widths))
    return inputs.refits.losses(task.path, task.test, families)
