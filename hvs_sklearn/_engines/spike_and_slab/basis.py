"""Basis terms, each of which is in a model or out of it whole, and the linear ones of a table."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from ..._base.batches import CACHE_CELLS, batches_within
from ..._base.numerics import COARSE_ROUNDING
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints, Mask
from .table import ABSENT, SamplerTable, is_graded

# The share of a category's or group's prior weight that goes to all its columns at once. It is a
# choice of prior.
_BLOCK_SHARE = 0.6
# A block keeps this many principal components at most, which bounds the cost of a move.
_WIDEST_BLOCK = 128
# A term that rests on fewer rows cannot be told from an outlier. It lies between the values for
# flags of one and of two rows.
_LEAST_SUPPORT = 1.5


class TermKind(IntEnum):
    """How a term is made from its columns."""

    LINEAR = auto()
    # A linear combination of the columns of a category or group.
    JOINT = auto()
    CURVE = auto()
    PRODUCT = auto()
    RANK_PRODUCT = auto()


@dataclass(frozen=True)
class BasisTerms:
    """Term t is the next ``widths[t]`` of the ``features``, whose variances add up to 1.

    It is made from the table's two columns ``sources[t]``, and if it is active then the two
    ``vertices[t]`` matter. Any of these may be `ABSENT`. A joint term names only the first column
    of its vertex, and so does a product with a whole category.
    """

    features: Floats
    widths: Ints
    prior_weights: Floats
    kinds: Ints
    sources: Ints
    vertices: Ints

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def layout(self) -> SetList:
        """The positions of each term's features."""
        return SetList.from_sizes(np.arange(len(self.features)), self.widths)

    def features_of(self, which: Ints | Mask) -> Floats:
        """Return the features of some of the terms."""
        all_single = len(self.features) == len(self)
        return self.features[which if all_single else self.layout.take(which).members]

    def as_one(self) -> "BasisTerms":
        """Make one term of these single features, with their total prior weight."""
        return replace(
            self.take(np.array([0])),
            features=self.features / len(self) ** 0.5,
            widths=np.array([len(self)]),
            prior_weights=self.prior_weights.sum(keepdims=True),
        )

    def take(self, which: Ints | Mask) -> "BasisTerms":
        """Return some of the terms."""
        parts = {field.name: getattr(self, field.name)[which] for field in fields(self)[1:]}
        return BasisTerms(self.features_of(which), **parts)


def join(parts: list[BasisTerms]) -> BasisTerms:
    """Put terms end to end."""
    names = [field.name for field in fields(BasisTerms)]
    return BasisTerms(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def single_terms(
    table: SamplerTable, values: Floats, prior_weights: Floats, kind: TermKind, *sources: Ints
) -> BasisTerms:
    """Make a term of each feature that varies. One that rests on too few rows has no vertex."""
    features = table.rows.standardise(values)
    both = np.full((len(features), 2), ABSENT)
    both[:, : len(sources)] = np.transpose(sources)
    support = table.rows.support(features)
    has_vertex = (both != ABSENT) & (support[:, None] >= _LEAST_SUPPORT)
    varies = support > 0
    return BasisTerms(
        features=features[varies].astype(np.float32),
        widths=np.ones(varies.sum(), dtype=int),
        prior_weights=prior_weights[varies],
        kinds=np.full(varies.sum(), kind),
        sources=both[varies],
        vertices=np.where(has_vertex, table.vertices[both], ABSENT)[varies],
    )


def linear_basis(table: SamplerTable) -> BasisTerms:
    """Return the terms that are linear in the columns. The vertices have equal prior weight."""
    vertices = table.vertices
    is_tested = vertices != ABSENT
    # Each column's share of its vertex's weight.
    shares = np.zeros(len(vertices))
    shares[is_tested] = 1 / np.bincount(vertices[is_tested])[vertices[is_tested]]
    parts = []
    for vertex in dict.fromkeys(vertices[is_tested & (shares < 1)].tolist()):
        members = np.flatnonzero(vertices == vertex)
        levels = _levels(table.columns[members])
        if levels is not None:
            parts += _category_terms(table, levels, members[0])
            shares[members] = 0
        elif len(members) > 2:
            parts.append(_block_term(table, table.columns[members], members[0]))
            shares[members] *= 1 - _BLOCK_SHARE
    plain = np.flatnonzero(shares)
    for batch in batches_within(len(plain), len(table.rows), CACHE_CELLS):
        parts += _column_terms(table, plain[batch], shares[plain[batch]])
    terms = join(parts)
    return replace(terms, prior_weights=terms.prior_weights * table.vertex_weight)


def _column_terms(table: SamplerTable, sources: Ints, shares: Floats) -> list[BasisTerms]:
    """Offer each column as itself. One that a row dominates is cut into its bulk and its extremes.

    The bulk can then still be a finding.
    """
    columns = table.columns[sources]
    is_cut = is_graded(columns) & (table.rows.support(columns) < _LEAST_SUPPORT)
    ordered = np.sort(columns[is_cut], axis=1)
    bulk = np.clip(columns[is_cut], ordered[:, [1]], ordered[:, [-2]])
    extremes = single_terms(
        table, columns[is_cut] - bulk, shares[is_cut], TermKind.LINEAR, sources[is_cut]
    )
    columns[is_cut] = bulk
    return [
        single_terms(table, columns, shares, TermKind.LINEAR, sources),
        replace(extremes, vertices=np.full_like(extremes.vertices, ABSENT)),
    ]


def _levels(columns: Floats) -> Floats | None:
    """Return an indicator of every level, if the columns encode a category."""
    flags = columns > 0
    if is_graded(columns).any() or flags.sum(axis=0).max() > 1:
        return None
    levels = np.vstack([flags, ~flags.any(axis=0)])
    levels = levels[levels.any(axis=1)]
    # In the order of their first rows, so that it does not matter which level had no column.
    return levels[np.argsort(levels.argmax(axis=1))].astype(float)


def _category_terms(table: SamplerTable, levels: Floats, source: int) -> list[BasisTerms]:
    """Offer the levels together, and each against the rest."""
    shares = np.full(len(levels), (1 - _BLOCK_SHARE) / len(levels))
    return [
        _block_term(table, levels - table.rows.mean(levels)[:, None], source),
        single_terms(table, levels, shares, TermKind.JOINT, np.full(len(levels), source)),
    ]


def _block_term(table: SamplerTable, centred: Floats, source: int) -> BasisTerms:
    """Offer columns together, by their principal components, which keep their prior."""
    rows = table.rows
    roots = np.sqrt(rows.weights / rows.total)
    _, spreads, directions = np.linalg.svd(centred * roots, full_matrices=False)
    width = min(np.count_nonzero(spreads > COARSE_ROUNDING * spreads[0]), _WIDEST_BLOCK)
    spreads = spreads[:width] / np.linalg.norm(spreads[:width])
    features = directions[:width] * spreads[:, None] / roots
    # The sign of a component is arbitrary. A fixed vector with no pattern settles it.
    probe = np.random.default_rng(0).normal(size=len(rows))
    features *= np.where(features @ probe < 0, -1, 1)[:, None]
    # Like a single column, a block that one row dominates has no vertex.
    support = rows.support(np.linalg.norm(features, axis=0)[None])[0]
    vertex = table.vertices[source] if support >= _LEAST_SUPPORT else ABSENT
    return BasisTerms(
        features=features.astype(np.float32),
        widths=np.array([width]),
        prior_weights=np.array([_BLOCK_SHARE]),
        kinds=np.array([TermKind.JOINT]),
        sources=np.array([[source, ABSENT]]),
        vertices=np.array([[vertex, ABSENT]]),
    )
