"""The fitted effect of an input column, from those of its design columns."""

from typing import NamedTuple

import numpy as np

from .._additive.effects import Shape, Span
from .._base.typing import Edge
from .._inputs.labels import Levels
from .record import Findings

_FLAG = Span(low=0.0, high=1.0, reference=0.0)
# A partner is held at no more of its levels than the eye can tell apart.
_MOST_LEVELS = 4


class Partner(NamedTuple):
    """An input column that another interacts with."""

    column: int
    # Those of its design columns that are in the products, strongest first.
    in_products: list[int]


def partner_of(findings: Findings, column: int) -> Partner | None:
    """Return the other half of the strongest product that an input column was found by."""
    role = findings.roles.get(column)
    if role is None or not (role.has_term and role.partners):
        return None
    origins = findings.design.origins
    terms = [term for effect in findings.effects for term in effect.terms]
    beside = [each for term in terms if column in origins[list(term)] for each in term]
    partner = role.partners[0]
    return Partner(partner, [each for each in beside if origins[each] == partner])


def quantity_shape(findings: Findings, column: int, span: Span, partner: Partner | None) -> Shape:
    """Return the effect of a numeric input column."""
    own = _design_columns(findings, column)
    if len(own) == 0:
        return Shape.unknown(np.array([span.low, span.high]))
    return _design_shape(findings, own[0], span, partner)


def missingness_shape(findings: Findings, column: int) -> Shape:
    """Return the effect of a missing value, against a present one like the imputed one."""
    flag = findings.design.missing_indicator_of(column)
    if flag is None:
        return Shape.unknown(np.array([_FLAG.low, _FLAG.high]))
    return findings.evidence.shape(flag, _FLAG, ())


def level_shape(findings: Findings, column: int, levels: Levels, partner: Partner | None) -> Shape:
    """Return the effect of each level of an input column, against the one with no indicator."""
    positions = np.arange(len(levels.names), dtype=float)
    own = _design_columns(findings, column)
    if len(own) == 0:
        return Shape.unknown(positions)
    shapes = [_design_shape(findings, each, _FLAG, partner).at_values([-1]) for each in own]
    # A level in no product has one effect for all the partner's values. The reference stays at 0.
    n_predictors = max(len(shape.effects) for shape in shapes)
    partner_values = max((shape.partner_values for shape in shapes), key=len)
    effects = np.zeros((n_predictors, len(partner_values), len(positions)))
    errors = np.zeros(effects.shape)
    df = np.ones(effects.shape)
    for position, shape in zip(levels.marked, shapes, strict=True):
        effects[..., [position]] = shape.effects
        errors[..., [position]] = shape.errors
        df[..., [position]] = shape.df
    return Shape(positions, partner_values, effects, errors, df)


def _design_shape(findings: Findings, column: int, span: Span, partner: Partner | None) -> Shape:
    """Return a design column's effect, at no more than a few of its partner's values."""
    if partner is None:
        return findings.evidence.shape(column, span, ())
    theirs = _design_columns(findings, partner.column)
    shape = findings.evidence.shape(column, span, theirs)
    if len(shape.partner_values) <= _MOST_LEVELS:
        return shape
    levels = [theirs.index(each) + 1 for each in partner.in_products]
    # Those that depart most from the reference level come first.
    departures = np.nansum((shape.effects - shape.effects[:, :1]) ** 2, axis=(0, 2))
    telling = dict.fromkeys([0, *sorted(levels, key=lambda level: -departures[level])])
    return shape.at_partner_values(sorted(list(telling)[:_MOST_LEVELS]))


def _design_columns(findings: Findings, column: int) -> Edge:
    """Return an input column's design columns. One that was screened out has none."""
    return tuple(np.flatnonzero(findings.design.origins == column).tolist())
