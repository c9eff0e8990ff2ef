"""How much of y each column's gaps hide, by a quick least-squares fit of the strongest columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._algebra.forward import select_once
from .._algebra.linalg import group_sums, squared_norms, unit_rows
from .._base.numerics import NEGLIGIBLE, TINY
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import MissingValues, Sample
from .._nonlinear.ranks import Ranks
from .._nonlinear.terms import legendre

# The numbers here are rules of thumb, which benchmarks/gaps.py checks.
# Columns enter at the level at which this many would by chance, up to one for so many rows.
_FALSE_ENTRIES = 0.05
_ROWS_PER_COLUMN = 6
_MOST_COLUMNS = 100
# A column with gaps may also bend, as a polynomial of this degree in its ranks.
_DEGREE = 2
# A category counts if its levels differ at this level.
_CATEGORY_LEVEL = 1e-3
# A column with under this share of another's spread within levels has too little to be refitted.
_FAINT = 0.05
# A filled number's neighbours take up to about this share of what its gaps hide. A category is not
# filled, so its neighbours take all that they share with it too.
_SHARE_TAKEN = 0.1
# A column with gaps in over this share of the rows is taken not to apply there, as a second income
# does not to a single person. The data cannot tell, so an effect with this share of the residual
# variance is too much to risk on that.
MOSTLY = 0.5
_LARGE_EFFECT = 0.1

# The covariates are candidates like any other column, and are not taken out first.
_NO_COVARIATES = np.arange(0)


class Hidden(NamedTuple):
    """What is at stake in each gappy column, and each row's squared residual.

    For a number, that is the variance of its effect. A category's is raised by as much as its
    neighbours would take more of it.
    """

    stakes: Floats
    squared_residuals: Floats


def hidden_effects(sample: Sample, gaps: MissingValues, design: Design) -> Hidden:
    """Fit y on the columns that plainly matter, and measure those of them that have gaps."""
    weights = sample.frequencies
    roots = np.sqrt(weights)
    targets = sample.unit_responses(_NO_COVARIATES)
    units, origins = _candidates(sample, gaps, design)
    chosen = _strongest(units, targets, weights.sum())
    slopes, *_ = np.linalg.lstsq(units[chosen].T, targets.T, rcond=NEGLIGIBLE)
    # From here on, arrays have a row for each row of the table, and are not weighted.
    columns = units[chosen].T / roots[:, None]
    responses = targets.T / roots[:, None]
    residuals = responses - columns @ slopes
    squares = squared_norms(residuals) / max(len(targets), 1)
    large = _LARGE_EFFECT * np.average(squares, weights=weights)

    stakes = np.zeros(len(gaps.inputs))
    for index, column in enumerate(gaps.inputs.tolist()):
        own = origins[chosen] == column
        seen = ~gaps.is_unknown[:, index]
        effect = columns[:, own] @ slopes[own]
        is_mostly_unknown = np.average(~seen, weights=weights) > MOSTLY
        least = large if is_mostly_unknown else 0
        if column not in gaps.levels:
            variance = _variance(effect[seen], weights[seen])
            stakes[index] = variance if variance > least else 0
            continue
        codes = gaps.levels[column]
        is_pooled = ~seen & (codes >= 0)
        # In a category that is mostly gaps, they mean "none", whatever its few levels do.
        if np.average(codes < 0, weights=weights) > MOSTLY:
            continue
        # The rare levels may differ among themselves, however alike the common ones are.
        for rows in (seen, is_pooled):
            levels = _Levels(codes, rows, weights)
            # A neighbour may have taken the category's place in the fit, but not within levels.
            left = levels.refitted_within(effect + residuals, columns[:, ~own])
            if levels.differ_in(left) and (variance := levels.variance_of(left)) > least:
                shared = levels.shared_with(left, units[origins != column] / roots)
                stakes[index] = max(stakes[index], variance * (1 + shared / _SHARE_TAKEN))
    return Hidden(stakes, squares)


def _candidates(sample: Sample, gaps: MissingValues, design: Design) -> tuple[Floats, Ints]:
    """Return the design columns and the gappy ones' curves as unit vectors, and their origins."""
    gappy = np.flatnonzero(np.isin(design.origins, gaps.inputs[gaps.is_number]))
    units = sample.unit_columns(_NO_COVARIATES)
    if len(gappy) == 0:
        return units, design.origins
    ranks = Ranks(replace(sample, X=sample.X[:, gappy])).of(np.arange(len(gappy)), slice(None))
    curves = legendre(ranks.astype(float), _DEGREE).reshape(-1, len(sample.y))
    curves = unit_rows(curves, np.sqrt(sample.frequencies), np.ones((1, len(sample.y))))
    origins = np.r_[design.origins, np.tile(design.origins[gappy], _DEGREE)]
    return np.vstack([units, curves]), origins


def _strongest(units: Floats, targets: Floats, n_rows: float) -> Ints:
    threshold = special.chdtri(max(len(targets), 1), _FALSE_ENTRIES / len(units))
    most = min(units.shape[1] // _ROWS_PER_COLUMN + 1, _MOST_COLUMNS)
    return select_once(units, targets, n_rows, threshold, most)


def _variance(values: Floats, weights: Floats) -> float:
    """Return the weighted variances of some columns, added up."""
    if weights.sum() == 0:
        return 0.0
    centred = values - np.average(values, axis=0, weights=weights)
    return float(np.average(squared_norms(centred), weights=weights))


class _Levels:
    """A one-way analysis of variance, on the rows that are ``seen``."""

    def __init__(self, codes: Ints, seen: Mask, weights: Floats) -> None:
        self._seen = seen
        self._weights = weights[seen]
        _, self._codes = np.unique(codes[seen], return_inverse=True)
        self._df = int(self._codes.max(initial=0))

    def refitted_within(self, values: Floats, columns: Floats) -> Floats:
        """Take from some values what these columns explain of them within the levels."""
        if self._df == 0:
            return values
        roots = np.sqrt(self._weights)[:, None]
        within = (columns[self._seen] - self._means(columns)) * roots
        slopes, *_ = np.linalg.lstsq(within, values[self._seen] * roots, rcond=_FAINT)
        return values - columns @ slopes

    def differ_in(self, values: Floats) -> bool:
        """Tell whether the levels' means differ by more than chance."""
        spare = self._weights.sum() - self._df - 1
        if self._df == 0 or spare <= 0:
            return False
        between = _variance(self._means(values), self._weights)
        within = max(_variance(values[self._seen], self._weights) - between, TINY)
        ratio = between / self._df / (within / spare)
        n_targets = values.shape[1]
        return bool(special.fdtrc(self._df * n_targets, spare * n_targets, ratio) < _CATEGORY_LEVEL)

    def variance_of(self, values: Floats) -> float:
        """Return the variance of the levels' means, less what chance adds to it."""
        between = _variance(self._means(values), self._weights)
        within = _variance(values[self._seen], self._weights) - between
        return max(between - within * self._df / (self._weights.sum() - self._df - 1), 0)

    def shared_with(self, values: Floats, others: Floats) -> float:
        """Return the largest share of the variance of those means that another column explains."""
        roots = np.sqrt(self._weights)
        ones = np.ones((1, len(roots)))
        means = unit_rows(self._means(values).T, roots, ones)
        return float(
            np.max((unit_rows(others[:, self._seen], roots, ones) @ means.T) ** 2, initial=0)
        )

    def _means(self, values: Floats) -> Floats:
        """Return the mean of each known row's level."""
        sums = group_sums(values[self._seen], self._codes, self._weights)
        return (sums / np.bincount(self._codes, self._weights)[:, None])[self._codes]
