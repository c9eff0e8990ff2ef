"""Choosing the level of a category that goes without an indicator.

No test of a whole category depends on it, but the candidate sets and any penalised fit do. So it
must not follow from the levels' names, or from y.
"""

from functools import cached_property

import numpy as np

from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask

# Sums that differ by under this share are equal but for rounding.
_ROUNDING = 1e-10


class References:
    """Chooses for a table of these numeric columns, codes of labels, and weights."""

    def __init__(self, numbers: list[Floats], labels: list[Ints], weights: Floats) -> None:
        self._numbers = numbers
        self._labels = labels
        # Bad weights are refused later, with the other arguments.
        sizes = np.abs(weights)
        self._shares = sizes / max(sizes.sum(), TINY)

    def choose(self, codes: Ints) -> int:
        """Return the commonest level or, of several, the one whose rows are the most typical."""
        commonest = _is_largest(_totals(codes, self._shares)[1:])
        if commonest.sum() == 1:
            return int(commonest.argmax())
        typicality = _totals(codes, self._shares * self._typicality)[1:]
        # Only a table that cannot tell the levels apart leaves it to their names.
        return int(_is_largest(np.where(commonest, typicality, 0)).argmax())

    @cached_property
    def _typicality(self) -> Floats:
        """A score for each row, higher for common labels and for numbers near their mean."""
        shares = self._shares
        scores = np.zeros(len(shares))
        for codes in self._labels:
            scores += _totals(codes, shares)[codes + 1]
        for values in self._numbers:
            column = np.where(np.isnan(values), np.nanmean(values), values)
            if column.min() < column.max():
                scaled = (column - column.min()) / np.ptp(column)
                distances = np.abs(scaled - shares @ scaled)
                scores += np.exp(-distances / max(shares @ distances, TINY))
        return scores


def _totals(codes: Ints, values: Floats) -> Floats:
    """Add up the values of the gaps, whose code is -1, and then those of each level."""
    return np.bincount(codes + 1, values).astype(float)


def _is_largest(values: Floats) -> Mask:
    return values >= values.max() * (1 - _ROUNDING)
