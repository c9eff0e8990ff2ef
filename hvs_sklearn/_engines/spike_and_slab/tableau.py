"""A Gram matrix from which atoms are regressed out and put back, by the sweep operator."""

import numpy as np
from scipy.linalg.blas import dgemm, dger

from ..._base.typing import Floats, Ints, Mask

# Stands in for the response's own entry, so that Cholesky's method never fails on its account.
_HUGE = 1e200


class Tableau:
    """The products of some atoms' columns and the response, given the active atoms.

    The matrix has the atoms first, from the narrowest, then the forced columns, and last the
    response. Its diagonal includes each coefficient's prior precision.
    """

    def __init__(self, gram: Floats, widths: Ints, variance: float) -> None:
        self.matrix = np.array(gram, order="F")
        self.variance = variance
        self.ends = np.cumsum(widths)
        self.starts = self.ends - widths
        self.n_singles = int(np.count_nonzero(widths == 1))
        # These are views, which follow the matrix as it changes.
        self._lengths = self.matrix.diagonal()[: self.n_singles]
        self._pulls = self.matrix[: self.n_singles, -1]
        self._cells = self.matrix.reshape(-1, order="F")
        self._blocks = []
        for width in np.unique(widths[self.n_singles :]):
            atoms = np.flatnonzero(widths == width)
            own = self.starts[atoms, None] + np.arange(width)
            entries = np.column_stack([own, np.full(len(atoms), len(gram) - 1)])
            self._blocks.append((atoms, entries[:, :, None] * len(gram) + entries[:, None, :]))

    @property
    def left(self) -> float:
        """The sum of squares that the active atoms leave, with their coefficients' penalty."""
        return self.matrix[-1, -1]

    def positions(self, atoms: list[int]) -> Ints:
        """Return the entries of the matrix that belong to these atoms, and then the forced ones."""
        spans = [range(self.starts[atom], self.ends[atom]) for atom in atoms]
        spans.append(range(self.ends.max(initial=0), len(self.matrix) - 1))
        return np.array([entry for span in spans for entry in span])

    def sweep_entries(self, entries: Ints, sign: int = 1) -> None:
        """Regress these entries out of all the others, or with a sign of -1 put them back."""
        own = self.matrix[:, entries]
        inverse = np.linalg.inv(own[entries])
        inverse = (inverse + inverse.T) / 2
        coefficients = own @ inverse
        dgemm(-1.0, coefficients, own, 1.0, self.matrix, trans_b=True, overwrite_c=True)
        coefficients *= sign
        coefficients[entries] = -inverse
        self.matrix[:, entries] = coefficients
        self.matrix[entries] = coefficients.T

    def sweep(self, atom: int, sign: int) -> None:
        """Make an atom active, or with a sign of -1 inactive."""
        if atom >= self.n_singles:
            self.sweep_entries(np.arange(self.starts[atom], self.ends[atom]), sign)
            return
        own = self.matrix[:, atom].copy()
        inverse = 1 / own[atom]
        # By position, which is faster: the strides, the matrix, and leave to overwrite.
        dger(-inverse, own, own, 1, 1, self.matrix, True, True, True)
        own *= sign * inverse
        own[atom] = -inverse
        self.matrix[:, atom] = own
        self.matrix[atom] = own

    def offers(self, active: Mask) -> tuple[Floats, Floats]:
        """Return the sum of squares that each inactive atom would explain, and its Occam factor.

        The second is the log of its coefficients' prior variance over their posterior variance.
        """
        lengths = np.maximum(self._lengths, 1 / self.variance)
        explained = self._pulls * self._pulls / lengths
        shrinkage = np.log(lengths * self.variance)
        if not self._blocks:
            return explained, shrinkage
        more = np.zeros(len(active) - self.n_singles)
        explained = np.concatenate([explained, more])
        shrinkage = np.concatenate([shrinkage, more])
        for atoms, cells in self._blocks:
            idle = ~active[atoms]
            factors = self._factorise(self._cells[cells[idle]])
            pivots = factors.diagonal(axis1=1, axis2=2)[:, :-1]
            explained[atoms[idle]] = np.square(factors[:, -1, :-1]).sum(axis=1)
            shrinkage[atoms[idle]] = np.log(pivots * pivots * self.variance).sum(axis=1)
        return explained, shrinkage

    def _factorise(self, blocks: Floats) -> Floats:
        blocks[:, -1, -1] = _HUGE
        try:
            return np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            # Rounding has taken an eigenvalue under the prior precision, which bounds them all.
            values, vectors = np.linalg.eigh(blocks[:, :-1, :-1])
            values = np.maximum(values, 1 / self.variance)
            blocks[:, :-1, :-1] = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
            return np.linalg.cholesky(blocks)
