"""What to tell the user when the data contradict a test, with a remedy for each cause."""

import numpy as np

from ..._algebra.linalg import dense
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.response import Classes, Numbers, Trials
from ..._inputs.sample import FOR_SAMPLING_WEIGHTS, Sample
from ..._inputs.values import encode_labels
from .._protocol import Backend, Offers
from .dependence import in_copies, in_groups, in_order

_PROBED_COLUMNS = 12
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
    y, weights = sample.y, sample.weights
    if weights is None or offers.groups == "clusters":
        return None
    if sample.has_fractional_weights:
        return (
            "sample_weight is not whole numbers, but this test reads it as frequencies, so its "
            f"p-values are wrong. {FOR_SAMPLING_WEIGHTS}"
        )
    if offers.response is Numbers and y.dtype != object and 0 <= y.min() <= y.max() <= 1:
        # Even when rounded, a proportion times its trials is close to a whole number.
        near = (
            np.abs(y * weights - np.round(y * weights)) <= np.minimum(0.005 * weights, 0.25) + 1e-9
        )
        if near.all() and np.count_nonzero(y % 1) >= 10:
            test = '"binomial"' if sample.group_codes is None else _CLUSTERED["binomial"]
            return (
                "y looks like proportions, and sample_weight like their numbers of trials. This "
                "test takes each trial for a copy of its row, so its p-values are too small. Use "
                f"test={test}, which reads the weights as trials."
            )
    if offers.response is Classes and np.ptp(weights) > 0 and len(y) >= 30:
        codes = encode_labels(y).codes
        if np.array_equal(weights, weights[np.unique(codes, return_index=True)[1]][codes]):
            return (
                "sample_weight depends only on the class, as balancing weights do. Whole numbers "
                "are read as frequencies, so the p-values are too small. Leave the weights out "
                "of the selector: its tests need no balancing."
            )
    if _unlike_frequencies(sample, weights, offers):
        return (
            f"sample_weight is whole numbers, which are read as frequencies: {weights.sum():.10g} "
            f"rows, of which only {len(y)} differ. If they are sampling weights, the p-values are "
            'far too small. Pass sample_weight / sample_weight.sum() with test="auto".'
        )
    return None


def _unlike_frequencies(sample: Sample, weights: Floats, offers: Offers) -> bool:
    """Tell whether measurements are said to recur exactly, too often or in too wide a table."""
    n_rows, constant = len(weights), sample.summary.constant
    values = sample.y if offers.response is Numbers else dense(sample.X[:, [np.argmin(constant)]])
    if n_rows < 30 or len(np.unique(values)) < 0.9 * n_rows:
        return False
    # The full model, but not double selection, would fit a wide table's distinct rows exactly.
    exact_fit = offers.likelihood is not None and n_rows < np.sum(~constant) + 2
    return bool(weights.mean() >= 10 or exact_fit)


def _of_rows(backend: Backend, sample: Sample, offers: Offers, columns: Ints) -> str | None:
    codes = sample.group_codes
    if codes is not None and offers.groups == "clusters":
        return None

    def scores(rows: Ints) -> Floats:
        values = backend.row_scores(sample, columns, rows)
        return np.zeros((len(rows), 1)) if values is None else values

    weights, clustered = sample.frequencies, f"test={_CLUSTERED[sample.response.test_name]}"
    has_mixed_model = (
        sample.response.test_name in ("gaussian", "binomial") and offers.response is not Trials
    )
    if codes is not None and in_groups(scores, weights, codes):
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
    if in_copies(scores, sample):
        return (
            "Rows are repeated more than chance can explain, as after oversampling or a join, so "
            "the p-values are too small. Fit the selector on the rows as they were before that "
            f"step. Or pass groups that give the copies of a row one label, and use {clustered}."
        )

    def target() -> Floats:
        parts = sample.response.targets
        return parts @ np.arange(1, parts.shape[1] + 1)

    if not in_order(scores, weights, codes, target):
        return None
    length = len(weights) // int(np.clip(len(weights) // 100, 8, 50))
    remedy = f"pass groups=numpy.arange(len(y)) // {max(length, 2)} and use {clustered}"
    if offers.response is Numbers and sample.weights is None and offers.groups == "ignored":
        remedy = 'use test=LinearTest(cov_type="moderated", ar="auto")'
    return (
        "Neighbouring rows are dependent, as in a time series, so the p-values are too small. "
        f"Keep their order, and {remedy}. If the table is sorted by something that its rows share, "
        "such as a site, pass that as groups instead."
    )
