"""Making terms' features from chunks of X. Nothing here holds all the rows but `Beside`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.typing import Floats, Ints
from .ranks import RankReader
from .terms import Terms


@dataclass(frozen=True)
class Beside:
    """What is known of each row besides X, and goes with its chunk in a pass."""

    # `Ranks.known`.
    ranks: Floats | None
    # If a category was absorbed: the columns as they were before, and each row's level.
    raw: Floats | None = None
    levels: Ints | None = None

    def __getitem__(self, rows: Any) -> "Beside":
        return Beside(*(None if each is None else each[rows] for each in vars(self).values()))

    def unabsorbed(self, chunk: Floats) -> Floats:
        """Return the values that terms are functions of."""
        return chunk if self.raw is None else self.raw


class Standardiser(NamedTuple):
    """Brings a few columns to a mean of 0 and a common scale."""

    columns: Ints
    shifts: Floats
    scales: Floats
    centres: Floats

    def __call__(self, chunk: Floats) -> Floats:
        """Return those columns of a chunk of X."""
        return (chunk[:, self.columns] - self.shifts) / self.scales - self.centres


class FeatureMaker(NamedTuple):
    """The way from a chunk of X to the features of some terms."""

    terms: Terms
    ranks: RankReader
    values: Standardiser
    # Each feature's mean at each level of an absorbed category, which is taken from it.
    level_means: Floats | None = None

    def __call__(self, chunk: Floats, beside: Beside) -> Floats:
        """Return a row for each feature."""
        chunk = beside.unabsorbed(chunk)
        ranks = self.ranks(chunk, beside.ranks).astype(float)
        features = self.terms.values(ranks, self.values(chunk).T)
        if self.level_means is not None:
            features -= self.level_means[beside.levels].T
        return np.asarray(features)
