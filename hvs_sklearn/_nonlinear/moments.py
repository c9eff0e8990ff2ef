"""The cross-products of some terms with each other, the linear columns and y.

Every later step works on these, and never on the rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._algebra.linalg import invert_upper, squared_norms
from .._algebra.restrictions import Restrictions
from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .terms import Terms

# A feature has a variance of about 1. Under this share of that, what is left of it is rounding.
NEGLIGIBLE_VARIANCE = 1e-8
# The ranks of an evenly spread column are a straight line, but for a jitter of under this many
# rows' worth, by the Cramér-von Mises law. So small a direction would only make a curve jagged.
_NEW_ROWS = 3


class Fit(NamedTuple):
    """The coefficients of the standardised design columns and of some features.

    Each has a column for each variable that was fitted.
    """

    of_columns: Floats
    of_features: Floats


class Controlled(NamedTuple):
    """Some ``features`` as controls, and what they have ``explained`` of some ``variables``."""

    features: Ints
    variables: Ints
    # Makes the controls orthonormal.
    whitening: Floats
    explained: Floats


@dataclass(frozen=True)
class Moments:
    """A least-squares problem whose errors have variance 1.

    Its variables are the features of ``terms``, and then its targets: one, or one fewer than the
    classes.
    """

    terms: Terms
    # Let Q be an orthonormal basis of the linear columns, and V the variables. Row j of ``slopes``
    # gives design column j's coefficient as a combination of Q's. It is columns by rank.
    slopes: Floats
    # Q'V, the variables' coordinates along the linear columns. It is rank by variables.
    along: Floats
    # V'V - V'QQ'V, the cross-products of what the linear columns leave of the variables.
    left: Floats
    # The information of all the rows, and their number.
    information: float
    n_rows: float

    @property
    def negligible(self) -> float:
        """A ridge that only keeps copies of a feature from making a matrix singular."""
        return NEGLIGIBLE_VARIANCE * self.information

    @property
    def least_new(self) -> float:
        """The squared length that must be left of a term's direction for it to count."""
        return _NEW_ROWS * self.information / self.n_rows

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

    def fit(self, terms: Ints, variables: Ints | None = None, ridges: Floats | float = 0.0) -> Fit:
        """Fit the targets, or other variables, on the linear columns and these terms."""
        variables = self.targets if variables is None else variables
        features = self.features_of(terms)
        whitening = np.linalg.inv(self.root(features, ridges))
        of_features = whitening.T @ (whitening @ self.left[np.ix_(features, variables)])
        remaining = self.along[:, variables] - self.along[:, features] @ of_features
        return Fit(self.slopes @ remaining, of_features)

    def controlled(
        self, features: Ints, variables: Ints, ridges: Floats | float = 0.0
    ) -> Controlled:
        """Fit some variables on these features, given the linear columns."""
        whitening = invert_upper(self.root(features, ridges).T).T
        explained = whitening @ self.left[np.ix_(features, variables)]
        return Controlled(features, variables, whitening, explained)

    def along_sets(self, batch: Restrictions, controls: Controlled) -> Floats:
        """Return the controlled variables' coordinates along each set's own part of the columns.

        The shape is (sets, contrasts, variables). For a target, they are the set's t statistics,
        each given those before it.
        """
        contrasts = np.linalg.qr(batch.directions(self.slopes).transpose(0, 2, 1)).Q
        flat = contrasts.transpose(0, 2, 1).reshape(-1, len(self.along))
        along = (flat @ self.along).reshape(len(contrasts), -1, len(self.left))
        # The controls take some of a set's estimate, and add to its covariance.
        overlaps = along[:, :, controls.features] @ controls.whitening.T
        estimates = along[:, :, controls.variables] - overlaps @ controls.explained
        covariances = np.eye(along.shape[1]) + overlaps @ overlaps.transpose(0, 2, 1)
        return np.linalg.solve(np.linalg.cholesky(covariances), estimates)

    def line_statistics(self) -> Floats:
        """Return each design column's chi-squared statistic, given the other linear columns."""
        coefficients = self.fit(np.arange(0)).of_columns
        return squared_norms(coefficients) / np.maximum(squared_norms(self.slopes), TINY)

    def given(self, terms: Ints) -> Floats:
        """Return the cross-products of what the linear columns and these terms leave."""
        features = self.features_of(terms)
        explained = np.linalg.solve(self.root(features), self.left[features])
        return self.left - explained.T @ explained
