"""From the ``cv`` argument to folds of a sample's rows."""

import warnings
from typing import Any

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from ..._base.checks import check_integer, is_collection, is_integer
from ..._base.typing import Ints
from ..._inputs.sample import Sample
from ..._problem import Given

Fold = tuple[Ints, Ints]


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


def make_folds(cv: Any, sample: Sample, given: Given) -> list[Fold]:
    """Return training and test rows."""
    with warnings.catch_warnings():
        # Splitters remark on rare classes and on groups that they do not need.
        warnings.simplefilter("ignore", UserWarning)
        if cv is None or is_integer(cv):
            return _shuffled(cv or 5, sample)
        splits = list(check_cv(cv).split(given.X, given.y, given.groups))

    # A splitter counts the rows of weight zero too, which the sample has dropped.
    n_given = len(given.y)
    index = np.full(n_given, -1)
    index[sample.positions] = np.arange(len(sample.y))
    try:
        parts = [[index[np.asarray(rows)] for rows in split] for split in splits]
        folds = [(train[train >= 0], test[test >= 0]) for train, test in parts]
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"cv must give pairs of training and test rows, counted among the {n_given} rows that "
            "this fit gets. Inside another cross-validation, use a number of folds or a splitter."
        ) from error
    folds = [(train, test) for train, test in folds if len(train) and len(test)]
    if not folds:
        raise ValueError(
            "cv gave no fold with both training and test rows. A generator is spent after one fit, "
            "so pass a list or a splitter."
        )
    return folds


def _shuffled(count: int, sample: Sample) -> list[Fold]:
    """Split with a fixed seed, so that the result is repeatable and the order of rows harmless."""
    groups, n_rows = sample.group_codes, len(sample.y)
    count = min(count, n_rows if groups is None else groups.max() + 1)
    strata = sample.response.strata
    labels = np.zeros(n_rows, dtype=int) if strata is None else strata
    stratify = strata is not None and np.bincount(labels).max() >= count
    if groups is None:
        splitter = (StratifiedKFold if stratify else KFold)(count, shuffle=True, random_state=0)
    else:
        splitter = StratifiedGroupKFold(count) if stratify else GroupKFold(count)
    return [
        fold for fold in splitter.split(labels, labels, groups) if len(fold[0]) and len(fold[1])
    ]
