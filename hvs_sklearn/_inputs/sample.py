"""The response and the other per-row arguments, checked and aligned with the design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._algebra.chunks import held, is_on_cluster
from .._algebra.geometry import ColumnSummary, Geometry, column_summary, factorise
from .._algebra.linalg import dense, span, unit_rows
from .._algebra.order import Variables, sample_rows
from .._base.checks import Complaints
from .._base.numerics import EPS, TINY
from .._base.typing import Floats, Ints, Mask
from .containers import frame_names, is_declared_category, is_frame, label_order
from .fields import Successes, check_varies, read_successes
from .response import Numbers, Response
from .vectors import encode_labels, read_groupings, read_numbers, read_response

HOW_TO_PASS_GROUPS = (
    "call fit(X, y, groups=...), or pass <step>__groups to a Pipeline. GridSearchCV and "
    "cross_validate hand groups to the selector only after "
    "sklearn.set_config(enable_metadata_routing=True)."
)
FOR_SAMPLING_WEIGHTS = (
    'For sampling or balancing weights, use test="auto", or give the test cov_type="cluster" and '
    "pass groups=numpy.arange(len(y))."
)


# A double keeps about this share of a value, so less spread than that is rounding.
_PRECISION = 1e-15
# A least-squares fit keeps about 11 digits; see the variance inflation that `factorise` allows.
_LEAST_NOISE = 1e-11


class Standardised(NamedTuple):
    """Each column as a row of mean 0 and variance 1, or of zeros, and its former spread."""

    columns: Floats
    spreads: Floats


class MissingValues(NamedTuple):
    """The input columns that the model does not know in some rows.

    A value is *unknown* if it is missing, or a level that was pooled with others.
    """

    inputs: Ints
    # A row for each row, and a column for each of those input columns.
    is_unknown: Mask
    # Of those that are categories: each row's level before any pooling, or -1 where it is missing.
    levels: dict[int, Ints]

    @property
    def is_number(self) -> Mask:
        """Mark the columns that hold numbers, whose missing values are imputed."""
        return ~np.isin(self.inputs, list(self.levels))

    def take(self, rows: Ints | Mask) -> "MissingValues":
        """Return some of the rows."""
        levels = {column: codes[rows] for column, codes in self.levels.items()}
        return MissingValues(self.inputs, self.is_unknown[rows], levels)


class Absorbed(NamedTuple):
    """The rows ``before`` their level's means were taken from them, and each one's level."""

    before: "Sample"
    levels: Ints

    @property
    def n_levels(self) -> int:
        """How many levels there are. Each has some row."""
        return int(self.levels.max()) + 1


@dataclass(frozen=True)
class Sample:
    """What a backend is fitted on. Labels have object dtype, and numbers float64.

    A response of several fields is a structured array or a matrix. ``order`` lists the labels of
    an ordered categorical y, lowest first. ``declared`` says that y came as a category.
    ``kind`` is what the backend takes y for. If it ``has_two_groupings``, ``groups`` is the
    main one, and ``crossing`` has the codes of the other unless that is nested in it.
    """

    X: Any
    y: np.ndarray
    groups: np.ndarray | None
    weights: Floats | None
    offset: Floats | None
    order: list[Any] | None = None
    declared: bool = False
    rows: Ints | None = None
    kind: type[Response] = Numbers
    missing: MissingValues | None = None
    crossing: Ints | None = None
    has_two_groupings: bool = False
    # The names of y's columns, if it came as a frame.
    y_names: tuple[str, ...] = ()
    # Each row's level of a large category, or -1 where it is missing.
    levels: Ints | None = None
    # Set if those levels' means have been taken from the rows. Some of the rows do not keep it.
    absorbed: Absorbed | None = None

    @cached_property
    def response(self) -> Response:
        """y as its kind reads it."""
        return self.kind(self.y, self.frequencies)

    @cached_property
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
        codes = None if self.groups is None else encode_labels(self.groups).codes
        return codes if codes is not None and 0 < codes.max() < len(codes) - 1 else None

    def successes(self) -> Successes:
        """Return each row's share of successes, and any trials. The higher label is a success."""
        shares, trials = read_successes(self.y)
        if self.order is not None:
            ranks = pd.Index(self.order).get_indexer(self.y)
            shares = 1.0 * (ranks == ranks.max())
        return Successes(shares, trials)

    def with_relative_weights(self) -> "Sample":
        """Scale fractional weights to a mean of 1, so that only their ratios matter."""
        if self.weights is None or not self.has_fractional_weights:
            return self
        weights = self.weights / self.weights.max()
        return replace(self, weights=None if weights.min() == 1 else weights / weights.mean())

    def take(self, rows: Ints | Mask) -> "Sample":
        """Return some of the rows."""
        return replace(
            self,
            X=self.X[rows],
            y=np.asarray(self.y[rows]),
            groups=None if self.groups is None else self.groups[rows],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            rows=self.positions[rows],
            missing=None if self.missing is None else self.missing.take(rows),
            crossing=None if self.crossing is None else self.crossing[rows],
            levels=None if self.levels is None else self.levels[rows],
            absorbed=None,
        )

    def with_columns(self, X: Any) -> "Sample":
        """Return the same rows with other columns. They share y, as read, and the weights."""
        other = replace(self, X=X)
        vars(other).update(frequencies=self.frequencies, response=self.response)
        return other

    def share_columns_with(self, other: "Sample") -> None:
        """Give a sample of the same X and another y what is known of X, if the weights agree."""
        if np.allclose(self.frequencies, other.frequencies, rtol=EPS**0.5, atol=0):
            known = vars(self).keys() & {"summary", "standardised", "_unit_columns", "_geometry"}
            vars(other).update({name: vars(self)[name] for name in known})

    def by_crossing(self) -> "Sample":
        """Return the sample with its second grouping as its only one."""
        return replace(self, groups=self.crossing, crossing=None)

    @cached_property
    def summary(self) -> ColumnSummary:
        """Each column's mean and range, and whether it is constant."""
        return column_summary(self.X)

    @property
    def n_varying(self) -> int:
        """The number of design columns that are not constant."""
        return int(np.count_nonzero(~self.summary.constant))

    def typical_rows(self, count: int, ties: Floats | None = None) -> Ints:
        """Return so many rows that serve as a random sample would, in any order of the rows."""
        return sample_rows(Variables.of_table(self.X, self.summary), count, ties)

    def basis(self, geometry: Geometry) -> Any:
        """Return `Geometry.with_intercept`: an array if X may be copied. None may write to it."""
        if "_basis" not in vars(self):
            vars(self)["_basis"] = held(geometry.with_intercept(self.X))
        return vars(self)["_basis"]

    @cached_property
    def standardised(self) -> Standardised:
        """The columns on one scale. Every stage shares this array, so none may write to it."""
        summary = self.summary
        columns = np.ascontiguousarray(((dense(self.X) - summary.means) / summary.divisors).T)
        shares = self.frequencies / self.frequencies.sum()
        columns -= (columns @ shares)[:, None]
        spreads = np.where(summary.constant, 1, np.sqrt(columns**2 @ shares))
        columns /= spreads[:, None]
        columns.flags.writeable = False
        return Standardised(columns, summary.divisors * spreads)

    @cached_property
    def _unit_columns(self) -> dict[tuple[int, ...], Floats]:
        return {}

    def unit_columns(self, forced: Ints) -> Floats:
        """Return each column as a unit vector, weighted, and less what the forced ones explain."""
        key = tuple(forced.tolist())
        if key not in self._unit_columns:
            columns = self.standardised.columns
            known = np.vstack([np.ones(len(self.y)), columns[forced]])
            units = unit_rows(columns, np.sqrt(self.frequencies), known)
            units.flags.writeable = False
            self._unit_columns[key] = units
        return self._unit_columns[key]

    def unit_responses(self, forced: Ints) -> Floats:
        """Return orthonormal vectors that stand for y, less the forced columns and any offset."""
        covariates = [column - column.mean() for column in dense(self.X[:, forced]).T]
        targets = self.response.targets.T
        targets = targets - targets.mean(axis=1, keepdims=True)
        if self.offset is not None:
            offset = self.offset - self.offset.mean()
            if self.response.is_additive:
                targets = targets - offset
            else:
                covariates.append(offset)
        targets /= max(np.abs(targets).max(), TINY)
        known = np.array([np.ones(len(self.y)), *covariates])
        return span(unit_rows(targets, np.sqrt(self.frequencies), known))

    def geometry(self) -> Geometry:
        """Factorise the design, or explain that it has too few rows."""
        summary = self.summary
        n_rows = self.frequencies.sum()
        n_columns = self.n_varying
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
            constants = ", not counting constant ones" if summary.constant.any() else ""
            raise TooFewRowsError(
                f"Too few rows: {n_rows:.10g} {counted} for {n_columns} columns{constants}; a "
                f"category counts once per level after its first. The tests need {n_columns + 2} "
                'rows or more. Use HypergraphSelector(screening="auto"), which tests each set '
                'given a few others, or screening="split".'
            )
        return self._geometry

    @property
    def known_geometry(self) -> Geometry | None:
        """The factorisation, if some stage has already paid for it."""
        return vars(self).get("_geometry")

    @cached_property
    def _geometry(self) -> Geometry:
        return factorise(self.X, self.weights, self.summary)


class TooFewRowsError(ValueError):
    """The full model would leave no residual degrees of freedom."""


def read_sample(
    X: Any,
    y: Any,
    groups: Any,
    sample_weight: Any,
    offset: Any,
    missing: MissingValues | None = None,
    empty_rows: Mask | None = None,
    levels: Ints | None = None,
) -> Sample:
    """Check the per-row arguments against a numeric X, and drop the rows of weight zero.

    The arguments also have values for any ``empty_rows``, which X has not.
    """
    n_rows = X.shape[0] if empty_rows is None else len(empty_rows)
    weights = None
    complaints = Complaints()
    with complaints.noted():
        response = read_response(y, n_rows, empty_rows)
    with complaints.noted():
        groupings = read_groupings(groups, n_rows, empty_rows)
    with complaints.noted():
        if sample_weight is not None:
            weights = read_numbers("sample_weight", sample_weight, n_rows, empty_rows)
    with complaints.noted():
        if offset is not None:
            offset = read_numbers("offset", offset, n_rows, empty_rows)
    complaints.raise_any()
    sample = Sample(
        X=X,
        y=response,
        groups=groupings.main,
        weights=weights,
        offset=offset,
        order=label_order(y),
        declared=is_declared_category(y),
        rows=None if empty_rows is None else np.flatnonzero(~empty_rows),
        missing=missing,
        crossing=groupings.crossing,
        has_two_groupings=groupings.are_two,
        y_names=tuple(map(str, frame_names(y))) if is_frame(y) else (),
        levels=levels,
    )
    if weights is not None:
        if weights.min() < 0 or not weights.any():
            raise ValueError(
                "sample_weight must have no negative value, and must not be all zero weights."
            )
        if not weights.all():
            if is_on_cluster(X):
                raise ValueError(
                    "sample_weight has zeros. Drop those rows of a Dask table instead."
                )
            sample = sample.take(weights > 0)
    check_varies(sample.y)
    return sample


class Centred(NamedTuple):
    """y less its offset, centred and divided by ``scale``, which gives it unit variance.

    ``noise`` is its rounding error. No residual variance is put under the square of that, or a
    perfect fit would test rounding errors against rounding errors.
    """

    y: Floats
    scale: float
    noise: float


def centred_response(sample: Sample, y: Floats) -> Centred:
    """Bring a numeric response to a standard scale."""
    weights = sample.frequencies
    magnitude = float(np.abs(y).max())
    y = (y if sample.offset is None else y - sample.offset) / magnitude
    # The second pass takes out what rounding left of the mean.
    for _ in range(2):
        y = y - np.average(y, weights=weights)
    spread = float(np.sqrt(np.average(y**2, weights=weights)))
    if spread < _PRECISION:
        raise ValueError("y is constant, up to rounding and any offset, so nothing can explain it.")
    return Centred(y / spread, spread * magnitude, max(_LEAST_NOISE, _PRECISION / spread))
