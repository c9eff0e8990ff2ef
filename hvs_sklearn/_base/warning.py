"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), category, stacklevel=level)  # SHIM: str() words a record


class AssumptionWarning(UserWarning):
    """The data visibly contradict what the guarantee assumes. The message names a remedy.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn import AssumptionWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AssumptionWarning)
    """


class SeparationWarning(UserWarning):
    """The columns predict many responses perfectly, so a penalised test was used.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn.backends import SeparationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    """
