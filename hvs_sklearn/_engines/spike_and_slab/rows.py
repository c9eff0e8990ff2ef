"""What each row counts for, and averages over rows that respect it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.typing import Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Row i occurred ``counts[i]`` times, and each time has the weight ``importance[i]``.

    ``groups`` numbers the groups of rows from 0, if there are any.
    """

    counts: Floats
    importance: Floats
    groups: Ints | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def weights(self) -> Floats:
        """The power to which each row's likelihood is raised."""
        return self.counts * self.importance

    @cached_property
    def total(self) -> float:
        """How many rows they are worth in all."""
        return float(self.weights.sum())

    def mean(self, values: Floats) -> Floats:
        """Average over the last axis, which runs over the rows."""
        return values @ (self.weights / self.total)

    def standardise(self, columns: Floats) -> Floats:
        """Give each column a mean of 0 and a variance of 1. A constant one becomes zeros."""
        centred = columns - self.mean(columns)[:, None]
        spreads = np.sqrt(self.mean(centred**2))
        spreads[np.ptp(columns, axis=1) == 0] = np.inf
        return centred / spreads[:, None]

    def ranks(self, columns: Floats) -> Floats:
        """Return each value's weighted mid-rank within its column, from -1 to 1."""
        order = np.argsort(columns, axis=1)
        ordered = np.take_along_axis(columns, order, axis=1)
        shares = (self.weights / self.total)[order]
        up_to = np.cumsum(shares, axis=1)
        below = up_to - shares
        # Tied values share the weight below the first of them, and that up to the last.
        tied = ordered[:, 1:] == ordered[:, :-1]
        below[:, 1:][tied] = 0
        up_to[:, :-1][tied] = np.inf
        below = np.maximum.accumulate(below, axis=1)
        up_to = np.minimum.accumulate(up_to[:, ::-1], axis=1)[:, ::-1]
        ranks = np.empty(columns.shape)
        np.put_along_axis(ranks, order, below + up_to - 1, axis=1)
        return ranks

    def support(self, columns: Floats) -> Floats:
        """Count the rows that each standardised column rests on: (Σx²)² / Σx⁴, weighted."""
        squares = columns**2
        fourths = squares**2 @ (self.weights * self.importance)
        return (squares @ self.weights) ** 2 / np.where(fourths > 0, fourths, np.inf)
