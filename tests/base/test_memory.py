"""Work that cannot fit in memory is refused with its size and a way out."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._base import batches


@pytest.fixture
def _small_machine(monkeypatch):
    monkeypatch.setattr(batches, "memory_limit", lambda: 1e8)


def test_the_limit_leaves_room_for_an_ordinary_table():
    assert batches.memory_limit() > 1e8


@pytest.mark.usefixtures("_small_machine")
def test_a_huge_category(rng):
    X = pd.DataFrame({"a": rng.normal(size=9000), "shop": pd.Categorical(np.arange(9000) // 3)})
    y = X.a + rng.normal(size=9000)
    with pytest.raises(MemoryError, match=r"'shop' has 3,000 levels.*0\.4 GB.*as groups.*default"):
        HypergraphSelector(test="gaussian").fit(X, y)
    assert HypergraphSelector().fit(X[["a"]], y, groups=X.shop).rejected_sets_ == [(0,)]
    assert HypergraphSelector().fit(X, y).rejected_sets_ == [(0,)]


@pytest.mark.usefixtures("_small_machine")
@pytest.mark.parametrize("screening", ["auto", "double", "split"])
def test_a_wide_table(rng, screening):
    X = sparse.random_array((2000, 4000), density=0.002, random_state=rng, format="csr")
    with pytest.raises(MemoryError, match=r"2,000 rows and [\d,]+ columns.*0\.\d GB.*min_df"):
        HypergraphSelector(screening=screening).fit(X, rng.normal(size=2000))


@pytest.mark.usefixtures("_small_machine")
def test_the_full_model_of_many_sparse_columns_names_the_posterior(rng):
    X = sparse.random_array((20_000, 4000), density=0.002, random_state=rng, format="csr")
    with pytest.raises(MemoryError, match=r'0\.8 GB.*screening="sparse" needs less'):
        HypergraphSelector().fit(X, rng.normal(size=20_000))
