"""The response, as each kind of model needs it."""

import numpy as np
import pandas as pd

from .._base.checks import shortlist
from .._base.typing import Floats, Ints, Mask

NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def numeric_response(y: np.ndarray, model: str) -> Floats:
    """Return y as numbers, or explain that labels need another test."""
    if not holds_numbers(y):
        raise ValueError(
            f"{model} needs a numeric y, but it holds labels such as {shortlist(y[:1])}. Use "
            'test="binomial" or test="multinomial" for classes, or convert y with '
            "pandas.to_numeric."
        )
    return y.astype(float, copy=False)


def encode_labels(labels: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Return a code for each row, and the distinct labels in sorted order."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes, np.asarray(distinct)


def check_varies(y: np.ndarray) -> None:
    """Refuse a constant response."""
    if not has_fields(y) and np.all(y == y[0]):
        raise ValueError(
            f"y is constant: all {len(y)} sample(s) have one class or value, {shortlist(y[:1])}, "
            "so no column can explain it. Check the response, and the split that made these rows."
        )


def has_fields(y: np.ndarray) -> bool:
    """Tell whether each row's response is several values, such as an event and its time."""
    return y.ndim > 1 or y.dtype.names is not None


def holds_classes(y: np.ndarray) -> bool:
    """Tell whether y holds labels, or just two numbers."""
    return not has_fields(y) and (y.dtype == object or len(np.unique(y)) == 2)


def holds_numbers(y: np.ndarray) -> bool:
    """Tell whether y's values are numbers, even if they were declared to be labels."""
    return y.dtype != object or pd.api.types.infer_dtype(y) in NUMBER_KINDS


def _two_fields(y: np.ndarray) -> list[Floats] | None:
    if not has_fields(y):
        return None
    fields = [y[name] for name in y.dtype.names] if y.dtype.names else list(y.T)
    if len(fields) != 2 or not all(map(holds_numbers, fields)):
        return None
    return [each.astype(float) for each in fields]


def read_survival(y: np.ndarray) -> tuple[Mask, Floats]:
    """Return whether each row's event was seen, and its time. The fields may have any names."""
    fields = _two_fields(y)
    flags = [bool(np.isin(each, (0, 1)).all()) for each in fields or ()]
    if fields is None or not any(flags):
        raise ValueError(
            "Censored times need a y of two fields: whether the event was seen, as True or False, "
            "and the time. Build it with numpy.rec.fromarrays([event, time]), or scikit-survival's "
            "Surv.from_arrays. For a status coded 1 and 2, the event is status == 2."
        )
    index = int(not flags[0] or (y.dtype.names is not None and y.dtype[1].kind == "b"))
    event, time = fields[index] == 1, fields[1 - index]
    if time.min() < 0:
        raise ValueError(
            f"y has a negative time, {time.min():g}, in row {time.argmin()}. Measure times from "
            "the start of each row's follow-up."
        )
    if not event.any():
        raise ValueError(
            "y has no events: every time is censored. Check that the event field is True where the "
            "event was seen."
        )
    return event, time


def read_successes(y: np.ndarray) -> tuple[Floats, Floats | None]:
    """Return each row's share of successes, and its number of trials if y gives them."""
    if holds_classes(y):
        codes, classes = encode_labels(y)
        if len(classes) != 2:
            raise ValueError(
                f"The binomial test needs two classes, but y has {len(classes)}: "
                f'{shortlist(classes, 4)}. Use test="multinomial" for more classes.'
            )
        return codes.astype(float), None
    if not has_fields(y):
        if y.min() < 0 or y.max() > 1:
            row = int(np.argmax((y < 0) | (y > 1)))
            raise ValueError(
                "The binomial test needs two classes, or proportions in [0, 1], but y has "
                f"{len(np.unique(y))} values, with {y[row]:g} in row {row}. Divide percentages by "
                "100. Pass counts of successes as numpy.column_stack([successes, failures]). Use "
                'test="multinomial" for more classes.'
            )
        return y, None
    if y.dtype.names or (fields := _two_fields(y)) is None:
        raise ValueError(
            "The binomial test takes a y of one column, or of two: successes and failures. For "
            'censored times, use test="cox".'
        )
    if np.min(fields) < 0:
        column, row = divmod(int(np.argmin(fields)), len(y))
        raise ValueError(
            f"y has negative {('successes', 'failures')[column]} in row {row}. Its columns must be "
            "the counts of successes and of failures, the latter being trials less successes."
        )
    trials = fields[0] + fields[1]
    return fields[0] / np.maximum(trials, 1e-300), None if np.all(trials == 1) else trials


def as_columns(y: np.ndarray, response: str, weights: Floats) -> Floats:
    """Return numbers that a linear model can stand to fit in place of this kind of response."""
    if response == "classes":
        codes = encode_labels(y)[0]
        indicators = np.eye(codes.max() + 1)[codes]
        return indicators if codes.max() > 1 else indicators[:, 1:]
    if response == "proportions":
        return read_successes(y)[0][:, None]
    if response == "survival":
        # The event, less the Nelson-Aalen hazard up to its time: the Cox score with no columns.
        event, time = read_survival(y)
        rank = np.unique(time, return_inverse=True)[1]
        at_risk = np.cumsum(np.bincount(rank, weights)[::-1])[::-1]
        return (event - np.cumsum(np.bincount(rank, weights * event) / at_risk)[rank])[:, None]
    columns = y.astype(float).reshape(len(y), -1)
    if response == "counts" and columns.min() >= 0:
        return np.log1p(columns / np.average(columns, weights=weights, axis=0))
    return columns


def kind_of(y: np.ndarray) -> str:
    """Say what kind of response y is when no model says so."""
    if y.dtype.names:
        return "survival"
    return "classes" if holds_classes(y) else "numbers"


def read_counts(y: np.ndarray, positive: bool = False) -> Floats:
    """Return y as numbers that are not negative or, if asked, are positive."""
    values = numeric_response(y, "This family")
    if values.min() < 0 or (positive and values.min() == 0):
        needs = "positive responses" if positive else "non-negative counts"
        raise ValueError(
            f"This family needs {needs}, but y is {values.min():g} in row {values.argmin()}. "
            'Correct such rows, or use test="auto".'
        )
    return values
