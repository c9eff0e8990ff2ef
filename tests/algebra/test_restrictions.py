import numpy as np
import pytest
from hypothesis import given

from hvs_sklearn._algebra.geometry import column_summary, factorise
from hvs_sklearn._algebra.restrictions import degrees_of_freedom, restrictions, wald_statistics
from hvs_sklearn._base.setlist import SetList

from ..oracles import hypergraphs, without


@given(hypergraphs.filter(len))
def test_restrictions_equal_least_squares_on_dependent_columns(sets):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 9))
    y = rng.normal(size=30)
    X[:, 7] = X[:, 0] - X[:, 1]
    X[:, 8] = 3 * X[:, 2]
    geometry = factorise(X, None, column_summary(X))
    batches = restrictions(geometry, SetList.from_sets(sets))

    def fit(dropped):
        exog = without(X, dropped)
        solution, _, rank, _ = np.linalg.lstsq(exog, y, rcond=1e-10)
        return np.array([np.sum((y - exog @ solution) ** 2), -rank])

    rises, ranks = np.transpose([fit(members) - fit(()) for members in sets])
    found = wald_statistics(batches, len(sets), geometry.inverse, y @ geometry.orthonormal(X))
    assert found == pytest.approx(rises, abs=1e-9)
    assert degrees_of_freedom(batches, len(sets)).tolist() == ranks.tolist()
