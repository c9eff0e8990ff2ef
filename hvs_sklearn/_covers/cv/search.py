"""Choosing how many of the ranked vertices to keep, and then what their lines miss."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from .adequacy import is_adequate
from .candidates import Candidates, lay_out
from .folds import Fold
from .ranking import Path, penalty_grid
from .refits import Refits, choose_refits
from .remainder import Rows
from .terms import vertices_with_terms

# Each number of vertices that is tried is this share of the one before: a rule of thumb.
_SHRINK = 0.82
# So many steps of that lead from over 100,000 vertices down to one.
_N_COUNTS = 60


class Recipe(NamedTuple):
    """A way to choose vertices: which ranking of `Path.ranking`, and how many from its top."""

    adaptive: bool
    n_vertices: int


@dataclass(frozen=True)
class _Paths:
    """The elastic net on all the rows, and on each fold's training rows."""

    candidates: Candidates
    whole: Path
    by_fold: list[Path]
    # The position of the penalty that predicts best, at which every path is stopped.
    last: int

    def ranked(self, path: Path, adaptive: bool) -> Ints:
        """Order the vertices that enter one of the paths, each by its most useful column."""
        return self.candidates.vertices_of(path.ranking(self.last, adaptive))

    def chosen(self, path: Path, recipe: Recipe) -> Ints:
        """Return the vertices that a recipe takes from one of the paths."""
        return self.ranked(path, recipe.adaptive)[: recipe.n_vertices]

    def counts_to_try(self) -> Ints:
        """Return rising numbers of vertices, from none to all that enter the whole path."""
        most = len(self.candidates.vertices_of(self.whole.entered(self.last)))
        counts = np.round(most * _SHRINK ** np.arange(_N_COUNTS))
        return np.unique(np.r_[0, counts]).astype(int)


def predictors(
    sample: Sample, design: Design, folds: list[Fold], wants_terms: bool, work: Work
) -> Ints:
    """Return the vertices that help prediction. Each fold ranks them without its test rows."""
    if len(design) == 0:
        return np.arange(0)
    candidates = lay_out(sample, design)
    if candidates.targets.size == 0:
        return np.arange(0)
    paths = _fit_paths(candidates, folds, work)
    refits = choose_refits(sample, design.forced, candidates)
    losses = _held_out_losses(paths, refits, folds, work)
    recipe = simplest_adequate(losses)
    linear = paths.chosen(paths.whole, recipe)
    if not wants_terms or len(linear) == len(design):
        return linear

    rows = Rows(sample, design, candidates, refits)
    all_rows = Fold(train=np.arange(len(sample.y)), test=np.arange(0))
    whole = rows.remainder(all_rows, paths.whole, linear)
    by_fold = (
        rows.remainder(fold, path, paths.chosen(path, recipe))
        for fold, path in zip(folds, paths.by_fold, strict=True)
    )
    return np.union1d(linear, vertices_with_terms(rows, whole, by_fold, linear))


def simplest_adequate(losses: dict[Recipe, Floats]) -> Recipe:
    """Return the recipe of fewest vertices that does about as well as the best, row for row."""
    best = min(losses.values(), key=lambda of_rows: of_rows.mean())
    shortfalls = {}
    for recipe, of_rows in losses.items():
        excess = of_rows - best
        if is_adequate(excess):
            shortfalls[recipe] = excess.mean()
    return min(shortfalls, key=lambda recipe: (recipe.n_vertices, shortfalls[recipe]))


def _fit_paths(candidates: Candidates, folds: list[Fold], work: Work) -> _Paths:
    X = candidates.X
    targets = candidates.targets
    penalties = penalty_grid(X, targets)
    row_sets = [np.arange(len(X)), *(fold.train for fold in folds)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        whole, *by_fold = Parallel(work.n_jobs)(
            delayed(Path)(X[rows], targets[rows], penalties) for rows in row_sets
        )
    errors = [
        path.errors(X[fold.test], targets[fold.test])
        for path, fold in zip(by_fold, folds, strict=True)
    ]
    return _Paths(candidates, whole, by_fold, last=int(np.argmin(np.sum(errors, axis=0))))


def _held_out_losses(
    paths: _Paths, refits: Refits, folds: list[Fold], work: Work
) -> dict[Recipe, Floats]:
    """Return each recipe's loss on every test row."""
    counts = paths.counts_to_try()

    def losses_by_count(fold: Fold, path: Path, adaptive: bool) -> Floats:
        columns = paths.candidates.encoding.take(paths.ranked(path, adaptive))
        widths = columns.offsets[np.minimum(counts, len(columns))]
        return refits.losses(fold, path, columns.members, widths)

    rankings = (False, True)
    tasks = [
        delayed(losses_by_count)(fold, path, adaptive)
        for adaptive in rankings
        for fold, path in zip(folds, paths.by_fold, strict=True)
    ]
    results = iter(Parallel(work.n_jobs)(work.progress(tasks, len(tasks), "Validating")))
    losses = {}
    for adaptive in rankings:
        of_all_folds = np.hstack([next(results) for _ in folds])
        for count, of_rows in zip(counts.tolist(), of_all_folds, strict=True):
            losses[Recipe(adaptive, count)] = of_rows
    return losses
