"""One test of dependent rows, for those of a group, for copies, and for neighbours.

What voids a test of a column is dependence in its scores: the column's residual times the
response's. So a row's score is tested for correlation with the sum of its related rows' scores.
This is White's (1987) dynamic information matrix test, in a form that allows unequal variances
(Wooldridge, 1990). The same products make up a cluster-robust variance (Liang and Zeger, 1986),
and so they also say how far the model's variance is too small.

A model that allows for some dependence supplies its own scores. Those of any other come from
`small_model`.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from .._algebra.chunks import Derived
from .._algebra.linalg import dense, group_means, squared_norms
from .._base.numerics import DECIMALS, LEAST_VARIANCE, TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels
from ..backends._protocol import Offers
from .small_model import earlier_sums, fit_small_model, is_sorted

# The numbers here are rules of thumb. benchmarks/dependence.py and few_rows.py check them.
# The test reads about this many rows: from at least this many groups if there are so many, or from
# so many stretches of a series. The small model reads no more cells than the last number.
_ROWS_READ = 4000
_GROUPS_READ = 50
_STRETCHES_READ = 8
_CELLS_READ = 2_000_000
# It tests the scores of so many columns, together and each alone.
_SCORED_COLUMNS = 30
# Dependence counts if it passes this level, and inflates the variance of the average column by the
# second number, or that of one column by the third.
_LEVEL = 0.0015
_HARM_TO_ALL = 1.15
_HARM_TO_ONE = 1.4
# Groups that the user passed and the test ignores are suspect from the start, and get this level.
# Neighbours are tested only if they are alike at it, in y or in those columns.
_LENIENT_LEVEL = 0.01
# A row is compared with the one before it, and with the cube root of n rows, up to so many.
_MOST_NEIGHBOURS = 8
# A strict test has little power in a series of small effective sample size, where missed dependence
# does most harm. Fomby and Guilkey (1978) advise lenient levels for such a preliminary test.
# A series is slow if that size is under so many, and under this share of its rows.
_SLOW = 50
_SLOW_SHARE = 2 / 3
_LEVEL_IF_SLOW = 0.02
# It is short too if that size is under so many, and its rows under the second number.
_VERY_SLOW = 15
_SHORT = 100
_LEVEL_IF_SHORT = 0.15
# In a table that is sorted by y, rows whose responses rank this close share a bin.
_ROWS_PER_BIN = 25

# Frequencies are spelt out as copies up to this total.
_MOST_SPELT_OUT = 200_000
# If more than this share of the rows differ, the copies are too few to harm.
_NEARLY_ALL = 0.98
# With fewer distinct rows than this, the table is a designed experiment.
_FEWEST_DISTINCT = 20
# Half of the columns tell this share of the distinct rows apart, if they are measurements.
_TOLD_APART = 0.9
# A lone column is discrete if its values recur more often than this on average.
_DISCRETE_REPEATS = 4


class Relation(Enum):
    """The ways in which rows are related."""

    GROUPS = auto()
    COPIES = auto()
    NEIGHBOURS = auto()


class RowModel(Protocol):
    """A fitted model, as far as its account of the rows goes."""

    def offers(self, y: np.ndarray) -> Offers:
        """Declare how the model treats weights and groups."""

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return these columns' scores, rid of the dependence that the model allows for.

        A model that ignores groups is not asked. None leaves it to the small model or, from a
        model with intercepts, says that it allows any dependence within a group.
        """


class _RelatedRows(NamedTuple):
    """The rows to read, with each one's relatives just before it. See `earlier_sums`."""

    relation: Relation
    rows: Ints
    firsts: Ints


def find_dependence(model: RowModel, sample: Sample, strongest: Ints) -> Relation | None:
    """Return the first relation under which rows are more dependent than the model allows.

    ``strongest`` lists the design columns that are tested, those with the strongest evidence first.
    """
    use_of_groups = model.offers(sample.y).groups
    groups = sample.group_codes
    strongest = strongest[~sample.summary.constant[strongest]]
    if len(strongest) == 0 or use_of_groups == "passed":
        return None
    if groups is not None and use_of_groups == "clusters":
        return None

    def are_dependent(related: _RelatedRows) -> bool:
        return _are_dependent(model, sample, strongest, related)

    for codes in (groups, sample.crossing):
        if codes is not None and are_dependent(_in_groups(Relation.GROUPS, codes)):
            return Relation.GROUPS
    if use_of_groups == "intercepts":
        return None
    copies = _copy_codes(sample)
    if copies is not None and are_dependent(_in_groups(Relation.COPIES, copies)):
        return Relation.COPIES
    neighbours = _neighbours(sample, groups)
    if _look_alike(sample, strongest, neighbours) and are_dependent(neighbours):
        return Relation.NEIGHBOURS
    return None


def _are_dependent(model: RowModel, sample: Sample, strongest: Ints, related: _RelatedRows) -> bool:
    """Test the scores of the strongest columns."""
    relation, rows, firsts = related
    is_series = relation is Relation.NEIGHBOURS
    windows = _windows(related)
    is_sorted_by_y = is_series and any(
        is_sorted(facet.values[rows]) for facet in sample.response.facets
    )
    scored = strongest[:_SCORED_COLUMNS]
    n_effective = np.inf
    n_flags = 0
    use_of_groups = model.offers(sample.y).groups
    scores = None if use_of_groups == "ignored" else model.row_scores(sample, scored, rows)
    if scores is None:
        if use_of_groups == "intercepts":
            return False
        if not np.ptp(sample.response.targets[rows], axis=0).any():
            return False
        columns = _by_priority(sample, strongest)[: _CELLS_READ // len(rows)]
        part = _part(sample, rows, columns)
        is_tested = np.isin(columns, strongest)
        small = fit_small_model(part, windows[0], is_tested, len(scored), is_sorted_by_y)
        if small is None:
            return False
        scores = small.scores
        n_effective = small.n_effective
        n_flags = small.n_flags

    scores = np.atleast_3d(scores)
    weights = sample.frequencies[rows]
    can_spell_out = not sample.has_fractional_weights and weights.sum() <= _MOST_SPELT_OUT
    if relation is Relation.COPIES and can_spell_out:
        # A row for the successes and a row for the failures show their dependence only when
        # spelt out. A row that has no copy is taken at its word.
        has_copy = np.bincount(firsts)[firsts] > 1
        repeats = np.where(has_copy, weights, 1).astype(int)
        scores = np.repeat(scores, repeats, axis=0)
        windows = [_first_of_group(np.repeat(firsts, repeats))]
    else:
        scores = scores * np.sqrt(weights)[:, None, None]
    # In a table that is sorted by y, neighbours agree in what their responses imply.
    bins = _bins_of_response(sample, rows) if is_sorted_by_y else np.zeros(len(scores), dtype=int)
    scores = _standardised(scores, bins)

    level = _LENIENT_LEVEL if relation is Relation.GROUPS and use_of_groups == "ignored" else _LEVEL
    if is_series and not is_sorted_by_y and n_effective < min(_SLOW, _SLOW_SHARE * len(rows)):
        level = _LEVEL_IF_SLOW
        if n_effective < _VERY_SLOW and len(rows) < _SHORT:
            level = _LEVEL_IF_SHORT
    # Residuals from the mean of a run are dependent too, as the model's degrees of freedom allow.
    allowed = len(rows) / max(len(rows) - n_flags, 1)
    return any(_correlate(scores, window).passes(level, allowed) for window in windows)


def _look_alike(sample: Sample, strongest: Ints, related: _RelatedRows) -> bool:
    """Tell cheaply whether related rows are alike in y or the columns. Few clean tables are."""
    targets = sample.response.targets[related.rows]
    scored = strongest[:_SCORED_COLUMNS]
    columns = _read(sample, related.rows, scored) / sample.summary.divisors[scored]
    one_bin = np.zeros(len(targets), dtype=int)
    for values in (targets[:, None] / max(np.abs(targets).max(), TINY), columns[:, :, None]):
        scaled = _standardised(values, one_bin)
        if any(_correlate(scaled, each).passes(_LENIENT_LEVEL) for each in _windows(related)):
            return True
    return False


class _Correlation(NamedTuple):
    """The z statistics of the columns ``together`` and of ``each``, and the variance inflations."""

    together: float
    each: Floats
    inflations: Floats

    def passes(self, level: float, allowed: float = 1) -> bool:
        """Tell whether it is significant and harmful, together at this level or in one column.

        The model has ``allowed`` for so much inflation.
        """
        inflations = self.inflations / allowed
        if self.together > -special.ndtri(level) and inflations.mean() > _HARM_TO_ALL:
            return True
        is_significant = self.each > -special.ndtri(_LEVEL / len(self.each))
        return bool(np.any(is_significant & (inflations > _HARM_TO_ONE)))


def _correlate(scores: Floats, firsts: Ints) -> _Correlation:
    """Test each row's standardised scores against their sum from row ``firsts`` up to it.

    Without dependence these products are martingale differences, whatever the rows' variances. So
    their sum over the root of their squares is nearly normal.
    """
    products = np.mean(scores * earlier_sums(scores, firsts), axis=2).T

    def z_statistics(terms: Floats) -> Floats:
        return terms.sum(axis=-1) / np.sqrt(np.maximum(squared_norms(terms), TINY))

    # The variance of a sum is its squares, which are 1 here, and twice its cross products.
    inflations = 1 + 2 * products.sum(axis=1)
    together = float(z_statistics(products.mean(axis=0)))
    return _Correlation(together, z_statistics(products), inflations)


def _standardised(scores: Floats, bins: Ints) -> Floats:
    """Centre the scores in each bin of rows, and make each column's orthonormal.

    No class is then singled out by its name. Scores that the bins fix become zero.
    """
    means = group_means(scores.reshape(len(bins), -1), bins, np.ones(len(bins)))
    centred = (scores - means[bins].reshape(scores.shape)).transpose(1, 0, 2)
    squares, axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)
    is_real = squares > LEAST_VARIANCE * np.einsum("nmk,nmk->m", scores, scores)[:, None]
    scales = is_real / np.sqrt(np.maximum(squares, TINY))
    return (centred @ (axes * scales[:, None])).transpose(1, 0, 2)


def _bins_of_response(sample: Sample, rows: Ints) -> Ints:
    """Return a code that rows with nearly the same response share."""
    response = sample.response
    if response.strata is not None:
        return encode_labels(response.strata[rows]).codes
    values = response.targets[rows].sum(axis=1)
    ranks = np.searchsorted(np.sort(values), values)
    return encode_labels(ranks // _ROWS_PER_BIN).codes


def _by_priority(sample: Sample, strongest: Ints) -> Ints:
    """List the scored columns, then those that are only controls, and then the others."""
    only_controls = np.setdiff1d(np.flatnonzero(~sample.summary.constant), strongest)
    return np.r_[strongest[:_SCORED_COLUMNS], only_controls, strongest[_SCORED_COLUMNS:]]


def _read(sample: Sample, rows: Ints, columns: Ints) -> Floats:
    """Return some cells, without a copy of all the rows of a long table or of a wide one."""
    is_long = len(rows) < len(sample.y)
    return dense(sample.X[rows][:, columns] if is_long else sample.X[:, columns][rows])


def _part(sample: Sample, rows: Ints, columns: Ints) -> Sample:
    """Return the sample of these rows and columns, in memory."""
    without_columns = replace(sample, X=np.empty((len(sample.y), 0)))
    return without_columns.take(rows).with_columns(_read(sample, rows, columns))


def _first_of_group(sorted_codes: Ints) -> Ints:
    """Return, for each row, the position of the first row with its code."""
    return np.searchsorted(sorted_codes, sorted_codes)


def _in_groups(relation: Relation, codes: Ints) -> _RelatedRows:
    """Relate the rows that share a code, and keep each group's in their own order."""
    rows = np.argsort(codes, kind="stable")
    if len(rows) > _ROWS_READ:
        # Take groups at even steps, and the first rows of any that are large.
        n_groups = codes.max() + 1
        step = max(1, min(len(rows) // _ROWS_READ, n_groups // _GROUPS_READ))
        place_in_group = np.arange(len(rows)) - _first_of_group(codes[rows])
        is_early = place_in_group < _ROWS_READ // min(n_groups, _GROUPS_READ)
        rows = rows[(codes[rows] % step == 0) & is_early]
    return _RelatedRows(relation, rows, _first_of_group(codes[rows]))


def _neighbours(sample: Sample, groups: Ints | None) -> _RelatedRows:
    """Relate the rows that follow each other, within their group if they have one."""
    if groups is not None:
        return _in_groups(Relation.NEIGHBOURS, groups)
    rows = np.arange(len(sample.y))
    if sample.absorbed is not None:
        # The rows of a level depend on each other through its mean, so one of each is read.
        rows = np.sort(np.unique(sample.absorbed.levels, return_index=True)[1])
    if len(rows) > _ROWS_READ:
        length = _ROWS_READ // _STRETCHES_READ
        starts = np.linspace(0, len(rows) - length, _STRETCHES_READ).astype(int)
        rows = rows[(starts[:, None] + np.arange(length)).ravel()]
    return _RelatedRows(Relation.NEIGHBOURS, rows, np.zeros(len(rows), dtype=int))


def _windows(related: _RelatedRows) -> list[Ints]:
    """Return the ``firsts`` of each window of relatives that is tested, the shortest first."""
    if related.relation is not Relation.NEIGHBOURS:
        return [related.firsts]
    positions = np.arange(len(related.rows))
    longest = min(int(len(positions) ** (1 / 3)), _MOST_NEIGHBOURS)
    return [np.maximum(positions - lags, related.firsts) for lags in (1, longest)]


def _copy_codes(sample: Sample) -> Ints | None:
    """Return a code that copies of a row share, unless there are next to none or they are natural.

    Copies are natural if the columns are discrete. Many distinct rows then agree on half of them.
    """
    n_rows = len(sample.y)
    # One column of distinct values settles it, without a pass over the table.
    first = dense(sample.X[:, [int(np.argmin(sample.summary.constant))]])
    if np.count_nonzero(np.diff(np.sort(first.ravel()))) > _NEARLY_ALL * n_rows:
        return None
    half_keys = _half_keys(sample)
    keys, codes = np.unique(np.round(half_keys.sum(axis=1), DECIMALS), return_inverse=True)
    n_distinct = len(keys)
    if n_distinct < _FEWEST_DISTINCT or n_distinct > _NEARLY_ALL * n_rows:
        return None
    told_apart = max(len(np.unique(np.round(half, DECIMALS))) for half in half_keys.T)
    if told_apart < _TOLD_APART * n_distinct:
        return None
    if sample.n_varying == 1 and n_distinct < n_rows / _DISCRETE_REPEATS:
        return None
    return codes


def _half_keys(sample: Sample) -> Floats:
    """Return a random mixture of the even columns and one of the odd, which only copies share."""
    summary = sample.summary
    mixing = np.random.default_rng(0).uniform(1, 2, len(summary.means)) / summary.divisors
    in_half = np.cumsum(~summary.constant)[:, None] % 2 == [0, 1]
    halves = mixing[:, None] * in_half
    keys = Derived(sample.X, np.asarray, len(halves)) @ halves
    return keys - summary.means @ halves
