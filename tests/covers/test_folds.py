"""With a number of folds, neither the order of things nor their names matter."""

from collections import Counter
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._covers.folds import make_folds, set_up_cv
from hvs_sklearn._inputs.design import Columns, build_design
from hvs_sklearn._inputs.encoding import read_table
from hvs_sklearn._inputs.response import apparent_kind
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn._problem import Given, read_problem
from hvs_sklearn.datasets import make_correlated_regression

N = 120


def fold_numbers(X, y, groups=None):
    """Return the fold that tests each row."""
    table = read_table(X)
    sample = read_sample(table.matrix, y, groups, None, None)
    sample = replace(sample, kind=apparent_kind(sample.y))
    design = build_design(Columns(X, X.shape[1]), table.encoder, None, None)
    numbers = np.full(len(X), -1)
    for number, fold in enumerate(make_folds(5, sample, design, None)):
        assert sorted([*fold.train, *fold.test]) == list(range(len(X)))
        numbers[fold.test] = number
    return numbers


def renamed(labels):
    """Give the labels names of the opposite alphabetical order."""
    codes, _ = pd.factorize(np.asarray(labels), sort=True)
    return np.array([f"n{999 - code}" for code in codes])


def draw(rng, columns, response):
    X = pd.DataFrame({"even": rng.permutation(list("abc") * 40), "two": rng.choice(list("mf"), N)})
    for name in "uvw":
        X[name] = rng.normal(size=N) if columns == "numbers" else rng.integers(2, size=N)
    responses = {
        "number": rng.normal(size=N),
        "rating": rng.integers(1, 6, N),
        "classes": rng.permutation(list("pqr") * 40),
        "times": np.rec.fromarrays([rng.random(N) < 0.7, rng.integers(1, 9, N)]),
    }
    return X, responses[response]


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("response", ["number", "rating", "classes", "times"])
@pytest.mark.parametrize("columns", ["numbers", "flags"])
def test_the_folds_hold_the_same_rows(columns, response, grouped, rng):
    X, y = draw(rng, columns, response)
    groups = np.arange(N) // 4 if grouped else None
    contents = list(zip(X.itertuples(index=False), y.tolist(), strict=True))
    expected = Counter(zip(fold_numbers(X, y, groups), contents, strict=True))

    rows = rng.permutation(N)
    other = X.assign(even=renamed(X.even), two=renamed(X.two), u=7 - X.u / 3, one=1)
    found = fold_numbers(
        other.iloc[rows, ::-1],
        renamed(y)[rows] if response == "classes" else y[rows],
        renamed(groups)[rows] if grouped else None,
    )
    assert Counter(zip(found, [contents[row] for row in rows], strict=True)) == expected


def test_the_order_of_rows_does_not_matter_in_a_symmetric_design(rng):
    X = pd.DataFrame(np.arange(64)[:, None] >> np.arange(6) & 1)
    y = X.sum(axis=1).to_numpy()
    rows = rng.permutation(64)
    np.testing.assert_array_equal(fold_numbers(X.iloc[rows], y[rows]), fold_numbers(X, y)[rows])


def test_copies_of_a_row_are_spread_over_the_folds():
    X = pd.DataFrame({"flag": [0, 1] * 100})
    table = pd.crosstab(fold_numbers(X, np.repeat([1.5, 2.5, 3.5, 4.5], 50)), X.flag)
    assert table.to_numpy().min() >= 10


def test_folds_are_stratified_and_keep_groups_whole(rng):
    X = pd.DataFrame(rng.normal(size=(100, 1)))
    y = np.arange(100) < 20
    groups = np.arange(100) // 4
    for given in (None, groups):
        numbers = fold_numbers(X, y, given)
        assert np.bincount(numbers[y]).tolist() == [4] * 5
    assert np.all(numbers.reshape(-1, 4) == numbers[::4, None])


def kept(X, y, **options):
    selector = HypergraphSelector(cover="cv", sets=[["x0"]], **options)
    return set(selector.fit(X, y).get_feature_names_out())


@pytest.mark.parametrize("seed", range(4))
def test_the_kept_columns_are_the_same(seed):
    rng = np.random.default_rng(seed)
    X, y, _ = make_correlated_regression(N, 30, 10, rho=0.9, random_state=seed)
    X = pd.DataFrame(X).add_prefix("x").assign(even=rng.permutation(list("abcd") * 30))
    y = y + (X.even == "a").to_numpy() + 2 * rng.normal(size=N)
    rows = rng.permutation(N)
    other = X.assign(even=renamed(X.even)).iloc[rows, rng.permutation(31)]
    assert kept(other, y[rows], test="gaussian") == kept(X, y, test="gaussian")


@pytest.mark.parametrize(
    "config",
    [
        {"prefer": "processes"},
        {"prefer": "processes", "n_jobs": 2},
        {"prefer": "threads"},
        {"require": "sharedmem"},
        {"backend": "loky", "prefer": "processes"},
        {"backend": "multiprocessing"},
        {"backend": "threading", "n_jobs": 2},
        {"backend": "sequential"},
    ],
    ids=str,
)
def test_any_setting_of_joblib_gives_the_same_columns(config):
    X, y, _ = make_correlated_regression(N, 8, 4, random_state=0)
    X = pd.DataFrame(X).add_prefix("x")
    expected = kept(X, y)
    with joblib.parallel_config(**config):
        assert kept(X, y) == kept(X, y, n_jobs=2) == expected


def test_a_long_table_is_thinned_and_keeps_what_predicts(rng):
    X = rng.normal(size=(40_000, 6))
    y = X[:, 0] + 0.1 * X[:, 1] + rng.normal(size=len(X))
    given = Given(X, y, None, None, None)
    settings = HypergraphSelector(cv=[(np.arange(30_000), np.arange(30_000, 40_000))])._settings()
    fewer, _, ((train, test),), _ = set_up_cv(read_problem(given, settings), given)
    assert len(fewer.y) == len(train) + len(test) == 15_000
    assert fewer.positions[train].max() < 30_000 <= fewer.positions[test].min()
    selector = HypergraphSelector(cover="cv", sets=[(0,)]).fit(X, y)
    assert selector.support_[:2].all()
