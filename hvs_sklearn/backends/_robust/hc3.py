"""HC3 tests that stay valid when few rows carry a column's information.

The plain sandwich treats its variance as known, though a rare 0/1 column estimates it from a
handful of residuals. Here a set is split into uncorrelated contrasts, each is read against a t
distribution with its own Satterthwaite degrees of freedom, and their normal scores are summed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms, triangular_factor
from ..._algebra.restrictions import Restrictions, degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.setlist import SetList
from ..._base.typing import Floats, Mask
from ..._base.work import Work
from .._tails import chi2_tail

# With fewer effective rows, residuals can vanish together (tied responses do it), so the
# p-value is not allowed below the classical one.
_FEW_ROWS = 20


class SandwichRows(NamedTuple):
    """Each row of an orthonormal design, its weight, and the estimate of its variance."""

    basis: Floats
    weights: Floats
    variances: Floats


def hc3_variances(basis: Floats, residuals: Floats, n_rows: float) -> Floats:
    """Estimate each row's variance. A row of leverage 1 has no residual: assume the worst seen."""
    slack = 1 - 1 / n_rows - squared_norms(basis)
    informative = slack > 1e-8
    worst = np.max(residuals[informative] ** 2 / slack[informative], initial=0)
    return np.where(informative, (residuals / np.maximum(slack, 1e-8)) ** 2, worst)


def sandwich_test(
    geometry: Geometry,
    estimate: Floats,
    rows: SandwichRows,
    sets: SetList,
    batches: list[Restrictions],
    classical: Floats,
    threshold: float,
    work: Work,
) -> tuple[Floats, Floats, Mask]:
    """Return Wald statistics, p-values and which are exact."""
    basis, weights, variances = rows
    root = triangular_factor(basis * np.sqrt(weights * variances)[:, None])
    statistics = wald_statistics(
        batches, len(sets), geometry.inverse @ root.T, estimate @ invert_upper(root)
    )
    # A normal score is never larger than its t statistic, so this is a lower bound.
    pvalues = chi2_tail(statistics, degrees_of_freedom(batches, len(sets)))

    exact = pvalues <= threshold
    wanted = np.flatnonzero(exact)
    unchained = restrictions(geometry, sets.take(wanted), chains=False)
    parts = [part for batch in unchained for part in batch.split(len(basis))]
    for part in work.progress(parts, len(parts), "Testing"):
        directions, support = _contrasts(part.directions(geometry.inverse), basis, weights)
        triangle = triangular_factor((directions @ root.T).transpose(0, 2, 1))
        t = np.linalg.solve(triangle.transpose(0, 2, 1), directions @ estimate[:, None])[:, :, 0]
        df = np.minimum(support - 1, geometry.residual_df) - np.arange(t.shape[1])
        tails = np.maximum(special.stdtr(np.maximum(df, 1), -np.abs(t)), 1e-307)
        adjusted = chi2_tail(squared_norms(special.ndtri(tails)), part.df)

        positions = wanted[part.positions]
        floor = np.where(support.min(axis=1) < _FEW_ROWS, classical[positions], 0)
        pvalues[positions] = np.maximum(adjusted, floor)
    return statistics, pvalues, exact


def _contrasts(directions: Floats, basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal contrasts for each hypothesis, and the effective rows behind each.

    They are the eigenvectors of the rows' fourth moments, rarest first. So they depend on the
    design alone, and not on how its columns are ordered or coded.
    """
    directions = np.linalg.qr(directions.transpose(0, 2, 1))[0].transpose(0, 2, 1)
    influence = (directions.reshape(-1, basis.shape[1]) @ basis.T).reshape(
        *directions.shape[:2], -1
    )
    leverage = np.sum(influence**2, axis=1, keepdims=True)
    moments = (influence * (leverage * weights)) @ influence.transpose(0, 2, 1)
    rotation = np.linalg.eigh(moments)[1].transpose(0, 2, 1)[:, ::-1]
    squares = (rotation @ influence) ** 2
    return rotation @ directions, (squares @ weights) ** 2 / (squares**2 @ weights)
