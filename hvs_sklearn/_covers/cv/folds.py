"""From the ``cv`` argument to folds of a sample's rows."""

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

from ..._algebra.order import RowKeys, Variables, row_keys
from ..._base.checks import check_integer, is_collection, is_integer
from ..._base.typing import Ints
from ..._inputs.containers import is_lazy
from ..._inputs.design import Design, categories
from ..._inputs.sample import Sample
from ..._inputs.vectors import encode_labels, split_columns
from ..._problem import Given

# As in scikit-learn.
_DEFAULT_COUNT = 5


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
