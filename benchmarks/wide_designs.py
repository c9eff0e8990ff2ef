"""The fixed columns of the wide benchmark, and hidimstat's desparsified Lasso on them."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.linear_model import LassoCV

from hvs_sklearn.datasets import make_correlated_regression

from . import common, data

SIMULATED = ["AR(1) 0.9", "blocks of 10", "blocks of 100"]
DESIGNS = [*SIMULATED, "Alzheimer", "tissue genes", "MiDAS"]


@lru_cache
def columns(folder: Path, design: str) -> np.ndarray:
    """Return a design's standardised columns."""
    rng = common.generator("wide", design)
    if design == "AR(1) 0.9":
        X = make_correlated_regression(200, 600, rho=0.9, random_state=rng)[0]
    elif design in SIMULATED:
        size = int(design.split()[-1])
        X = rng.normal(size=(96, 1000 // size)).repeat(size, axis=1)
        X += 0.3 * rng.normal(size=X.shape)
    elif design == "MiDAS":
        X = data.wide_midas(folder)[0]
    else:
        X = data.labelled(folder, design.lower().replace(" ", "_"))[0]
    return data.standardised(X)


def first_lasso() -> LassoCV:
    """Return hidimstat's default first fit, on a coarser grid and fewer folds."""
    return LassoCV(eps=0.01, alphas=12, cv=3, tol=1e-3, fit_intercept=False)


def nodewise(X: np.ndarray) -> np.ndarray:
    """Return the residuals of hidimstat's Lasso of each column on the others."""
    from hidimstat import DesparsifiedLasso

    # In hidimstat 0.4, it takes None to get the documented penalty of alpha_max / 100.
    model = DesparsifiedLasso(first_lasso(), preconfigure_model_x_path=None, save_model_x=True)
    fits = model.fit(X, X[:, 0] + X[:, 1]).clf_
    return X - np.column_stack([fit.predict(np.delete(X, j, axis=1)) for j, fit in enumerate(fits)])


def desparsified_pvalues(X: np.ndarray, residuals: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return hidimstat's p-values from nodewise fits, which depend on X alone and are shared."""
    from hidimstat.desparsified_lasso import reid

    coef = first_lasso().fit(X, y - y.mean()).coef_
    left = y - y.mean() - X @ coef
    pull = np.sum(X * residuals, axis=0)
    errors = reid(coef, left) * np.linalg.norm(residuals, axis=0) / np.abs(pull)
    return 2 * stats.norm.sf(np.abs(coef + left @ residuals / pull) / errors)


@lru_cache(maxsize=1)
def _shared(folder: Path, design: str) -> np.ndarray:
    return nodewise(columns(folder, design))


def desparsified_lasso(folder: Path, design: str, y: np.ndarray) -> list[int]:
    """Return the columns that Benjamini-Hochberg at 0.05 finds among those p-values."""
    pvalues = desparsified_pvalues(columns(folder, design), _shared(folder, design), y)
    return np.flatnonzero(
        stats.false_discovery_control(np.nan_to_num(pvalues, nan=1)) <= 0.05
    ).tolist()
