"""The working model: least squares that stands in for the likelihood while terms are sought."""

from abc import ABC, abstractmethod

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import dense, is_in_memory
from .._base.batches import batches_within
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .moments import Moments
from .ranks import Ranks
from .terms import Terms

# A chunk has up to this many cells, and a dozen arrays of its size may be alive at once. So of a
# table that is not in memory it has no more than this share, but it is never tiny.
_MOST_CELLS = 400_000
_LARGEST_SHARE = 1 / 100
_FEWEST_CELLS = 50_000
# However wide it is, it has the rows of a chunk of this width, which keep matrix products fast.
_WIDEST = 250
# The dispersion is put no lower than this share of y's own, so that rounding earns no term.
LEAST_DISPERSION = 1e-9


class Working(ABC):
    """A fit of the linear columns and some terms, scaled so that its errors have variance 1."""

    # The rows' scores, with a column for each target, and their variance under the model.
    pulls: Floats
    information: Floats
    # Each standardised design column's coordinates, as `Moments.along` has the variables'.
    coordinates: Floats
    # The moments of no terms, on any scale.
    lines: Moments
    # Whether it is the likelihood itself, and so holds however far from its fit.
    is_exact: bool

    def __init__(self, sample: Sample, geometry: Geometry) -> None:
        self.sample = sample
        self.geometry = geometry
        self.ranks = Ranks(sample)

    @abstractmethod
    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the targets."""

    @abstractmethod
    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms, given the latest moments."""

    def chunks(self, width: int) -> list[slice]:
        """Cut the rows so that a table of this many columns stays small."""
        n_rows, n_columns = self.sample.X.shape
        if is_in_memory(self.sample.X):
            return batches_within(n_rows, min(width, _WIDEST), _MOST_CELLS)
        cells = int(np.clip(_LARGEST_SHARE * n_rows * n_columns, _FEWEST_CELLS, _MOST_CELLS))
        return batches_within(n_rows, min(width, 2 * _WIDEST), cells)

    def features(self, terms: Terms, rows: slice | Ints) -> Floats:
        """Return these rows' values, with a row for each feature."""
        ranks = self.ranks.of(terms.columns, rows).astype(float)
        if len(terms.value_columns) == 0:
            return terms.values(ranks)
        values = self.standardised(terms.value_columns, rows).T * self.geometry.n_rows**0.5
        return terms.values(ranks, values)

    def standardised(self, columns: Ints, rows: slice | Ints) -> Floats:
        """Return these rows of a few columns, as `Geometry.standardise` would of them all."""
        geometry = self.geometry
        values = dense(self.sample.X[rows][:, columns])
        return (values - geometry.shift[columns]) / geometry.scale[columns] - geometry.centre[
            columns
        ]

    def _dispersion(self, pulls: Floats, information: Floats, n_features: int) -> float:
        """Compare the squared scores with what the model expects of them."""
        observed = np.sum(np.mean(pulls**2, axis=1) / self.sample.response.repeats)
        spare = max(self.geometry.residual_df - n_features, 1) / self.geometry.n_rows
        return float(observed / information.sum() / spare)
