"""Dask arrays and frames: reading X without gathering it, and keeping the output lazy."""

from typing import Any

import numpy as np
import pandas as pd

from .._algebra.cluster import ClusterTable
from .._base.checks import shortlist
from .._base.typing import Mask
from .containers import is_lazy

IF_IT_FITS = "If X fits in memory, pass X.compute()."


def computed(values: Any) -> Any:
    """Bring an argument with one value for each row to this process. Others pass."""
    return values.compute() if is_lazy(values) else values


def outline(X: Any) -> Any:
    """Return one row of zeros with a lazy X's columns, for scikit-learn's checks. Others pass."""
    if not is_lazy(X):
        return X
    if hasattr(X, "columns"):
        return pd.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has {X.ndim} dimension(s).")
    return np.zeros((1, X.shape[1]))


def read_lazy(X: Any) -> ClusterTable:
    """Check the types of a Dask array or frame, and count its rows."""
    names = outline(X)
    if isinstance(names, pd.DataFrame):
        others = [name for name, dtype in X.dtypes.items() if dtype.kind not in "biuf"]
        if others:
            raise ValueError(
                f"A Dask frame must hold numbers, but column(s) {shortlist(others)} do not. Encode "
                "categories with dask.dataframe.get_dummies, tie their columns together with "
                f"feature_groups, and turn times into numbers. {IF_IT_FITS}"
            )
        X = X.astype(float).to_dask_array()
    if X.dtype.kind not in "biuf":
        raise ValueError(f"A Dask array must hold numbers, but has dtype {X.dtype}. {IF_IT_FITS}")
    if np.isnan(X.shape).any():
        # That method changes its own array, so it gets a copy of the recipe.
        X = X.copy().compute_chunk_sizes()
    if 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it needs at least one row and one column.")
    return ClusterTable(X)


def kept_lazily(X: Any, keep: Mask, output: str) -> Any:
    """Return some of the columns, and compute nothing."""
    if output != "default":
        raise ValueError(
            f'set_output(transform="{output}") would gather a Dask table. Use '
            f'set_output(transform="default"), which keeps it lazy. {IF_IT_FITS}'
        )
    positions = np.flatnonzero(keep).tolist()
    return X.iloc[:, positions] if hasattr(X, "columns") else X[:, positions]
