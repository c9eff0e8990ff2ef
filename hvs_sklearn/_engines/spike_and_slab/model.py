"""The Bayesian model: its atoms, its likelihood and its prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.typing import Floats
from ..._base.work import Shared
from .atoms import Atoms
from .likelihoods import Likelihood
from .working import Intercepts, draw_index

# Each further active atom is this much less likely a priori, so that ten are expected. A rule of
# thumb, which benchmarks/wide.py checks from no true column to a hundred.
SIZE_RATIO = 1 / 1.1
# The effects' variance is scaled inverse χ² with this scale and these degrees of freedom, in units
# of σ² over a row's information. A rule of thumb: effects of a third of the noise, or far more.
_VARIANCE_SCALE = 0.1
_VARIANCE_FREEDOM = 2
# The prior spread of an effect is at least this many standard errors. Otherwise effects too small
# to see would count as true, and noise columns would pass for them. A rule of thumb.
_LEAST_EFFECT = 3
# The variance is drawn from a grid with this ratio between neighbours.
_GRID_RATIO = 1.15
# A column that is always in the model has this many times the largest variance of an effect.
_FORCED_VARIANCE = 4


@dataclass(frozen=True)
class Model(Shared):
    """All that a chain needs. ``forced`` has the columns that are always in, and last ones.

    A set of k active atoms has a prior weight of `SIZE_RATIO` ** k, times k!, times the product of
    their shares. Their coefficients are normal, with σ² times one of the `variances`.
    """

    atoms: Atoms
    forced: Floats
    likelihood: Likelihood

    def __sizeof__(self) -> int:
        return super().__sizeof__() + self.atoms.columns.nbytes

    @cached_property
    def intercepts(self) -> Intercepts | None:
        """The intercepts of the groups of rows, if there are groups."""
        groups = self.likelihood.rows.groups
        return None if groups is None else Intercepts(groups)

    @property
    def most_active(self) -> int:
        """The most atoms that a model may have: one for every two distinct rows."""
        rows = self.likelihood.rows
        return max(int(min(rows.total, len(rows)) - len(self.forced)) // 2, 1)

    @property
    def forced_variance(self) -> float:
        """The prior variance of the coefficients of the forced columns."""
        return _FORCED_VARIANCE * self.variances[-1]

    @cached_property
    def variances(self) -> Floats:
        """The values that the effects' variance may take."""
        likelihood = self.likelihood
        least = _LEAST_EFFECT**2 / (likelihood.rows.total * likelihood.information)
        steps = np.log(likelihood.largest_variance / least) / np.log(_GRID_RATIO)
        return least * _GRID_RATIO ** np.arange(max(int(steps), 0) + 1)

    @cached_property
    def variance_log_prior(self) -> Floats:
        """The log of the prior weight of each of the `variances`."""
        relative = self.variances * self.likelihood.information
        return -_VARIANCE_FREEDOM / 2 * (np.log(relative) + _VARIANCE_SCALE / relative)

    def draw_variance(self, effects: Floats, noise: float, rng: np.random.Generator) -> float:
        """Draw the variance of the effects, given their values and σ²."""
        misfits = (
            effects.size * np.log(self.variances) + np.sum(effects**2) / noise / self.variances
        )
        return self.variances[draw_index(self.variance_log_prior - misfits / 2, rng)]

    def prior_null(self, shares: Floats) -> Floats:
        """Return about how likely it is, a priori, that atoms with these total shares are all out.

        The count of active atoms is nearly geometric, and this is its generating function.
        """
        return (1 - SIZE_RATIO) / (1 - SIZE_RATIO * (1 - shares))
