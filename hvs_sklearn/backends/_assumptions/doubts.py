"""What to tell the user when the data contradict a test, with a remedy for each cause."""

import numpy as np

from ..._algebra.linalg import dense
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.response import Classes, Numbers, Trials
from ..._inputs.sample import FOR_SAMPLING_WEIGHTS, Sample
from ..._inputs.values import encode_labels
from .._protocol import Backend, Offers
from .copies import copy_codes
from .dependence import Probe

# The numbers here are rules of thumb. benchmarks/dependence.py checks how often they warn.
# The checks of dependence read the scores of this many columns.
_PROBED_COLUMNS = 12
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
# A series is cut into stretches of about this many rows, but no fewer or more stretches than so.
_ROWS_PER_STRETCH = 100
_FEWEST_STRETCHES = 8
_MOST_STRETCHES = 50
_CLUSTERED = {
    "gaussian": 'LinearTest(cov_type="cluster")',
    "poisson": 'GLMTest("poisson", cov_type="cluster"), or the same with your own family',
    "multinomial": 'MultinomialTest(cov_type="cluster")',
    "binomial": 'GLMTest(cov_type="cluster")',
    "cox": 'CoxTest(cov_type="cluster")',
}


def find_doubts(
    backend: Backend, sample: Sample, strongest: Ints, found: SetList, cutoff: float
) -> list[str]:
    """Return a message for each cause to doubt the findings.

    ``strongest`` lists design columns, those with the smallest p-values first.
    """
    offers = backend.offers(sample.y)
    if offers.foreign:
        return []
    doubts = [_of_weights(sample, offers)]
    if len(strongest) and offers.groups != "passed":
        doubts.append(_of_rows(backend, sample, offers, strongest[:_PROBED_COLUMNS]))
    # Wrong weights and dependent rows both upset the residuals, and their remedies cover that.
    if not any(doubts):
        doubts.append(backend.doubt(sample, found, cutoff))
    return [doubt for doubt in doubts if doubt]


def _of_weights(sample: Sample, offers: Offers) -> str | None:
    weights = sample.weights
    if weights is None or offers.groups == "clusters":
        return None
    if sample.has_fractional_weights:
        return (
            "sample_weight is not whole numbers, but this test reads it as frequencies, so its "
            f"p-values are wrong. {FOR_SAMPLING_WEIGHTS}"
        )
    if offers.response is Numbers and _like_trials(sample.y, weights):
        test = '"binomial"' if sample.group_codes is None else _CLUSTERED["binomial"]
        return (
            "y looks like proportions, and sample_weight like their numbers of trials. This "
            "test takes each trial for a copy of its row, so its p-values are too small. Use "
            f"test={test}, which reads the weights as trials."
        )
    if offers.response is Classes and _like_balancing(sample.y, weights):
        return (
            "sample_weight depends only on the class, as balancing weights do. Whole numbers "
            "are read as frequencies, so the p-values are too small. Leave the weights out "
            "of the selector: its tests need no balancing."
        )
    if _unlike_frequencies(sample, weights, offers):
        return (
            f"sample_weight is whole numbers, which are read as frequencies: {weights.sum():.10g} "
            f"rows, of which only {len(weights)} differ. If they are sampling weights, the "
            "p-values are far too small. Pass sample_weight / sample_weight.sum() with "
            'test="auto".'
        )
    return None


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


def _of_rows(backend: Backend, sample: Sample, offers: Offers, columns: Ints) -> str | None:
    codes = sample.group_codes
    if codes is not None and offers.groups == "clusters":
        return None
    copies = None if offers.groups == "intercepts" else copy_codes(sample)
    probe = Probe(backend, sample, columns, copies)
    clustered = f"test={_CLUSTERED[sample.response.test_name]}"
    has_mixed_model = (
        sample.response.test_name in ("gaussian", "binomial") and offers.response is not Trials
    )
    if probe.in_groups():
        if offers.groups == "ignored":
            remedy = 'test="auto"' if has_mixed_model else clustered
            return (
                "Rows of the same group are dependent, but this test ignores groups, so its "
                f"p-values are too small. Keep passing groups, and use {remedy}."
            )
        return (
            "Rows of the same group are more dependent than this model allows, as when slopes "
            f"differ by group, so its p-values are too small. Use {clustered}."
        )
    if offers.groups == "intercepts":
        return None
    if probe.in_copies():
        return (
            "Rows are repeated more than chance can explain, as after oversampling or a join, so "
            "the p-values are too small. Fit the selector on the rows as they were before that "
            f"step. Or pass groups that give the copies of a row one label, and use {clustered}."
        )
    if not probe.in_order():
        return None
    n_rows = len(sample.y)
    n_stretches = int(np.clip(n_rows // _ROWS_PER_STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES))
    length = n_rows // n_stretches
    remedy = f"pass groups=numpy.arange(len(y)) // {max(length, 2)} and use {clustered}"
    if offers.response is Numbers and sample.weights is None and offers.groups == "ignored":
        remedy = 'use test=LinearTest(cov_type="moderated", ar="auto")'
    return (
        "Neighbouring rows are dependent, as in a time series, so the p-values are too small. "
        f"Keep their order, and {remedy}. If the table is sorted by something that its rows share, "
        "such as a site, pass that as groups instead."
    )
