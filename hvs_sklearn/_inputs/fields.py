"""Taking y apart as a model needs it, and refusing a y that does not suit."""

from typing import NamedTuple

import numpy as np

from .._base.checks import shortlist
from .._base.numerics import TINY
from .._base.typing import Floats, Mask
from .vectors import encode_labels, has_fields, holds_classes, holds_numbers


class Survival(NamedTuple):
    """Whether each row's event was seen, and its time."""

    event: Mask
    time: Floats


class Successes(NamedTuple):
    """Each row's share of successes, and its number of trials if y gives them."""

    shares: Floats
    trials: Floats | None


def check_varies(y: np.ndarray) -> None:
    """Refuse a constant response."""
    if not has_fields(y) and np.all(y == y[0]):
        raise ValueError(
            f"y is constant: all {len(y)} sample(s) have one class or value, {shortlist(y[:1])}, "
            "so no column can explain it. Check the response, and the split that made these rows."
        )


def numeric_response(y: np.ndarray, model: str) -> Floats:
    """Return y as numbers, or explain that labels need another test."""
    if not holds_numbers(y):
        raise ValueError(
            f"{model} needs a numeric y, but it holds labels such as {shortlist(y[:1])}. Use "
            'test="binomial" or test="multinomial" for classes, or convert y with '
            "pandas.to_numeric."
        )
    return y.astype(float, copy=False)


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


def read_survival(y: np.ndarray) -> Survival:
    """Return the events and their times. The fields may have any names, and either order."""
    fields = _two_fields(y)
    if fields is None or not any(map(_is_flag, fields)):
        raise ValueError(
            "Censored times need a y of two fields: whether the event was seen, as True or False, "
            "and the time. Build it with numpy.rec.fromarrays([event, time]), or scikit-survival's "
            "Surv.from_arrays. For a status coded 1 and 2, the event is status == 2."
        )
    first, second = fields
    second_is_boolean = y.dtype.names is not None and y.dtype[1].kind == "b"
    if second_is_boolean or not _is_flag(first):
        survival = Survival(event=second == 1, time=first)
    else:
        survival = Survival(event=first == 1, time=second)
    if survival.time.min() < 0:
        raise ValueError(
            f"y has a negative time, {survival.time.min():g}, in row {survival.time.argmin()}. "
            "Measure times from the start of each row's follow-up."
        )
    if not survival.event.any():
        raise ValueError(
            "y has no events: every time is censored. Check that the event field is True where the "
            "event was seen."
        )
    return survival


def read_successes(y: np.ndarray) -> Successes:
    """Read two classes, proportions, or columns of successes and failures."""
    if holds_classes(y):
        classes = encode_labels(y)
        if len(classes.labels) != 2:
            raise ValueError(
                f"The binomial test needs two classes, but y has {len(classes.labels)}: "
                f'{shortlist(classes.labels, 4)}. Use test="multinomial" for more classes.'
            )
        return Successes(classes.codes.astype(float), None)
    if not has_fields(y):
        if y.min() < 0 or y.max() > 1:
            row = int(np.argmax((y < 0) | (y > 1)))
            raise ValueError(
                "The binomial test needs two classes, or proportions in [0, 1], but y has "
                f"{len(np.unique(y))} values, with {y[row]:g} in row {row}. Divide percentages by "
                "100. Pass counts of successes as numpy.column_stack([successes, failures]). Use "
                'test="multinomial" for more classes.'
            )
        return Successes(y, None)
    fields = None if y.dtype.names else _two_fields(y)
    if fields is None:
        raise ValueError(
            "The binomial test takes a y of one column, or of two: successes and failures. For "
            'censored times, use test="cox".'
        )
    successes, failures = fields
    for name, counts in {"successes": successes, "failures": failures}.items():
        if counts.min() < 0:
            raise ValueError(
                f"y has negative {name} in row {counts.argmin()}. Its columns must be the counts "
                "of successes and of failures, the latter being trials less successes."
            )
    trials = successes + failures
    shares = successes / np.maximum(trials, TINY)
    return Successes(shares, None if np.all(trials == 1) else trials)


def _two_fields(y: np.ndarray) -> list[Floats] | None:
    if not has_fields(y):
        return None
    fields = [y[name] for name in y.dtype.names] if y.dtype.names else list(y.T)
    if len(fields) != 2 or not all(map(holds_numbers, fields)):
        return None
    return [each.astype(float) for each in fields]


def _is_flag(values: Floats) -> bool:
    return bool(np.isin(values, (0, 1)).all())
