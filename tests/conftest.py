import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from sklearn.datasets import load_diabetes

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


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
