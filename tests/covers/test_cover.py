import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import StatsmodelsTest
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import Listed, hypergraphs, without


def rejecting(sets, X, y, extra=None, **options):
    """Fit a selector that rejects exactly these sets."""
    known = {tuple(sorted(s)): 0 for s in sets} | (extra or {})
    return HypergraphSelector(test=Listed(known), sets=list(known), **options).fit(X, y)


def bic(X, y, columns):
    return sm.OLS(y, without(X[:, sorted(columns)])).fit().bic


@given(hypergraphs.filter(len))
def test_the_cover_meets_every_set_and_has_no_redundant_pick(sets):
    X, y, _ = make_correlated_regression(40, 9, random_state=0)
    kept = set(rejecting(sets, X, y).get_support(indices=True))
    assert all(kept & members for members in sets)
    assert all(any(kept & members == {column} for members in sets) for column in kept)


def test_degree_comes_first_and_a_users_pvalues_break_ties(rng):
    X = rng.normal(size=(50, 5))
    selector = rejecting([(0, 1), (1, 2), (3, 4)], X, X[:, 0] + X[:, 3], {(3,): 0.9, (4,): 0.8})
    assert selector.get_support(indices=True).tolist() == [1, 4]


def test_the_gain_in_fit_breaks_ties(rng):
    for _ in range(10):
        X = rng.normal(size=(80, 1)) + 0.02 * rng.normal(size=(80, 4))
        y = X.sum(axis=1) + rng.normal(size=80)
        best = min(range(4), key=lambda column, X=X, y=y: bic(X, y, [column]))
        for test in ("gaussian", Listed({}, 0), StatsmodelsTest(sm.OLS)):
            selector = HypergraphSelector(test=test, sets=[range(4)]).fit(X, y)
            assert selector.get_support(indices=True).tolist() == [best]


@pytest.mark.filterwarnings("ignore:Every finding is a set of")
def test_the_predictive_cover_is_forward_selection_by_bic():
    X, y, _ = make_correlated_regression(150, 60, 30, rho=0.99, random_state=0)
    greedy = HypergraphSelector(screening=None).fit(X, y)
    kept, members = set(greedy.get_support(indices=True)), set().union(*greedy.rejected_sets_)
    while True:
        best = min(members - kept, key=lambda column: bic(X, y, kept | {column}))
        if bic(X, y, kept | {best}) >= bic(X, y, kept):
            break
        kept.add(best)
    predictive = HypergraphSelector(cover="predictive", screening=None).fit(X, y)
    assert len(kept) > greedy.support_.sum()
    assert set(predictive.get_support(indices=True)) == kept
    assert predictive.rejected_sets_ == greedy.rejected_sets_


def test_the_minimum_is_filled_by_gain_and_never_with_constants(rng):
    X = np.column_stack([np.ones(60), rng.normal(size=(60, 3))])
    y = X @ [0, 0, 1, 3] + rng.normal(size=60)
    selector = rejecting([(1,)], X, y, min_features_to_select=2)
    assert selector.get_support(indices=True).tolist() == [1, 3]
    assert selector.rejected_sets_ == [(1,)]
    with pytest.warns(UserWarning, match="cannot be reached"):
        selector.set_params(min_features_to_select=4).fit(X, y)
    assert selector.get_support(indices=True).tolist() == [1, 2, 3]
