"""Telling the user, before the wait, that a fit will be long."""

from .._base.diagnostic import Cause, Diagnostic
from .._base.wording import warn_of
from ._protocol import Cost

# Operations per second that two ordinary cores sustain in this package's loops.
_SPEED = 3e10
# A wait of more seconds than this is announced: a rule of thumb.
_PATIENCE = 60


def warn_if_slow(cost: Cost) -> bool:
    """Warn if the work will take over a minute, and return whether it will."""
    seconds = cost.operations / _SPEED
    if seconds > _PATIENCE:
        warn_of(Diagnostic(Cause.SLOW_FIT, {"minutes": round(seconds / 60), "faster": cost.faster}))
    return seconds > _PATIENCE
