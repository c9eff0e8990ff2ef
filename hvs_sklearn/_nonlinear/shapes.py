"""The fitted shape of a column's effect, as combinations of the backend's coefficients."""

from typing import NamedTuple

import numpy as np

from .._base.typing import Edge, Floats, Ints, Mask
from ..backends._protocol import Backend, Estimates
from .effects import Shape, Span, straight_shape
from .pvalues import NonlinearTests
from .ranks import RankScale
from .terms import Terms

# The ranks at which a partner is held: its 10th, 50th and 90th percentiles.
_PARTNER_RANKS = np.array([-0.8, 0.0, 0.8])
# A curve is worked out at up to this many of its column's values, which is enough for the eye.
_N_VALUES = 40
# A rise or a fall is plain beyond so many standard errors.
_PLAIN = 2


class _Moves(NamedTuple):
    """How much some design columns change as one column goes from its reference to ``values``.

    ``changes`` has shape (partner values, values, columns).
    """

    values: Floats
    partner_values: Floats
    columns: Ints
    changes: Floats


class _Held(NamedTuple):
    """The values at which a partner is held, and the ranks of its design columns at each."""

    values: Floats
    ranks: list[dict[int, float]]


def fitted_shape(
    backend: Backend, tests: NonlinearTests | None, column: int, span: Span, partners: Edge
) -> Shape:
    """Return a design column's effect, by its line and by any terms of the ``tests``.

    It is averaged over the columns, other than the ``partners``, that it has a product with.
    """
    own = np.array([column])
    line = backend.estimates(own)
    slope = backend.combined(own, np.ones((1, 1)))
    if tests is not None and column in tests.scales:
        moves = _with_terms(tests, column, span, partners)
    elif np.isnan(slope.values).all():
        # A backend that has no single model may still have a coefficient for each column.
        return straight_shape(line, span)
    else:
        values = np.unique(span)
        moves = _Moves(values, np.array([np.nan]), own, (values - span.reference)[None, :, None])

    found = backend.combined(moves.columns, moves.changes.reshape(-1, len(moves.columns)))
    # A backend may allow for more in a single column's error than it can in a combination's.
    widening = np.fmax(line.errors.item() / slope.errors.max(), 1)
    shape = (-1, *moves.changes.shape[:2])
    return Shape(
        values=moves.values,
        partner_values=moves.partner_values,
        effects=found.values.reshape(shape),
        errors=found.errors.reshape(shape) * widening,
        df=found.df.reshape(shape),
    )


def slopes_mislead(
    backend: Backend, tests: NonlinearTests, columns: Ints, lines: Estimates
) -> Mask:
    """Mark the columns whose straight line plainly falls where their shape rises, or the reverse.

    A line averages an effect over the rows that say most about it. Those may be few and unusual.
    """
    misleads = np.zeros(len(columns), dtype=bool)
    is_plain = np.abs(lines.coefficients) > _PLAIN * lines.errors
    for index in np.flatnonzero(is_plain & np.isin(columns, list(tests.scales))).tolist():
        column = int(columns[index])
        ends = _hold(tests.scales, (column,)).values
        span = Span(ends[0], ends[-1], reference=ends[0])
        rise = fitted_shape(backend, tests, column, span, ()).at_values([-1])
        along_line = rise.effects * np.sign(lines.coefficients[index])
        misleads[index] = np.any(along_line < -_PLAIN * rise.errors)
    return misleads


def _with_terms(tests: NonlinearTests, column: int, span: Span, partners: Edge) -> _Moves:
    terms = tests.check.moments.terms.take(tests.check.chosen)
    scale = tests.scales[column]
    values = _grid(scale, span)
    partner_values, held = _hold(tests.scales, partners)
    features = np.array([_features(terms, column, scale.rank(values), each) for each in held])
    features -= features[:, values == span.reference]
    distances = values - span.reference
    # The backend's columns are mixtures of the features, less some of the standardised column.
    mixing, shares = tests.recipe
    own_shares = shares[terms.columns.searchsorted(column)] / tests.geometry.scale[column]
    of_terms = features @ mixing - np.outer(distances, own_shares)
    is_own = of_terms.any(axis=(0, 1))
    of_line = np.tile(distances[:, None], (len(held), 1, 1))
    return _Moves(
        values=values,
        partner_values=partner_values,
        columns=np.r_[column, tests.term_columns.members[is_own]],
        changes=np.concatenate([of_line, of_terms[:, :, is_own]], axis=2),
    )


def _grid(scale: RankScale, span: Span) -> Floats:
    """Return the span's own three values, and some that the column takes between its ends."""
    inside = scale.values[(span.low < scale.values) & (scale.values < span.high)]
    if len(inside) > _N_VALUES:
        # Half go by rank, closer together in the tails, and half evenly by value.
        shares = np.sin(np.linspace(0, np.pi / 2, _N_VALUES // 2)) ** 2
        by_rank = np.round(shares * (len(inside) - 1)).astype(int)
        by_value = inside.searchsorted(np.linspace(inside[0], inside[-1], _N_VALUES // 2))
        inside = inside[np.r_[by_rank, by_value]]
    return np.union1d(span, inside)


def _hold(scales: dict[int, RankScale], partners: Edge) -> _Held:
    """Hold one partner at a low, a middle and a high value, or a category at each of its levels."""
    if len(partners) == 0:
        return _Held(np.array([np.nan]), [{}])
    if len(partners) > 1:
        unset = {each: scales[each].ranks[0] for each in partners if each in scales}
        ranks = [
            unset | {marked: scales[marked].ranks[-1]} if marked in scales else unset
            for marked in partners
        ]
        return _Held(np.arange(len(partners) + 1, dtype=float), [unset, *ranks])
    (partner,) = partners
    scale = scales[partner]
    nearest = np.unique(np.abs(scale.ranks - _PARTNER_RANKS[:, None]).argmin(axis=1))
    if len(nearest) == 1:
        # Nearly all its rows are tied, so the others are found at its ends.
        nearest = np.array([0, -1])
    return _Held(scale.values[nearest], [{partner: rank} for rank in scale.ranks[nearest]])


def _features(terms: Terms, column: int, ranks: Floats, held: dict[int, float]) -> Floats:
    """Return a row of features for each of one column's ranks. A rank of 0 is the mean one."""
    table = np.empty((len(terms.columns), len(ranks)))
    for row, other in zip(table, terms.columns.tolist(), strict=True):
        row[:] = ranks if other == column else held.get(other, 0.0)
    return terms.values(table).T
