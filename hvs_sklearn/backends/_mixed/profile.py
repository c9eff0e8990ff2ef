"""Minimising many smooth functions of one variable from shared evaluations."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.typing import Floats

# The natural logarithm of 10**10, for ten digits.
_LOG_ACCURACY = 23
# A grid this much finer than the nodes brackets the minimum, and this many of Newton's steps polish
# it: rules of thumb.
_GRID_PER_NODE = 4
_POLISHING_STEPS = 4
# Stands in for a curvature that is not positive. The step then ends at the bracket.
_LEAST_CURVATURE = 1e-9


class Minima(NamedTuple):
    """Where each function is least, and its value there."""

    points: Floats
    values: Floats


def profile_nodes(length: float) -> Floats:
    """Return Chebyshev points in [-1, 1] that give ten digits for a log-variance-ratio range.

    A profile deviance is singular only at negative ratios. In the logarithm those lie π from
    the real line, which fixes how fast its Chebyshev series converges.
    """
    decay_per_node = np.arcsinh(2 * np.pi / length)
    return chebyshev.chebpts2(int(_LOG_ACCURACY / decay_per_node) + 2)


def minimise_profiles(points: Floats, values: Floats) -> Minima:
    """Minimise each column's interpolant on [-1, 1]."""
    degree = len(points) - 1
    # Interpolate, take the best point of a fine grid, and polish it by Newton's method.
    series = np.linalg.solve(chebyshev.chebvander(points, degree), values)
    grid, spacing = np.linspace(-1, 1, _GRID_PER_NODE * degree, retstep=True)
    best = grid[np.argmin(chebyshev.chebvander(grid, degree) @ series, axis=0)]
    low = np.maximum(best - spacing, -1)
    high = np.minimum(best + spacing, 1)
    first = chebyshev.chebder(series)
    second = chebyshev.chebder(first)
    for _ in range(_POLISHING_STEPS):
        gradient = chebyshev.chebval(best, first, tensor=False)
        curvature = chebyshev.chebval(best, second, tensor=False)
        best = np.clip(best - gradient / np.maximum(curvature, _LEAST_CURVATURE), low, high)
    return Minima(best, chebyshev.chebval(best, series, tensor=False))
