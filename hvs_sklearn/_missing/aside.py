"""Setting aside the rows whose missing values hide much of y: a partial complete-case analysis.

No imputation is exact: real columns are not normal, and a value can be missing because of its size
(missing not at random; Rubin, 1976). What it misses of a strong effect, other columns partly
predict, and with enough such rows they are found for it. A column's *exposure* measures that risk.
It is the χ² statistic that another column would get if it predicted all that is hidden:

    (rows that lack the column)² / (all rows) × (the column's stake) / (residual variance)

A column's *stake* is the variance of its effect, in a quick least-squares fit of the strongest
columns. A category's is raised, as it is not imputed. Rows are set aside, those that hide most
first, until no exposure is large. y decides which columns are strong and how many rows go, but a
row's own response has no say in whether it does.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._algebra.forward import select_once
from .._algebra.linalg import group_means, squared_norms, unit_rows
from .._algebra.order import Variables, row_keys
from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.numerics import DECIMALS, NEGLIGIBLE, SMALL
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import MissingValues, Sample

# The exposure that is aimed at, chosen on benchmarks/gaps.py, and that which gets a warning.
_HARMLESS = 3
_HARMFUL = 30
# Rules of thumb that leave a model enough to fit. One of all the columns keeps this many rows for
# each coefficient, twice as many for classes, and so many more. Any other may do with half of the
# rows, if that is less. Every class keeps a few rows, if it has them.
_ROWS_PER_COEFFICIENT = 1.5
_SPARE_ROWS = 30
_FEWEST_OF_CLASS = 5
# Of the rows that lack the same strong columns, this many stay or none. See
# test_a_few_rows_that_lack_a_strong_column_do_not_blunt_its_test.
_FEWEST_ALIKE = 30

# Columns enter the quick fit at Bonferroni's threshold for this level. To keep it quick, it takes
# one for so many rows, and no more than so many.
_ENTRY_LEVEL = 0.05
_ROWS_PER_COLUMN = 6
_MOST_COLUMNS = 100
# A category has a stake if its levels differ at this level. See test_null_categories_cost_no_rows.
_CATEGORY_LEVEL = 1e-3
# These two serve the categories of benchmarks/gaps.py. A column with under this share of another's
# spread within levels has too little to be refitted there.
_FAINT = 0.05
# Other columns take up to about this share of what an imputed number hides. Of a category, they
# also take all that they share with it.
_SHARE_TAKEN = 0.1
# A column that is missing in over this share of the rows is taken not to apply there, as a second
# income does not to a single person. The data cannot tell, so an effect with this share of the
# residual variance is too much to risk on that. See
# test_a_column_that_mostly_does_not_apply_costs_no_rows.
_MOSTLY = 0.5
_LARGE_EFFECT = 0.1


class TestedRows(NamedTuple):
    """The rows to test on, how many were set aside, and the input columns that still hide much."""

    sample: Sample
    n_set_aside: int = 0
    exposed: tuple[int, ...] = ()


def rows_to_test(sample: Sample, design: Design, holds_all_columns: bool) -> TestedRows:
    """Set rows aside as far as that is needed, and as a model of all or few columns allows."""
    missing = sample.missing
    if missing is None or not missing.is_unknown.any():
        return TestedRows(sample)
    fit = _quick_fit(sample, missing, design)
    stakes = _stakes(fit, missing, sample.frequencies)
    strong = np.flatnonzero(stakes)
    if len(strong) == 0:
        return TestedRows(sample)
    is_unknown = missing.is_unknown[:, strong]
    hides = (is_unknown @ (stakes[strong] / stakes.max())).round(DECIMALS)
    order = np.lexsort([row_keys(Variables.of_table(sample.X, sample.summary)).places(), hides])

    # Row m of each of these describes the first m + 1 rows in that order.
    weights = sample.frequencies[order]
    n_unknown = np.cumsum(is_unknown[order] * weights[:, None], axis=0)
    residual_squares = np.maximum(np.cumsum(fit.squared_residuals[order] * weights), SMALL)
    exposures = n_unknown**2 * stakes[strong] / residual_squares[:, None]

    harmless = np.flatnonzero(exposures.max(axis=1) <= _HARMLESS)
    fewest = _fewest_rows(sample, order, holds_all_columns)
    count = min(max(harmless.max(initial=0) + 1, fewest), len(order))
    # A missing indicator that is left with a few noisy rows would blunt its whole column's test.
    n_hiding_less = np.count_nonzero(hides < hides[order[count - 1]])
    if count < len(order) and count - n_hiding_less < _FEWEST_ALIKE and n_hiding_less >= fewest:
        count = n_hiding_less
    exposed = tuple(missing.inputs[strong[exposures[count - 1] > _HARMFUL]].tolist())
    if count == len(order):
        return TestedRows(sample, exposed=exposed)
    return TestedRows(sample.take(np.sort(order[:count])), len(order) - count, exposed)


def _fewest_rows(sample: Sample, order: Ints, holds_all_columns: bool) -> int:
    """Return how many of the first rows in this order the model needs."""
    response = sample.response
    n_coefficients = sample.n_varying * response.n_predictors * (1 if response.is_additive else 2)
    needed = int(_ROWS_PER_COEFFICIENT * n_coefficients) + _SPARE_ROWS
    if not holds_all_columns:
        needed = min(needed, max(len(order) // 2, _SPARE_ROWS))
    if response.strata is not None:
        for code in np.unique(response.strata):
            places = np.flatnonzero(response.strata[order] == code)
            needed = max(needed, int(places[:_FEWEST_OF_CLASS].max()) + 1)
    return needed


def missing_values_caveat(sample: Sample, n_set_aside: int) -> str:
    """Say what was done about missing values and rare levels, for the fit's ``guarantee_``."""
    if sample.missing is None:
        return ""
    caveat = "Missing values in numbers were imputed from the other columns"
    if not sample.missing.is_number.any():
        caveat = "Missing values in categories, and their rare levels, were each taken as one level"
    if n_set_aside:
        caveat += f", and {n_set_aside:,} rows in which they hide much of y were not tested on"
    caveat += ", which makes the guarantee approximate."
    if np.any(sample.missing.is_unknown.mean(axis=0) > _MOSTLY):
        caveat += (
            " A column that is mostly unknown is taken not to apply there, unless it is strong."
        )
    return caveat


def diagnose_missing_values(
    rows: TestedRows, names: list[str], n_findings: int
) -> list[Diagnostic]:
    """Say so if missing values still hide enough to make a false finding."""
    if not rows.exposed or n_findings < 2:
        return []
    columns = shortlist([names[column] for column in rows.exposed])
    return [Diagnostic(Cause.INFORMATIVE_MISSING_VALUES, {"columns": columns})]


class _QuickFit(NamedTuple):
    """A forward selection. Its arrays have a row for each row of the table, and no weights."""

    # The columns that could enter, the input column of each, and those that did.
    candidates: Floats
    origins: Ints
    chosen: Ints
    slopes: Floats
    residuals: Floats

    @property
    def squared_residuals(self) -> Floats:
        """Each row's mean square, over the vectors that stand for y."""
        return squared_norms(self.residuals) / max(self.residuals.shape[1], 1)


def _quick_fit(sample: Sample, missing: MissingValues, design: Design) -> _QuickFit:
    """Fit y on the columns that plainly matter."""
    roots = np.sqrt(sample.frequencies)
    # The covariates are candidates like any other column, and are not taken out first.
    targets = sample.unit_responses(forced=np.arange(0))
    # An imputed number may also act through a quadratic in its ranks. Another column can predict
    # its square where it says nothing of its sign, and so nothing that a regression could impute.
    imputed = np.flatnonzero(np.isin(design.origins, missing.inputs[missing.is_number]))
    ranks = stats.rankdata(sample.X[:, imputed], axis=0).T - (len(roots) + 1) / 2
    curves = unit_rows(np.vstack([ranks, ranks**2]), roots, np.ones((1, len(roots))))
    units = np.vstack([sample.unit_columns(forced=np.arange(0)), curves])
    origins = np.r_[design.origins, np.tile(design.origins[imputed], 2)]

    threshold = special.chdtri(max(len(targets), 1), _ENTRY_LEVEL / len(units))
    most = min(len(roots) // _ROWS_PER_COLUMN + 1, _MOST_COLUMNS)
    chosen = select_once(units, targets, sample.frequencies.sum(), threshold, most)
    slopes, *_ = np.linalg.lstsq(units[chosen].T, targets.T, rcond=NEGLIGIBLE)
    residuals = (targets - slopes.T @ units[chosen]) / roots
    units /= roots
    return _QuickFit(units.T, origins, chosen, slopes, residuals.T)


def _stakes(fit: _QuickFit, missing: MissingValues, weights: Floats) -> Floats:
    """Return the stake of each input column that is unknown in some rows."""
    large = _LARGE_EFFECT * float(np.average(fit.squared_residuals, weights=weights))
    stakes = np.zeros(len(missing.inputs))
    for index, column in enumerate(missing.inputs.tolist()):
        is_known = ~missing.is_unknown[:, index]
        least = large if np.average(~is_known, weights=weights) > _MOSTLY else 0
        codes = missing.levels.get(column)
        if codes is None:
            own = fit.origins[fit.chosen] == column
            effect = fit.candidates[:, fit.chosen[own]] @ fit.slopes[own]
            variance = _variance(effect[is_known], weights[is_known])
            stakes[index] = variance if variance > least else 0
        # In a category that is mostly missing, that means "none", whatever its few levels do.
        elif np.average(codes < 0, weights=weights) <= _MOSTLY:
            # The rare levels may differ among themselves, however alike the common ones are.
            parts = (is_known, ~is_known & (codes >= 0))
            stakes[index] = max(
                _stake_of_levels(fit, column, rows, codes[rows], weights[rows], least)
                for rows in parts
            )
    return stakes


def _stake_of_levels(
    fit: _QuickFit, column: int, rows: Mask, codes: Ints, weights: Floats, least: float
) -> float:
    """Return a category's stake in some rows, by an analysis of covariance, if over ``least``."""
    _, codes = np.unique(codes, return_inverse=True)
    df = int(codes.max(initial=0))
    residual_df = weights.sum() - df - 1
    if df == 0 or residual_df <= 0:
        return 0.0
    # Another column may have taken the category's place in the fit, but not within its levels.
    roots = np.sqrt(weights)
    chosen = fit.candidates[np.ix_(rows, fit.chosen)]
    varying = chosen - group_means(chosen, codes, weights)[codes]
    # The effect of any column that the levels determine may be theirs, and cannot be refitted.
    is_determined = np.abs(varying).max(axis=0) <= NEGLIGIBLE * np.abs(chosen).max(axis=0)
    values = chosen[:, is_determined] @ fit.slopes[is_determined] + fit.residuals[rows]
    others = chosen[:, ~is_determined]
    varying = varying[:, ~is_determined] * roots[:, None]
    slopes, *_ = np.linalg.lstsq(varying, values * roots[:, None], rcond=_FAINT)
    values -= others @ slopes

    means = group_means(values, codes, weights)[codes]
    between = _variance(means, weights)
    within = _variance(values - means, weights)
    # Chance adds to the variance of the means.
    variance = between - within * df / residual_df
    if variance <= least:
        return 0.0
    # The F test in its beta form, which a perfect fit does not overflow.
    half = values.shape[1] / 2
    pvalue = special.betainc(half * residual_df, half * df, within / (within + between))
    if pvalue >= _CATEGORY_LEVEL:
        return 0.0
    # The largest share of that variance which any other column explains.
    ones = np.ones((1, len(roots)))
    rivals = unit_rows(fit.candidates[np.ix_(rows, fit.origins != column)].T, roots, ones)
    shared = np.max((rivals @ unit_rows(means.T, roots, ones).T) ** 2, initial=0)
    return float(variance * (1 + shared / _SHARE_TAKEN))


def _variance(values: Floats, weights: Floats) -> float:
    """Return the weighted variances of some columns, added up."""
    if weights.sum() == 0:
        return 0.0
    centred = values - np.average(values, axis=0, weights=weights)
    return float(np.average(squared_norms(centred), weights=weights))
