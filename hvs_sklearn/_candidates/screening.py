"""Choosing between the full model and double selection, by the table's shape and class counts."""

from typing import Any

import numpy as np

from .._inputs.design import Design
from .._inputs.response import encode_labels
from .._inputs.sample import Sample
from ..backends._protocol import Offers

SCREENINGS = ("auto", None, "split", "double")
MAX_COLUMNS = 50_000
# The full model needs this many rows per column. For classes it needs these many per coefficient:
# in all, and outside the commonest class.
_ROWS = 1.5
_CLASS_ROWS, _RARE_ROWS = 5, 1.5
_FEWEST_ROWS = 8


def check_width(screening: str | None, X: Any) -> None:
    """Refuse a table that is too wide for double selection, before it is read."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2 and screening in ("auto", "double") and shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"X has {shape[1]:,} columns, over the limit of {MAX_COLUMNS:,}. Use "
            'screening="split", or first drop columns by a rule that ignores y, such as '
            "sklearn.feature_selection.VarianceThreshold."
        )


def choose_screening(
    screening: str | None, sample: Sample, design: Design, offers: Offers, named: bool, nested: bool
) -> str | None:
    """Return None for the full model, "double" or "split". No test's outcome has a say.

    Where both the test and the sets are ``named``, "auto" keeps to the full model if it can.
    """
    if screening not in ("auto", "double"):
        return screening
    n_rows, n_columns = sample.frequencies.sum(), int(np.count_nonzero(~sample.summary[2]))
    as_asked = offers.foreign or (named and n_rows >= n_columns + 2)
    if screening == "auto" and (as_asked or _has_rows(sample, n_columns, offers)):
        return None
    # A large set is tested along one direction, and would hold back all the sets inside it.
    obstacle = 'dependence="pprds"' if nested else double_obstacle(sample, offers)
    too_few = n_rows - len(design.forced) < _FEWEST_ROWS and obstacle is None
    if obstacle is None and not too_few:
        return "double"
    can_fit = max(n_rows, len(sample.y)) >= n_columns + 2
    if screening == "auto" and can_fit:
        return None
    shape = f"{n_rows:g} rows (samples) for {n_columns} columns"
    if too_few:
        fewer = (
            "Add rows, or put fewer columns in always_include."
            if len(design.forced)
            else "Add rows."
        )
        raise ValueError(
            f"Too few rows: {shape}. Double selection needs {_FEWEST_ROWS + len(design.forced)}. "
            f"{fewer}"
        )
    way_out = 'Use screening=None or screening="split".'
    if not can_fit:
        way_out = f'Nor can the full model, with {shape}. Use screening="split".'
    raise ValueError(f"Double selection cannot serve {obstacle}. {way_out}")


def _has_rows(sample: Sample, n_columns: int, offers: Offers) -> bool:
    n_rows = sample.frequencies.sum()
    if offers.response != "classes":
        return bool(n_rows >= _ROWS * n_columns + 2)
    weights = None if sample.has_fractional_weights else sample.weights
    counts = np.bincount(encode_labels(sample.y)[0], weights)
    n_coefficients, n_rare = (len(counts) - 1) * n_columns, counts.sum() - counts.max()
    return bool(n_rows >= _CLASS_ROWS * n_coefficients and n_rare >= _RARE_ROWS * n_coefficients)


def double_obstacle(sample: Sample, offers: Offers) -> str | None:
    """Name what double selection cannot do, if the fit asks for any such thing."""
    n_groups = len(sample.y) if sample.groups is None else len(encode_labels(sample.groups)[1])
    if offers.groups in ("intercepts", "clusters") and n_groups < len(sample.y):
        return "groups of rows"
    if offers.groups == "series" or offers.response in ("proportions", "survival"):
        names = {"proportions": "trials or proportions", "survival": "censored times"}
        return names.get(offers.response, "autoregressive errors")
    if offers.double is None:
        return "this test, as it has only linear, logistic, Poisson and multinomial models"
    if sample.has_fractional_weights and offers.groups != "clusters":
        return 'fractional weights, except under test="auto"'
    return None
