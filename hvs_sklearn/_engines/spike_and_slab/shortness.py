"""Where ``"auto"`` leaves the full model for the sparse posterior."""

import numpy as np

from ..._inputs.sample import Sample
from ..._problem import Problem
from ...backends._choice import is_automatic
from ..full import FullEngine

# With fewer rows than this for each coefficient, the posterior finds at least as much as the full
# model, and often far more, by benchmarks/sparse.py. It is no higher so that the paper's studies,
# with 3.3, keep the full model's stronger guarantee.
_ROWS_PER_COEFFICIENT = 3.2
# Among this many columns or fewer, it is no safe bet that most do not matter. A rule of thumb.
_FEW_COLUMNS = 50
# With more classes than this the chains are slow: on the digits table, several times slower than
# double selection. The rows are then counted for each column, and not for each coefficient.
_FEW_CLASSES = 4
# A flag is rare if it is set, or unset, in under this share of the rows. The posterior can hardly
# tell its effect from a few outliers, and finds less than the full model on the HIV table.
_RARE = 0.05


def is_short(problem: Problem) -> bool:
    """Tell, from shapes and counts alone, whether the rows are few enough for the posterior."""
    sample = problem.sample
    response = sample.response
    n_columns = sample.n_varying
    # Events of censored times, and for classes the rows outside the commonest.
    n_rows = response.worth.amount
    # However large their weights, the full model would fit so few rows exactly.
    if len(sample.y) < n_columns + 2:
        return True
    if response.n_predictors + 1 > _FEW_CLASSES and n_rows >= _ROWS_PER_COEFFICIENT * n_columns:
        return False
    if not FullEngine().suits(problem):
        return True
    # A named test keeps to its own model as long as it can. So do clustered errors, which assume
    # less about weights and groups than the posterior does.
    if not is_automatic(problem.settings.test) or problem.offers.groups == "clusters":
        return False
    n_coefficients = response.n_predictors * n_columns
    has_few = n_columns > _FEW_COLUMNS and n_rows < _ROWS_PER_COEFFICIENT * n_coefficients
    return has_few and not _has_mostly_rare_flags(sample)


def _has_mostly_rare_flags(sample: Sample) -> bool:
    """Tell whether most columns stay at one end of their range in nearly every row."""
    summary = sample.summary
    shares = ((summary.means - summary.lows) / summary.divisors)[~summary.constant]
    return bool(np.median(np.minimum(shares, 1 - shares)) < _RARE)
