import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import without


def sets_tested(X, y, **options):
    return list(HypergraphSelector(min_features_to_select=1, **options).fit(X, y).tested_sets_)


def test_integers_lists_and_callables(diabetes):
    assert sets_tested(*diabetes, sets=3) == [
        s for k in (1, 2, 3) for s in combinations(range(10), k)
    ]
    listed = [["bmi"], (2,), {"s2", "s1"}, np.array([4, 5, 5])]
    assert sets_tested(*diabetes, sets=listed) == [(2,), (4, 5)]
    assert sets_tested(*diabetes, sets=lambda X: [X.columns[-2:]]) == [(8, 9)]


@pytest.mark.parametrize("sets", ["auto", "tree"])
def test_the_sets_do_not_depend_on_the_response(sets, diabetes, rng):
    X, y = diabetes
    found = sets_tested(X, y, sets=sets)
    assert (
        found == sets_tested(X, rng.permutation(y), sets=sets) == sets_tested(X, y > 140, sets=sets)
    )
    assert len(set(found)) == len(found)


def test_the_tree_is_binary_and_starts_with_the_closest_pair(diabetes):
    tree = [set(node) for node in sets_tested(*diabetes, sets="tree")]
    assert len(tree) == 19
    assert tree[10] == {4, 5}
    assert all(a <= b or b <= a or not a & b for a, b in combinations(tree, 2))
    assert HypergraphSelector(sets="tree", dependence="pprds").fit(*diabetes).slope_ == 10 / 0.05


def test_auto_pairs_a_column_with_the_one_that_hides_it_most():
    X, y, _ = make_correlated_regression(300, 12, rho=0.95, random_state=0)
    precision = np.linalg.inv(np.cov(X.T))
    squared_partial = precision**2 / np.outer(np.diag(precision), np.diag(precision)) - np.eye(12)
    best = {tuple(sorted(pair)) for pair in enumerate(squared_partial.argmax(axis=1))}
    pairs = {members for members in sets_tested(X, y) if len(members) == 2}
    assert np.unravel_index(np.triu(squared_partial).argmax(), (12, 12)) in pairs
    assert pairs <= best


def test_auto_is_nearly_bh_on_independent_columns(rng):
    X = rng.normal(size=(500, 50))
    assert HypergraphSelector().fit(X, X[:, 0] + rng.normal(size=500)).slope_ < 1.05 * 50 / 0.05


@given(st.integers(0, 10_000))
def test_a_set_is_tested_exactly_if_it_removes_rank(seed):
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(40, 4))
    X = np.column_stack([base, base @ rng.integers(-1, 2, size=(4, 3))])[:, rng.permutation(7)]
    varying = np.flatnonzero(X.std(axis=0))
    expected = [
        members
        for size in (1, 2, 3)
        for members in combinations(varying, size)
        if np.linalg.matrix_rank(without(X, members)) < 5
    ]
    assert sets_tested(X, rng.normal(size=40), sets=3) == expected


def test_too_many_sets_are_refused_before_they_are_made(rng):
    X = rng.normal(size=(10, 6000))
    y = rng.normal(size=10)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r'18,003,000 sets.*sets="auto"'):
        HypergraphSelector(sets="pairs").fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    with pytest.raises(ValueError, match="at least 1e30"):
        HypergraphSelector(sets=3000).fit(X, y)


def test_the_limit_holds_for_a_generator(diabetes, monkeypatch):
    monkeypatch.setattr("hvs_sklearn._candidates.sets.MAX_SETS", 20)
    with pytest.raises(ValueError, match="over the limit"):
        HypergraphSelector(sets=lambda X: combinations(X.columns, 2)).fit(*diabetes)
