"""When to suggest the sparse posterior to someone whose full model found little."""

import numpy as np
from scipy.special import logsumexp, softmax

from ..._algebra.linalg import squared_norms
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import TINY
from ..._base.typing import Edge
from ..._problem import Problem
from .engine import SparseEngine

# Findings are wide if none has fewer vertices than this. A rule of thumb.
_WIDE = 3
# Among so few vertices, it is no safe bet that most do not matter. A rule of thumb.
_FEW_VERTICES = 20
# The trial is of one effect alone, whose log Bayes factor must pass this. Pure noise does so in
# under one table of 148, by Markov's inequality.
_CLEAR = 5
# It looks for a set that holds that effect with this probability, the usual one.
_CREDIBLE = 0.95
# That set may have this many columns, and half as many as any finding. A rule of thumb.
_NARROW = 10
# The trial copies the table, and is left out if that has more cells than this.
_MOST_CELLS = 20_000_000


def suggest_sparse(problem: Problem, rejected_sets: list[Edge]) -> Diagnostic | None:
    """Name the sparse posterior, if a quick trial shows that it would narrow the findings."""
    narrowest = min(map(len, rejected_sets), default=2 * _NARROW)
    n_rows, n_columns = problem.sample.X.shape
    if (
        narrowest < _WIDE
        or len(problem.design) <= _FEW_VERTICES
        or n_rows * n_columns > _MOST_CELLS
    ):
        return None
    # The trial takes the rows for independent.
    if problem.sample.group_codes is not None or SparseEngine().refusal(problem) is not None:
        return None
    if _credible_size(problem) > min(narrowest / 2, _NARROW):
        return None
    facts = {"narrowest": narrowest if rejected_sets else None}
    return Diagnostic(Cause.SPIKE_AND_SLAB_HELPS, facts)


def _credible_size(problem: Problem) -> float:
    """Return how many columns could be the one true one, or infinity if none clearly is."""
    sample = problem.sample
    design = problem.design
    units = sample.unit_columns(design.forced)[design.encoding.members]
    targets = sample.unit_responses(design.forced)
    n_rows = len(sample.y) if sample.has_fractional_weights else sample.frequencies.sum()
    # The Bayesian information criterion of each column alone, against no column.
    left = np.maximum(1 - squared_norms(units @ targets.T), TINY)
    log_factors = -(n_rows * np.log(left) + len(targets) * np.log(n_rows)) / 2
    if logsumexp(log_factors) - np.log(len(units)) < _CLEAR:
        return np.inf
    likeliest_first = np.sort(softmax(log_factors))[::-1]
    return float(np.searchsorted(np.cumsum(likeliest_first), _CREDIBLE) + 1)
