"""Noticing weights that are not the frequencies which a test takes them for."""

import numpy as np

from ..._algebra.linalg import dense
from ..._base.typing import Floats
from ..._inputs.response import Classes, Numbers
from ..._inputs.sample import Sample
from ..._inputs.values import encode_labels
from .._protocol import Offers
from .remedies import AUTO, Remedies, clustered_test

# The numbers here are rules of thumb. benchmarks/dependence.py checks how often they warn.
# A proportion may have been rounded to two decimals, which moves it by up to this much.
_ROUNDING_OF_SHARES = 0.005
# A count further than this from a whole number is not taken for one, however many the trials.
_NEARLY_WHOLE = 0.25
_ROUNDING = 1e-9
# It takes this many values strictly between 0 and 1 to look like proportions.
_FEWEST_SHARES = 10
# On fewer rows than this, a pattern in the weights may be chance.
_FEWEST_ROWS_FOR_A_PATTERN = 30
# Values are measurements if this share of them differ, and do not recur this often on average.
_DISTINCT_SHARE = 0.9
_IMPLAUSIBLE_FREQUENCY = 10


def doubt_of_weights(sample: Sample, offers: Offers, remedies: Remedies) -> str | None:
    """Say what the weights seem to be, if not frequencies, and how to pass them."""
    weights = sample.weights
    if weights is None or offers.groups == "clusters":
        return None
    if sample.has_fractional_weights:
        return (
            "sample_weight is not whole numbers, but this test reads it as frequencies, so its "
            "p-values are wrong. For sampling or balancing weights, use a test with robust errors:"
            + _as_sampling_weights(remedies, "sample_weight")
        )
    if offers.response is Numbers and _like_trials(sample.y, weights):
        test = '"binomial"' if sample.group_codes is None else clustered_test("binomial")
        return (
            "y looks like proportions, and sample_weight like their numbers of trials. This "
            "test takes each trial for a copy of its row, so its p-values are too small. A "
            "binomial test reads the weights as trials:" + remedies.code(test)
        )
    if offers.response is Classes and _like_balancing(sample.y, weights):
        is_automatic = remedies.automatic_or_clustered == AUTO
        test = AUTO if is_automatic else f'"{sample.response.test_name}"'
        return (
            "sample_weight depends only on the class, as balancing weights do. Whole numbers "
            "are read as frequencies, so the p-values are too small. Leave the weights out "
            "of the selector, whose tests need no balancing:"
            + remedies.code(test, split_if_wide=sample.group_codes is not None, sample_weight=None)
        )
    if _unlike_frequencies(sample, weights, offers):
        return (
            f"sample_weight is whole numbers, which are read as frequencies: {weights.sum():.10g} "
            f"rows, of which only {len(weights)} differ. If they are sampling weights, the "
            "p-values are far too small. Pass them as shares:"
            + _as_sampling_weights(remedies, "sample_weight / numpy.sum(sample_weight)")
        )
    return None


def _as_sampling_weights(remedies: Remedies, weights: str) -> str:
    test = remedies.automatic_or_clustered
    if remedies.sample.group_codes is not None:
        return remedies.code(test, sample_weight=weights)
    if test != AUTO:
        return remedies.code(test, groups="numpy.arange(len(y))", sample_weight=weights)
    # Double selection serves sampling weights on a wide table, but for censored times.
    needs_split = remedies.sample.response.test_name == "cox"
    return remedies.code(test, split_if_wide=needs_split, sample_weight=weights)


def _like_trials(y: np.ndarray, weights: Floats) -> bool:
    """Tell whether y looks like proportions out of so many trials."""
    if y.dtype == object or y.min() < 0 or y.max() > 1:
        return False
    # Even when rounded, a proportion times its trials is close to a whole number.
    successes = y * weights
    slack = np.minimum(_ROUNDING_OF_SHARES * weights, _NEARLY_WHOLE) + _ROUNDING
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
