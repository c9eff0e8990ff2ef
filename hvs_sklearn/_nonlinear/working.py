"""The working model: least squares that stands in for the likelihood while terms are sought."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._algebra.chunks import Derived, may_be_copied, stacked, total
from .._algebra.geometry import Geometry, shifted_chunk
from .._algebra.linalg import dense
from .._base.batches import batch_size, batches
from .._base.typing import Floats, Ints
from .._inputs.sample import Sample
from .features import Beside, FeatureMaker, Standardiser
from .moments import Moments
from .ranks import Ranks
from .terms import Terms

T = TypeVar("T")

# A chunk has up to this many cells, and a dozen arrays of its size may be alive at once. So of a
# table that may not be copied it has no more than this share, but it is never tiny.
_MOST_CELLS = 250_000
_LARGEST_SHARE = 1 / 100
_FEWEST_CELLS = 50_000
# However wide it is, it has the rows of a chunk of this width, which keep matrix products fast.
_WIDEST = 250
# The dispersion is put no lower than this share of y's own, so that rounding earns no term.
LEAST_DISPERSION = 1e-9


class CrossProducts(NamedTuple):
    """The weighted products of some variables with each other, and with `Geometry.shifted`."""

    gram: Floats
    with_shifted: Floats


class Working(ABC):
    """A fit of the linear columns and some terms, scaled so that its errors have variance 1."""

    # The rows' scores, with a column for each target, and their variance under the model.
    pulls: Floats
    information: Floats
    # What the working model fits, with a column for each linear predictor.
    targets: Floats
    # Each standardised design column's coordinates, as `Moments.along` has the variables'.
    coordinates: Floats
    # The moments of no terms, on any scale.
    lines: Moments
    # Whether it is the likelihood itself, and so holds however far from its fit.
    is_exact: bool

    def __init__(self, sample: Sample, geometry: Geometry) -> None:
        self.sample = sample
        self.geometry = geometry
        absorbed = sample.absorbed
        self._unabsorbed = sample if absorbed is None else absorbed.before
        self.ranks = Ranks(self._unabsorbed)
        self.beside = Beside(self.ranks.known)
        if absorbed is not None:
            self.beside = Beside(self.ranks.known, absorbed.before.X, absorbed.levels)

    @abstractmethod
    def moments(self, terms: Terms) -> Moments:
        """Return the cross-products of these terms, the linear columns and the targets."""

    @abstractmethod
    def refit(self, moments: Moments, chosen: Ints) -> None:
        """Fit the linear columns and the chosen terms, given the latest moments."""

    def total(self, function: Callable[..., T], width: int, *by_row: Any) -> T:
        """Add up ``function(chunk, beside, *by_row)``, whose work has this many columns."""
        return total(self.sample.X, function, self.beside, *by_row, size=self._chunk_rows(width))

    def stacked(self, function: Callable[..., Any], width: int) -> Any:
        """Return ``function(chunk, beside)`` for all the rows."""
        return stacked(self.sample.X, function, self.beside, size=self._chunk_rows(width))

    def derived(self, function: Callable[[Floats, Beside], Floats], width: int) -> Derived:
        """Return the same as a table that is not yet read."""
        return Derived(self.sample.X, function, width, (self.beside,))

    def maker(self, terms: Terms) -> FeatureMaker:
        """Return what makes these terms' features in a pass."""
        values = self.standardiser(terms.value_columns, self.geometry.n_rows**0.5)
        absorbed = self.sample.absorbed
        if absorbed is None:
            return FeatureMaker(terms, self.ranks.reader(terms.columns), values)
        raw = absorbed.before.X[:, terms.value_columns]
        values = Standardiser(values.columns, raw.mean(axis=0), raw.std(axis=0), np.zeros(1))
        maker = FeatureMaker(terms, self.ranks.reader(terms.columns), values)
        weights = self.sample.frequencies
        sums = np.zeros((absorbed.n_levels, terms.n_features))
        for rows in batches(len(weights), self._chunk_rows(terms.n_features)):
            features = maker(self.sample.X[rows], self.beside[rows]) * weights[rows]
            np.add.at(sums, absorbed.levels[rows], features.T)
        return maker._replace(level_means=sums / np.bincount(absorbed.levels, weights)[:, None])

    def standardiser(self, columns: Ints, length: float = 1.0) -> Standardiser:
        """Return what centres a few columns, and gives them this length."""
        geometry = self.geometry
        scales = geometry.scale[columns] / length
        return Standardiser(
            columns, geometry.shift[columns], scales, geometry.centre[columns] * length
        )

    def features(self, terms: Terms, rows: slice | Ints) -> Floats:
        """Return these rows' values, with a row for each feature."""
        return self.maker(terms)(dense(self.sample.X[rows]), self.beside[rows])

    def beside_shifted(self, terms: Terms) -> Derived:
        """Return `Geometry.shifted`, and after its columns these terms' features."""
        make = partial(_beside_shifted, self.geometry.shift, self.maker(terms))
        return self.derived(make, len(self.geometry.shift) + 1 + terms.n_features)

    def residuals(self, moments: Moments, terms: Ints, ridges: Floats | float = 0.0) -> Floats:
        """Return what the linear columns and these terms leave of the targets of ``moments``."""
        fit = moments.fit(terms, ridges=ridges)
        coefficients = np.vstack([self.geometry.lifted(fit.of_columns), fit.of_features])
        residuals = self.targets - self.beside_shifted(moments.terms.take(terms)) @ coefficients
        return residuals - np.average(residuals, weights=self.information, axis=0)

    def _cross_products(self, terms: Terms, targets: Floats, weights: Floats) -> CrossProducts:
        """Make a pass in which the variables are the terms' features, and then the targets."""
        add = partial(_cross_products, self.geometry.shift, self.maker(terms))
        return self.total(add, terms.n_features + len(self.geometry.shift), targets, weights)

    def _chunk_rows(self, width: int) -> int:
        n_rows, n_columns = self.sample.X.shape
        width = max(width, n_columns)
        if may_be_copied(self.sample.X):
            return batch_size(min(width, _WIDEST), _MOST_CELLS)
        cells = int(np.clip(_LARGEST_SHARE * n_rows * n_columns, _FEWEST_CELLS, _MOST_CELLS))
        return batch_size(min(width, 2 * _WIDEST), cells)

    def _dispersion(self, pulls: Floats, information: Floats, n_features: int) -> float:
        """Compare the squared scores with what the model expects of them."""
        observed = np.sum(np.mean(pulls**2, axis=1) / self.sample.response.repeats)
        absorbed = self.sample.absorbed
        is_centred = absorbed is not None and self.sample.response.is_additive
        n_fitted = n_features + (absorbed.n_levels - 1 if absorbed and is_centred else 0)
        spare = max(self.geometry.residual_df - n_fitted, 1) / self.geometry.n_rows
        return float(observed / information.sum() / spare)


def _beside_shifted(shift: Floats, maker: FeatureMaker, chunk: Floats, beside: Beside) -> Floats:
    shifted = shifted_chunk(shift, chunk)
    return np.hstack([shifted, maker(chunk, beside).T]) if len(maker.terms) else shifted


def _cross_products(
    shift: Floats,
    maker: FeatureMaker,
    chunk: Floats,
    beside: Beside,
    targets: Floats,
    weights: Floats,
) -> CrossProducts:
    roots = np.sqrt(weights)
    variables = np.vstack([maker(chunk, beside), targets.T])
    variables *= roots
    gram = variables @ variables.T
    variables *= roots
    return CrossProducts(gram, variables @ shifted_chunk(shift, chunk))
