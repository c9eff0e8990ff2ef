"""Finding rows that are copies of each other in X."""

import numpy as np

from .._algebra.chunks import Derived
from .._algebra.linalg import dense
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample

# The numbers here are rules of thumb. benchmarks/dependence.py checks how often they warn.
# If more than this share of the rows differ, the copies are too few to harm.
_NEARLY_ALL = 0.98
# With fewer distinct rows than this, the table is a designed experiment.
_FEWEST_DISTINCT = 20
# Half of the columns tell this share of the distinct rows apart, if they are measurements.
_TOLD_APART = 0.9
# A lone column is discrete if its values recur more often than this on average.
_DISCRETE_REPEATS = 4
# Keys that agree to this many decimals differ only by rounding.
_DECIMALS = 10


def copy_codes(sample: Sample) -> Ints | None:
    """Return a code that copies of a row share, unless there are next to none or they are natural.

    Copies are natural if the columns are discrete. Many distinct rows then agree on half of them.
    """
    n_rows = len(sample.y)
    # One column of distinct values settles it, without a pass over the table.
    first = dense(sample.X[:, [int(np.argmin(sample.summary.constant))]])
    if np.count_nonzero(np.diff(np.sort(first.ravel()))) > _NEARLY_ALL * n_rows:
        return None
    half_keys = _half_keys(sample)
    keys, codes = np.unique(np.round(half_keys.sum(axis=1), _DECIMALS), return_inverse=True)
    n_distinct = len(keys)
    if n_distinct < _FEWEST_DISTINCT or n_distinct > _NEARLY_ALL * n_rows:
        return None
    told_apart = max(len(np.unique(np.round(half, _DECIMALS))) for half in half_keys.T)
    if told_apart < _TOLD_APART * n_distinct:
        return None
    if sample.n_varying == 1 and n_distinct < n_rows / _DISCRETE_REPEATS:
        return None
    return codes


def _half_keys(sample: Sample) -> Floats:
    """Return a random mixture of the even columns and one of the odd, which only copies share."""
    summary = sample.summary
    mixing = np.random.default_rng(0).uniform(1, 2, len(summary.means)) / summary.divisors
    in_half = np.cumsum(~summary.constant)[:, None] % 2 == [0, 1]
    halves = mixing[:, None] * in_half
    keys = Derived(sample.X, np.asarray, len(halves)) @ halves
    return keys - summary.means @ halves
