"""What to tell the user when the data contradict a test, with a remedy for each cause."""

import numpy as np
from scipy import sparse

from ..._algebra.chunks import is_on_cluster
from ..._base.setlist import SetList
from ..._base.typing import Ints
from ..._base.work import Work
from ..._inputs.response import Numbers
from ..._inputs.sample import Sample
from .._linear.backend import LinearTest
from .._protocol import Backend, Offers
from .copies import copy_codes
from .crowded import hold_in_steps
from .dependence import Probe
from .remedies import AUTO, Remedies
from .stretches import FEWEST_STRETCHES, stretch_starts
from .weights import doubt_of_weights
from .worth import effective_length, outlasts_stretches

# The numbers here are rules of thumb. benchmarks/dependence.py checks the warnings and remedies.
# The checks of dependence read the scores of this many columns.
_PROBED_COLUMNS = 12
# A shorter series has too few stretches to compare, and relies on autoregressive errors alone.
_FEWEST_ROWS_FOR_STRETCHES = 100
# Those errors are tried before they are advised, on a table of up to this many cells. A larger
# one has stretches enough to do without them.
_LARGEST_TRIAL = 500_000
# The trial needs this many rows beyond the columns.
_FEWEST_SPARE_ROWS = 10
# Classes look sorted if they change at under this share of the rate that chance would give.
_LONG_RUNS = 0.1

_SERIES = 'LinearTest(cov_type="moderated", ar="auto")'
_CLUSTERED_SERIES = 'LinearTest(cov_type="cluster", ar="auto")'


def find_doubts(
    backend: Backend,
    sample: Sample,
    strongest: Ints,
    found: SetList,
    cutoff: float,
    remedies: Remedies | None = None,
    of_order: bool = True,
) -> list[str]:
    """Return a message for each cause to doubt the findings.

    ``strongest`` lists design columns, those with the smallest p-values first. ``remedies`` is
    needed if ``sample`` is not the user's whole table, or to pass settings on. ``of_order`` is
    False if neighbouring rows are already known to be independent.
    """
    offers = backend.offers(sample.y)
    if offers.foreign:
        return []
    remedies = remedies or Remedies(sample)
    doubts = [doubt_of_weights(sample, offers, remedies)]
    if len(strongest) and offers.groups != "passed":
        columns = strongest[:_PROBED_COLUMNS]
        doubts.append(_of_rows(backend, sample, columns, found, remedies, of_order))
    # Wrong weights and dependent rows both upset the residuals, and their remedies cover that.
    if not any(doubts):
        doubts.append(backend.doubt(sample, found, cutoff, remedies))
    return [doubt for doubt in doubts if doubt]


def _of_rows(
    backend: Backend,
    sample: Sample,
    columns: Ints,
    found: SetList,
    remedies: Remedies,
    of_order: bool,
) -> str | None:
    offers = backend.offers(sample.y)
    if sample.group_codes is not None and offers.groups == "clusters":
        return None
    copies = None if offers.groups == "intercepts" else copy_codes(sample)
    probe = Probe(backend, sample, columns, copies)
    if probe.in_groups():
        return _of_groups(offers, remedies)
    is_crossed = sample.crossing is not None
    if is_crossed and Probe(backend, sample.by_crossing(), columns, copies=None).in_groups():
        return _of_groups(offers, remedies)
    if offers.groups == "intercepts":
        return None
    if probe.in_copies():
        return _of_copies(remedies)
    if not (of_order and probe.in_order()):
        return None
    # In a sorted wide table, true columns that a small model misses make its residuals alike too.
    is_explained = remedies.is_wide and hold_in_steps(sample, found)
    if is_explained and not probe.in_order(reads_residuals=False):
        return None
    return _of_order(offers, remedies)


def _of_groups(offers: Offers, remedies: Remedies) -> str:
    if offers.groups == "ignored":
        return (
            "Rows of the same group are dependent, but this test ignores groups, so its p-values "
            "are too small. Use a test that allows for them:"
            + remedies.code(remedies.automatic_or_clustered)
        )
    test = _CLUSTERED_SERIES if offers.groups == "series" else remedies.automatic_or_clustered
    return (
        "Rows of the same group are more dependent than this model allows, as when slopes differ "
        "by group, so its p-values are too small. Use a test that allows for that:"
        + remedies.code(test)
    )


def _of_copies(remedies: Remedies) -> str:
    table = "X.toarray()" if sparse.issparse(remedies.sample.X) else "numpy.asarray(X)"
    label = f"_, copies = numpy.unique({table}.astype(str), axis=0, return_inverse=True)"
    return (
        "Rows are repeated more than chance can explain, as after oversampling or a join, so the "
        "p-values are too small. Fit the selector on the rows as they were before that step, or "
        "make the copies of each row a group:"
        + remedies.code(remedies.clustered, before=[label], groups="copies.ravel()")
    )


def _of_order(offers: Offers, remedies: Remedies) -> str:
    sample = remedies.sample
    cause = (
        "Neighbouring rows are dependent, as in a time series, so the p-values are too small. If "
        "the table is sorted by something that you know, such as a site, pass that as groups. "
    )
    if _runs_in_classes(sample):
        cause += (
            "The classes come in long runs: if the rows were collected independently, and only "
            "sorted afterwards, shuffle them. "
        )
    start = f"{cause}Otherwise keep the order of the rows, and "
    can_whiten = offers.response is Numbers and sample.weights is None
    takes_steps = can_whiten and remedies.is_wide and not remedies.is_one_of_several
    if takes_steps and _has_only_measurements(sample):
        return f"{start}take from each what the one before predicts:{_code_of_steps(remedies)}"
    whitens = can_whiten and _autoregression_serves(sample)
    codes = sample.group_codes
    has_groups = codes is not None and codes.max() + 1 >= FEWEST_STRETCHES
    is_short = len(sample.y) < _FEWEST_ROWS_FOR_STRETCHES
    if whitens and not has_groups and (is_short or codes is not None):
        return (
            f"{start}allow for autoregressive errors:{remedies.code(_SERIES, split_if_wide=False)}"
        )

    # Whitening gains power where it suits the errors, and the clusters allow for what it misses.
    test = _CLUSTERED_SERIES if whitens else remedies.clustered
    if has_groups:
        return f"{start}allow any dependence within each group:{remedies.code(test)}"
    if not whitens and outlasts_stretches(sample, FEWEST_STRETCHES):
        return (
            f"{cause}Otherwise no valid test is left: y and the columns move so slowly that the "
            f"series is worth about {effective_length(sample).amount:g} independent rows. Add "
            "other series, and pass them as groups. Or ask what explains the changes from row to "
            "row, in a table of such changes."
        )
    starts = sample.positions[stretch_starts(sample)].tolist()
    code = remedies.code(
        test,
        before=[f"starts = {starts}"],
        groups="numpy.digitize(numpy.arange(len(y)), starts)",
    )
    return f"{start}allow any dependence within stretches of rows that are alike:{code}"


def _runs_in_classes(sample: Sample) -> bool:
    """Tell whether the class changes from one row to the next far less often than by chance."""
    strata = sample.response.strata
    if strata is None:
        return False
    by_chance = 1 - np.sum((np.bincount(strata) / len(strata)) ** 2)
    return bool(np.mean(np.diff(strata) != 0) < _LONG_RUNS * by_chance)


def _has_only_measurements(sample: Sample) -> bool:
    """Tell whether the fit was given a dense table with no category, a y, and nothing else."""
    others = (sample.groups, sample.offset, sample.gaps)
    if (
        sparse.issparse(sample.X)
        or is_on_cluster(sample.X)
        or any(each is not None for each in others)
    ):
        return False
    # A category has become columns of zeros and ones.
    return not np.isin(sample.X, (0, 1)).all(axis=0).any()


def _code_of_steps(remedies: Remedies) -> str:
    """Write Cochrane and Orcutt's transformation, after which any engine can serve a series."""
    y = remedies.sample.y.astype(float)
    y = (y - y.mean()) / np.ptp(y)
    correlation = y[1:] @ y[:-1] / (y @ y)
    # Kendall's correction for the bias of that estimate.
    correlation = min(correlation + (1 + 3 * correlation) / len(y), 1)
    steps = [
        "table = numpy.column_stack([X, y]).astype(float)",
        f"steps = table[1:] - {correlation:.2f} * table[:-1]",
        'X_steps = pandas.DataFrame(steps[:, :-1], columns=getattr(X, "columns", None))',
    ]
    return remedies.code(AUTO, before=steps, data="X_steps, steps[:, -1]", split_if_wide=False)


def _autoregression_serves(sample: Sample) -> bool:
    """Fit autoregressive errors, and tell whether that fit would raise no doubt of its own."""
    n_rows, n_columns = sample.X.shape
    if n_rows < sample.n_varying + _FEWEST_SPARE_ROWS or n_rows * n_columns > _LARGEST_TRIAL:
        return False
    if is_on_cluster(sample.X):
        return False
    backend = LinearTest("moderated", ar="auto").fit_sample(sample, sample.geometry())
    singles = SetList.combinations(np.arange(n_columns), 1)
    strongest = np.argsort(backend.test_sets(singles, 1.0, Work()).pvalues, kind="stable")
    probe = Probe(backend, sample, strongest[:_PROBED_COLUMNS], copy_codes(sample))
    return not (probe.in_groups() or probe.in_copies() or probe.in_order())
