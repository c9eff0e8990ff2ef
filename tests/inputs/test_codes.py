"""Whole numbers as y get a warning if they are codes of classes, and not if they are a quantity."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import LinearTest

N = 800


def warns_of_codes(X, y, groups=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HypergraphSelector(sets="singletons", **options).fit(X, y, groups=groups)
    return any("codes of unordered classes" in str(each.message) for each in caught)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_well_known_classes(name, first):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    assert warns_of_codes(X, y + first)


@pytest.mark.parametrize("numbering", [np.arange(26), np.arange(65, 91), 10 * np.arange(26) + 100])
@pytest.mark.parametrize("sizes", ["even", "uneven"])
def test_26_classes(numbering, sizes, rng):
    shares = None if sizes == "even" else rng.dirichlet(np.full(26, 2))
    classes = rng.permutation(np.r_[np.arange(26), rng.choice(26, N - 26, p=shares)])
    X = rng.normal(size=(26, 4))[classes] + rng.normal(size=(N, 4))
    assert warns_of_codes(X, numbering[classes])


def test_26_classes_that_no_column_predicts(rng):
    assert warns_of_codes(rng.normal(size=(N, 3)), rng.integers(26, size=N))


QUANTITIES = {
    "stars": lambda z, rng: np.clip(np.round(z + 3.5), 1, 5),
    "stars, mostly 1 and 5": lambda z, rng: 1 + np.digitize(z, [-1, -0.8, -0.5, 0]),
    "even stars": lambda z, rng: 1 + pd.qcut(z, 5, labels=False),
    "stars without signal": lambda z, rng: rng.integers(1, 6, N),
    "0 to 10": lambda z, rng: np.clip(np.round(2 * z + 7), 0, 10),
    "deciles": lambda z, rng: pd.qcut(z, 10, labels=False),
    "rare counts": lambda z, rng: rng.poisson(0.2 * np.exp(z / 3)),
    "counts": lambda z, rng: rng.poisson(4 * np.exp(z / 3)),
    "counts with extra zeros": lambda z, rng: rng.poisson(6, N) * (z > 0),
    "years": lambda z, rng: 2000 + rng.permutation(20)[pd.qcut(z, 20, labels=False)],
    "ages": lambda z, rng: np.round(45 + 8 * z),
    "percentages": lambda z, rng: rng.integers(101, size=N),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_quantities(name, rng):
    X = rng.normal(size=(N, 4))
    assert not warns_of_codes(X, QUANTITIES[name](X[:, 0] + rng.normal(size=N), rng))


def test_a_quantity_that_is_repeated_within_groups(rng):
    subjects = np.arange(600) // 6
    X = rng.normal(size=(100, 4))[subjects]
    assert not warns_of_codes(X, rng.integers(20, 40, 100)[subjects], subjects)


def test_the_remedies_end_the_warning():
    X, y = datasets.load_iris(return_X_y=True)
    assert not warns_of_codes(X, pd.Categorical(y))
    for test in ("multinomial", "poisson", LinearTest(cov_type="moderated")):
        assert not warns_of_codes(X, y, test=test)
