"""Asking a backend for no more p-values than the step-up reads."""

from typing import NamedTuple

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._base.work import Work
from ..backends._protocol import Offers, Tester
from .glsup import highest_cutoff, hold_rejected_singleton, inherit_from_ancestors

# What is known of a set's p-value: itself, a lower bound, or nothing.
EXACT = 0
BOUND = 1
SKIPPED = 2


class Tested(NamedTuple):
    """Each set's p-value, and the ``status`` of that p-value.

    A skipped set holds a rejected singleton, and its p-value is NaN. A bound lies above every
    possible cut-off. So neither can change the step-up's result. ``alone`` has each vertex's own
    p-value, which SHREDDER's maximum over ancestors does not touch.
    """

    pvalues: Floats
    status: Ints
    alone: Floats
    # How many fits failed. Their p-values are 1.
    n_failed: int


class Line(NamedTuple):
    """What the rejections must be worth, and whether p-values inherit as SHREDDER's do."""

    slope: float
    floor: float
    nested: bool


def run_tests(
    tester: Tester,
    offers: Offers,
    sets: SetList,
    encoding: SetList,
    line: Line,
    work: Work,
) -> Tested:
    """Test the sets, singletons first if the backend is staged and the sets are not nested."""
    pvalues: Floats = np.full(len(sets), np.nan)
    status = np.full(len(sets), SKIPPED, dtype=np.int8)

    def test(which: Mask, threshold: float, work: Work) -> None:
        if which.any():
            outcome = tester.test_sets(sets.take(which).expand(encoding), threshold, work)
            # On the rows that are tested, a set may remove no rank. That is no failure.
            pvalues[which] = np.where(outcome.df == 0, 1, outcome.pvalues)
            status[which] = (
                EXACT if outcome.exact is None else np.where(outcome.exact, EXACT, BOUND)
            )

    single = sets.sizes == 1
    if line.nested or not offers.staged or single.all():
        test(np.ones(len(sets), dtype=bool), 1.0, work)
    else:
        # The singletons are tested here, so that a cluster is sent the data only once.
        test(single, 1.0, work._replace(local=True))
        needless = hold_rejected_singleton(sets, np.nan_to_num(pvalues, nan=1), line.slope)
        test(~single & ~needless, highest_cutoff(sets, line.slope), work)

    failed = (status != SKIPPED) & np.isnan(pvalues)
    pvalues[failed] = 1
    status[failed] = EXACT
    tester.warn_of_failures(int(failed.sum()), int(np.sum(status != SKIPPED)))
    alone = np.full(len(encoding), np.nan)
    alone[sets.take(single).members] = pvalues[single]
    if line.nested:
        pvalues = inherit_from_ancestors(pvalues, sets)
    return Tested(pvalues, status, alone, int(failed.sum()))
