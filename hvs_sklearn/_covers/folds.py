"""What ``cover="cv"`` compares models on: its rows and folds, and the rule that picks the winner.

A long table is thinned and a vast one is narrowed, so that the search can hold it in memory.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from .._algebra.chunks import is_on_cluster
from .._algebra.order import RowKeys, Variables, row_keys
from .._base.batches import check_room
from .._base.checks import check_integer, is_collection, is_integer
from .._base.typing import Floats, Ints
from .._engines.shortlist import make_shortlist, n_listed
from .._inputs.containers import IF_IT_FITS, is_lazy
from .._inputs.design import Design, categories
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels, split_columns
from .._problem import Given, Problem

# As in scikit-learn.
_DEFAULT_COUNT = 5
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
# The simpler model wins if its loss is within this many standard errors of the least. It is half
# of the one-standard-error rule (Breiman et al., 1984). In benchmarks/prediction.py the whole rule
# costs 5% of the log loss on Alzheimer, and none keeps a tenth more columns for no gain.
_STANDARD_ERRORS = 0.5


class Fold(NamedTuple):
    """The rows that a model is fitted on, and those that judge it."""

    train: Ints
    test: Ints

    @property
    def is_usable(self) -> bool:
        """Whether it has rows of both kinds."""
        return len(self.train) > 0 and len(self.test) > 0


def check_folds(cv: Any) -> None:
    """Require what scikit-learn's ``cv`` takes."""
    if is_integer(cv):
        check_integer("cv", cv, 2)
    elif not (
        cv is None or is_collection(cv) or (hasattr(cv, "split") and not isinstance(cv, str))
    ):
        raise TypeError(
            "cv must be a number of folds, a splitter, or a list of (train, test) rows; got "
            f"{cv!r}."
        )


def is_count(cv: Any) -> bool:
    """Tell whether ``cv`` only says how many folds there are."""
    return cv is None or is_integer(cv)


def make_folds(cv: Any, sample: Sample, design: Design, given: Given) -> list[Fold]:
    """Return training and test rows."""
    with warnings.catch_warnings():
        # Splitters remark on rare classes and on groups that they do not need.
        warnings.simplefilter("ignore", UserWarning)
        if is_count(cv):
            return _shuffled(cv or _DEFAULT_COUNT, sample, design)
        X = np.empty((len(given.y), 0)) if is_lazy(given.X) else given.X
        pairs = list(check_cv(cv).split(X, given.y, _main_groups(sample, given)))

    # A splitter counts the rows of weight zero too, which the sample has dropped.
    n_given = len(given.y)
    index = np.full(n_given, -1)
    index[sample.positions] = np.arange(len(sample.y))
    try:
        renumbered = [[index[np.asarray(rows)] for rows in pair] for pair in pairs]
        folds = [Fold(train[train >= 0], test[test >= 0]) for train, test in renumbered]
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"cv must give pairs of training and test rows, counted among the {n_given} rows that "
            "this fit gets. Inside another cross-validation, use a number of folds or a splitter."
        ) from error
    folds = [fold for fold in folds if fold.is_usable]
    if not folds:
        raise ValueError(
            "cv gave no fold with both training and test rows. A generator is spent after one fit, "
            "so pass a list or a splitter."
        )
    return folds


def _main_groups(sample: Sample, given: Given) -> Any:
    """Return ``groups`` as it was given or, of two groupings, the codes of the main one."""
    if sample.groups is None or len(split_columns(given.groups)) == 1:
        return given.groups
    # Rows that the sample has dropped are in no fold, whatever their group.
    codes = np.zeros(len(given.y), dtype=int)
    codes[sample.positions] = encode_labels(sample.groups).codes
    return codes


def _shuffled(count: int, sample: Sample, design: Design) -> list[Fold]:
    """Sort the rows by their contents, and then deal them out with a fixed seed."""
    keys = keys_of_rows(sample, design)
    order = keys.order()
    strata = sample.response.strata
    # The splitters break ties by these numbers, so they must not follow from any names.
    labels = np.zeros(len(order), dtype=int)
    if strata is not None:
        labels, _ = pd.factorize(strata[order])
    groups = sample.group_codes
    if groups is not None:
        group_numbers = np.argsort(keys.of_groups(groups).order())
        groups = group_numbers[groups[order]]

    count = min(count, len(order) if groups is None else groups.max() + 1)
    stratify = strata is not None and np.bincount(labels).max() >= count
    if groups is None:
        # Copies of a row are next to each other by now, and the shuffle spreads them out.
        splitter = (StratifiedKFold if stratify else KFold)(count, shuffle=True, random_state=0)
    else:
        splitter = StratifiedGroupKFold(count) if stratify else GroupKFold(count)
    pairs = splitter.split(labels, labels, groups)
    folds = [Fold(np.sort(order[train]), np.sort(order[test])) for train, test in pairs]
    return [fold for fold in folds if fold.is_usable]


def keys_of_rows(sample: Sample, design: Design) -> RowKeys:
    """Key the rows by all that is known of them: y, their weights and offsets, and X."""
    y = sample.y
    if y.dtype == object:
        response = Variables.of_labels(encode_labels(y).codes)
    else:
        fields = [y[name] for name in y.dtype.names] if y.dtype.names else [y]
        response = Variables.of_vectors(*fields)

    # Indicators are turned back into labels: which level has none may depend on the levels' names.
    is_number = np.ones(sample.X.shape[1], dtype=bool)
    labels = []
    for category in categories(sample, design):
        is_number[category.indicators] = False
        labels.append(category.levels)
    table = Variables.of_table(sample.X, sample.summary, is_number, labels)
    return row_keys(response, Variables.of_vectors(sample.frequencies, sample.offset), table)


class CVSetup(NamedTuple):
    """A sample in memory with its design and folds, and the problem's number for each vertex."""

    sample: Sample
    design: Design
    folds: list[Fold]
    vertices: Ints


def set_up_cv(problem: Problem, given: Given) -> CVSetup:
    """Take as much of the table as is needed, and refuse a bad ``cv`` before any long work."""
    sample = problem.sample
    is_listed = n_listed(sample) < sample.X.shape[1]
    # A tall table has rows enough to rank all its columns.
    if not is_listed or len(sample.y) >= _ENOUGH_PER_COEFFICIENT * sample.n_varying:
        return _with_folds(problem, given, sample, problem.design)
    listing_rows = _typical_rows(sample, _LISTING_SHARE)
    listed = make_shortlist(sample, problem.design, listing_rows)
    setup = _with_folds(problem, given, listed.sample, listed.design)
    # Noise that got on the list would seem to predict the rows that put it there.
    may_judge = ~np.isin(setup.sample.positions, sample.positions[listing_rows])
    folds = [Fold(train, test[may_judge[test]]) for train, test in setup.folds]
    return setup._replace(
        folds=[fold for fold in folds if fold.is_usable], vertices=listed.vertices
    )


def _with_folds(problem: Problem, given: Given, sample: Sample, design: Design) -> CVSetup:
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
    return CVSetup(sample, design, folds, np.arange(len(design)))


def _needed_rows(sample: Sample) -> Ints:
    """Return as many of a long table's rows as are needed, and all of any other's."""
    response = sample.response
    enough = max(_ENOUGH, _ENOUGH_PER_COEFFICIENT * sample.n_varying * response.n_predictors)
    share = enough / min(response.effective_size.amount, len(sample.y))
    return _typical_rows(sample, share if share * _WORTH_THINNING <= 1 else 1)


def _typical_rows(sample: Sample, share: float) -> Ints:
    return sample.typical_rows(int(share * len(sample.y)), ties=sample.response.targets[:, -1])


def is_adequate(excess: Floats) -> bool:
    """Tell whether a model does about as well as its rival, given its excess loss on each row.

    The comparison is paired by row, so that what both get wrong cancels.
    """
    standard_error = excess.std() / np.sqrt(len(excess))
    return bool(excess.mean() <= _STANDARD_ERRORS * standard_error)
