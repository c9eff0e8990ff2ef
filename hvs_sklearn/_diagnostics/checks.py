"""The checks that every engine makes of a fit: its weights, its rows, and then its own model.

`diagnose` is the one entry point. An engine gives it a `Checkable` and a `UserFit`.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from .._algebra.chunks import is_on_cluster
from .._base.diagnostic import BackendRecipe, Cause, Diagnostic, Refit, Step
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._base.work import Work
from .._inputs.effective_size import effective_length
from .._inputs.response import Numbers
from .._inputs.sample import Sample
from ..backends._assumptions.remedies import Remedies  # SHIM
from ..backends._linear import LinearTest
from ..backends._protocol import Offers
from .copies import copy_codes
from .crowded import hold_in_steps
from .dependence import Probe
from .remedies import UserFit
from .stretches import FEWEST_STRETCHES, stretch_starts
from .weights import diagnose_weights
from .worth import outlasts_stretches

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

_SERIES = BackendRecipe("LinearTest", {"cov_type": "moderated", "ar": "auto"})
_CLUSTERED_SERIES = BackendRecipe("LinearTest", {"cov_type": "cluster", "ar": "auto"})


class Checkable(Protocol):
    """What the checks ask of a fitted model. Every backend has it, and a posterior can."""

    def offers(self, y: np.ndarray) -> Offers:
        """Declare how the model treats weights and groups."""

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return what each row adds to each column's score. The model has them uncorrelated."""

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say why these findings, strongest first, may be invalid under the model's own checks."""


def diagnose(
    model: Checkable,
    sample: Sample,
    strongest: Ints,
    found: SetList,
    cutoff: float,
    user_fit: UserFit,
    of_order: bool = True,
) -> list[Diagnostic]:
    """Return each cause to doubt the findings of a model that was fitted to ``sample``.

    ``strongest`` lists design columns, those with the strongest evidence first. ``of_order`` is
    False if neighbouring rows are already known to be independent.
    """
    offers = model.offers(sample.y)
    if offers.foreign:
        return []
    raised = [diagnose_weights(sample, offers, user_fit)]
    if len(strongest) and offers.groups != "passed":
        columns = strongest[:_PROBED_COLUMNS]
        raised.append(_of_rows(model, sample, columns, found, user_fit, of_order))
    # Wrong weights and dependent rows both upset the residuals, and their remedies cover that.
    if not any(raised):
        raised.append(_of_model(model, sample, found, cutoff, user_fit))
    return [user_fit.complete(diagnostic) for diagnostic in raised if diagnostic]


def _of_model(model, sample, found, cutoff, user_fit):  # SHIM: call model.diagnose instead
    if hasattr(model, "diagnose"):
        return model.diagnose(sample, found, cutoff)
    remedies = Remedies(user_fit.sample, user_fit.settings, user_fit.is_one_of_several)
    return model.doubt(sample, found, cutoff, remedies)


def _of_rows(
    backend: Checkable,
    sample: Sample,
    columns: Ints,
    found: SetList,
    user_fit: UserFit,
    of_order: bool,
) -> Diagnostic | None:
    offers = backend.offers(sample.y)
    if sample.group_codes is not None and offers.groups == "clusters":
        return None
    copies = None if offers.groups == "intercepts" else copy_codes(sample)
    probe = Probe(backend, sample, columns, copies)
    if probe.in_groups():
        return _of_groups(offers, user_fit)
    is_crossed = sample.crossing is not None
    if is_crossed and Probe(backend, sample.by_crossing(), columns, copies=None).in_groups():
        return _of_groups(offers, user_fit)
    if offers.groups == "intercepts":
        return None
    if probe.in_copies():
        remedy = Refit(user_fit.clustered, (Step.GROUP_COPIES,))
        return Diagnostic(Cause.REPEATED_ROWS, remedy=remedy)
    if not (of_order and probe.in_order()):
        return None
    # In a sorted wide table, true columns that a small model misses make its residuals alike too.
    is_explained = user_fit.is_wide and hold_in_steps(sample, found)
    if is_explained and not probe.in_order(reads_residuals=False):
        return None
    return _of_order(offers, user_fit)


def _of_groups(offers: Offers, user_fit: UserFit) -> Diagnostic:
    cause = Cause.GROUPS_IGNORED if offers.groups == "ignored" else Cause.GROUPS_TOO_DEPENDENT
    test = _CLUSTERED_SERIES if offers.groups == "series" else user_fit.automatic_or_clustered
    return Diagnostic(cause, remedy=Refit(test))


def _of_order(offers: Offers, user_fit: UserFit) -> Diagnostic:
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
    has_groups = codes is not None and codes.max() + 1 >= FEWEST_STRETCHES
    is_short = len(sample.y) < _FEWEST_ROWS_FOR_STRETCHES
    if whitens and not has_groups and (is_short or codes is not None):
        return advise(Refit(_SERIES, split_if_wide=False))

    # Whitening gains power where it suits the errors, and the clusters allow for what it misses.
    test = _CLUSTERED_SERIES if whitens else user_fit.clustered
    if has_groups:
        return advise(Refit(test))
    if not whitens and outlasts_stretches(sample, FEWEST_STRETCHES):
        return advise(None, n_effective=effective_length(sample).amount)
    starts = sample.positions[stretch_starts(sample)].tolist()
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
