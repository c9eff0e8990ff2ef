"""The design with the chosen terms beside it, as the backend is fitted on it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._algebra.linalg import dense, is_in_memory, squared_norms
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .moments import Moments
from .terms import Terms
from .working import Working

# A column has near-copies once the others inflate its coefficient's variance by this factor.
_INFLATION_OF_COPIES = 20


class Recipe(NamedTuple):
    """How the added design columns are made, as in `ExtendedTable`."""

    mixing: Floats
    shares: Floats


class Extended(NamedTuple):
    """A sample with more design columns, those that each chosen term has, and their recipe."""

    sample: Sample
    columns: SetList
    recipe: Recipe


@dataclass(frozen=True)
class ExtendedTable:
    """Stands for X and then some columns: features times ``mixing``, less X's own ``shares``.

    They are made as its rows are read, so a memory map or a sparse matrix is not copied.
    """

    working: Working
    terms: Terms
    mixing: Floats
    # A row for each column that the terms read.
    shares: Floats

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        n_rows, n_columns = self.working.sample.X.shape
        return n_rows, n_columns + self.mixing.shape[1]

    def __getitem__(self, key: Any) -> Floats:
        """Return some rows as an array or, given a pair, some columns of all the rows."""
        if isinstance(key, tuple):
            _, columns = key
            return np.vstack(
                [self[rows][:, columns] for rows in self.working.chunks(self.shape[1])]
            )
        chunk = dense(self.working.sample.X[key])
        own = self.working.standardised(self.terms.columns, key)
        added = self.working.features(self.terms, key).T @ self.mixing - own @ self.shares
        return np.column_stack([chunk, added])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self[:]


def extend(working: Working, moments: Moments, chosen: Ints) -> Extended:
    """Give the sample a design column for each new direction of the chosen terms."""
    sample = working.sample
    if len(chosen) == 0:
        return Extended(sample, SetList.from_sets([]), Recipe(np.empty((0, 0)), np.empty((0, 0))))
    own = moments.take(chosen)
    everything = np.arange(len(chosen))
    blocks = []
    for term in everything:
        features = own.features_of(everything[[term]])
        left = own.given(np.delete(everything, term))[np.ix_(features, features)]
        variances, axes = np.linalg.eigh(left)
        # Near separation a term can seem to have no information left, and keeps its best direction.
        new = variances >= min(own.least_new, variances.max())
        blocks.append(axes[:, new] / np.sqrt(np.maximum(variances[new], own.negligible)))
    mixing = block_diag(*blocks)
    table = ExtendedTable(working, own.terms, mixing, _own_shares(working, own) @ mixing)
    X = np.asarray(table) if is_in_memory(sample.X) else table
    added = np.arange(sample.X.shape[1], table.shape[1])
    columns = SetList.from_sizes(added, [block.shape[1] for block in blocks])
    return Extended(replace(sample, X=X), columns, Recipe(mixing, table.shares))


def _own_shares(working: Working, moments: Moments) -> Floats:
    """Return each column's coefficient in its own terms, given all that is not its own.

    With that share taken out of the terms, a column's coefficient and its test are those of the
    model without its terms. So a straight line loses nothing to a curve that it does not need.
    """
    terms = moments.terms
    shares = np.zeros((len(terms.columns), terms.n_features))
    touching = terms.touching(SetList.combinations(terms.columns, 1))
    for row, column, touched in zip(shares, terms.columns, touching, strict=True):
        features = moments.features_of(np.flatnonzero(touched))
        given_others = moments.fit(np.flatnonzero(~touched), features).of_columns[column]
        coordinates = working.coordinates[:, column]
        alone = coordinates @ moments.along[:, features] / (coordinates @ coordinates)
        # Beside near-copies that coefficient is huge. It would turn the term into one more copy,
        # which hides the line from their set. So it gives way to the column's coefficient alone.
        inflation = squared_norms(coordinates) * squared_norms(moments.slopes[column])
        trust = (
            0
            if working.geometry.collinear[column]
            else min(_INFLATION_OF_COPIES / float(inflation), 1)
        )
        row[features] = trust * given_others + (1 - trust) * alone
    return shares
