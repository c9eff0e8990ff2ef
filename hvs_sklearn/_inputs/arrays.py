"""Reading an array or a sparse matrix, without a copy unless it has gaps."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._algebra.chunks import fold
from .dates import array_in_days


def read_matrix(X: Any) -> Any:
    """Return X as a numeric array or CSR matrix, with NaN in any gaps."""
    if np.ma.isMA(X):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = np.where(pd.isna(X), np.nan, X)
    try:
        matrix = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if matrix.dtype.kind in "mM":
            return array_in_days(matrix).values
        if matrix.dtype == object:
            return np.where(pd.isna(matrix), np.nan, matrix).astype(float)
    except ValueError as error:
        if "string" not in str(error):
            raise
        raise ValueError(
            f"{error}\nText is read as categories only in a pandas or polars data frame."
        ) from error
    return matrix


def is_finite(matrix: Any) -> bool:
    """Tell whether a matrix has neither a gap nor infinity."""
    if hasattr(matrix, "dtype") and matrix.dtype.kind != "f":
        return True
    if sparse.issparse(matrix):
        return bool(np.isfinite(matrix.data).all())
    return fold(matrix, _is_finite, all)


def _is_finite(chunk: np.ndarray) -> bool:
    return bool(np.isfinite(chunk).all())
