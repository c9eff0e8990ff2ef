"""Wald statistics for batches of linear restrictions."""

from typing import NamedTuple

import numpy as np

from .._base.batches import CACHE_CELLS
from .._base.typing import Floats, Mask
from .linalg import projection_factor, squared_norms
from .restrictions import Restrictions

# Under this determinant, a scaled block of the inverse Gram matrix loses too many digits.
_SAFE_DETERMINANT = 1e-4
# The covariance matrix repays its cost for a batch that reads this share of as many columns as
# there are. A rule of thumb.
_WORTH_COVARIANCE = 1 / 8


class _Eliminated(NamedTuple):
    """Wald statistics, and which of them kept enough digits."""

    statistics: Floats
    safe: Mask


def wald_statistics(
    batches: list[Restrictions], n_sets: int, inverse: Floats, estimate: Floats
) -> Floats:
    """Return b' V^-1 b for each set, where b = inverse @ estimate and V = inverse @ inverse.T."""
    statistics = np.zeros(n_sets)
    coefficients = inverse @ estimate
    covariance = None
    for whole in batches:
        if _suits_elimination(whole, len(inverse)):
            if covariance is None:
                covariance = inverse @ inverse.T
            to_project = []
            for batch in whole.in_batches(whole.columns.shape[1], CACHE_CELLS):
                eliminated = _eliminate(batch, covariance, coefficients)
                statistics[batch.positions] = eliminated.statistics
                if not eliminated.safe.all():
                    to_project.append(batch.take(~eliminated.safe))
        else:
            to_project = [whole]
        for rest in to_project:
            for batch in rest.in_batches(len(estimate)):
                statistics[batch.positions] = _project(batch, inverse, estimate)
    return statistics


def _suits_elimination(batch: Restrictions, n_columns: int) -> bool:
    """Tell whether elimination is quicker than projection, as it is for many small sets."""
    if batch.shares_columns or batch.columns.shape[1] == 1:
        return False
    return batch.columns.size >= _WORTH_COVARIANCE * n_columns


def _eliminate(batch: Restrictions, covariance: Floats, coefficients: Floats) -> _Eliminated:
    """Run Gaussian elimination on every set's block at once, the sets along the last axis."""
    columns = np.ascontiguousarray(batch.columns.T, dtype=np.intp)
    block = covariance[columns[:, None], columns]
    vector = coefficients[columns]
    diagonal = np.diag(covariance)[columns]
    if batch.contrasts is not None:
        # From coefficients (i, j) to contrasts (a, b), for each set m.
        block = np.einsum(
            "mai,ijm,mbj->abm", batch.contrasts, block, batch.contrasts, optimize=True
        )
        vector = np.einsum("mai,im->am", batch.contrasts, vector)
        diagonal = np.einsum("mai,im->am", batch.contrasts**2, diagonal)
    statistics = np.zeros(len(batch.df))
    determinant = np.ones(len(batch.df))
    # Each step adds one contrast's squared t, given the earlier ones, and sweeps it out.
    for step in range(len(vector)):
        determinant *= np.maximum(block[step, step] / diagonal[step], 0)
        pivot = np.where(determinant > _SAFE_DETERMINANT, block[step, step], np.inf)
        statistics += vector[step] ** 2 / pivot
        multiplier = block[step + 1 :, step] / pivot
        vector[step + 1 :] -= multiplier * vector[step]
        block[step + 1 :, step + 1 :] -= multiplier[:, None] * block[step, step + 1 :]
    return _Eliminated(statistics, safe=determinant > _SAFE_DETERMINANT)


def _project(batch: Restrictions, inverse: Floats, estimate: Floats) -> Floats:
    """Project the estimate on the contrasts by QR, which does not square their conditioning."""
    directions = batch.directions(inverse)
    if directions.shape[1] == 1:
        steps: Floats = (directions @ estimate) ** 2 / squared_norms(directions)
    else:
        steps = projection_factor(directions, estimate)[:, :, -1] ** 2
    # Each set of a chain takes the running total at its own number of contrasts.
    totals = np.cumsum(steps, axis=1)
    return totals[0, batch.df - 1] if batch.shares_columns else totals[:, -1]
