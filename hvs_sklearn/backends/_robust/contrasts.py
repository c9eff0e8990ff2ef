"""Orthonormal contrasts for batches of hypotheses, and the distribution of a sum over them."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..._algebra.linalg import squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints

# The F distribution takes no infinite degrees of freedom, and this many are as good.
_ENDLESS_DF = 1e9


class EigenvalueMoments(NamedTuple):
    """The mean of each hypothesis's eigenvalues, and the sum of their squares about it."""

    mean: Floats
    squares: Floats


class Contrasts:
    """An orthonormal basis for each hypothesis of a batch. A chain shares one, in nested order.

    Row j of ``coefficients`` holds design column j's coefficients as vectors of length ``width``,
    in coordinates where the model's covariance is the identity.
    """

    def __init__(self, batch: Restrictions, coefficients: Floats, width: int) -> None:
        self._batch = batch
        self._is_chain = batch.shares_columns
        directions = batch.directions(coefficients)
        directions = directions.reshape(len(directions), -1, width)
        self.counts = batch.df * (coefficients.shape[1] // width)
        triangle = triangular_factor(directions.transpose(0, 2, 1))
        self._mixing = np.linalg.inv(triangle).transpose(0, 2, 1)

    def of(self, table: Floats) -> Floats:
        """Return the contrasts of a table that is laid out as ``coefficients`` is."""
        picked = self._batch.directions(table)
        return self._mixing @ picked.reshape(*self._mixing.shape[:2], -1)

    def total(self, values: Floats) -> Floats:
        """Sum values of shape (bases, contrasts, ...) over each hypothesis's contrasts."""
        if self._is_chain:
            return np.cumsum(values[0], axis=0)[self.counts - 1]
        return values.sum(axis=1)

    def moments(self, matrices: Floats) -> EigenvalueMoments:
        """Describe the eigenvalues of each hypothesis's block of some symmetric matrices."""
        diagonal = np.einsum("mkk->mk", matrices)
        mean = self.total(diagonal) / self.counts
        # Each contrast adds its row and its column of the block, which meet on the diagonal.
        squares = self.total(2 * squared_norms(np.tril(matrices)) - diagonal**2)
        return EigenvalueMoments(mean, np.maximum(squares - self.counts * mean**2, 0))


class GivenContrasts(Contrasts):
    """Hypotheses whose contrasts come as a stack of directions, and are already orthonormal."""

    def __init__(self, directions: Floats) -> None:
        self._is_chain = False
        self.counts = np.full(len(directions), directions.shape[1])


def along_directions(directions: Floats, rows: Floats) -> Floats:
    """Return each row's value along each of a stack of directions, by one matrix product."""
    return (directions.reshape(-1, rows.shape[1]) @ rows.T).reshape(*directions.shape[:2], -1)


class Reference(NamedTuple):
    """A statistic on k contrasts, over ``k * scale``, is read as F(``df``, ``scale_df``)."""

    scale: Floats
    df: Floats
    scale_df: Floats

    def pvalues(self, statistics: Floats, counts: Ints) -> Floats:
        """Return the tail probabilities."""
        scale_df = np.minimum(self.scale_df, _ENDLESS_DF)
        return special.fdtrc(self.df, scale_df, statistics / np.maximum(counts, 1) / self.scale)

    def fill(self, positions: Ints, part: "Reference") -> None:
        """Overwrite some sets' distributions."""
        self.scale[positions] = part.scale
        self.df[positions] = part.df
        self.scale_df[positions] = part.scale_df


def plain_reference(counts: Ints) -> Reference:
    """Return the chi-squared distribution, to be overwritten set by set."""
    return Reference(np.ones(len(counts)), counts.astype(float), np.full(len(counts), np.inf))


def effective_contrasts(counts: Ints, mean: Floats, squares: Floats) -> Floats:
    """Return the degrees of freedom of a sum of squares whose variances are unequal.

    The variances have this mean and these squares about it. Their third moment is taken as large
    as those allow, as if one contrast held all the excess, which errs towards a heavy tail.
    """
    squares = squares / mean**2
    skew = (counts - 2) / np.sqrt(np.maximum(counts * (counts - 1.0), 1))
    third = counts + 3 * squares + np.maximum(skew, 0) * squares**1.5
    return np.maximum(counts * (counts + squares) / third, 1)


def normal_score(ratio: Floats, df: Floats) -> Floats:
    """Turn a chi-squared variable over its df into a normal one (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * df)
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)


class Robust(Protocol):
    """A source of variances that does not trust the model's."""

    @property
    def least_scale(self) -> float:
        """The least that a variance can be, over the model's."""

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""


class RobustContrasts(Protocol):
    """The same, for hypotheses that are not sets of design columns."""

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
