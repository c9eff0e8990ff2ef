"""Wald statistics for batches of linear restrictions."""

import numpy as np

from .._base.typing import Floats, Mask
from .linalg import projection_factor, squared_norms
from .restrictions import Restrictions

# Under this determinant, a scaled block of the inverse Gram matrix loses too many digits.
_SAFE_DETERMINANT = 1e-4


def wald_statistics(
    batches: list[Restrictions], n_sets: int, inverse: Floats, estimate: Floats
) -> Floats:
    """Return b' V^-1 b for each set, where b = inverse @ estimate and V = inverse @ inverse.T."""
    statistics = np.zeros(n_sets)
    coefficients = inverse @ estimate
    covariance = None
    for whole in batches:
        size = whole.columns.shape[1]
        if size == 1 or len(whole.columns) * size < len(inverse) / 8 or len(whole.columns) == 1:
            pending = [whole]
        else:
            if covariance is None:
                covariance = inverse @ inverse.T
            pending = []
            for batch in whole.split(size, budget=200_000):
                statistics[batch.positions], safe = _eliminate(batch, covariance, coefficients)
                if not safe.all():
                    pending.append(batch.take(~safe))
        for batch in (part for rest in pending for part in rest.split(len(estimate))):
            statistics[batch.positions] = _project(batch, inverse, estimate)
    return statistics


def _eliminate(
    batch: Restrictions, covariance: Floats, coefficients: Floats
) -> tuple[Floats, Mask]:
    """Run Gaussian elimination on every set's block at once, the sets along the last axis."""
    columns = np.ascontiguousarray(batch.columns.T, dtype=np.intp)
    block, vector = covariance[columns[:, None], columns], coefficients[columns]
    diagonal = np.diag(covariance)[columns]
    if batch.contrasts is not None:
        block = np.einsum(
            "mai,ijm,mbj->abm", batch.contrasts, block, batch.contrasts, optimize=True
        )
        vector = np.einsum("mai,im->am", batch.contrasts, vector)
        diagonal = np.einsum("mai,im->am", batch.contrasts**2, diagonal)
    statistics, determinant = np.zeros(len(batch.df)), np.ones(len(batch.df))
    # Each step adds one contrast's squared t, given the earlier ones, and sweeps it out.
    for step in range(len(vector)):
        determinant *= np.maximum(block[step, step] / diagonal[step], 0)
        pivot = np.where(determinant > _SAFE_DETERMINANT, block[step, step], np.inf)
        statistics += vector[step] ** 2 / pivot
        multiplier = block[step + 1 :, step] / pivot
        vector[step + 1 :] -= multiplier * vector[step]
        block[step + 1 :, step + 1 :] -= multiplier[:, None] * block[step, step + 1 :]
    return statistics, determinant > _SAFE_DETERMINANT


def _project(batch: Restrictions, inverse: Floats, estimate: Floats) -> Floats:
    """Project the estimate on the contrasts by QR, which does not square their conditioning."""
    directions = batch.directions(inverse)
    if directions.shape[1] == 1:
        steps: Floats = (directions @ estimate) ** 2 / squared_norms(directions)
    else:
        steps = projection_factor(directions, estimate)[:, :, -1] ** 2
    totals = np.cumsum(steps, axis=1)
    return totals[0, batch.df - 1] if len(totals) == 1 else totals[:, -1]
