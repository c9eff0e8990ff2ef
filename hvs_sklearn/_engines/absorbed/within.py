"""The rows less their level's means, in which nothing is left of any level's effect."""

from dataclasses import replace

import numpy as np

from ..._algebra.linalg import group_sums
from ..._base.typing import Floats, Ints
from ..._inputs.labels import MISSING
from ..._inputs.sample import Absorbed, Sample
from ..._inputs.vectors import encode_labels

# A column is constant within the levels if under this share of its range is left.
_ROUNDING = 1e-9
# A level with over this share of the rows, and over so many, would outweigh the other clusters. Its
# mean hardly ties its rows together, so each is a cluster of its own. Rules of thumb.
_LARGEST_SHARE = 0.01
_MANY_ROWS = 50
# With fewer rows in the levels that recur than this, beyond one for each level and column, there is
# nothing to test on. A rule of thumb.
_FEWEST_SPARE_ROWS = 20


def absorb(sample: Sample) -> Sample | None:
    """Return the rows that share a level, less its means, or None if they can show nothing.

    The rows of a level become a group, since taking out their mean has made them dependent. A row
    with a gap has no known level, and is left out.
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


def _less_means(table: Floats, levels: Ints, weights: Floats) -> Floats:
    """Centre each column in each level, and make it zeros if only rounding is left."""
    centred = table - table.mean(axis=0)
    ranges = np.ptp(centred, axis=0)
    centred -= (group_sums(centred, levels, weights) / np.bincount(levels, weights)[:, None])[
        levels
    ]
    centred[:, np.ptp(centred, axis=0) <= _ROUNDING * ranges] = 0
    return centred


def _clusters(levels: Ints) -> Ints:
    is_large = np.bincount(levels) > max(_LARGEST_SHARE * len(levels), _MANY_ROWS)
    return np.where(is_large[levels], levels.max() + 1 + np.arange(len(levels)), levels)
