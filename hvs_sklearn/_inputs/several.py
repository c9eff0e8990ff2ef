"""Checking a y of several responses."""

import re
from dataclasses import replace

import numpy as np

from .._base.diagnostic import Cause, Diagnostic
from .._base.wording import warn_of
from .codes import looks_like_codes
from .fields import check_varies
from .sample import Sample
from .vectors import FOR_CLASSES_AMONG_SEVERAL, holds_classes, holds_numbers

# Words in the usual names of an event and its time.
_OF_SURVIVAL = re.compile("time|duration|day|month|event|status|death|censor|surv", re.I)


def read_several(sample: Sample, asks: bool) -> Sample:
    """Name each response, and leave out any that is constant, as a rare label can be.

    If it ``asks``, it warns of columns that may stand for something other than they are taken for.
    """
    if not all(map(holds_numbers, sample.y.T)):
        raise ValueError(f"y has several columns, and some hold text. {FOR_CLASSES_AMONG_SEVERAL}")
    y = sample.y.astype(float)
    names = sample.y_names or tuple(f"y{index}" for index in range(y.shape[1]))
    varies = np.ptp(y, axis=0) > 0
    if not varies.any():
        check_varies(y[:, 0])
    if asks and _may_be_censored_times(y, sample.y_names):
        warn_of(Diagnostic(Cause.CENSORED_TIMES_AS_RESPONSES))
    for index in np.flatnonzero(varies & asks):
        if not holds_classes(y[:, index]) and looks_like_codes(replace(sample, y=y[:, index])):
            facts = {"column": names[index], "instead": FOR_CLASSES_AMONG_SEVERAL}
            warn_of(Diagnostic(Cause.CLASS_CODES_AMONG_RESPONSES, facts))
    return replace(sample, y=y[:, varies], y_names=tuple(np.compress(varies, names).tolist()))


def _may_be_censored_times(y: np.ndarray, names: tuple[str, ...]) -> bool:
    is_flag = np.isin(y, (0, 1)).all(axis=0)
    has_their_form = y.shape[1] == 2 and is_flag.sum() == 1 and y.min() >= 0
    return bool(has_their_form and (not names or any(map(_OF_SURVIVAL.search, names))))
