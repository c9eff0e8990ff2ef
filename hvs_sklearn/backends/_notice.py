"""Telling the user, before the wait, that a fit will be long."""

from .._base.warning import warn
from ._protocol import Cost

# Operations per second that two ordinary cores sustain in this package's loops.
_SPEED = 3e10
# A wait of more seconds than this is announced: a rule of thumb.
_PATIENCE = 90


def warn_if_slow(cost: Cost) -> bool:
    """Warn if the work will take minutes, and return whether it will."""
    seconds = cost.operations / _SPEED
    if seconds > _PATIENCE:
        warn(
            f"This fit may take about {round(seconds / 60)} minutes. verbose=1 shows its progress. "
            f"For a faster one, use {cost.faster}."
        )
    return seconds > _PATIENCE
