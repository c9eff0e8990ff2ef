"""The response and the other per-row arguments, checked and aligned with the design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._algebra.geometry import Geometry, column_summary, factorise
from .._algebra.linalg import dense, span
from .._algebra.wide import unit_rows
from .._base.typing import Floats, Ints, Mask
from .containers import is_declared_category, label_order
from .response import as_columns, check_varies, encode_labels, read_successes
from .vectors import read_numbers, read_response, read_vector

HOW_TO_PASS_GROUPS = (
    "call fit(X, y, groups=...), or pass <step>__groups to a Pipeline. GridSearchCV and "
    "cross_validate hand groups to the selector only after "
    "sklearn.set_config(enable_metadata_routing=True)."
)
FOR_SAMPLING_WEIGHTS = (
    'For sampling or balancing weights, use test="auto", or give the test cov_type="cluster" and '
    "pass groups=numpy.arange(len(y))."
)


@dataclass(frozen=True)
class Sample:
    """What a backend is fitted on. Labels have object dtype, and numbers float64.

    A response of several fields is a structured array or a matrix. ``order`` lists the labels of
    an ordered categorical y, lowest first. ``declared`` says that y came as a category.
    """

    X: Any
    y: np.ndarray
    groups: np.ndarray | None
    weights: Floats | None
    offset: Floats | None
    order: list[Any] | None = None
    declared: bool = False
    rows: Ints | None = None

    @property
    def frequencies(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def has_fractional_weights(self) -> bool:
        """Whether some weight is not a whole number, and so cannot be a frequency."""
        return self.weights is not None and bool(np.any(self.weights % 1))

    @property
    def positions(self) -> Ints:
        """Where each row stood among those that were passed to ``fit``."""
        return np.arange(len(self.y)) if self.rows is None else self.rows

    @property
    def group_codes(self) -> Ints | None:
        """Each row's group. None if there is one group or one row in each, which ties no rows."""
        codes = None if self.groups is None else encode_labels(self.groups)[0]
        return codes if codes is not None and 0 < codes.max() < len(codes) - 1 else None

    def successes(self) -> tuple[Floats, Floats | None]:
        """Return each row's share of successes, and any trials. The higher label is a success."""
        shares, trials = read_successes(self.y)
        if self.order is not None:
            ranks = pd.Index(self.order).get_indexer(self.y)
            shares = 1.0 * (ranks == ranks.max())
        return shares, trials

    def with_relative_weights(self) -> "Sample":
        """Scale fractional weights to a mean of 1, so that only their ratios matter."""
        if self.weights is None or not self.has_fractional_weights:
            return self
        weights = self.weights / self.weights.max()
        return replace(self, weights=None if weights.min() == 1 else weights / weights.mean())

    def take(self, rows: Ints | Mask) -> "Sample":
        """Return some of the rows."""
        parts = (self.y, self.groups, self.weights, self.offset)
        y, groups, weights, offset = (part if part is None else part[rows] for part in parts)
        return replace(
            self,
            X=self.X[rows],
            y=np.asarray(y),
            groups=groups,
            weights=weights,
            offset=offset,
            rows=self.positions[rows],
        )

    @cached_property
    def summary(self) -> tuple[Floats, Floats, Mask]:
        """Each column's mean and range, and whether it is constant."""
        return column_summary(self.X)

    def standard_columns(self) -> tuple[Floats, Floats]:
        """Return each column as a row of mean 0 and variance 1, or of zeros, and its old spread."""
        shift, ranges, constant = self.summary
        ranges = np.where(constant, np.inf, ranges)
        columns = np.ascontiguousarray(((dense(self.X) - shift) / ranges).T)
        shares = self.frequencies / self.frequencies.sum()
        columns -= (columns @ shares)[:, None]
        spreads = np.where(constant, 1, np.sqrt(columns**2 @ shares))
        columns /= spreads[:, None]
        return columns, ranges * spreads

    def unit_columns(self, forced: Ints) -> Floats:
        """Return each column as a unit vector, weighted, and less what the forced ones explain."""
        columns = self.standard_columns()[0]
        known = np.vstack([np.ones(len(self.y)), columns[forced]])
        return unit_rows(columns, np.sqrt(self.frequencies), known)

    def unit_responses(self, response: str, forced: Ints) -> Floats:
        """Return orthonormal vectors that stand for y, less the forced columns and any offset."""
        known = [np.ones(len(self.y)), *dense(self.X[:, forced]).T]
        if self.offset is not None:
            known.append(self.offset)
        known[1:] = [each - each.mean() for each in known[1:]]
        targets = as_columns(self.y, response, self.frequencies).T
        targets = targets - targets.mean(axis=1, keepdims=True)
        if response == "numbers" and self.offset is not None:
            targets = targets - known.pop()
        targets /= max(np.abs(targets).max(), 1e-300)
        return span(unit_rows(targets, np.sqrt(self.frequencies), np.array(known)))

    def geometry(self) -> Geometry:
        """Factorise the design, or explain that it has too few rows."""
        summary = self.summary
        n_rows, n_columns = self.frequencies.sum(), np.count_nonzero(~summary[2])
        if n_rows < n_columns + 2:
            if self.has_fractional_weights and len(self.y) >= n_columns + 2:
                raise TooFewRowsError(
                    f"Too few rows: this test reads sample_weight as frequencies, and the sum of "
                    f"sample_weight is {n_rows:.3g}, for {n_columns} columns. "
                    f"{FOR_SAMPLING_WEIGHTS}"
                )
            counted = (
                "rows (samples)" if self.weights is None else "rows (the sum of sample_weight)"
            )
            constants = ", not counting constant ones" if summary[2].any() else ""
            raise TooFewRowsError(
                f"Too few rows: {n_rows:.10g} {counted} for {n_columns} columns{constants}; a "
                f"category counts once per level after its first. The tests need {n_columns + 2} "
                'rows or more. Use HypergraphSelector(screening="auto"), which tests each set '
                'given a few others, or screening="split".'
            )
        return factorise(self.X, self.weights, summary)


class TooFewRowsError(ValueError):
    """The full model would leave no residual degrees of freedom."""


def read_sample(X: Any, y: Any, groups: Any, sample_weight: Any, offset: Any) -> Sample:
    """Check the per-row arguments against a numeric X, and drop the rows of weight zero."""
    n_rows = X.shape[0]
    weights = (
        None if sample_weight is None else read_numbers("sample_weight", sample_weight, n_rows)
    )
    sample = Sample(
        X,
        read_response(y, n_rows),
        None if groups is None else read_vector("groups", groups, n_rows, as_numbers=False),
        weights,
        None if offset is None else read_numbers("offset", offset, n_rows),
        label_order(y),
        is_declared_category(y),
    )
    if weights is not None:
        if weights.min() < 0 or not weights.any():
            raise ValueError(
                "sample_weight must have no negative value, and must not be all zero weights."
            )
        if not weights.all():
            sample = sample.take(weights > 0)
    check_varies(sample.y)
    return sample


def centred_response(sample: Sample, y: Floats) -> tuple[Floats, float, float]:
    """Return y less its offset, centred and of unit variance; its scale; and its rounding noise.

    A residual variance is floored at the square of that noise. Otherwise a perfect fit would
    test rounding errors against rounding errors.
    """
    weights = sample.frequencies
    magnitude = float(np.abs(y).max())
    y = (y if sample.offset is None else y - sample.offset) / magnitude
    for _ in range(2):
        y = y - np.average(y, weights=weights)
    spread = float(np.sqrt(np.average(y**2, weights=weights)))
    if spread < 1e-15:
        raise ValueError("y is constant, up to rounding and any offset, so nothing can explain it.")
    return y / spread, spread * magnitude, max(1e-11, 1e-15 / spread)
