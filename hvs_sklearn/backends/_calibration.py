"""The one way from a full model's statistics to p-values, and its reference distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._algebra.geometry import Geometry
from .._algebra.restrictions import Restrictions, restrictions
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from ._protocol import Outcome
from ._robust.contrasts import Robust, plain_reference

# Just short of where the exponential overflows.
_LARGEST_EXPONENT = 600


class FStatistics(NamedTuple):
    """F statistics times their numerator's degrees of freedom, and their denominator's."""

    statistics: Floats
    residual_df: Floats


class Statistics(NamedTuple):
    """Some sets' statistics, on the scale of a chi-squared variable with ``df`` degrees of freedom.

    ``exact`` is False where a value is only an upper bound, and None if none is. A value may be
    left as a bound only if its p-value is above the threshold at which it will be read.
    """

    values: Floats
    df: Ints
    exact: Mask | None = None


@dataclass(frozen=True)
class Calibration:
    """How a backend's statistics are distributed under the null. By default, as chi-squared.

    The backends combine the fields in these ways. All but the last may add ``robust``.

    - `LinearTest`: ``residual_df``, with ``f_is_exact``.
    - `GLMTest` and `MultinomialTest`: ``dispersion`` and its ``residual_df``, with ``f_is_exact``
      if the family has a dispersion of its own.
    - `CoxTest`: ``ratio_rows``, and the ``residual_df`` that the columns leave of them.
    - `MixedTest`: ``dispersion`` and its ``residual_df``, and ``few_groups``.
    - `StatsmodelsTest`: none.
    """

    # What the statistics are divided by, and the degrees of freedom of that estimate.
    dispersion: float = 1.0
    residual_df: float = np.inf
    # Whether the F distribution replaces the chi-squared one. Otherwise it only raises p-values.
    f_is_exact: bool = False
    # If given, likelihood ratios become the F statistics of a linear model with this many rows.
    ratio_rows: float | None = None
    # Variances that do not trust the model's.
    robust: Robust | None = None
    # Turns each set's likelihood ratio into an F statistic of its own.
    few_groups: Callable[[Floats, list[Restrictions]], FStatistics] | None = None

    @property
    def least_divisor(self) -> float:
        """The least that any statistic is divided by."""
        return self.dispersion * (1.0 if self.robust is None else self.robust.least_scale)

    def read(
        self, statistics: Statistics, geometry: Geometry, sets: SetList, threshold: float
    ) -> Outcome:
        """Return the sets' tests. A p-value above ``threshold`` may be a lower bound.

        The corrections that differ by set are costly, and only ever raise a p-value. So they are
        spared the sets that are already above ``threshold``.
        """
        values = statistics.values
        df = statistics.df
        pvalues = self._shared_pvalues(values / self.least_divisor, df)
        if self.robust is None and self.few_groups is None:
            return Outcome(values, pvalues, df, statistics.exact)
        undecided = pvalues <= threshold
        hypotheses = restrictions(geometry, sets.take(undecided))
        own = self._own_pvalues(values[undecided] / self.dispersion, df[undecided], hypotheses)
        pvalues[undecided] = np.maximum(pvalues[undecided], own)
        # Every spared set now has only a bound, even if its statistic is exact. And a statistic
        # that was only a bound is above the threshold, and so among those. This mask thus holds
        # all that ``statistics.exact`` says.
        return Outcome(values, pvalues, df, exact=undecided)

    def _shared_pvalues(self, statistics: Floats, df: Ints) -> Floats:
        if not np.isfinite(self.residual_df):
            return chi2_tail(statistics, df)
        scaled = statistics
        if self.ratio_rows is not None:
            scaled = as_f(statistics, self.ratio_rows, self.residual_df)
        from_f = f_tail(scaled, df, self.residual_df)
        return from_f if self.f_is_exact else np.maximum(chi2_tail(statistics, df), from_f)

    def _own_pvalues(self, statistics: Floats, df: Ints, hypotheses: list[Restrictions]) -> Floats:
        reference = plain_reference(df)
        if self.robust is not None:
            reference = self.robust.reference(hypotheses, df)
        if self.few_groups is None:
            return reference.pvalues(statistics, df)
        f = self.few_groups(statistics, hypotheses)
        reference = reference._replace(scale_df=np.minimum(reference.scale_df, f.residual_df))
        plain = f_tail(f.statistics, df, f.residual_df)
        return np.maximum(plain, reference.pvalues(f.statistics, df))


def f_tail(statistics: Floats, df: Ints, residual_df: Any) -> Floats:
    """Return P(F > statistics / df), or NaN where ``df`` is 0."""
    residual_df = np.broadcast_to(residual_df, df.shape)
    with np.errstate(under="ignore"):
        # Pairs are nearly all of a long list of sets, and their tail has this closed form.
        pvalues = np.exp(-0.5 * residual_df * np.log1p(statistics / residual_df))
    rest = np.flatnonzero(df != 2)
    count = np.where(df[rest] > 0, df[rest], np.nan)
    pvalues[rest] = special.fdtrc(count, residual_df[rest], statistics[rest] / count)
    return pvalues


def as_f(statistics: Floats, n_rows: Floats | float, residual_df: Floats | float) -> Floats:
    """Return k times the F statistic that a linear model would have at these likelihood ratios."""
    return residual_df * np.expm1(np.minimum(statistics / n_rows, _LARGEST_EXPONENT))


def chi2_tail(statistics: Floats, df: Ints) -> Floats:
    """Return P(χ² > statistics), or NaN where ``df`` is 0."""
    return special.chdtrc(np.where(df > 0, df, np.nan), statistics)
