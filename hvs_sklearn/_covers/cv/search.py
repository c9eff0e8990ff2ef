"""Choosing how many of the ranked vertices to keep, and then what their lines miss."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._base.typing import Floats, Ints
from ..._base.work import Shared, Work
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from .adequacy import is_adequate
from .candidates import Candidates, lay_out
from .folds import Fold
from .ranking import Path, Solution, penalty_grid, solve_path
from .refits import Ladder, Refits, choose_refits
from .remainder import Rows
from .terms import vertices_with_terms

# Each number of vertices that is tried is this share of the one before: a rule of thumb.
_SHRINK = 0.82
# So many steps of that lead from over 100,000 vertices down to one.
_N_COUNTS = 60
# Whether each of the two rankings is adaptive.
_RANKINGS = (False, True)


class Recipe(NamedTuple):
    """A way to choose vertices: which ranking of `Path.ranking`, and how many from its top."""

    adaptive: bool
    n_vertices: int


@dataclass(frozen=True, eq=False)
class _Search(Shared):
    """What the work on every fold needs. It is sent to a cluster once."""

    candidates: Candidates
    refits: Refits
    penalties: Floats

    def path(self, rows: Ints, solution: Solution) -> Path:
        """Return the elastic net that was solved on these rows."""
        return Path(self.candidates.X, self.candidates.targets, rows, solution)


class _Task(NamedTuple):
    """A fold with its solved path, the ``last`` penalty to use, and the numbers of vertices."""

    fold: Fold
    solution: Solution
    last: int
    counts: Ints


def predictors(
    sample: Sample, design: Design, folds: list[Fold], wants_terms: bool, work: Work
) -> Ints:
    """Return the vertices that help prediction. Each fold ranks them without its test rows."""
    if len(design) == 0 or not folds:
        return np.arange(0)
    candidates = lay_out(sample, design)
    X = candidates.X
    targets = candidates.targets
    if targets.size == 0:
        return np.arange(0)
    refits = choose_refits(sample, design.forced, candidates)
    search = _Search(candidates, refits, penalty_grid(X, targets))
    all_rows = Fold(train=np.arange(len(sample.y)), test=np.arange(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solutions = work.map(_solve, search, [all_rows, *folds], "threads", "Ranking")
    whole = search.path(all_rows.train, solutions[0])
    paths = [search.path(fold.train, each) for fold, each in zip(folds, solutions[1:], strict=True)]

    # Every path is stopped at the penalty that predicts best.
    errors = [path.errors(X[f.test], targets[f.test]) for path, f in zip(paths, folds, strict=True)]
    last = int(np.argmin(np.sum(errors, axis=0)))
    counts = _counts_to_try(len(candidates.vertices_of(whole.entered(last))))
    tasks = [
        _Task(fold, each, last, counts) for fold, each in zip(folds, solutions[1:], strict=True)
    ]
    by_fold = work.map(_held_out_losses, search, tasks, "threads", "Validating")
    recipes = [Recipe(adaptive, count) for adaptive in _RANKINGS for count in counts.tolist()]
    recipe = simplest_adequate(dict(zip(recipes, np.hstack(by_fold), strict=True)))

    def chosen(path: Path) -> Ints:
        return candidates.vertices_of(path.ranking(last, recipe.adaptive))[: recipe.n_vertices]

    linear = chosen(whole)
    if not wants_terms or len(linear) == len(design):
        return linear
    rows = Rows(sample, design, candidates, refits)
    remainders = (
        rows.remainder(fold, path, chosen(path)) for fold, path in zip(folds, paths, strict=True)
    )
    bent = vertices_with_terms(rows, rows.remainder(all_rows, whole, linear), remainders, linear)
    return np.union1d(linear, bent)


def simplest_adequate(losses: dict[Recipe, Floats]) -> Recipe:
    """Return the recipe of fewest vertices that does about as well as the best, row for row."""
    best = min(losses.values(), key=lambda of_rows: of_rows.mean())
    shortfalls = {}
    for recipe, of_rows in losses.items():
        excess = of_rows - best
        if is_adequate(excess):
            shortfalls[recipe] = excess.mean()
    return min(shortfalls, key=lambda recipe: (recipe.n_vertices, shortfalls[recipe]))


def _counts_to_try(most: int) -> Ints:
    """Return rising numbers of vertices, from none to the most."""
    counts = np.round(most * _SHRINK ** np.arange(_N_COUNTS))
    return np.unique(np.r_[0, counts]).astype(int)


def _solve(search: _Search, fold: Fold) -> Solution:
    candidates = search.candidates
    return solve_path(candidates.X[fold.train], candidates.targets[fold.train], search.penalties)


def _held_out_losses(search: _Search, task: _Task) -> Floats:
    """Return each recipe's loss on each of a fold's test rows."""
    candidates = search.candidates
    path = search.path(task.fold.train, task.solution)
    ladders = []
    for adaptive in _RANKINGS:
        columns = candidates.encoding.take(
            candidates.vertices_of(path.ranking(task.last, adaptive))
        )
        ladders.append(
            Ladder(columns.members, columns.offsets[np.minimum(task.counts, len(columns))])
        )
    return search.refits.losses(task.fold, path, ladders)
