"""What a finding's evidence is for, and the shape of a column's effect."""

from typing import NamedTuple

import numpy as np

from .._base.typing import Floats
from ..backends._protocol import Estimates

LINEAR = "linear"
CURVE = "curve"
INTERACTION = "interaction"


class Effect(NamedTuple):
    """One of the three kinds, and the design columns of each product that was shown to matter."""

    kind: str = LINEAR
    products: tuple[tuple[int, ...], ...] = ()


class Span(NamedTuple):
    """The range of a design column, and the value at which its effect is drawn as 0."""

    low: float
    high: float
    reference: float


class Shape(NamedTuple):
    """A design column's effect on the linear predictors, with the other columns held fixed.

    ``effects`` and their standard ``errors`` have shape (predictors, partner values, values).
    There is one predictor unless there are three classes or more, and then one for each.
    """

    values: Floats
    # Where the partner of an interaction is held. Without one, this is a single NaN.
    partner_values: Floats
    effects: Floats
    errors: Floats


def straight_shape(estimates: Estimates, span: Span) -> Shape:
    """Return the line of one column's coefficient. It is NaN if that is unknown."""
    values = np.array([span.low, span.reference, span.high])
    distances = (values - span.reference)[None, None]
    return Shape(
        values=values,
        partner_values=np.array([np.nan]),
        effects=estimates.coefficients.item() * distances,
        errors=estimates.errors.item() * np.abs(distances),
    )
