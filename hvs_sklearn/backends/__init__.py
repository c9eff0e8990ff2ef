"""Models that give a p-value for dropping a set of columns.

Any object with ``fit(X, y)`` and ``pvalues(sets)`` can take their place.
"""

from ._glm import GLMTest
from ._linear import LinearTest
from ._mixed import MixedTest
from ._multinomial import MultinomialTest
from ._ratio import SeparationWarning
from ._statsmodels import StatsmodelsTest

__all__ = [
    "GLMTest",
    "LinearTest",
    "MixedTest",
    "MultinomialTest",
    "SeparationWarning",
    "StatsmodelsTest",
]
