"""Algorithm 3: the isotonic search for the cut-off."""

import numpy as np
from scipy.optimize import isotonic_regression

from .._base.checks import check_integer
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from ._base import Size, last_affordable, settled_prefix, size_bounds
from ._importance import ImportanceSizing
from ._sequences import sample_shares

# Shares further than e**600 from the crossing are capped, to stay within floating point.
_LOG_RANGE = 600
# Each batch is spread over a range this many times narrower than the last. A rule of thumb.
_NARROWING = 3


class IsotonicSizing(ImportanceSizing):
    """Search for the cut-off by the paper's Algorithm 3. This is ``sizing="sampled"``.

    One sequence is drawn at each of many cut-offs, and isotonic regression
    smooths the counts. Later batches close in on the crossing with the line αc.
    Algorithm 1 then checks that cut-off component by component, and lowers it
    if it must.

    Parameters
    ----------
    n_samples : int, default=1000
        Sequences per batch.
    n_batches : int, default=5
        Batches after the first.

    Examples
    --------
    >>> from hvs_sklearn import glsup
    >>> from hvs_sklearn.sizing import IsotonicSizing
    >>> sets = [(0, 1), (1, 2), (2, 3)]
    >>> glsup([1e-4, 1e-3, 0.5], sets, sizing=IsotonicSizing(), random_state=0).rejected_sets
    [(0, 1), (1, 2)]
    """

    def __init__(self, n_samples: int = 1000, n_batches: int = 5) -> None:
        self.n_samples = n_samples
        self.n_batches = n_batches

    def check_params(self) -> None:
        super().check_params()
        check_integer("n_batches", self.n_batches, 0)

    def step_up(self, edges: SetList, needed: Floats, rng: np.random.Generator) -> tuple[int, Size]:
        """Find the last crossing of the smoothed σ with the line."""
        # A level is a number of leading sets. The crossing lies between these two.
        first = settled_prefix(edges, needed)
        last = len(edges)
        bounds = size_bounds(edges)
        line = np.r_[0, needed]
        even_cutoffs = np.linspace(line[first], line[last], self.n_samples)
        batch = np.searchsorted(needed, even_cutoffs, side="right")
        levels = np.empty(0, dtype=int)
        log_shares = np.empty(0)
        width = (last - first) / 2
        for _ in range(self.n_batches + 1):
            levels = np.r_[levels, batch]
            log_shares = np.r_[log_shares, sample_shares(edges, batch, rng)]
            values = bounds.clip(_smooth(levels, log_shares, line))
            count = last_affordable(values, needed)
            # The next batch is drawn around this crossing.
            width = max(width / _NARROWING, 1)
            spread = np.rint(rng.uniform(-width, width, self.n_samples)).astype(int)
            batch = np.clip(count + spread, first, last)

        # Samples of the whole hypergraph overstate σ when it is large, so they only propose.
        return super().step_up(edges.first(count), needed[:count], rng)


def _smooth(levels: Ints, log_shares: Floats, line: Floats) -> Floats:
    """Return σ at every level, from the isotonic regression of the sampled shares."""
    # Shares are unbiased and their logarithms are not, so the shares are what is averaged. They
    # are taken relative to the share on the line, at the last level that a sample finds above it.
    above = -log_shares / np.log(2) >= line[levels]
    last_above = levels[above].max(initial=levels.min())
    centre = -np.log(2) * line[last_above]
    shares = np.exp(np.clip(log_shares - centre, -_LOG_RANGE, _LOG_RANGE))

    sampled, index, counts = np.unique(levels, return_inverse=True, return_counts=True)
    means = np.bincount(index, shares) / counts
    smoothed = isotonic_regression(means, weights=counts, increasing=False).x
    sizes = -(np.log(smoothed) + centre) / np.log(2)
    # A level that was not sampled takes the value of the last one that was, which errs low.
    previous = np.searchsorted(sampled, np.arange(len(line)), side="right")
    return np.r_[0, sizes][previous]
