"""The path of the elastic net (Zou and Hastie, 2005), by scikit-learn's coordinate descent.

The columns are standardised, and there is no intercept. With several targets, a column enters for
all of them at once. The solver warns if it runs out of passes. Filters of warnings are not safe to
change in threads, so it is for the caller to silence that.
"""

from typing import NamedTuple

import numpy as np
from sklearn.linear_model import enet_path

from .._base.numerics import LEAST_VARIANCE
from .._base.typing import Floats
from .linalg import squared_norms

# A path starts at this share of the least penalty that keeps every column out.
_FIRST_PENALTY = 0.9


class ElasticNet(NamedTuple):
    """The Lasso's share of the penalty, and how closely to solve. Defaults are scikit-learn's."""

    l1_ratio: float
    tolerance: float = 1e-4
    max_passes: int = 1000

    def penalties(self, X: Floats, targets: Floats, last: float, count: int) -> Floats:
        """Return falling penalties, down to the share ``last`` of that at which a column enters."""
        first_entry = np.sqrt(squared_norms(X.T @ targets).max()) / len(X) / self.l1_ratio
        return max(first_entry, LEAST_VARIANCE) * np.geomspace(_FIRST_PENALTY, last, count)

    def path(
        self,
        X: Floats,
        targets: Floats,
        penalties: Floats,
        gram: Floats | None = None,
        most_columns: int | None = None,
    ) -> Floats:
        """Return coefficients of shape (targets, columns, penalties). ``gram`` is X'X, if known.

        The path ends at the first penalty that lets in ``most_columns``.
        """
        is_single = targets.shape[1] == 1
        # Only the solver for one target can work from the Gram matrix.
        uses_gram = is_single and gram is not None
        # The solver's checks are off, so it must be given its own memory layouts.
        X = X if uses_gram else np.asfortranarray(X)
        y = targets[:, 0].copy() if is_single else np.asfortranarray(targets)
        stretches = []
        start = None
        for stretch in [penalties] if most_columns is None else penalties[:, None]:
            _, found, _ = enet_path(
                X,
                y,
                precompute=gram if uses_gram else False,
                Xy=X.T @ y if uses_gram else None,
                l1_ratio=self.l1_ratio,
                alphas=stretch,
                coef_init=start,
                tol=self.tolerance,
                max_iter=self.max_passes,
                check_input=False,
            )
            start = found[..., -1].copy()
            stretches.append(found.reshape(targets.shape[1], X.shape[1], -1))
            if most_columns and np.count_nonzero(stretches[-1].any(axis=0)) >= most_columns:
                break
        return np.concatenate(stretches, axis=2)
