"""The scenarios of the simulation study, and their seeded draws."""

from functools import lru_cache
from typing import Any

import numpy as np

from hvs_sklearn.datasets import make_correlated_regression

from . import common
from .methods import Contest

STRUCTURES = {
    **{f"common {rho}": {"correlation": "common", "rho": rho} for rho in (0.3, 0.6, 0.9)},
    **{
        f"clustered {low}-{high}": {"correlation": "clustered", "rho": (low, high)}
        for low, high in ((0.0, 0.3), (0.3, 0.6), (0.6, 0.9))
    },
    **{f"AR(1) {rho}": {"correlation": "ar1", "rho": rho} for rho in (0.3, 0.6, 0.9, 0.99)},
    **{f"spatial {phi}": {"correlation": "spatial", "phi": phi} for phi in (0.1, 0.5)},
}
SPARSE = ["common 0.9", "clustered 0.6-0.9", "AR(1) 0.6", "AR(1) 0.9", "AR(1) 0.99", "spatial 0.1"]
SHAPES = {"gaussian": (1000, 300), "logistic": (5000, 200), "poisson": (5000, 200)}


# Workers must import a cached function by name, so this cannot live in the script that is run.
@lru_cache(maxsize=1)
def draw(response: str, structure: str, n_true: int, seed: int, quick: bool) -> tuple[Any, ...]:
    """Return a contest, its test rows and its truth. They depend on the arguments alone."""
    n, p = (400, 20) if quick else SHAPES[response]
    rng = common.generator(response, structure, n_true, seed)
    X, y, coef = make_correlated_regression(
        2 * n, p, min(n_true, p // 2), response=response, random_state=rng, **STRUCTURES[structure]
    )
    return Contest(X[:n], y[:n], response), X[n:], y[n:], np.flatnonzero(coef), rng
