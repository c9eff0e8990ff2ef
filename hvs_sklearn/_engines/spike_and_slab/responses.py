"""Which likelihood serves each kind of response, and how its values are read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats
from ..._inputs import response as kinds
from ..._inputs.fields import numeric_response, read_counts, read_survival
from ..._inputs.sample import Sample, centred_response
from ...backends._glm.backend import class_indicators
from .classes import classes
from .likelihoods import Likelihood, Numbers
from .rates import Counts, Times
from .rows import Rows


class Reader(NamedTuple):
    """``fields`` checks y and gives rows of numbers. ``likelihood`` takes those and the offset."""

    fields: Callable[[Sample], Floats]
    likelihood: Callable[[Floats, Rows], Likelihood]


def _numbers(sample: Sample) -> Floats:
    y = numeric_response(sample.y, "The linear model")
    # This refuses a y that is constant, up to rounding and the offset.
    centred_response(sample, y)
    return y[None]


def _classes(sample: Sample) -> Floats:
    if sample.response.n_predictors == 1:
        return sample.successes().shares[None]
    indicators = class_indicators(sample)[0]
    return np.arange(1.0, len(indicators) + 1)[None] @ indicators


def _counts(sample: Sample) -> Floats:
    return read_counts(sample.y)[None]


def _times(sample: Sample) -> Floats:
    event, time = read_survival(sample.y)
    return np.array([time, event], dtype=float)


READERS: dict[type[kinds.Response], Reader] = {
    kinds.Numbers: Reader(_numbers, Numbers),
    kinds.Classes: Reader(_classes, classes),
    kinds.Counts: Reader(_counts, Counts),
    kinds.CensoredTimes: Reader(_times, Times),
}
