"""The test of a large category: whether the residuals of rows at one level agree."""

import numpy as np
from scipy import stats

from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints


def pvalue_of_levels(pulls: Floats, levels: Ints) -> float:
    """Test a model without the category, given its weighted residuals for each linear predictor."""
    return min(min(_agreement(each, levels) for each in pulls.T) * pulls.shape[1], 1.0)


def _agreement(pulls: Floats, levels: Ints) -> float:
    """Add up the products of distinct rows in each level, as an analysis of variance would.

    Leaving out each row's own square makes the sum's mean 0 whatever the rows' variances are. Its
    other moments are those under random signs, so no one row can make it large.
    """
    pulls = pulls / max(np.abs(pulls).max(), TINY)
    sizes = np.maximum(np.bincount(levels), 1)
    totals, squares, fourths, sixths = (np.bincount(levels, pulls**power) for power in (1, 2, 4, 6))
    products = np.sum((totals**2 - squares) / sizes)
    # These are sums over the ordered pairs, and triples, of distinct rows in a level.
    pairs = np.maximum(squares**2 - fourths, 0)
    triples = np.maximum(squares**3 - 3 * squares * fourths + 2 * sixths, 0)
    variance = 2 * np.sum(pairs / sizes**2)
    if not variance > TINY:
        return 1.0
    skewness = 8 * np.sum(triples / sizes**3.0) / variance**1.5
    return float(stats.pearson3.sf(products / np.sqrt(variance), skewness))
