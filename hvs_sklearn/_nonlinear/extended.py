"""The design with the chosen terms beside it, as the backend is fitted on it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._algebra.chunks import held
from .._algebra.linalg import squared_norms
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .features import Beside, FeatureMaker, Standardiser
from .moments import Moments
from .working import Working

# A column has near-copies once the others inflate its coefficient's variance by this factor.
_INFLATION_OF_COPIES = 20


class Recipe(NamedTuple):
    """The added design columns are features times ``mixing``, less X's own ``shares``."""

    mixing: Floats
    # A row for each column that the terms read.
    shares: Floats


class Extended(NamedTuple):
    """A sample with more design columns, those that each chosen term has, and their recipe."""

    sample: Sample
    columns: SetList
    recipe: Recipe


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
    recipe = Recipe(mixing, _own_shares(working, own) @ mixing)
    make = partial(
        _extended, recipe, working.maker(own.terms), working.standardiser(own.terms.columns)
    )
    n_linear = sample.X.shape[1]
    table = working.derived(make, n_linear + mixing.shape[1])
    columns = SetList.from_sizes(np.arange(n_linear, table.width), [b.shape[1] for b in blocks])
    return Extended(sample.with_columns(held(table)), columns, recipe)


def _extended(
    recipe: Recipe, features: FeatureMaker, own: Standardiser, chunk: Floats, beside: Beside
) -> Floats:
    added = features(chunk, beside).T @ recipe.mixing - own(chunk) @ recipe.shares
    return np.column_stack([chunk, added])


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
