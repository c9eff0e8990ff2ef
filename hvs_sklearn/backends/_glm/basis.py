"""The orthonormal design of a GLM whose table may not be copied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.chunks import Derived, is_on_cluster
from ..._base.typing import Floats


@dataclass(frozen=True)
class LazyBasis:
    """Stands for an array of shape (coefficients, rows), whose transpose ``T`` is not yet read."""

    T: Derived

    # NumPy then leaves ``array @ basis`` to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return self.T.width

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        return (self.T @ coefficients.T).T

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds plain state, and must outlive the file or the cluster.
        if is_on_cluster(self.T):
            return type(None), ()
        return np.asarray, (np.asarray(self.T).T,)


def transposed(table: Any) -> Any:
    """Return a table, which is an array or `Derived`, with a row for each of its columns."""
    return LazyBasis(table) if isinstance(table, Derived) else np.ascontiguousarray(table.T)
