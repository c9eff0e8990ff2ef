"""The fitted shape of a column's effect: its partial dependence (Friedman, 2001), with errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.linalg import dense
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from ..backends._protocol import Backend, Estimates
from .basis import Basis
from .effects import Shape, Span, straight_shape
from .model import AdditiveModel
from .ranks import RankScale
from .working import WorkingFit

# The ranks at which a partner is held: its 10th, 50th and 90th percentiles.
_PARTNER_RANKS = np.array([-0.8, 0.0, 0.8])
# A curve is worked out at up to this many of its column's values, and is averaged over as many
# values of each other column. That is enough for the eye.
_N_VALUES = 40
# A rise or a fall is plain beyond so many standard errors.
_PLAIN = 2


class HeldPartner(NamedTuple):
    """The values at which a partner is held, and those of its design columns at each."""

    values: Floats
    columns: list[dict[int, float]]


def line_shape(backend: Backend, column: int, span: Span) -> Shape:
    """Return a design column's effect in a backend of straight lines."""
    own = np.array([column])
    line = backend.estimates(own)
    slope = backend.combined(own, np.ones((1, 1)))
    if np.isnan(slope.values).all():
        # A backend that has no single model may still have a coefficient for each column.
        return straight_shape(line, span)
    values = np.unique(span)
    found = backend.combined(own, (values - span.reference)[:, None])
    # A backend may allow for more in a single column's error than it can in a combination's.
    widening = np.fmax(line.errors.item() / slope.errors.max(), 1)
    return Shape(
        values=values,
        partner_values=np.array([np.nan]),
        effects=found.values[:, None],
        errors=found.errors[:, None] * widening,
        df=found.df[:, None],
    )


@dataclass(frozen=True)
class ColumnScales:
    """The way from the values of the columns that a basis reads to its terms."""

    ranks: dict[int, RankScale]
    means: Floats
    deviations: Floats
    # Some rows of those columns, over which a shape is averaged.
    typical: Floats

    @classmethod
    def of(cls, fit: WorkingFit) -> "ColumnScales":
        """Take them from a fit."""
        columns = fit.basis.columns
        return cls(
            ranks={column: fit.design.ranks.scale(column) for column in columns.tolist()},
            means=fit.design.means[columns],
            deviations=fit.design.deviations[columns],
            typical=dense(fit.design.raw.X[np.ix_(fit.rows_by_fit(_N_VALUES), columns)]),
        )

    def terms(self, basis: Basis, table: Floats) -> Floats:
        """Return a row for each term, given a table of the basis's columns."""
        ranks = [scale.rank(each) for scale, each in zip(self.ranks.values(), table.T, strict=True)]
        return basis.values(np.array(ranks), ((table - self.means) / self.deviations).T)


def additive_shape(
    model: AdditiveModel, scales: ColumnScales, column: int, span: Span, partners: Edge
) -> Shape:
    """Return a design column's effect, averaged over the columns other than the ``partners``."""
    values = np.unique(span)
    held = HeldPartner(np.array([np.nan]), [{}])
    of_terms = np.zeros((1, len(values), len(model.basis.terms)))
    if column in scales.ranks:
        values = grid(scales.ranks[column], span)
        held = hold(scales.ranks, partners)
        of_terms = np.array(
            [_mean_terms(model.basis, scales, column, values, each) for each in held.columns]
        )
        of_terms -= of_terms[:, values == span.reference]
        of_terms *= model.basis.touching(SetList.from_sets([[column]]))
    distances = np.tile(values - span.reference, len(held.columns))
    found = model.combined(column, distances, of_terms.reshape(len(distances), -1))
    shape = (-1, len(held.columns), len(values))
    return Shape(values, held.values, *(each.reshape(shape) for each in found))


def _mean_terms(
    basis: Basis, scales: ColumnScales, column: int, values: Floats, held: dict[int, float]
) -> Floats:
    """Return each term's mean over the typical rows, at each of one column's values."""
    table = np.tile(scales.typical, (len(values), 1, 1))
    table[:, :, basis.columns.searchsorted(column)] = values[:, None]
    for partner, value in held.items():
        table[:, :, basis.columns.searchsorted(partner)] = value
    terms = scales.terms(basis, table.reshape(-1, table.shape[2]))
    return terms.reshape(len(terms), len(values), -1).mean(axis=2).T


def slopes_mislead(
    model: AdditiveModel, scales: ColumnScales, columns: Ints, lines: Estimates
) -> Mask:
    """Mark the columns whose straight line plainly falls where their shape rises, or the reverse.

    A line averages an effect over the rows that say most about it. Those may be few and unusual.
    """
    misleads = np.zeros(len(columns), dtype=bool)
    is_plain = np.abs(lines.coefficients) > _PLAIN * lines.errors
    for index in np.flatnonzero(is_plain & np.isin(columns, list(scales.ranks))).tolist():
        column = int(columns[index])
        ends = hold(scales.ranks, (column,)).values[[0, -1]]
        terms = _mean_terms(model.basis, scales, column, ends, {})
        rise = model.combined(column, np.diff(ends), np.diff(terms, axis=0))
        along_line = rise.values * np.sign(lines.coefficients[index])
        misleads[index] = np.any(along_line < -_PLAIN * rise.errors)
    return misleads


def grid(scale: RankScale, span: Span) -> Floats:
    """Return the span's own three values, and some that the column takes between its ends."""
    inside = scale.values[(span.low < scale.values) & (scale.values < span.high)]
    if len(inside) > _N_VALUES:
        # Half go by rank, closer together in the tails, and half evenly by value.
        shares = np.sin(np.linspace(0, np.pi / 2, _N_VALUES // 2)) ** 2
        by_rank = np.round(shares * (len(inside) - 1)).astype(int)
        by_value = inside.searchsorted(np.linspace(inside[0], inside[-1], _N_VALUES // 2))
        inside = inside[np.r_[by_rank, by_value]]
    return np.union1d(span, inside)


def hold(scales: dict[int, RankScale], partners: Edge) -> HeldPartner:
    """Hold one partner at a low, a middle and a high value, or a category at each of its levels."""
    if len(partners) == 0:
        return HeldPartner(np.array([np.nan]), [{}])
    if len(partners) > 1:
        unset = {each: scales[each].values[0] for each in partners if each in scales}
        levels = [
            unset | {marked: scales[marked].values[-1]} if marked in scales else unset
            for marked in partners
        ]
        return HeldPartner(np.arange(len(partners) + 1, dtype=float), [unset, *levels])
    (partner,) = partners
    scale = scales[partner]
    nearest = np.unique(np.abs(scale.ranks - _PARTNER_RANKS[:, None]).argmin(axis=1))
    if len(nearest) == 1:
        # Nearly all its rows are tied, so the others are found at its ends.
        nearest = np.array([0, -1])
    return HeldPartner(scale.values[nearest], [{partner: each} for each in scale.values[nearest]])
