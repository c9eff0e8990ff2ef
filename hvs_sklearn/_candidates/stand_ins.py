"""Noticing findings that may be proxies of columns which the split screened out."""

import numpy as np
from scipy import special

from .._algebra.linalg import span, squared_norms
from .._algebra.wide import select_forward
from .._base.setlist import SetList
from .._base.typing import Edge, Floats
from .._inputs.design import Design
from .._inputs.sample import Sample
from ..backends._protocol import Offers
from .screening import double_obstacle


def stand_in_doubts(
    sample: Sample,
    varying: Design,
    passed: Design,
    rejected: list[Edge],
    cutoff: float,
    offers: Offers,
) -> list[str]:
    """Say so if a column that screening dropped could stand in for a rejected set.

    The dropped columns that best predict the set's effect join the model. It is then fitted to all
    rows by least squares, and the set must still reach the cut-off.
    """
    was_kept = varying.inputs.reduce(np.logical_or, passed.inputs.owners(sample.X.shape[1]) >= 0)
    if was_kept.all() or not rejected:
        return []
    units = sample.unit_columns(varying.forced)
    targets = sample.unit_responses(offers.response, varying.forced)
    n_rows = sample.frequencies.sum() - len(varying.forced) - 1
    encoding = varying.encoding.take(was_kept)
    kept, found = encoding.members, SetList.from_sets(rejected).expand(encoding)
    effects = np.linalg.lstsq(units[kept].T, targets.T, rcond=1e-8)[0].T
    directions = np.array([(effects * np.isin(kept, members)) @ units[kept] for members in found])
    directions /= np.sqrt(np.maximum(squared_norms(directions).sum(axis=1), 1e-300))[:, None, None]
    threshold = special.chdtri(len(targets), 0.01 / len(units))
    chosen = select_forward(units, directions, found, n_rows, threshold, int(n_rows // 6))

    for members, controls in zip(found, chosen, strict=True):
        dropped = controls[(controls >= 0) & ~np.isin(controls, kept)]
        others = np.r_[np.setdiff1d(kept, members), dropped]
        if len(dropped) and _pvalue(units[others], units[list(members)], targets, n_rows) > cutoff:
            owners = varying.encoding.owners(len(units))
            stand_in, finding = (varying.names[owners[each[0]]] for each in (dropped, members))
            remedy = 'Use screening="double", which tests each set given such columns.'
            if double_obstacle(sample, offers):
                remedy = (
                    "Replace the columns that resemble each other by their mean, as "
                    "sklearn.cluster.FeatureAgglomeration does."
                )
            return [
                f"Screening dropped {stand_in!r}, which could stand in for the finding that holds "
                f"{finding!r}. So findings may be proxies of dropped columns. {remedy}"
            ]
    return []


def _pvalue(others: Floats, tested: Floats, targets: Floats, n_rows: float) -> float:
    """Return the F test of some unit vectors given others, pooled over the targets."""
    small, large = span(others), span(np.vstack([others, tested]))
    before, after = (np.sum((targets - targets @ basis.T @ basis) ** 2) for basis in (small, large))
    df, residual_df = len(targets) * np.array(
        [len(large) - len(small), max(n_rows - len(large), 1)]
    )
    if df == 0:
        return 1.0
    return float(
        special.fdtrc(df, residual_df, (before / max(after, 1e-300) - 1) * residual_df / df)
    )
