"""When one model's held-out losses are about as good as another's."""

import numpy as np

from ..._base.typing import Floats

# The simpler model wins if its loss is within this many standard errors of the least. It is half
# of the usual one-standard-error rule, and a rule of thumb.
_TOLERANCE = 0.5


def is_adequate(excess: Floats) -> bool:
    """Tell whether a model does about as well as its rival, given its excess loss on each row.

    The comparison is paired by row, so that what both get wrong cancels.
    """
    standard_error = excess.std() / np.sqrt(len(excess))
    return bool(excess.mean() <= _TOLERANCE * standard_error)
