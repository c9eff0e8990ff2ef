"""The scores that replace Cox's likelihood ratios on few events."""

from dataclasses import replace

import numpy as np

from ..._base.numerics import TINY
from ..._base.typing import Floats, Ints
from ..._inputs.fields import read_survival
from ..._inputs.response import Numbers
from ..._inputs.sample import Sample
from ..._inputs.vectors import encode_labels


def with_rank_scores(sample: Sample) -> Sample:
    """Replace the times by Peto and Prentice's scores, as a numeric response.

    A score is a row's event less its hazard so far, each weighted by the share that had survived.
    It is bounded, and has a mean of zero if no column matters, however the rows are censored.
    """
    survival = read_survival(sample.y)
    weights = sample.frequencies
    times = encode_labels(survival.time).codes
    risk = np.ones(len(times))
    if sample.offset is not None:
        risk = np.exp(sample.offset - sample.offset.max())
    events = np.bincount(times, weights * survival.event)
    pooled_hazards = events / _at_risk(times, weights)
    survived = np.r_[1, np.cumprod(1 - pooled_hazards)[:-1]]
    hazards = events / np.maximum(_at_risk(times, weights * risk), TINY)
    scores = survival.event * survived[times] - risk * np.cumsum(survived * hazards)[times]
    return replace(sample, y=scores, offset=None, kind=Numbers)


def _at_risk(times: Ints, weights: Floats) -> Floats:
    """Sum, for each time, the weights of the rows that leave then or later."""
    return np.cumsum(np.bincount(times, weights)[::-1], dtype=float)[::-1]
