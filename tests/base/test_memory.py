"""Work that cannot fit in memory is refused with its size and a way out."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._base import memory


@pytest.fixture
def _small_machine(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e8)


def test_the_limit_leaves_room_for_an_ordinary_table():
    assert memory.memory_limit() > 1e8


@pytest.mark.usefixtures("_small_machine")
def test_a_huge_category(rng):
    X = pd.DataFrame({"a": rng.normal(size=9000), "shop": pd.Categorical(np.arange(9000) // 3)})
    y = X.a + rng.normal(size=9000)
    with pytest.raises(MemoryError, match=r"'shop' has 3,000 levels.*0\.4 GB.*as groups"):
        HypergraphSelector().fit(X, y)
    assert HypergraphSelector().fit(X[["a"]], y, groups=X.shop).rejected_sets_ == [(0,)]


@pytest.mark.usefixtures("_small_machine")
def test_a_wide_sparse_table(rng):
    X = sparse.random_array((2000, 5000), density=0.002, random_state=rng, format="csr")
    with pytest.raises(MemoryError, match=r"2,000 rows and 5,000 columns.*0\.2 GB.*min_df"):
        HypergraphSelector().fit(X, rng.normal(size=2000))
