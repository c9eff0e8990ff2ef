"""Where ``"auto"`` leaves the full model for the sparse posterior."""

from ..._problem import Problem
from ...backends._choice import is_automatic
from ..full.engine import FullEngine

# With fewer rows than this for each coefficient, the sparse posterior finds clearly more than the
# full model, by benchmarks/sparse.py. For censored times they are events, and for classes the rows
# outside the commonest.
_ROWS_PER_COEFFICIENT = 3
# This many columns are not counted. Among so few, it is no safe bet that most do not matter.
# A rule of thumb.
FEW_COLUMNS = 20
# With more classes than this the chains are slow, on the digits table several times slower than
# double selection. The rows are then counted for each column, and not for each coefficient.
_FEW_CLASSES = 4


def is_short(problem: Problem) -> bool:
    """Tell, from shapes and counts alone, whether the rows are few enough for the posterior."""
    response = problem.sample.response
    n_columns = problem.sample.n_varying
    has_many_classes = response.n_predictors >= _FEW_CLASSES
    if has_many_classes and response.worth.amount >= _ROWS_PER_COEFFICIENT * n_columns:
        return False
    if not FullEngine().suits(problem):
        return True
    # A named test keeps to its own model as long as it can. So do clustered errors, which assume
    # less about weights and groups than the posterior does.
    if not is_automatic(problem.settings.test) or problem.offers.groups == "clusters":
        return False
    counted = n_columns - FEW_COLUMNS
    return response.worth.amount < _ROWS_PER_COEFFICIENT * response.n_predictors * counted
