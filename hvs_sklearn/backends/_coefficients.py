"""A fit's coefficients and weighted sums of them, with errors as robust as its tests."""

from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import squared_norms
from .._algebra.restrictions import Restrictions, restrictions
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from ._protocol import Combined, Estimates
from ._robust.contrasts import Robust


class Coefficients(NamedTuple):
    """Coefficients of the standardised design: ``unit * rows @ estimate``.

    The model gives ``estimate`` the identity as its covariance, times ``dispersion``. With
    several predictors, each of ``rows`` has their coefficients side by side.
    """

    rows: Floats
    estimate: Floats
    dispersion: float = 1.0
    robust: Robust | None = None
    unit: float = 1.0


def estimate(fitted: Coefficients, geometry: Geometry, columns: Ints) -> Estimates:
    """Return some columns' coefficients in their own units. Several predictors give NaN."""
    found = Estimates.unknown(len(columns))
    if fitted.rows.shape[1] > len(fitted.estimate):
        return found
    # A column that the others determine has no coefficient of its own.
    identified = ~geometry.collinear[columns]
    columns = columns[identified]
    rows = fitted.rows[columns]
    variances = squared_norms(rows) * fitted.dispersion
    if fitted.robust is not None:
        singles = restrictions(geometry, SetList.combinations(columns, 1))
        ratios = fitted.robust.reference(singles, np.ones(len(columns), dtype=int)).scale
        variances *= np.maximum(ratios, fitted.robust.least_scale)
    units = fitted.unit / geometry.scale[columns]
    found.coefficients[identified] = rows @ fitted.estimate * units
    found.errors[identified] = np.sqrt(variances) * units
    return found


def combine(fitted: Coefficients, columns: Ints, contrasts: Floats, residual_df: float) -> Combined:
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
