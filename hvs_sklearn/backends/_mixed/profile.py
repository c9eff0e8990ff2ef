"""Minimising many smooth functions of one variable from shared evaluations."""

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.typing import Floats


def profile_nodes(length: float) -> Floats:
    """Return Chebyshev points in [-1, 1] that give ten digits for a log-variance-ratio range.

    A profile deviance is singular only at negative ratios. In the logarithm those lie π from
    the real line, which fixes how fast its Chebyshev series converges.
    """
    return chebyshev.chebpts2(int(23 / np.arcsinh(2 * np.pi / length)) + 2)


def minimise_profiles(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return where each column's interpolant is least on [-1, 1], and its value there."""
    degree = len(points) - 1
    # Interpolate, take the best point of a fine grid, and polish it by Newton's method.
    series = np.linalg.solve(chebyshev.chebvander(points, degree), values)
    grid, spacing = np.linspace(-1, 1, 4 * degree, retstep=True)
    best = grid[np.argmin(chebyshev.chebvander(grid, degree) @ series, axis=0)]
    low, high = np.maximum(best - spacing, -1), np.minimum(best + spacing, 1)
    first = chebyshev.chebder(series)
    second = chebyshev.chebder(first)
    for _ in range(4):
        slope, curvature = (chebyshev.chebval(best, c, tensor=False) for c in (first, second))
        best = np.clip(best - slope / np.maximum(curvature, 1e-9), low, high)
    return best, chebyshev.chebval(best, series, tensor=False)
