"""The large tables that the benchmarks of speed and of scale share."""

import numpy as np
import pandas as pd
from scipy import sparse


def with_category(n_rows: int, n_levels: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return ten numbers and a category, and a response that follows it and two of the numbers."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(n_rows, 10))
    levels = rng.integers(n_levels, size=n_rows)
    y = numbers[:, :2] @ [1, 0.5] + rng.normal(size=n_levels)[levels] + rng.normal(size=n_rows)
    frame = pd.DataFrame(numbers).add_prefix("x")
    return frame.assign(shop=[f"shop {level}" for level in levels]), y


def sparse_encoding(frame: pd.DataFrame) -> sparse.csr_matrix:
    """Return the numbers of such a table, and an indicator for each level."""
    levels, _ = pd.factorize(frame["shop"])
    indicators = sparse.csr_matrix((np.ones(len(levels)), (np.arange(len(levels)), levels)))
    return sparse.hstack([frame.drop(columns="shop").to_numpy(), indicators], format="csr")


def sparse_text(n_rows: int, n_columns: int, density: float) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a sparse table, and a response in which its first five columns are strong."""
    rng = np.random.default_rng(0)
    X = sparse.random_array((n_rows, n_columns), density=density, random_state=rng, format="csr")
    return X, X[:, :5] @ np.full(5, 5.0) + rng.normal(size=n_rows)
