"""The checks that every engine makes of a fit: its weights, its rows, and then its own model.

`diagnose` is the one entry point. An engine gives it a `Checkable` and a `UserFit`.
"""

from typing import Protocol

import numpy as np

from .._algebra.linalg import dense
from .._base.diagnostic import Cause, Diagnostic, Refit, Step
from .._base.numerics import ROUNDING
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._inputs.response import Classes, Numbers
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels
from ..backends._protocol import Offers
from .dependence import RowModel, find_dependence
from .remedies import CLUSTERED, UserFit, for_dependent_rows, for_sampling_weights

# A proportion may have been rounded to two decimals, which moves it by up to this much.
_ROUNDING_OF_SHARES = 0.005
# The other numbers are rules of thumb, which the cases of weights in tests/test_advice.py check.
# A count further than this from a whole number is not taken for one, however many the trials.
_NEARLY_WHOLE = 0.25
# It takes this many values strictly between 0 and 1 to look like proportions.
_FEWEST_SHARES = 10
# On fewer rows than this, a pattern in the weights may be chance.
_FEWEST_ROWS_FOR_A_PATTERN = 30
# Values are measurements if this share of them differ, and do not recur this often on average.
_DISTINCT_SHARE = 0.9
_IMPLAUSIBLE_FREQUENCY = 10


class Checkable(RowModel, Protocol):
    """What the checks ask of a fitted model. Every backend has it, and a posterior can."""

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say why these findings, strongest first, may be invalid under the model's own checks."""


def diagnose(
    model: Checkable,
    sample: Sample,
    strongest: Ints,
    found: SetList,
    cutoff: float,
    user_fit: UserFit,
) -> list[Diagnostic]:
    """Return what speaks against the findings of a model that was fitted to ``sample``.

    ``strongest`` lists design columns, those with the strongest evidence first. Any other columns
    of the sample, such as covariates and curves, serve only as controls.
    """
    offers = model.offers(sample.y)
    if offers.foreign:
        return []
    raised = [_diagnose_weights(sample, offers, user_fit)]
    if relation := find_dependence(model, sample, strongest):
        raised.append(for_dependent_rows(relation, offers, user_fit))
    # Wrong weights and dependent rows both upset the residuals, and their remedies cover that.
    if not any(raised):
        raised.append(model.diagnose(sample, found, cutoff))
    return [user_fit.complete(diagnostic) for diagnostic in raised if diagnostic]


def _diagnose_weights(sample: Sample, offers: Offers, user_fit: UserFit) -> Diagnostic | None:
    """Say what the weights seem to be, if not frequencies, and how to pass them."""
    weights = sample.weights
    if weights is None or offers.groups == "clusters":
        return None
    has_groups = sample.group_codes is not None
    if sample.has_fractional_weights:
        return Diagnostic(Cause.FRACTIONAL_WEIGHTS, remedy=for_sampling_weights(user_fit))
    if offers.response is Numbers and _like_trials(sample.y, weights):
        remedy = Refit(CLUSTERED["binomial"] if has_groups else "binomial")
        return Diagnostic(Cause.WEIGHTS_LIKE_TRIALS, remedy=remedy)
    if offers.response is Classes and _like_balancing(sample.y, weights):
        is_automatic = user_fit.automatic_or_clustered == "auto"
        test = "auto" if is_automatic else sample.response.test_name
        remedy = Refit(test, (Step.DROP_WEIGHTS,), split_if_wide=has_groups)
        return Diagnostic(Cause.BALANCING_WEIGHTS, remedy=remedy)
    if _unlike_frequencies(sample, weights, offers):
        facts = {"total": weights.sum(), "n_rows": len(weights)}
        remedy = for_sampling_weights(user_fit, Step.WEIGHTS_AS_SHARES)
        return Diagnostic(Cause.IMPLAUSIBLE_FREQUENCIES, facts, remedy)
    return None


def _like_trials(y: np.ndarray, weights: Floats) -> bool:
    """Tell whether y looks like proportions out of so many trials."""
    if y.dtype == object or y.min() < 0 or y.max() > 1:
        return False
    # Even when rounded, a proportion times its trials is close to a whole number.
    successes = y * weights
    slack = np.minimum(_ROUNDING_OF_SHARES * weights, _NEARLY_WHOLE) + ROUNDING
    are_whole = np.all(np.abs(successes - np.round(successes)) <= slack)
    return bool(are_whole and np.count_nonzero(y % 1) >= _FEWEST_SHARES)


def _like_balancing(y: np.ndarray, weights: Floats) -> bool:
    """Tell whether the weights differ between the classes, and only between them."""
    if np.ptp(weights) == 0 or len(y) < _FEWEST_ROWS_FOR_A_PATTERN:
        return False
    codes = encode_labels(y).codes
    _, first_rows = np.unique(codes, return_index=True)
    return np.array_equal(weights, weights[first_rows][codes])


def _unlike_frequencies(sample: Sample, weights: Floats, offers: Offers) -> bool:
    """Tell whether measurements are said to recur exactly, too often or in too wide a table."""
    n_rows = len(weights)
    first_varying = np.argmin(sample.summary.constant)
    values = sample.y if offers.response is Numbers else dense(sample.X[:, [first_varying]])
    if n_rows < _FEWEST_ROWS_FOR_A_PATTERN or len(np.unique(values)) < _DISTINCT_SHARE * n_rows:
        return False
    # The full model, but not double selection, would fit a wide table's distinct rows exactly.
    exact_fit = offers.likelihood is not None and n_rows < sample.n_varying + 2
    return bool(weights.mean() >= _IMPLAUSIBLE_FREQUENCY or exact_fit)
