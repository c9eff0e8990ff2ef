"""What the plot of effects must know of the data, which a fitted selector does not keep."""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import dense
from .._base.typing import Floats, Ints, Mask
from .._inputs.labels import Levels
from .._inputs.response import CensoredTimes, Classes, Counts, Numbers, SeveralResponses, Trials
from .._problem import Problem

# Percentiles are read from at most this many rows, which is exact enough for an axis, and is all
# that a table on a cluster must hand over.
_MOST_ROWS = 2000
_SHARES = np.linspace(0, 1, 101)
# What a built-in model's linear predictor is, for each kind of response but classes.
_PREDICTORS = {
    Numbers: "y",
    Counts: "log mean",
    Trials: "log odds of success",
    CensoredTimes: "log hazard",
    SeveralResponses: "each response, or a label's log odds",
}
_UNKNOWN_PREDICTOR = "linear predictor"


class PlotUnits(NamedTuple):
    """The scale on which effects are measured, and the values that input columns take."""

    predictor: str
    # If there are three or more, each of which has a predictor. Several responses stand here too.
    classes: tuple[str, ...]
    # Of the input columns that hold labels.
    levels: dict[int, Levels]
    # From 0 to 100, of the other input columns, if they were found or kept.
    percentiles: dict[int, Floats]
    # Those of them that have just two values.
    binary: frozenset[int]
    # The input columns whose values are days since the start of 1970.
    dates: frozenset[int]


def read_units(problem: Problem, columns: Ints) -> PlotUnits:
    """Describe the response, and these input columns."""
    response = problem.sample.response
    classes: tuple[str, ...] = ()
    if isinstance(response, Classes) and response.n_predictors > 1:
        classes = tuple(map(str, response.classes.labels))
    if response.n_responses > 1:
        classes = problem.sample.y_names
    encoder = problem.encoder
    numeric = np.setdiff1d(columns, list(encoder.levels))
    percentiles, is_binary = _describe(problem, numeric)
    return PlotUnits(
        predictor=_predictor(problem),
        classes=classes,
        levels=encoder.levels,
        percentiles=dict(zip(numeric.tolist(), percentiles, strict=True)),
        binary=frozenset(numeric[is_binary].tolist()),
        dates=encoder.dates,
    )


def _predictor(problem: Problem) -> str:
    """Name what the model's coefficients add up to."""
    sample = problem.sample
    response = sample.response
    if not problem.offers.takes_terms:
        return _UNKNOWN_PREDICTOR
    link = getattr(getattr(problem.backend.public, "family", None), "link", None)
    if link is not None and problem.offers.likelihood is None:
        return f"{_UNKNOWN_PREDICTOR} ({type(link).__name__} link)"
    if not isinstance(response, Classes):
        return _PREDICTORS[type(response)]
    if response.n_predictors > 1:
        return "log odds against the average class"
    success = sample.y[sample.successes().shares.argmax()]
    return f"log odds of y = {success:g}" if sample.y.dtype != object else f"log odds of {success}"


def _describe(problem: Problem, columns: Ints) -> tuple[Floats, Mask]:
    """Return a row of percentiles for each input column, and which have just two values."""
    sample = problem.sample
    if len(columns) == 0:
        return np.empty((0, len(_SHARES))), np.empty(0, dtype=bool)
    rows = np.arange(len(sample.y))
    if len(rows) > _MOST_ROWS:
        # Evenly spaced rows could fall in step with a pattern in their order.
        rows = np.sort(np.random.default_rng(0).choice(len(rows), _MOST_ROWS, replace=False))
    design_columns = problem.design.origins.searchsorted(columns)
    table = np.ascontiguousarray(dense(sample.X[np.ix_(rows, design_columns)]).T)
    weights = sample.frequencies[rows] / sample.frequencies[rows].sum()
    lows = sample.summary.lows[design_columns]
    highs = sample.summary.highs[design_columns]
    if sample.weights is None:
        # That is the same as below, and much faster.
        inner = np.sort(table, axis=1)[:, np.cumsum(weights).searchsorted(_SHARES[1:-1])]
    else:
        order = np.argsort(table, axis=1)
        places = [np.cumsum(each).searchsorted(_SHARES[1:-1]) for each in weights[order]]
        inner = np.take_along_axis(table, np.take_along_axis(order, np.array(places), 1), 1)
    is_binary = np.all((table == lows[:, None]) | (table == highs[:, None]), axis=1)
    return np.column_stack([lows, inner, highs]), is_binary
