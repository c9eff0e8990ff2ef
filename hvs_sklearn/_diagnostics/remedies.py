"""Choosing the fit that mends a fault in the weights or the rows, for the user's own call."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from sklearn.cluster import ward_tree

from .. import backends
from .._algebra.chunks import is_on_cluster, total
from .._algebra.geometry import ColumnSummary
from .._algebra.linalg import group_sums, squared_norms
from .._base.diagnostic import BackendRecipe, Cause, Diagnostic, Refit, Step, UserCall
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._base.work import Work
from .._inputs.effective_size import effective_length
from .._inputs.response import Numbers, apparent_kind
from .._inputs.sample import Sample
from ..backends._protocol import Offers
from .dependence import Relation, find_dependence

# The numbers here are rules of thumb. benchmarks/few_rows.py runs the remedies and scores them.
# With fewer rows than this for each column, the split finds more than the full model.
_ROWS_PER_COLUMN = 1.5
# A shorter series has too few stretches to compare, and relies on autoregressive errors alone.
_FEWEST_ROWS_FOR_STRETCHES = 100
# Those errors are tried before they are advised, on a table of up to this many cells. A larger
# one has stretches enough to do without them.
_LARGEST_TRIAL = 500_000
# The trial needs this many rows beyond the columns.
_FEWEST_SPARE_ROWS = 10
# Classes look sorted if they change at under this share of the rate that chance would give.
_LONG_RUNS = 0.1
# y outlasts a stretch if its autocorrelation over half of one is above this.
_LASTING = 0.2
# There are this many stretches for each root of the rows, within these limits. Fewer would cost
# power, and shorter ones would depend on each other.
_STRETCHES_PER_ROOT = 1.5
_FEWEST_STRETCHES = 8
_MOST_STRETCHES = 50
# The search reads this many columns, and averages the rows into at most this many blocks.
_COLUMNS_READ = 100
_MOST_BLOCKS = 4000
# A cut is dropped if noise would give one as sharp in more than this share of tables.
_LEVEL = 0.01

_SERIES = BackendRecipe("LinearTest", {"cov_type": "moderated", "ar": "auto"})
_CLUSTERED_SERIES = BackendRecipe("LinearTest", {"cov_type": "cluster", "ar": "auto"})
# The model of each named test, with cluster-robust errors.
CLUSTERED = {
    "gaussian": BackendRecipe("LinearTest", {"cov_type": "cluster"}),
    "poisson": BackendRecipe("GLMTest", {"family": "poisson", "cov_type": "cluster"}),
    "multinomial": BackendRecipe("MultinomialTest", {"cov_type": "cluster"}),
    "binomial": BackendRecipe("GLMTest", {"cov_type": "cluster"}),
    "cox": BackendRecipe("CoxTest", {"cov_type": "cluster"}),
}


@dataclass(frozen=True)
class UserFit:
    """The fit that a remedy replaces. Its ``sample`` has all the user's rows and columns.

    ``settings`` has the parameters of the selector that every remedy passes on. If the sample's y
    ``is_one_of_several``, the remedy is for them all.
    """

    sample: Sample
    settings: Mapping[str, Any] = field(default_factory=dict)
    is_one_of_several: bool = False

    @property
    def clustered(self) -> BackendRecipe:
        """The test with cluster-robust errors."""
        # A binomial test would take two labels for successes and failures.
        return CLUSTERED["gaussian" if self.is_one_of_several else self.sample.response.test_name]

    @property
    def automatic_or_clustered(self) -> str | BackendRecipe:
        """``"auto"`` if it reads y as this fit did, and otherwise the clustered test."""
        is_alike = self.sample.y.ndim == 1 and apparent_kind(self.sample.y) is self.sample.kind
        return "auto" if is_alike else self.clustered

    @property
    def is_wide(self) -> bool:
        """Whether the rows are too few for a model of all the columns to find much."""
        return len(self.sample.y) < _ROWS_PER_COLUMN * self.sample.n_varying + 2

    def complete(self, diagnostic: Diagnostic) -> Diagnostic:
        """Return the diagnostic with this fit's settings and arguments in its remedy."""
        if diagnostic.remedy is None:
            return diagnostic
        sample = self.sample
        given = {
            "groups": sample.group_codes,
            "sample_weight": sample.weights,
            "offset": sample.offset,
        }
        call = UserCall(
            settings=self.settings,
            arguments=tuple(name for name, values in given.items() if values is not None),
            is_wide=self.is_wide,
            is_sparse=sparse.issparse(sample.X),
            is_on_cluster=is_on_cluster(sample.X),
        )
        return replace(diagnostic, remedy=replace(diagnostic.remedy, call=call))


def for_sampling_weights(user_fit: UserFit, *steps: Step) -> Refit:
    """Return the fit that reads the weights as sampling weights, after these steps."""
    test = user_fit.automatic_or_clustered
    if user_fit.sample.group_codes is not None:
        return Refit(test, steps)
    if test != "auto":
        return Refit(test, (*steps, Step.GROUP_EACH_ROW))
    # Double selection serves sampling weights on a wide table, but for censored times.
    return Refit(test, steps, split_if_wide=user_fit.sample.response.test_name == "cox")


def for_dependent_rows(relation: Relation, offers: Offers, user_fit: UserFit) -> Diagnostic:
    """Name the dependence between rows that are so related, and the fit that allows for it."""
    if relation is Relation.NEIGHBOURS:
        return _for_series(offers, user_fit)
    if relation is Relation.COPIES:
        remedy = Refit(user_fit.clustered, (Step.GROUP_COPIES,))
        return Diagnostic(Cause.REPEATED_ROWS, remedy=remedy)
    cause = Cause.GROUPS_IGNORED if offers.groups == "ignored" else Cause.GROUPS_TOO_DEPENDENT
    test = _CLUSTERED_SERIES if offers.groups == "series" else user_fit.automatic_or_clustered
    return Diagnostic(cause, remedy=Refit(test))


def _for_series(offers: Offers, user_fit: UserFit) -> Diagnostic:
    sample = user_fit.sample

    def advise(remedy: Refit | None, **facts: object) -> Diagnostic:
        facts["classes_in_runs"] = _runs_in_classes(sample)
        return Diagnostic(Cause.SERIAL_DEPENDENCE, facts, remedy)

    can_whiten = offers.response is Numbers and sample.weights is None
    takes_steps = can_whiten and user_fit.is_wide and not user_fit.is_one_of_several
    if takes_steps and _has_only_measurements(sample):
        # After Cochrane and Orcutt's (1949) transformation, any engine can serve a series.
        remedy = Refit("auto", (Step.PREWHITEN,), split_if_wide=False)
        return advise(remedy, autocorrelation=_autocorrelation(sample.y.astype(float)))
    whitens = can_whiten and _autoregression_serves(sample)
    codes = sample.group_codes
    has_groups = codes is not None and codes.max() + 1 >= _FEWEST_STRETCHES
    is_short = len(sample.y) < _FEWEST_ROWS_FOR_STRETCHES
    if whitens and not has_groups and (is_short or codes is not None):
        return advise(Refit(_SERIES, split_if_wide=False))

    # Whitening gains power where it suits the errors, and the clusters allow for what it misses.
    test = _CLUSTERED_SERIES if whitens else user_fit.clustered
    if has_groups:
        return advise(Refit(test))
    if not whitens and _outlasts_stretches(sample):
        return advise(None, n_effective=effective_length(sample).amount)
    starts = sample.positions[_stretch_starts(sample)].tolist()
    return advise(Refit(test, (Step.GROUP_STRETCHES,)), starts=starts)


def _runs_in_classes(sample: Sample) -> bool:
    """Tell whether the class changes from one row to the next far less often than by chance."""
    strata = sample.response.strata
    if strata is None:
        return False
    by_chance = 1 - np.sum((np.bincount(strata) / len(strata)) ** 2)
    return bool(np.mean(np.diff(strata) != 0) < _LONG_RUNS * by_chance)


def _has_only_measurements(sample: Sample) -> bool:
    """Tell whether the fit was given a dense table with no category, a y, and nothing else."""
    others = (sample.groups, sample.offset, sample.missing)
    if (
        sparse.issparse(sample.X)
        or is_on_cluster(sample.X)
        or any(each is not None for each in others)
    ):
        return False
    # A category has become columns of zeros and ones.
    return not np.isin(sample.X, (0, 1)).all(axis=0).any()


def _autocorrelation(y: Floats) -> float:
    """Estimate the correlation at lag 1, with Kendall's (1954) correction for its bias."""
    y = (y - y.mean()) / np.ptp(y)
    correlation = y[1:] @ y[:-1] / (y @ y)
    return float(min(correlation + (1 + 3 * correlation) / len(y), 1))


def _autoregression_serves(sample: Sample) -> bool:
    """Fit autoregressive errors, and tell whether that fit leaves the rows independent."""
    n_rows, n_columns = sample.X.shape
    if n_rows < sample.n_varying + _FEWEST_SPARE_ROWS or n_rows * n_columns > _LARGEST_TRIAL:
        return False
    if is_on_cluster(sample.X):
        return False
    backend = getattr(backends, _SERIES.name)(**_SERIES.arguments)
    backend.fit_sample(sample, sample.geometry())
    singles = SetList.combinations(np.arange(n_columns), 1)
    strongest = np.argsort(backend.test_sets(singles, 1.0, Work()).pvalues, kind="stable")
    return find_dependence(backend, sample, strongest) is None


def _outlasts_stretches(sample: Sample) -> bool:
    """Tell whether the columns and y move so slowly that the fewest stretches are dependent."""
    if effective_length(sample).amount > _FEWEST_STRETCHES:
        return False
    targets = sample.response.targets
    targets = (targets - targets.mean(axis=0)) / max(np.abs(targets).max(), TINY)
    half_stretch = max(len(targets) // (2 * _FEWEST_STRETCHES), 1)
    products = np.sum(targets[half_stretch:] * targets[:-half_stretch])
    return bool(products > _LASTING * np.sum(targets**2))


class _BlockTotals(NamedTuple):
    """Some centred columns' sums in each block of rows, and their sums of squares."""

    sums: Floats
    squares: Floats


def _block_totals(
    columns: Ints, summary: ColumnSummary, n_blocks: int, chunk: Floats, blocks: Ints
) -> _BlockTotals:
    scaled = (chunk[:, columns] - summary.means[columns]) / summary.divisors[columns]
    sums = np.zeros((n_blocks, len(columns)))
    sums[: blocks[-1] + 1] = group_sums(scaled, blocks, np.ones(len(blocks)))
    return _BlockTotals(sums, squared_norms(scaled.T))


def _stretch_starts(sample: Sample) -> Ints:
    """Cut the rows where their columns change most, and return the first row after each cut.

    Cuts at even steps would fall inside sites and runs of near-copies, and leave neighbouring
    stretches dependent. y plays no part.
    """
    n_rows = len(sample.y)
    varying = np.flatnonzero(~sample.summary.constant)
    read = varying[:: len(varying) // _COLUMNS_READ + 1]
    rows_per_block = int(np.ceil(n_rows / _MOST_BLOCKS))
    block_starts = np.arange(0, n_rows, rows_per_block)
    add = partial(_block_totals, read, sample.summary, len(block_starts))
    sums, squares = total(sample.X, add, np.arange(n_rows) // rows_per_block)
    # Rows far out in a column carry its coefficient, and this scale spreads them over stretches.
    blocks = sums / np.diff(block_starts, append=n_rows)[:, None] / np.sqrt(squares / n_rows)
    n_blocks = len(blocks)

    # Ward's (1963) method, where only neighbours may merge. Each merge undoes one cut.
    chain = sparse.eye(n_blocks, k=1)
    merges, *_, distances = ward_tree(blocks, connectivity=chain, return_distance=True)
    firsts = list(range(n_blocks))
    cuts = []
    for one, other in merges:
        firsts.append(min(firsts[one], firsts[other]))
        cuts.append(max(firsts[one], firsts[other]))

    # A merge adds half its squared distance to the sum of squares. Within one site, that is the
    # rows' own variance times a chi-squared, and half the squared steps estimate that variance.
    noise = np.mean(np.diff(blocks, axis=0) ** 2) / 2
    is_sharp = distances**2 / 2 > noise * special.chdtri(blocks.shape[1], _LEVEL / n_blocks)
    n_stretches = min(_STRETCHES_PER_ROOT * np.sqrt(n_rows), is_sharp.sum() + 1)
    n_stretches = min(n_stretches, effective_length(sample).amount)
    n_cuts = int(np.clip(n_stretches, _FEWEST_STRETCHES, _MOST_STRETCHES)) - 1
    return block_starts[np.sort(cuts[-n_cuts:])]
