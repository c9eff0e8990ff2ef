import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_limits

from hvs_sklearn import HypergraphSelector

from .oracles import Listed

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """The tests run side by side, and on tables so small that threads would only wait."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def diabetes():
    return load_diabetes(return_X_y=True, as_frame=True)


@pytest.fixture
def data_dir():
    """The public data, which are not part of the repository."""
    if "HVS_DATA_DIR" not in os.environ:
        pytest.skip("set HVS_DATA_DIR to the folder of public data")
    return Path(os.environ["HVS_DATA_DIR"])


NAMES = ["$a_b$", "<b>&", "жир", r"$\x$", "set 3", "f", "g", "h", "i"]


@pytest.fixture
def selector(rng):
    X = pd.DataFrame(rng.normal(size=(100, 9)), columns=NAMES)
    y = 3 * X.f + 2 * X["set 3"] + X.h + 0.1 * rng.normal(size=100)
    known = {(0,): 1e-9, (1, 2): 1e-8, (2, 3): 1e-7, (4, 5, 6): 1e-6, (5,): 0.5}
    return HypergraphSelector(
        test=Listed(known), sets=3, cover="predictive", always_include="i", min_features_to_select=6
    ).fit(X, y)


@pytest.fixture
def empty(diabetes):
    with pytest.warns(UserWarning, match="No features"):
        return HypergraphSelector(test=Listed({})).fit(*diabetes)
