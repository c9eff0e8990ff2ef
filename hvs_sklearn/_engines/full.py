"""The full model, which tests each set given all the other columns, and the tables it suits."""

from scipy import sparse

from .._algebra.chunks import may_be_copied
from .._inputs.design import Design
from .._inputs.sample import Sample
from .._problem import Problem
from ..backends._choice import is_automatic
from .pvalues.engine import Plan, PValueEngine
from .pvalues.fixed_effects import plan_with_fixed_effects

# The full model suits a table with this many rows for each column. Classes need the other two
# for each coefficient: in all, and outside the commonest class. Under any of them the other
# engines find far more: `test_auto_leaves_the_full_model_where_it_is_weak`.
_ROWS_PER_COLUMN = 1.5
_CLASS_ROWS_PER_COEFFICIENT = 5
_RARE_ROWS_PER_COEFFICIENT = 1.5
# With more columns than this, a sparse table's square matrices would fill over ten gigabytes.
_MOST_SPARSE_COLUMNS = 15_000
# It holds about so many of those at once.
_N_SQUARES = 6


class FullEngine(PValueEngine):
    """``screening=None``: the paper's own method, and the default for a tall table.

    It fits the backend to all the rows and columns, and tests whether each set can be dropped from
    that model. Nothing is chosen with y but any curves, so it is as exact as the backend's tests.
    """

    name = None
    guarantee = (
        "Each set is tested given all the other columns. The gFDR is at most fdr if those tests "
        "are valid, and the assumption that the dependence option names holds."
    )

    def suits(self, problem: Problem) -> bool:
        """Suit a tall table, a user's backend, and named sets under a named test if they fit."""
        sample = problem.sample
        named = not is_automatic(problem.settings.test) and problem.request != "auto"
        fits = sample.frequencies.sum() >= sample.n_varying + 2
        is_vast = sparse.issparse(sample.X) and sample.n_varying > _MOST_SPARSE_COLUMNS
        return problem.offers.foreign or bool(named and fits) or (_is_tall(sample) and not is_vast)

    def cells_needed(self, problem: Problem) -> float:
        """Count its square matrices, and the copies of the table that its backend makes."""
        sample = problem.sample
        n_rows, n_columns = sample.X.shape
        if problem.offers.foreign:
            return float(n_rows) * n_columns
        if not problem.has_rows_for_all_columns:
            # It is refused for that reason instead.
            return 0.0
        n_copies = 2
        if problem.offers.reads_chunks:
            n_copies = int(may_be_copied(sample.X) and not sample.response.is_additive)
        return _N_SQUARES * float(n_columns) ** 2 + n_copies * float(n_rows) * n_columns

    def plan(self, problem: Problem, sample: Sample, design: Design) -> Plan:
        """Fit all the columns, after the within transformation if there is a large category."""
        if sample.levels is not None:
            return plan_with_fixed_effects(problem)
        return super().plan(problem, sample, design)


def _is_tall(sample: Sample) -> bool:
    response = sample.response
    n_rows = sample.frequencies.sum()
    if response.strata is None:
        return bool(n_rows >= _ROWS_PER_COLUMN * sample.n_varying + 2)
    n_coefficients = response.n_predictors * sample.n_varying
    has_rows = n_rows >= _CLASS_ROWS_PER_COEFFICIENT * n_coefficients
    has_rare_rows = response.effective_size.amount >= _RARE_ROWS_PER_COEFFICIENT * n_coefficients
    return bool(has_rows and has_rare_rows)
