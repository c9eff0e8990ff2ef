"""Choosing how many of the ranked vertices to keep."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from .folds import Fold
from .ranking import Path, penalty_grid
from .refits import Glm, least_squares_losses

# Each number of vertices that is tried is this share of the one before.
_SHRINK = 0.82
# The fewest vertices win whose loss is within this many standard errors of the least.
_TOLERANCE = 0.5


def predictors(sample: Sample, design: Design, folds: list[Fold], work: Work) -> Ints:
    """Return the vertices that help prediction. Each fold ranks them without its test rows."""
    scale = np.sqrt(sample.frequencies.sum())
    targets = scale * sample.unit_responses(design.forced).T
    if len(design) == 0 or targets.size == 0:
        return np.arange(0)
    members = design.encoding.members
    X = np.ascontiguousarray(sample.unit_columns(design.forced)[members].T)
    X *= scale
    packed = SetList(np.arange(len(members)), design.encoding.offsets)
    owners, penalties = packed.owners(len(members)), penalty_grid(X, targets)
    parallel = Parallel(work.n_jobs, require="sharedmem")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        whole, *paths = parallel(
            delayed(Path)(X[rows], targets[rows], penalties)
            for rows in [np.arange(len(X)), *(train for train, _ in folds)]
        )
    errors = [
        path.errors(X[test], targets[test]) for path, (_, test) in zip(paths, folds, strict=True)
    ]
    last = int(np.argmin(np.sum(errors, axis=0)))

    def ranked(path: Path, adaptive: bool) -> Ints:
        return pd.unique(owners[path.ranking(last, adaptive)])

    most = len(np.unique(owners[whole.entered(last)]))
    counts = np.unique(np.r_[0, np.round(most * _SHRINK ** np.arange(60))]).astype(int)
    loss = sample.response.loss
    glm = None if loss is None else Glm(sample, loss, design.forced)

    def held_out(path: Path, fold: Fold, adaptive: bool) -> Floats:
        vertices = packed.take(ranked(path, adaptive))
        sizes = vertices.offsets[np.minimum(counts, len(vertices))]
        if glm is not None:
            return glm.losses(fold, members[vertices.members], sizes)
        return least_squares_losses(path, X, targets, fold[1], vertices.members, sizes)

    tasks = [
        (*pair, adaptive) for adaptive in (False, True) for pair in zip(paths, folds, strict=True)
    ]
    found = parallel(
        delayed(held_out)(*task) for task in work.progress(tasks, len(tasks), "Validating")
    )
    losses = np.vstack([np.hstack(found[: len(folds)]), np.hstack(found[len(folds) :])])

    # The comparison is paired by row, so that what all the candidates get wrong cancels.
    excess = losses - losses[losses.mean(axis=1).argmin()]
    means = excess.mean(axis=1)
    close = np.flatnonzero(means <= _TOLERANCE * excess.std(axis=1) / np.sqrt(excess.shape[1]))
    adaptive, index = divmod(min(close, key=lambda at: (at % len(counts), means[at])), len(counts))
    return ranked(whole, bool(adaptive))[: counts[index]]
