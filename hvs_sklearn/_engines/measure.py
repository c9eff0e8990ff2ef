"""The measure of fit by which a cover adds columns, where no one likelihood gave the evidence."""

from functools import cached_property

from .._base.typing import Ints
from .._inputs.design import Design
from .._inputs.sample import Sample
from ..backends._protocol import Quadratic

# Keeps the logarithm finite if the columns fit y exactly.
_LEAST_RESIDUAL = 1e-12


class WideMeasure:
    """Least squares on the columns. A cover chooses among few of them, so plain BIC serves."""

    # A set is represented by its member of least p-value, and this only settles ties.
    is_own = False
    is_local = False

    def __init__(self, sample: Sample, forced: Ints, n_rows: float) -> None:
        self._sample = sample
        self._forced = forced
        self._n_rows = n_rows

    @classmethod
    def of(cls, sample: Sample, design: Design) -> "WideMeasure":
        """Return the measure in which each row counts as its weight says."""
        return cls(sample, design.forced, float(sample.frequencies.sum()))

    @cached_property
    def overall(self) -> Quadratic:
        """The least-squares problem, given the columns that are always in."""
        units = self._sample.unit_columns(self._forced)
        return Quadratic(
            columns=units[:, None],
            target=self._sample.unit_responses(self._forced).T,
            n_rows=max(self._n_rows - len(self._forced) - 1, 2),
            residual=_LEAST_RESIDUAL,
        )

    def around(self, columns: Ints) -> Quadratic:
        """Return the same problem, whatever the columns."""
        return self.overall
