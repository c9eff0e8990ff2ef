"""The rows, the columns and the folds on which predictions are compared."""

from typing import NamedTuple

import numpy as np

from ..._algebra.chunks import is_on_cluster
from ..._base.batches import check_room
from ..._base.typing import Ints
from ..._engines.shortlist import make_shortlist, n_listed
from ..._inputs.containers import IF_IT_FITS
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from ..._problem import Given, Problem
from .folds import Fold, is_count, make_folds

# Rows that are worth this much, and this much for each coefficient, are enough to choose by. A
# column that only more could show to help is a finding, or lowers the loss by a negligible share. A
# table is thinned if it has this many times more. Rules of thumb.
_ENOUGH = 15_000
_ENOUGH_PER_COEFFICIENT = 100
_WORTH_THINNING = 2
# This share of a vast table's rows choose its shortlist. A rule of thumb.
_LISTING_SHARE = 2 / 3
# The search holds about so many dense copies of its table.
_N_COPIES = 5


class Trial(NamedTuple):
    """A sample in memory with its design and folds, and the problem's number for each vertex."""

    sample: Sample
    design: Design
    folds: list[Fold]
    vertices: Ints


def set_up_trial(problem: Problem, given: Given) -> Trial:
    """Take as much of the table as is needed, and refuse a bad ``cv`` before any long work."""
    sample = problem.sample
    is_listed = n_listed(sample) < sample.X.shape[1]
    # A tall table has rows enough to rank all its columns.
    if not is_listed or len(sample.y) >= _ENOUGH_PER_COEFFICIENT * sample.n_varying:
        return _with_folds(problem, given, sample, problem.design)
    listing_rows = _typical_rows(sample, _LISTING_SHARE)
    listed = make_shortlist(sample, problem.design, listing_rows)
    trial = _with_folds(problem, given, listed.sample, listed.design)
    # Noise that got on the list would seem to predict the rows that put it there.
    may_judge = ~np.isin(trial.sample.positions, sample.positions[listing_rows])
    folds = [Fold(train, test[may_judge[test]]) for train, test in trial.folds]
    return trial._replace(
        folds=[fold for fold in folds if fold.is_usable], vertices=listed.vertices
    )


def _with_folds(problem: Problem, given: Given, sample: Sample, design: Design) -> Trial:
    cv = problem.settings.cv
    rows = _needed_rows(sample)
    folds = None
    if not is_count(cv):
        # A splitter sees all the rows, and if its folds are tiny they cannot be thinned.
        folds = make_folds(cv, sample, design, given)
        fewer = [Fold(*(np.flatnonzero(np.isin(rows, part)) for part in fold)) for fold in folds]
        if len(rows) < len(sample.y) and all(fold.is_usable for fold in fewer):
            folds = fewer
        else:
            rows = np.arange(len(sample.y))
    if len(rows) < len(sample.y):
        sample = sample.take(rows)
    elif is_on_cluster(sample.X):
        raise ValueError(
            'cover="cv" works on a sample of the rows in memory, and would need most of this Dask '
            f'table. Use cover="predictive". {IF_IT_FITS}'
        )
    n_rows, n_columns = sample.X.shape
    check_room(
        _N_COPIES * float(n_rows) * n_columns,
        f'cover="cv" on {n_rows:,} rows and {n_columns:,} columns',
        'Use cover="predictive".',
    )
    folds = folds or make_folds(cv, sample, design, given)
    return Trial(sample, design, folds, np.arange(len(design)))


def _needed_rows(sample: Sample) -> Ints:
    """Return as many of a long table's rows as are needed, and all of any other's."""
    response = sample.response
    enough = max(_ENOUGH, _ENOUGH_PER_COEFFICIENT * sample.n_varying * response.n_predictors)
    share = enough / min(response.worth.amount, len(sample.y))
    return _typical_rows(sample, share if share * _WORTH_THINNING <= 1 else 1)


def _typical_rows(sample: Sample, share: float) -> Ints:
    return sample.typical_rows(int(share * len(sample.y)), ties=sample.response.targets[:, -1])
