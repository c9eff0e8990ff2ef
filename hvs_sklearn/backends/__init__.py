"""Models that give a p-value for dropping a set of columns.

Any object with ``fit(X, y)`` and ``pvalues(sets)`` can take their place.
"""

from .._base.diagnostic import SeparationWarning
from ._cox import CoxTest
from ._glm.backend import GLMTest, MultinomialTest
from ._linear import LinearTest
from ._mixed.backend import MixedTest
from ._statsmodels import StatsmodelsTest

__all__ = [
    "CoxTest",
    "GLMTest",
    "LinearTest",
    "MixedTest",
    "MultinomialTest",
    "SeparationWarning",
    "StatsmodelsTest",
]
