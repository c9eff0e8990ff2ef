"""The cross-products of some terms with each other, the linear columns and y.

Every later step works on these, and never on the rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.typing import Floats, Ints
from .terms import Terms


class Slopes(NamedTuple):
    """The coefficients of the standardised design columns and of some features.

    Each has a column for each variable that was fitted.
    """

    of_columns: Floats
    of_features: Floats


@dataclass(frozen=True)
class Moments:
    """A least-squares problem whose errors have variance 1.

    Its variables are the features of ``terms``, and then its targets: one, or one fewer than the
    classes.
    """

    terms: Terms
    # Each design column's coefficient, as a combination of an orthonormal basis of those columns.
    slopes: Floats
    # Each variable's coordinates in that basis.
    along: Floats
    # The cross-products of what the linear columns leave of the variables.
    left: Floats
    # A ridge that only keeps copies of a feature from making a matrix singular.
    negligible: float

    @property
    def targets(self) -> Ints:
        """The numbers of the targets among the variables."""
        return np.arange(self.terms.n_features, len(self.left))

    def features_of(self, terms: Ints) -> Ints:
        """Return the numbers of these terms' features."""
        return self.terms.features.take(terms).members

    def take(self, terms: Ints) -> "Moments":
        """Return the problem with just these terms."""
        variables = np.r_[self.features_of(terms), self.targets]
        return replace(
            self,
            terms=self.terms.take(terms),
            along=self.along[:, variables],
            left=self.left[np.ix_(variables, variables)],
        )

    def root(self, features: Ints, ridges: Floats | float = 0.0) -> Floats:
        """Return the lower Cholesky factor of what the linear columns leave of some features."""
        block = self.left[np.ix_(features, features)]
        block[np.diag_indices_from(block)] += ridges + self.negligible
        return np.linalg.cholesky(block)

    def fit(self, terms: Ints, variables: Ints | None = None) -> Slopes:
        """Fit the targets, or other variables, on the linear columns and these terms."""
        variables = self.targets if variables is None else variables
        features = self.features_of(terms)
        whitening = np.linalg.inv(self.root(features))
        of_features = whitening.T @ (whitening @ self.left[np.ix_(features, variables)])
        remaining = self.along[:, variables] - self.along[:, features] @ of_features
        return Slopes(self.slopes @ remaining, of_features)

    def given(self, terms: Ints) -> Floats:
        """Return the cross-products of what the linear columns and these terms leave."""
        features = self.features_of(terms)
        explained = np.linalg.solve(self.root(features), self.left[features])
        return self.left - explained.T @ explained
