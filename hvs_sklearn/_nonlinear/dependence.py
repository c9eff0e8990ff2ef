"""Making the working model's rows roughly independent.

The backend allows for dependent rows exactly. This only keeps them from misleading the search.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from ..backends._protocol import Offers

# At least this share of the variance is left within groups, or unpredicted by the row before.
_LEAST_SHARE = 0.01


def decorrelation(
    sample: Sample, offers: Offers, pulls: Floats, information: Floats
) -> LinearOperator | None:
    """Return the map to independent rows, or None if they are so already.

    It acts on rows that are multiplied by the root of their ``information``.
    """
    if not has_dependent_rows(sample, offers):
        return None
    codes = sample.group_codes
    if codes is None:
        codes = np.zeros(len(pulls), dtype=int)
    if offers.groups == "series":
        return _of_series(codes, pulls)
    return _of_groups(codes, pulls, information, sample.response.repeats)


def has_dependent_rows(sample: Sample, offers: Offers) -> bool:
    """Tell whether the backend takes some rows to depend on others."""
    if sample.absorbed is not None:
        # What the rows of a level share has been taken out of every column and feature.
        return False
    grouped = offers.groups in ("intercepts", "clusters") and sample.group_codes is not None
    return grouped or offers.groups == "series"


def _of_groups(codes: Ints, pulls: Floats, information: Floats, repeats: Floats) -> LinearOperator:
    """Take out the share of each group's mean that a random intercept would explain."""
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    totals = members @ information
    # The intercepts' variance, from the products of the scores of distinct rows in one group.
    own_squares = np.sum(np.mean(pulls**2, axis=1) / repeats)
    own_information = np.sum(information**2 / repeats)
    products = np.mean((members @ pulls) ** 2, axis=1).sum() - own_squares
    between = max(products / max(totals @ totals - own_information, TINY), 0)
    within = max(own_squares - between * own_information, _LEAST_SHARE * own_squares, TINY)
    ratio = between * information.sum() / within

    shares = 1 - 1 / np.sqrt(1 + ratio * totals)
    loadings = np.sqrt(information * (shares / totals)[codes])
    axes = aslinearoperator(members.multiply(loadings).tocsr())
    return aslinearoperator(sparse.eye(len(codes))) - axes.T @ axes


def _of_series(codes: Ints, pulls: Floats) -> LinearOperator:
    """Take from each row what the one before it in its series predicts."""
    order = np.argsort(codes, kind="stable")
    follows = codes[order[1:]] == codes[order[:-1]]
    now = order[1:][follows]
    before = order[:-1][follows]
    largest = np.sqrt(1 - _LEAST_SHARE)
    lagged = np.sum(pulls[now] * pulls[before]) / max(np.sum(pulls**2), TINY)
    correlation = np.clip(lagged, -largest, largest)
    # The first row of a series has no past, and is only scaled to the others' variance.
    diagonal = np.full(len(codes), np.sqrt(1 - correlation**2))
    diagonal[now] = 1
    shape = (len(codes), len(codes))
    past = sparse.csr_array((np.full(len(now), correlation), (now, before)), shape=shape)
    return aslinearoperator(sparse.diags(diagonal) - past)
