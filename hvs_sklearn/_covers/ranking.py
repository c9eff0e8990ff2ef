"""Ranking vertices for prediction: an elastic net proposes, and backward elimination orders.

The figures in the comments are changes in the held-out loss of benchmarks/prediction.py.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._algebra.elastic_net import ElasticNet
from .._algebra.linalg import invert_upper, squared_norms
from .._base.numerics import COARSE_ROUNDING, DECIMALS, SMALL
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample

# A ridge on standardised columns, as light as scikit-learn's default.
RIDGE = 1.0

# Mostly ridge, so that correlated columns enter together and the elimination can choose. An L1
# share of 0.9 costs 30% on Tecator. The path only proposes columns, so a loose solution will do.
_ELASTIC_NET = ElasticNet(l1_ratio=0.2, tolerance=1e-3, max_passes=300)
_N_PENALTIES = 16
# The last penalty, as a share of the one at which a column first enters. The two are the defaults
# of scikit-learn and of glmnet. Stopping as soon on a tall table costs 20% on Tecator.
_LAST_PENALTY_IF_TALL = 1e-3
_LAST_PENALTY_IF_WIDE = 1e-2
# The elimination takes cubic time, so it gets at most this many columns for each row.
_COLUMNS_PER_ROW = 2
# Stands for the variance of a coefficient that has been eliminated.
_ELIMINATED = -1


class ElasticNetPath(NamedTuple):
    """The elastic net on some ``rows``, with their X'y and, if they outnumber the columns, X'X."""

    rows: Ints
    products: Floats
    gram: Floats | None
    # The axes are the target, the column and the penalty.
    coefficients: Floats

    def magnitudes(self, last: int) -> Floats:
        """Return each column's mean length of coefficients, down to the ``last`` penalty."""
        # The length at that penalty alone costs 6% on MiDAS.
        squares = self.coefficients[:, :, : last + 1] ** 2
        return np.sqrt(squares.sum(axis=0)).mean(axis=1)

    def entered(self, last: int) -> Ints:
        """Return the columns that enter down to the ``last`` penalty, the largest first."""
        magnitudes = self.magnitudes(last)
        count = min(np.count_nonzero(magnitudes), _COLUMNS_PER_ROW * len(self.rows))
        return np.argsort(-magnitudes, kind="stable")[:count]


@dataclass(frozen=True)
class RankingProblem:
    """Weighted columns and targets of unit variance, less what the forced columns explain.

    Vertex v owns the columns ``encoding[v]`` of ``X``, however many they are. Column j of ``X``
    comes from the sample's design column ``design_columns[j]``.
    """

    X: Floats
    targets: Floats
    encoding: SetList
    design_columns: Ints

    @classmethod
    def of(cls, sample: Sample, design: Design) -> "RankingProblem":
        """Gather the vertices' design columns, those least correlated with the targets first.

        The elastic net is solved loosely and a column at a time, so the order of the columns shows
        in its result. This order does not depend on the user's. A random one costs 18% on Tecator.
        """
        columns = sample.unit_columns(design.forced)
        targets = sample.unit_responses(design.forced).T
        members = design.encoding.members
        strengths = squared_norms(columns @ targets)[members].round(DECIMALS)
        order = np.argsort(strengths, kind="stable")
        # A unit vector has unit variance once its squared length is the number of rows.
        scale = np.sqrt(sample.frequencies.sum())
        X = np.ascontiguousarray(columns[members[order]].T)
        X *= scale
        encoding = SetList(np.argsort(order), design.encoding.offsets)
        return cls(X, scale * targets, encoding, design_columns=members[order])

    def vertices_of(self, columns: Ints) -> Ints:
        """Return the vertices that own these columns, each where it first appears."""
        return pd.unique(self._owners[columns])

    def penalties(self) -> Floats:
        """Return falling penalties, from about the one at which a column first enters."""
        n_rows, n_columns = self.X.shape
        last = _LAST_PENALTY_IF_TALL if n_columns < n_rows else _LAST_PENALTY_IF_WIDE
        return _ELASTIC_NET.penalties(self.X, self.targets, last, _N_PENALTIES)

    def solve(self, rows: Ints, penalties: Floats) -> ElasticNetPath:
        """Follow the elastic net's path on these rows."""
        X = self.X[rows]
        targets = self.targets[rows]
        gram = X.T @ X if X.shape[1] < len(rows) else None
        coefficients = _ELASTIC_NET.path(X, targets, penalties, gram)
        return ElasticNetPath(rows, X.T @ targets, gram, coefficients)

    def errors(self, path: ElasticNetPath, rows: Ints) -> Floats:
        """Return the path's squared error on other rows, at each penalty."""
        residuals = self.targets[rows].T[:, :, None] - self.X[rows] @ path.coefficients
        return np.sum(residuals**2, axis=(0, 1))

    def ranking(self, path: ElasticNetPath, last: int, adaptive: bool) -> Ints:
        """Order the vertices that enter down to the ``last`` penalty, the most useful first.

        Their columns leave a ridge fit one by one. Its penalty is light or, if ``adaptive``,
        heavier on the columns that the path gave small coefficients. The first suits a clear signal
        in correlated columns: without it Tecator loses 19%. The second suits a noisy one in many:
        without it MiDAS loses 9%.
        """
        columns = path.entered(last)
        ridge = self._adaptive_ridge(path, columns, last) if adaptive and len(columns) else RIDGE
        root = self.inverse_root(path, columns, ridge)
        return self.vertices_of(columns[_eliminate(root @ root.T, path.products[columns])])

    def inverse_root(self, path: ElasticNetPath, columns: Ints, ridge: Floats | float) -> Floats:
        """Return the upper triangle R for which R R' inverts these columns' ridged Gram matrix."""
        return invert_upper(np.linalg.cholesky(self._ridged_gram(path, columns, ridge)).T)

    def ridge_coefficients(self, path: ElasticNetPath, columns: Ints) -> Floats:
        """Fit these columns on the path's rows, under the light ridge."""
        return np.linalg.solve(self._ridged_gram(path, columns, RIDGE), path.products[columns])

    @cached_property
    def _owners(self) -> Ints:
        return self.encoding.owners(len(self.design_columns))

    def _ridged_gram(self, path: ElasticNetPath, columns: Ints, ridge: Floats | float) -> Floats:
        if path.gram is None:
            own = self.X[np.ix_(path.rows, columns)]
            gram = own.T @ own
        else:
            gram = path.gram[columns].take(columns, axis=1)
        gram[np.diag_indices_from(gram)] += ridge
        return gram

    def _adaptive_ridge(self, path: ElasticNetPath, columns: Ints, last: int) -> Floats:
        """Return the penalties of normal priors that are as wide as the path's coefficients."""
        explained = np.sum(path.products[columns] * self.ridge_coefficients(path, columns))
        residual = np.sum(self.targets[path.rows] ** 2) - explained
        noise_variance = max(residual, COARSE_ROUNDING) / len(path.rows)
        prior_variances = path.magnitudes(last)[columns] ** 2
        return np.maximum(noise_variance / prior_variances, COARSE_ROUNDING)


def _eliminate(covariance: Floats, products: Floats) -> Ints:
    """Drop the coefficient that costs least, again and again. Return the last dropped first."""
    count = len(covariance)
    coefficients = products.T @ covariance
    # One target is the common case, and plain vectors halve the time of a step.
    is_single = len(coefficients) == 1
    if is_single:
        coefficients = coefficients[0]
    variances = covariance.diagonal().copy()
    factors = np.empty((count, count))
    dropped = []
    for step in range(count):
        # Dropping one raises the penalised sum of squares by its square over its variance.
        costs = coefficients * coefficients if is_single else squared_norms(coefficients.T)
        costs /= variances
        costs[variances < 0] = np.inf
        cheapest = int(costs.argmin())
        dropped.append(cheapest)

        # Fixing it at 0 conditions the others on it, which is one step of a Cholesky factorisation.
        spread = math.sqrt(max(variances[cheapest], SMALL))
        factor = factors[step]
        np.subtract(covariance[cheapest], factors[:step, cheapest] @ factors[:step], out=factor)
        factor /= spread
        coefficients -= factor * (coefficients[..., cheapest, None] / spread)
        variances -= factor * factor
        variances[cheapest] = _ELIMINATED
    # If rounding makes every remaining variance negative, one coefficient is picked repeatedly.
    return pd.unique(np.array(dropped, dtype=int))[::-1]
