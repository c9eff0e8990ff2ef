"""Noticing a series that is too short for its residuals to show their dependence.

Among a few slow columns, some will fit a slow y by chance, and leave residuals that look
independent. So two accounts of y compete here, each with the columns that suit it best: one has
independent errors, and the other has errors that persist from row to row.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms
from ..._base.numerics import SMALL
from ..._base.typing import Floats
from ..._inputs.sample import Sample
from .worth import is_very_short

# The numbers here are rules of thumb. benchmarks/few_rows.py checks how often they warn.
# The columns, and y, are persistent if their autocorrelation is this many standard errors.
_PERSISTENT_COLUMNS = 1.5
_PERSISTENT_Y = 1.5
# The autocorrelations that are tried for the errors.
_CORRELATIONS = (0.5, 0.85)
_ROWS_PER_CONTROL = 3
# An account is plainly the better one if its log-likelihood is higher by this much.
_PLAINLY_PERSISTENT = 3
_PLAINLY_INDEPENDENT = 2


class _Account(NamedTuple):
    """A model's log-likelihood, less the price of its columns, and how many these are."""

    evidence: float
    n_columns: int


def errors_may_persist(sample: Sample) -> bool:
    """Tell whether the columns are persistent, and the errors cannot be taken for independent."""
    no_columns = np.empty(0, dtype=int)
    columns = sample.unit_columns(no_columns)
    targets = sample.unit_responses(no_columns)
    # In a table sorted by y, neighbours' columns agree only in what their responses imply.
    if _persistence(columns - columns @ targets.T @ targets) < _PERSISTENT_COLUMNS:
        return False
    independent = _best_account(columns, targets, 0)
    persistent = max(_best_account(columns, targets, each) for each in _CORRELATIONS)
    lead = persistent.evidence - independent.evidence
    if lead > _PLAINLY_PERSISTENT:
        return True
    # A very short series often cannot decide. That matters if some column is needed only to
    # explain why y persists.
    is_open = lead > -_PLAINLY_INDEPENDENT and is_very_short(sample)
    is_at_stake = independent.n_columns > persistent.n_columns
    return is_open and is_at_stake and _persistence(targets) > _PERSISTENT_Y


def _persistence(vectors: Floats) -> float:
    """Return some centred vectors' pooled autocorrelation, in the standard errors of one."""
    correlation = np.sum(vectors[:, 1:] * vectors[:, :-1]) / max(np.sum(vectors**2), SMALL)
    return float(correlation * np.sqrt(vectors.shape[1]))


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
    for count in range(min(n_columns, n_rows // _ROWS_PER_CONTROL) + 1):
        table = table - np.outer(table @ entering, entering) / max(entering @ entering, SMALL)
        residuals = table[:n_targets]
        candidates = table[n_targets:]
        fit = -n_targets * (n_rows - 1) / 2 * np.log(max(np.sum(residuals**2), SMALL))
        price = count * n_targets * np.log(n_rows) / 2 + np.log(special.comb(n_columns, count))
        accounts.append(_Account(float(constant + fit - price), count))
        lengths = np.maximum(squared_norms(candidates), SMALL)
        entering = candidates[np.argmax(squared_norms(candidates @ residuals.T) / lengths)]
    return max(accounts)
