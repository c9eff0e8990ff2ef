"""Where ``"auto"`` leaves the full model for the sparse posterior."""

from ..._problem import Problem
from ...backends._choice import is_automatic
from ..full.engine import FullEngine

# With fewer rows than this for each coefficient, the sparse posterior finds clearly more than the
# full model, by benchmarks/sparse.py. For censored times they are events, and for classes the rows
# outside the commonest.
_ROWS_PER_COEFFICIENT = 3
# That many coefficients are not counted. Among so few, it is no safe bet that most do not matter.
# A rule of thumb.
_FEW_COEFFICIENTS = 20


def lacks_rows(problem: Problem) -> bool:
    """Tell, from shapes and counts alone, whether the full model would do badly."""
    if not FullEngine().suits(problem):
        return True
    # A named test keeps to its own model as long as it can. So do clustered errors, which assume
    # less about weights and groups than the posterior does.
    if not is_automatic(problem.settings.test) or problem.offers.groups == "clusters":
        return False
    response = problem.sample.response
    counted = problem.sample.n_varying - _FEW_COEFFICIENTS
    return response.worth.amount < _ROWS_PER_COEFFICIENT * response.n_predictors * counted
