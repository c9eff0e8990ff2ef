"""A vast sparse table is never made dense, and its shortlist earns no false finding."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._engines import shortlist

N_ROWS = 1500
N_COLUMNS = 8000


@pytest.fixture(autouse=True)
def _short_list(monkeypatch):
    monkeypatch.setattr(shortlist, "_LISTED_CELLS", 0)
    monkeypatch.setattr(shortlist, "_FEWEST_LISTED", 60)


@pytest.fixture
def X(rng):
    return sparse.random_array((N_ROWS, N_COLUMNS), density=0.02, random_state=rng, format="csr")


def test_strong_columns_are_found_in_a_fraction_of_the_dense_size(X, rng):
    y = X[:, :5] @ np.full(5, 4.0) + rng.normal(size=N_ROWS)
    tracemalloc.start()
    selector = HypergraphSelector(cover="cv").fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sorted(selector.rejected_sets_) == [(0,), (1,), (2,), (3,), (4,)]
    assert selector.support_.sum() <= 7
    assert peak < N_ROWS * N_COLUMNS * 8 / 2
    assert "the 60 columns that explain most" in selector.guarantee_
    table = selector.summary(by="feature")
    np.testing.assert_allclose(table.coef[:5], 4, atol=1)
    assert (table.reason == "screened out").sum() >= N_COLUMNS - 62
    assert sparse.issparse(selector.transform(X))


def test_the_best_of_noise_is_not_found(X, rng):
    with pytest.warns(UserWarning, match="No features were selected"):
        HypergraphSelector().fit(X, rng.normal(size=N_ROWS))


def test_a_column_that_shows_only_beside_another_and_a_copy_are_listed(X, rng):
    shared = X[:, [0]] * 10
    own = X[:, [1]]
    X = sparse.hstack([shared + own, shared, X[:, [2, 2]], X[:, 3:]], format="csr")
    y = X[:, :3] @ np.array([6.0, -5.8, 5.0]) + rng.normal(size=N_ROWS)
    assert sorted(HypergraphSelector().fit(X, y).rejected_sets_) == [(0,), (1,), (2, 3)]


def test_more_true_columns_than_the_list_can_hold_raise_a_doubt(X, rng):
    y = X[:, :100] @ 0.93 ** np.arange(100) + 1e-4 * rng.normal(size=N_ROWS)
    with pytest.warns(AssumptionWarning, match="More columns matter.*max_features"):
        HypergraphSelector().fit(X, y)
