"""Noticing a series whose residuals no longer show their dependence.

Among slow columns and their curves, some will fit a slow y by chance, and leave residuals that
look independent. So two accounts of y compete here, each with the columns that suit it best: one
has independent errors, and the other has errors that persist from row to row.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._algebra.chunks import may_be_copied
from .._algebra.linalg import dense, squared_norms
from .._base.numerics import SMALL
from .._base.typing import Floats
from .._inputs.sample import Sample
from .worth import is_very_short

# The numbers here are rules of thumb. benchmarks/few_rows.py checks how often they warn.
_ROWS_READ = 2000
# Vectors persist if their autocorrelation is this large, and this many standard errors.
_LEAST_CORRELATION = 0.15
_LEAST_ERRORS = 1.5
# The autocorrelations that are tried for the errors.
_WEAK = (0.1, 0.25)
_STRONG = (0.5, 0.85)
# An account has a column for so many rows, and no more than the second number.
_ROWS_PER_COLUMN = 3
_MOST_COLUMNS = 40
# Each account counts as shown if its log-likelihood is the higher by this much.
_PLAINLY_PERSISTENT = 3
_PLAINLY_INDEPENDENT = 1


class _Account(NamedTuple):
    """A model's log-likelihood, less the price of its columns, and how many these are."""

    evidence: float
    n_columns: int


def response_persists(sample: Sample) -> bool:
    """Tell whether neighbouring rows agree in y. This costs next to nothing."""
    targets = sample.response.targets[:_ROWS_READ].T
    targets = targets - targets.mean(axis=1, keepdims=True)
    return _persist(targets / max(np.abs(targets).max(), SMALL))


def columns_persist(sample: Sample) -> bool:
    """Tell whether neighbours' columns agree more than sorting by y or by a column explains."""
    sample = _first_rows(sample)
    steps = np.diff(dense(sample.X), axis=0)
    is_sorted = np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0)
    keys = np.flatnonzero(is_sorted & steps.any(axis=0))
    columns = sample.unit_columns(keys)
    targets = sample.unit_responses(keys)
    return _persist(columns - columns @ targets.T @ targets)


def errors_may_persist(sample: Sample) -> bool:
    """Tell whether the errors cannot be taken for independent."""
    sample = _first_rows(sample)
    no_columns = np.empty(0, dtype=int)
    columns = sample.unit_columns(no_columns)
    targets = sample.unit_responses(no_columns)
    independent = _best_account(columns, targets, 0)
    persistent = max(_best_account(columns, targets, each) for each in _STRONG)
    slightly = max(_best_account(columns, targets, each) for each in _WEAK)
    if max(persistent, slightly).evidence > independent.evidence + _PLAINLY_PERSISTENT:
        return True
    # A very short series often cannot decide. That matters if some column is needed only to
    # explain why y persists.
    is_open = persistent.evidence > independent.evidence - _PLAINLY_INDEPENDENT
    is_at_stake = independent.n_columns > persistent.n_columns
    return is_open and is_at_stake and is_very_short(sample) and _persist(targets)


def _first_rows(sample: Sample) -> Sample:
    if len(sample.y) <= _ROWS_READ and may_be_copied(sample.X):
        return sample
    return sample.take(np.arange(min(len(sample.y), _ROWS_READ)))


def _persist(vectors: Floats) -> bool:
    """Judge the pooled autocorrelation of some centred vectors, by the standard error of one."""
    correlation = np.sum(vectors[:, 1:] * vectors[:, :-1]) / np.maximum(np.sum(vectors**2), SMALL)
    return bool(correlation > max(_LEAST_CORRELATION, _LEAST_ERRORS / np.sqrt(vectors.shape[1])))


def _best_account(columns: Floats, targets: Floats, correlation: float) -> _Account:
    """Add columns one by one under such errors, and keep the best model by the extended BIC."""
    n_columns, n_rows = columns.shape
    n_targets = len(targets)
    # Prais and Winsten's transformation makes such errors independent.
    first_scale = np.sqrt(1 - correlation**2)
    table = np.vstack([np.ones(n_rows), targets, columns])
    table = np.column_stack([first_scale * table[:, 0], table[:, 1:] - correlation * table[:, :-1]])
    # What the transformation and the intercept add to the restricted likelihood.
    constant = n_targets * np.log(first_scale / np.linalg.norm(table[0]))

    entering = table[0]
    table = table[1:]
    accounts = []
    for count in range(min(n_columns, n_rows // _ROWS_PER_COLUMN, _MOST_COLUMNS) + 1):
        table = table - np.outer(table @ entering, entering) / max(entering @ entering, SMALL)
        residuals = table[:n_targets]
        candidates = table[n_targets:]
        fit = -n_targets * (n_rows - 1) / 2 * np.log(max(np.sum(residuals**2), SMALL))
        price = count * n_targets * np.log(n_rows) / 2 + np.log(special.comb(n_columns, count))
        accounts.append(_Account(float(constant + fit - price), count))
        lengths = np.maximum(squared_norms(candidates), SMALL)
        entering = candidates[np.argmax(squared_norms(candidates @ residuals.T) / lengths)]
    return max(accounts)
