"""A category with so many levels that it is absorbed, as fixed effects are in econometrics.

It gets no indicators: its one design column is a constant that only holds its place, and the sample
has each row's level. The *within transformation* takes each level's means from its rows. In a
linear model that gives the coefficients which the indicators would (Frisch and Waugh, 1933; Lovell,
1963).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.linalg import group_means
from .._base.numerics import ROUNDING
from .._base.typing import Floats, Ints
from .labels import MISSING, Labels
from .sample import Absorbed, Sample
from .vectors import encode_labels

# These are rules of thumb, which benchmarks/absorbed.py checks. Up to this many levels, indicators
# are quick, and there would be too few levels to compare as clusters.
_MOST_INDICATORS = 300
# Beyond the first row of each level, there must be so many rows for each other design column.
_ROWS_PER_COLUMN = 5
# A level with over this share of the rows, and over so many, would outweigh the other clusters. Its
# mean hardly ties its rows together, so each is a cluster of its own. Otherwise half of the
# power goes, in `test_one_huge_level_does_not_hide_a_column`.
_LARGEST_SHARE = 0.01
_MANY_ROWS = 50
# With fewer rows in the levels that recur than this, beyond one for each level and column, there is
# nothing to test on. A rule of thumb.
_FEWEST_SPARE_ROWS = 20


class LargeCategory(NamedTuple):
    """The input column, and each row's level or `MISSING`. No level is pooled."""

    input_column: int
    levels: Ints


def find_large(labels: dict[int, Labels], n_numbers: int) -> LargeCategory | None:
    """Return the category of most levels, if it is large and leaves rows to test the others on."""
    if not labels:
        return None
    widths = {index: len(each.vocabulary.names) for index, each in labels.items()}
    widest = max(widths, key=widths.__getitem__)
    levels = labels[widest].unpooled
    n_within = np.count_nonzero(levels != MISSING) - levels.max() - 1
    n_others = n_numbers + sum(widths.values()) - widths[widest]
    if widths[widest] <= _MOST_INDICATORS or n_within < _ROWS_PER_COLUMN * n_others:
        return None
    return LargeCategory(widest, levels)


def absorb(sample: Sample) -> Sample | None:
    """Return the rows that share a level, less its means, or None if they can show nothing.

    The rows of a level become a group, since taking out their mean has made them dependent. A row
    whose level is missing is left out.
    """
    assert sample.levels is not None
    sizes = np.bincount(sample.levels - MISSING)[sample.levels - MISSING]
    before = sample.take((sample.levels != MISSING) & (sizes > 1))
    assert before.levels is not None
    levels = encode_labels(before.levels).codes
    if len(levels) - levels.max(initial=0) - 1 < sample.n_varying + _FEWEST_SPARE_ROWS:
        return None

    within = replace(
        before,
        X=_less_means(before.X, levels, before.frequencies),
        groups=_clusters(levels),
        levels=None,
        absorbed=Absorbed(before, levels),
    )
    if not sample.response.is_additive:
        # Other responses keep their scale. Columns that add up to 0 in each level cannot follow
        # what its rows share.
        targets = _less_means(before.response.targets, levels, before.frequencies)
        return within if targets.any() else None
    y = before.y.astype(float) - (0 if before.offset is None else before.offset)
    y = _less_means(y[:, None], levels, before.frequencies).ravel()
    return replace(within, y=y, offset=None) if y.any() else None


def shares_within(within: Sample) -> Floats:
    """Return the variance that `absorb` left each column, over what levels drawn by lot would."""
    assert within.absorbed is not None
    before = within.absorbed.before
    by_lot = 1 - within.absorbed.n_levels / len(before.y)
    divisors = before.summary.divisors
    variances = np.where(before.summary.constant, np.inf, np.var(before.X / divisors, axis=0))
    return np.var(within.X / divisors, axis=0) / variances / by_lot


def _less_means(table: Floats, levels: Ints, weights: Floats) -> Floats:
    """Centre each column in each level, and make it zeros if only rounding is left."""
    centred = table - table.mean(axis=0)
    ranges = np.ptp(centred, axis=0)
    centred -= group_means(centred, levels, weights)[levels]
    centred[:, np.ptp(centred, axis=0) <= ROUNDING * ranges] = 0
    return centred


def _clusters(levels: Ints) -> Ints:
    is_large = np.bincount(levels) > max(_LARGEST_SHARE * len(levels), _MANY_ROWS)
    return np.where(is_large[levels], levels.max() + 1 + np.arange(len(levels)), levels)
