"""The response and the other per-row arguments, checked and aligned with the design."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ._checks import shortlist
from ._geometry import Geometry, column_summary, factorise
from ._typing import Floats, Ints, Mask

NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True)
class Sample:
    """What a backend is fitted on. Labels have object dtype, and numbers float64.

    ``order`` lists the labels of an ordered categorical y, lowest first.
    """

    X: Any
    y: np.ndarray
    groups: np.ndarray | None
    weights: Floats | None
    offset: Floats | None
    order: list[Any] | None = None

    @property
    def frequencies(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def take(self, rows: Ints | Mask) -> "Sample":
        """Return some of the rows."""
        parts = (self.y, self.groups, self.weights, self.offset)
        y, groups, weights, offset = (part if part is None else part[rows] for part in parts)
        return replace(
            self, X=self.X[rows], y=np.asarray(y), groups=groups, weights=weights, offset=offset
        )

    @cached_property
    def summary(self) -> tuple[Floats, Floats, Mask]:
        """Each column's mean and range, and whether it is constant."""
        return column_summary(self.X)

    def geometry(self) -> Geometry:
        """Factorise the design, or explain that it has too few rows."""
        summary = self.summary
        n_rows, n_columns = self.frequencies.sum(), np.count_nonzero(~summary[2])
        if n_rows < n_columns + 2:
            counted = (
                "rows (samples)" if self.weights is None else "rows (the sum of sample_weight)"
            )
            constants = ", not counting constant ones" if summary[2].any() else ""
            raise TooFewRowsError(
                f"Too few rows: {n_rows:.10g} {counted} for {n_columns} columns{constants}; a "
                f"category counts once per level after its first. The tests need {n_columns + 2} "
                'rows or more. Use HypergraphSelector(screening="split") to narrow the columns '
                "on half of the rows and test on the rest."
            )
        return factorise(self.X, self.weights, summary)


class TooFewRowsError(ValueError):
    """The full model would leave no residual degrees of freedom."""


def read_sample(X: Any, y: Any, groups: Any, sample_weight: Any, offset: Any) -> Sample:
    """Check the per-row arguments against a numeric X, and drop the rows of weight zero."""
    n_rows = X.shape[0]
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    weights = (
        None if sample_weight is None else read_numbers("sample_weight", sample_weight, n_rows)
    )
    sample = Sample(
        X,
        _vector("y", y, n_rows),
        None if groups is None else _vector("groups", groups, n_rows, as_numbers=False),
        weights,
        None if offset is None else read_numbers("offset", offset, n_rows),
        list(y.dtype.categories) if getattr(getattr(y, "dtype", None), "ordered", False) else None,
    )
    if weights is not None:
        if weights.min() < 0 or not weights.any():
            raise ValueError(
                "sample_weight holds frequencies: none may be negative, and not all zero weights."
            )
        if not weights.all():
            sample = sample.take(weights > 0)
    check_varies(sample.y)
    return sample


def check_varies(y: np.ndarray) -> None:
    """Refuse a constant response."""
    if np.all(y == y[0]):
        raise ValueError(
            f"y is constant: all {len(y)} sample(s) have one class or value, {shortlist(y[:1])}, "
            "so no column can explain it. Check the response, and the split that made these rows."
        )


def _vector(name: str, values: Any, n_rows: int, as_numbers: bool = True) -> np.ndarray:
    if sparse.issparse(values):
        values = values.toarray()
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    # As objects, a NaN in a list of strings stays missing instead of becoming "nan".
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.dtype.names:
        raise TypeError(
            f"{name} is a structured array. Pass one of its fields: {array.dtype.names}."
        )
    if array.ndim == 2 and array.shape[1] == 1:
        if name == "y":
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. It is read as one "
                "response; pass y.ravel() to silence this.",
                DataConversionWarning,
                stacklevel=5,
            )
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(
            f"{name} should be a 1d array with one value for each of the {n_rows} rows of X; "
            f"got shape {array.shape}."
            + (" Only one response is supported." if name == "y" and array.ndim > 1 else "")
        )
    missing = pd.isna(array) | (np.ma.getmaskarray(values).ravel() if np.ma.isMA(values) else False)
    if missing.any():
        raise ValueError(
            f"{name} has {missing.sum()} missing value(s) (NaN), first in row {missing.argmax()}. "
            "Drop those rows or fill them in."
        )
    if not as_numbers:
        return array
    kind = pd.api.types.infer_dtype(array)
    if kind.startswith(("complex", "date", "time", "period")):
        raise ValueError(f"{name} holds {kind} values, which are not supported. Make them real.")
    if categorical or kind not in NUMBER_KINDS:
        return array.astype(object)
    array = array.astype(float)
    if np.isinf(array).any():
        raise ValueError(
            f"{name} has infinity in row {np.isinf(array).argmax()}, as the log of a zero would "
            "give. Drop such rows or transform them otherwise."
        )
    return array


def read_numbers(name: str, values: Any, n_rows: int) -> Floats:
    """Return a finite number for each row."""
    array = _vector(name, np.full(n_rows, values) if np.isscalar(values) else values, n_rows)
    if array.dtype == object:
        raise TypeError(f"{name} must hold numbers; got {shortlist(array[:3])}.")
    return array


def numeric_response(y: np.ndarray, model: str) -> Floats:
    """Return y as numbers, or explain that labels need another test."""
    if y.dtype == object and pd.api.types.infer_dtype(y) not in NUMBER_KINDS:
        raise ValueError(
            f"{model} needs a numeric y, but it holds labels such as {shortlist(y[:1])}. Use "
            'test="binomial" or test="multinomial" for classes, or convert y to numbers.'
        )
    return y.astype(float, copy=False)


def encode_labels(labels: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Return a code for each row, and the distinct labels in sorted order."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes, np.asarray(distinct)
