"""Making the additive model's rows independent, as generalised least squares does.

What this leaves of their dependence is allowed for by the backend's robust variances.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from ..backends._autoregression import TimeSeries
from ..backends._protocol import Offers

# At least this share of the variance is left within groups.
_LEAST_SHARE = 0.01

# An estimated lag costs the tests as much as this many columns would, as it does in `LinearTest`.
_DF_PER_LAG = 4


class Prewhitening(NamedTuple):
    """The map to independent rows, and the degrees of freedom that it cost to estimate.

    It acts on rows that are multiplied by the root of their information.
    """

    operator: LinearOperator
    df: float


def has_dependent_rows(sample: Sample, offers: Offers) -> bool:
    """Tell whether the backend's own estimates allow for dependent rows.

    Clusters alone do not count. Prewhitening would take away the effects between them.
    """
    has_intercepts = offers.groups == "intercepts" and sample.group_codes is not None
    return has_intercepts or offers.autoregressive


def prewhitening(
    sample: Sample, offers: Offers, scores: Floats, information: Floats
) -> Prewhitening:
    """Estimate the map to independent rows from a fit's scores."""
    if offers.autoregressive:
        series = TimeSeries(sample)
        # With the lines beside them, it allows for the slow swings that they absorb.
        partials = series.estimate(np.hstack([sample.basis(sample.geometry()), scores]), None)
        operator = series.whiten(sparse.eye(len(scores), format="csr"), partials)
        return Prewhitening(aslinearoperator(operator), _DF_PER_LAG * len(partials))
    assert sample.group_codes is not None
    operator = _of_groups(sample.group_codes, scores, information, sample.response.repeats)
    return Prewhitening(operator, df=0)


def _of_groups(codes: Ints, scores: Floats, information: Floats, repeats: Floats) -> LinearOperator:
    """Take out the share of each group's mean that a random intercept would explain."""
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    totals = members @ information
    # The intercepts' variance, from the products of the scores of distinct rows in one group.
    own_squares = np.sum(np.mean(scores**2, axis=1) / repeats)
    own_information = np.sum(information**2 / repeats)
    products = np.mean((members @ scores) ** 2, axis=1).sum() - own_squares
    between = max(products / max(totals @ totals - own_information, TINY), 0)
    within = max(own_squares - between * own_information, _LEAST_SHARE * own_squares, TINY)
    ratio = between * information.sum() / within

    shares = 1 - 1 / np.sqrt(1 + ratio * totals)
    loadings = np.sqrt(information * (shares / totals)[codes])
    axes = aslinearoperator(members.multiply(loadings).tocsr())
    return aslinearoperator(sparse.eye(len(codes))) - axes.T @ axes
