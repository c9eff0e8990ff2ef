"""The fitted shape of a column's effect, from the working model."""

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.setlist import SetList
from .._base.typing import Floats
from ..backends._protocol import Estimates
from .effects import Shape, Span, straight_shape
from .moments import Moments
from .pvalues import NonlinearTests
from .ranks import RankScale

# The ranks at which a partner is held: its 10th, 50th and 90th percentiles.
_PARTNER_RANKS = np.array([-0.8, 0.0, 0.8])


def fitted_shape(
    tests: NonlinearTests, column: int, span: Span, partner: int | None, line: Estimates
) -> Shape:
    """Return a column's effect, given the backend's estimate of its straight ``line``.

    Every other column that it has a product with is held at the middle of its ranks.
    """
    moments = tests.check.moments.take(tests.check.chosen)
    if column not in tests.scales and np.isfinite(line.coefficients.item()):
        return straight_shape(line, span)
    scale = tests.scales.get(column, RankScale(np.array([span.low, span.high]), np.zeros(2)))
    values = scale.values
    partner_values = np.array([np.nan])
    held: list[dict[int, float]] = [{}]
    if partner in tests.scales and partner is not None:
        theirs = tests.scales[partner]
        nearest = np.unique(np.abs(theirs.ranks - _PARTNER_RANKS[:, None]).argmin(axis=1))
        partner_values = theirs.values[nearest]
        held = [{partner: rank} for rank in theirs.ranks[nearest]]

    # Each point of the shape is a combination of the coefficients: of the line, and of the terms.
    of_line = (values - span.reference) / tests.geometry.scale[column]
    reference = scale.rank(np.array([span.reference]))
    of_features = np.array(
        [
            _features(moments, column, scale.ranks, each)
            - _features(moments, column, reference, each)
            for each in held
        ]
    )
    everything = np.arange(len(moments.terms))
    fit = moments.fit(everything)
    effects = of_line[:, None] * fit.of_columns[column] + of_features @ fit.of_features
    if tests.geometry.collinear[column]:
        # Other columns determine this one, so its straight part is anyone's.
        effects = np.full(effects.shape, np.nan)

    errors = _errors(moments, column, of_line, of_features)
    errors = errors * _widening(tests, moments, column, line)
    return Shape(
        values=values,
        partner_values=partner_values,
        effects=np.moveaxis(effects @ moments.units, -1, 0),
        errors=np.sqrt(squared_norms(moments.units.T))[:, None, None] * errors,
    )


def _features(moments: Moments, column: int, ranks: Floats, held: dict[int, float]) -> Floats:
    """Return the features, with a row for each of one column's ranks and the others held."""
    columns = moments.terms.columns.tolist()
    table = np.empty((len(columns), len(ranks)))
    for row, other in zip(table, columns, strict=True):
        row[:] = ranks if other == column else held.get(other, 0.0)
    return moments.terms.values(table).T


def _errors(moments: Moments, column: int, of_line: Floats, of_features: Floats) -> Floats:
    """Return the standard errors of some combinations of a line's and the terms' coefficients."""
    features = np.arange(moments.terms.n_features)
    # The line's coefficient is the one that it has without the terms, less its share of theirs.
    shares = moments.slopes[column] @ moments.along[:, features]
    whitened = (of_features - of_line[:, None] * shares) @ np.linalg.inv(moments.root(features)).T
    return np.sqrt(of_line**2 * squared_norms(moments.slopes[column]) + squared_norms(whitened))


def _widening(tests: NonlinearTests, moments: Moments, column: int, line: Estimates) -> float:
    """Return by how much the backend, which allows for more, widens the line's standard error."""
    if not np.isfinite(line.errors.item()):
        return 1.0
    (touched,) = moments.terms.touching(SetList.from_sets([[column]]))
    others = moments.take(np.flatnonzero(~touched))
    one_unit = np.array([1 / tests.geometry.scale[column]])
    error = _errors(others, column, one_unit, np.zeros((1, others.terms.n_features)))
    return max(line.errors.item() / (error.item() * np.linalg.norm(moments.units).item()), 1.0)
