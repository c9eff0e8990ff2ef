"""Setting aside the rows whose gaps hide much of y.

No fill is exact: real columns are not normal, and a value can be missing because of its size. What
a fill misses of a strong effect, other columns partly predict, and with enough such rows they are
found for it. A column's *exposure* measures that risk. It is the χ² statistic that another column
would get if it predicted all that the gaps hide:

    (rows with a gap)² / (all rows) × (variance of the column's effect) / (residual variance)

Columns that are missing together hide the sum of their effects, and a category hides more than a
number, which is filled. Rows are set aside, those that hide most first, until no exposure is large.
y decides which columns are strong and how many rows go, but a row's own response has no say in
whether it does.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.checks import shortlist
from .._base.diagnostic import Cause, Diagnostic
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .._inputs.design import Design
from .._inputs.sample import Sample
from .hidden import MOSTLY, hidden_effects

# The numbers here are rules of thumb, which benchmarks/gaps.py checks.
# The exposure that is aimed at, and that beyond which the findings are in doubt.
_HARMLESS = 3
_HARMFUL = 30
# A model of all the columns keeps this many rows for each coefficient, twice as many for classes,
# and so many more. Any other may do with half of the rows, if that is less.
_ROWS_PER_COEFFICIENT = 1.5
_SPARE_ROWS = 30
# Of the rows with the same strong gaps, this many stay or none.
_FEWEST_ALIKE = 30
# Every class keeps this many rows, if it has them.
_FEWEST_OF_CLASS = 5
# Spreads the rows' squared lengths over many turns, so that what is left over is as good as random.
_SCRAMBLE = 1000
# Sums that agree to so many places are equal but for rounding.
_DECIMALS = 9


class TestedRows(NamedTuple):
    """The rows to test on, how many were set aside, and the input columns that still hide much."""

    sample: Sample
    n_set_aside: int = 0
    exposed: tuple[int, ...] = ()


def rows_to_test(sample: Sample, design: Design, holds_all_columns: bool) -> TestedRows:
    """Set rows aside as far as that is needed, and as a model of all or few columns allows."""
    gaps = sample.missing
    if gaps is None or not gaps.is_unknown.any():
        return TestedRows(sample)
    hidden = hidden_effects(sample, gaps, design)
    strong = np.flatnonzero(hidden.stakes)
    if len(strong) == 0:
        return TestedRows(sample)
    is_unknown = gaps.is_unknown[:, strong]
    stakes = hidden.stakes[strong]
    hides = is_unknown @ (stakes / stakes.max())
    hides = hides.round(_DECIMALS)
    order = np.lexsort([_shuffling_keys(sample), hides])

    # Row m of each of these describes the first m + 1 rows in that order.
    weights = sample.frequencies[order]
    n_unknown = np.cumsum(is_unknown[order] * weights[:, None], axis=0)
    residual_squares = np.maximum(np.cumsum(hidden.squared_residuals[order] * weights), TINY)
    exposures = n_unknown**2 * _with_companions(stakes, is_unknown) / residual_squares[:, None]

    harmless = np.flatnonzero(exposures.max(axis=1) <= _HARMLESS)
    fewest = max(_rows_for_model(sample, holds_all_columns), _rows_for_every_class(sample, order))
    count = min(max(harmless.max(initial=0) + 1, fewest), len(order))
    # A flag that is left with a few noisy rows would blunt the test of its whole column.
    n_hiding_less = np.count_nonzero(hides < hides[order[count - 1]])
    if count < len(order) and count - n_hiding_less < _FEWEST_ALIKE and n_hiding_less >= fewest:
        count = n_hiding_less
    exposed = tuple(gaps.inputs[strong[exposures[count - 1] > _HARMFUL]].tolist())
    if count == len(order):
        return TestedRows(sample, exposed=exposed)
    return TestedRows(sample.take(np.sort(order[:count])), len(order) - count, exposed)


def missing_values_caveat(sample: Sample, n_set_aside: int) -> str:
    """Say what was done about gaps and rare levels, for the fit's statement of its guarantee."""
    if sample.missing is None:
        return ""
    caveat = "Gaps in numbers were filled from the other columns"
    if not sample.missing.is_number.any():
        caveat = "Gaps in categories, and their rare levels, were each taken as one level"
    if n_set_aside:
        caveat += f", and {n_set_aside:,} rows in which they hide much of y were not tested on"
    caveat += ", which makes the guarantee approximate."
    if np.any(sample.missing.is_unknown.mean(axis=0) > MOSTLY):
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


def _rows_for_model(sample: Sample, holds_all_columns: bool) -> int:
    response = sample.response
    n_coefficients = sample.n_varying * response.n_predictors * (1 if response.is_additive else 2)
    needed = int(_ROWS_PER_COEFFICIENT * n_coefficients) + _SPARE_ROWS
    return needed if holds_all_columns else min(needed, max(len(sample.y) // 2, _SPARE_ROWS))


def _with_companions(stakes: Floats, is_unknown: Mask) -> Floats:
    """Add to each column's stake those of the others, as far as they are missing together."""
    centred = is_unknown - is_unknown.mean(axis=0)
    centred /= np.sqrt(np.maximum(squared_norms(centred.T), TINY))
    # A squared correlation is the share of one column's gaps that another's account for.
    return np.maximum(centred.T @ centred, 0) ** 2 @ stakes


def _shuffling_keys(sample: Sample) -> Floats:
    """Return a number for each row. Unlike a random one, it is the same in any order of rows."""
    return _SCRAMBLE * squared_norms(sample.standardised.columns.T) % 1


def _rows_for_every_class(sample: Sample, order: Ints) -> int:
    strata = sample.response.strata
    if strata is None:
        return 0
    places = [np.flatnonzero(strata[order] == code) for code in range(strata.max() + 1)]
    return max(int(own[:_FEWEST_OF_CLASS].max()) + 1 for own in places)
