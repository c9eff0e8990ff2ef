"""Weighted sums of a fit's coefficients, with errors as robust as its tests."""

from typing import TYPE_CHECKING

import numpy as np

from .._algebra.restrictions import Restrictions
from .._base.typing import Floats, Ints
from ._protocol import Combined

if TYPE_CHECKING:
    from ._base import Coefficients


def combine(
    fitted: "Coefficients", columns: Ints, contrasts: Floats, residual_df: float
) -> Combined:
    """Return a sum of some standardised columns' coefficients for each row of ``contrasts``."""
    count = len(contrasts)
    directions = (contrasts @ fitted.rows[columns]).reshape(count, -1, len(fitted.estimate))
    n_predictors = directions.shape[1]
    if n_predictors > 1:
        # The model sets each class against the first. Set every one against their mean instead.
        directions = np.pad(directions, ((0, 0), (1, 0), (0, 0)))
        directions -= directions.mean(axis=1, keepdims=True)

    scales = np.ones(count)
    df = np.full(count, float(residual_df))
    live = np.flatnonzero(contrasts.any(axis=1))
    if fitted.robust is not None and len(live):
        ones = np.ones(len(live), dtype=int)
        hypotheses = Restrictions(
            positions=np.arange(len(live)),
            df=ones,
            columns=np.tile(columns, (len(live), 1)),
            contrasts=contrasts[live, None],
        )
        reference = fitted.robust.reference([hypotheses], ones * n_predictors)
        scales[live] = np.maximum(reference.scale, fitted.robust.least_scale)
        df[live] = np.minimum(reference.scale_df, residual_df)

    variances = np.sum(directions**2, axis=2).T * scales * fitted.dispersion
    return Combined(
        values=(directions @ fitted.estimate).T * fitted.unit,
        errors=np.sqrt(variances) * fitted.unit,
        df=np.tile(df, (len(variances), 1)),
    )
