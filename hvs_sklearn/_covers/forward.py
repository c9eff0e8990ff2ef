"""Forward selection: how much each vertex would improve the fit of those already chosen."""

from collections.abc import Sequence

import numpy as np

from .._algebra.linalg import NEGLIGIBLE, span, squared_norms
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from ..backends._protocol import Quadratic


class ForwardFit:
    """A submodel that holds the design columns ``start``, and may take in ``candidates``."""

    def __init__(
        self, problem: Quadratic, encoding: SetList, start: Ints, candidates: Sequence[int]
    ) -> None:
        self._problem = problem
        # What the submodel leaves unexplained, with a column for each response.
        self._target = np.atleast_2d(problem.target.T).T
        own = encoding.take(np.array(candidates, dtype=int))
        self._vectors = self._unit_vectors(own.members)
        # A design column has a vector for each of its coefficients.
        ends = (own.offsets * problem.columns.shape[1]).tolist()
        self._rows = {v: slice(ends[i], ends[i + 1]) for i, v in enumerate(candidates)}
        self._absorb(self._unit_vectors(start))

    def add(self, vertex: int) -> None:
        """Take a candidate into the model."""
        self._absorb(self._vectors[self._rows[vertex]])

    def gains(self, vertices: Sequence[int]) -> Floats:
        """Return the fall in BIC from adding each candidate; -inf if it adds no rank."""
        rows = [self._rows[vertex] for vertex in vertices]
        first = self._vectors[[each.start for each in rows]]
        norms = squared_norms(first)
        ranks = (norms > NEGLIGIBLE**2).astype(int)
        # The fall in the residual sum of squares is the target's squared length along the vertex.
        falls = squared_norms(first @ self._target) / np.where(ranks, norms, np.inf)
        # Most vertices have just that one vector. The others need a basis.
        for index, each in enumerate(rows):
            if each.stop - each.start > 1:
                basis = span(self._vectors[each])
                falls[index] = np.sum((basis @ self._target) ** 2)
                ranks[index] = len(basis)

        n_rows = self._problem.n_rows
        n_responses = self._target.shape[1]
        least_residual = self._problem.residual
        if least_residual is not None:
            # With an unknown variance, the deviance is n times the log of the sum of squares.
            before = least_residual + np.sum(self._target**2)
            after = np.maximum(before - falls, least_residual)
            falls = n_rows * n_responses * np.log(before / after)
        gains = falls - ranks * n_responses * np.log(n_rows) - self._problem.price
        return np.where(ranks, gains, -np.inf)

    def _unit_vectors(self, columns: Ints) -> Floats:
        vectors = self._problem.columns[columns].reshape(-1, len(self._target))
        return vectors / np.maximum(np.sqrt(squared_norms(vectors)), TINY)[:, None]

    def _absorb(self, vectors: Floats) -> None:
        basis = span(vectors)
        self._target = self._target - basis.T @ (basis @ self._target)
        self._vectors -= (self._vectors @ basis.T) @ basis
