"""Engines that choose columns by straight lines warn if a finding is a proxy for a curve."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.preprocessing import SplineTransformer

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._engines import shortlist

ROUTES = {
    "two responses": {},
    "named sets": {"sets": "singletons"},
    "any dependence": {"dependence": "arbitrary"},
    "the split": {"screening": "split", "random_state": 0},
}


def planted(route, partner, rng):
    """Column 5 is a proxy for the product of column 0 and its partner. Column 1 has a line."""
    X = rng.normal(size=(160, 200))
    X[:, 0] = np.tile(X[:80, 0], 2) * np.repeat([1, -1], 80)
    hidden = X[:, 0] * X[:, partner]
    X[:, 5] = hidden + X[:, 5] / 2
    y = 2 * np.c_[hidden, X[:, 1]] + rng.normal(size=(160, 2))
    return X, y if route == "two responses" else y.sum(axis=1)


def found(X, y, **parameters):
    return sorted(HypergraphSelector(**parameters).fit(X, y).rejected_sets_)


@pytest.mark.parametrize("route", ROUTES)
def test_a_proxy_for_a_product_is_named_and_the_remedy_works(route, rng):
    X, y = planted(route, 3, rng)
    with pytest.warns(
        AssumptionWarning, match="'x5' may only stand in for the product of 'x0' and"
    ):
        found(X, y, **ROUTES[route])
    mended = found(np.c_[X, X[:, 0] * X[:, 3]], y, **ROUTES[route])
    assert {(1,), (5,), (200,)} & set(mended) == {(1,), (200,)}


def test_a_proxy_for_a_curve_is_named_and_both_remedies_work(rng):
    X, y = planted("two responses", 0, rng)
    with pytest.warns(AssumptionWarning, match="a curve of 'x0'.*each response by itself"):
        found(X, y)
    assert [found(X, each) for each in y.T] == [[(0,)], [(1,)]]
    splines = tuple(range(199, 206))
    X = np.c_[X[:, 1:], SplineTransformer().fit_transform(X[:, :1])]
    line, curve = found(X, y, feature_groups={"x0": splines})
    assert line == (0,)
    # So close a proxy may share the finding.
    assert set(curve) - {4} == set(splines)


@pytest.mark.filterwarnings("error")
def test_no_warning_if_lines_were_chosen_or_no_finding_rests_on_the_curve(rng):
    X, y = planted("two responses", 0, rng)
    assert (5,) in found(X, y, nonlinear=False)
    X[:, 5] = rng.normal(size=160)
    assert found(X, y) == [(1,)]


def test_the_shortlist_keeps_a_column_for_its_square(monkeypatch, rng):
    monkeypatch.setattr(shortlist, "_MOST_CELLS", 0)
    monkeypatch.setattr(shortlist, "_LISTED_CELLS", 0)
    monkeypatch.setattr(shortlist, "_FEWEST_LISTED", 20)
    X, y = planted("two responses", 0, rng)
    assert found(sparse.csr_array(X), y[:, 0]) == [(0,)]
