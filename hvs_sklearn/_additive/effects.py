"""What a finding's evidence is for, and the shape of a column's effect."""

from typing import NamedTuple

import numpy as np

from .._base.typing import Floats
from ..backends._protocol import Estimates

LINEAR = "linear"
CURVE = "curve"
INTERACTION = "interaction"
GAPS = "gaps"

# A shape is straight if it leaves its chord by less than this share of its size, which is rounding.
_STRAIGHT = 1e-6


class Effect(NamedTuple):
    """The design columns of each of a set's terms that was shown to matter, strongest first."""

    terms: tuple[tuple[int, ...], ...] = ()
    # Whether its lines matter only by the flags for their gaps.
    by_gaps: bool = False

    @property
    def kind(self) -> str:
        """What the strongest term is. Without any, the evidence is for a line or for gaps."""
        if not self.terms:
            return GAPS if self.by_gaps else LINEAR
        return CURVE if len(self.terms[0]) == 1 else INTERACTION


class Span(NamedTuple):
    """The range of a design column to draw, and the value at which its effect is 0."""

    low: float
    high: float
    reference: float


class Shape(NamedTuple):
    """A design column's effect on the linear predictors, with the other columns held fixed.

    The ``values`` ascend from one end of the span to the other. The ``effects``, their standard
    ``errors`` and those errors' ``df`` have shape (predictors, partner values, values), and are
    NaN where unknown. There is one predictor unless there are three classes or more. Then each
    class has one, in the order of their sorted labels, and these sum to 0.
    """

    values: Floats
    # Where the partner of an interaction is held, ascending. For the indicators of a category, it
    # is 0 where none is set, and then each one's position from 1. With no partner, it is one NaN.
    partner_values: Floats
    effects: Floats
    errors: Floats
    df: Floats

    @classmethod
    def unknown(cls, values: Floats) -> "Shape":
        """Return a shape of NaNs."""
        nans = np.full((1, 1, len(values)), np.nan)
        return cls(values, np.array([np.nan]), effects=nans, errors=nans, df=nans)

    @property
    def is_straight(self) -> bool:
        """Whether every line of it is straight."""
        shares = (self.values - self.values[0]) / (self.values[-1] - self.values[0])
        chords = self.effects[..., :1] * (1 - shares) + self.effects[..., -1:] * shares
        return bool(np.abs(self.effects - chords).max() <= _STRAIGHT * np.abs(self.effects).max())

    def at_values(self, positions: list[int]) -> "Shape":
        """Return the shape at some of its values."""
        return self._replace(
            values=self.values[positions],
            effects=self.effects[:, :, positions],
            errors=self.errors[:, :, positions],
            df=self.df[:, :, positions],
        )

    def at_partner_values(self, positions: list[int]) -> "Shape":
        """Return the shape at some of its partner's values."""
        return self._replace(
            partner_values=self.partner_values[positions],
            effects=self.effects[:, positions],
            errors=self.errors[:, positions],
            df=self.df[:, positions],
        )


def straight_shape(estimates: Estimates, span: Span) -> Shape:
    """Return the line of one column's coefficient, with normal errors."""
    values = np.unique(span)
    distances = (values - span.reference)[None, None]
    return Shape(
        values=values,
        partner_values=np.array([np.nan]),
        effects=estimates.coefficients.item() * distances,
        errors=estimates.errors.item() * np.abs(distances),
        df=np.full(distances.shape, np.inf),
    )
