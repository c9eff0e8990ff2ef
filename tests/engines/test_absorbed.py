"""A category of hundreds of levels or more gets no indicators, and the results still hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._engines.pvalues.fixed_effects import pvalue_of_levels
from hvs_sklearn.plotting import plot_effects, plot_selection

N_ROWS = 2000
N_LEVELS = 400


@pytest.fixture
def table(rng):
    """Return columns that follow their shop, and each row's effect of its shop."""
    shops = rng.integers(N_LEVELS, size=N_ROWS)
    of_shop = rng.normal(size=N_LEVELS)[shops]
    X = pd.DataFrame(rng.normal(size=(N_ROWS, 3)) + of_shop[:, None], columns=list("abc"))
    return X.assign(shop=[f"shop {each}" for each in shops]), of_shop


def found(selector):
    return sorted(selector.summary().features)


def test_coefficients_and_errors_match_a_regression_on_indicators(table, rng):
    X, of_shop = table
    y = X.a + of_shop + rng.normal(size=N_ROWS)
    selector = HypergraphSelector(nonlinear=False).fit(X, y)
    exog = pd.get_dummies(X, dtype=float)
    oracle = sm.OLS(y, exog).fit()
    ours = selector.summary(by="feature")[:3]
    np.testing.assert_allclose(ours.coef, oracle.params[:3], rtol=1e-8)
    np.testing.assert_allclose(ours.std_err, oracle.bse[:3], rtol=0.15)
    assert found(selector) == [("a",), ("shop",)]
    assert "within the levels of 'shop'" in selector.guarantee_


@pytest.mark.parametrize("kind", ["number", "two classes", "three classes", "times"])
def test_columns_that_only_follow_the_category_are_not_found(table, rng, kind):
    X, of_shop = table
    y = X.a + 2 * of_shop + of_shop**2 + rng.logistic(size=N_ROWS)
    responses = {
        "number": y,
        "two classes": y > 0,
        "three classes": pd.qcut(y, 3, labels=list("xyz")),
        "times": np.rec.fromarrays([rng.random(N_ROWS) < 0.8, np.exp(-y / 3)]),
    }
    selector = HypergraphSelector(0.01, cover="cv").fit(X, responses[kind])
    assert found(selector) == [("a",), ("shop",)]
    assert selector.transform(X).shop.equals(X.shop)


def test_a_curve_is_found_within_the_levels(table, rng):
    X, of_shop = table
    y = X.b**2 + of_shop + rng.normal(size=N_ROWS)
    selector = pickle.loads(pickle.dumps(HypergraphSelector(0.01).fit(X, y)))
    effects = selector.summary().set_index("features").effect.to_dict()
    assert effects == {("b",): "curve", ("shop",): "linear"}
    curve, shop = plot_effects(selector, features=["b", "shop"])
    values, heights = curve.lines[1].get_data()
    np.testing.assert_allclose(heights, values**2, atol=0.3, rtol=0.02)
    assert "too many levels" in " ".join(shop.texts[0].get_text().split())
    assert plot_selection(selector).get_yticklabels()


def test_a_property_of_the_levels_is_found_with_the_category_and_kept_in_its_place(table, rng):
    X, of_shop = table
    X = X.assign(size=of_shop)
    selector = HypergraphSelector(0.01).fit(X, of_shop + rng.normal(size=N_ROWS))
    assert found(selector) == [("shop", "size")]
    assert selector.get_feature_names_out().tolist() == ["size"]

    own = rng.normal(size=N_LEVELS)[pd.factorize(X.shop)[0]]
    selector.fit(X, own + rng.normal(size=N_ROWS))
    assert selector.summary(by="feature").reason.tolist()[-2:] == [
        "found alone",
        "contained in shop",
    ]


def test_the_category_may_be_a_covariate_or_the_only_column(table, rng):
    X, of_shop = table
    y = X.a + of_shop + rng.normal(size=N_ROWS)
    selector = HypergraphSelector(0.01, always_include="shop", sets="pairs").fit(X, y)
    assert found(selector) == [("a",)]
    assert selector.get_feature_names_out().tolist() == ["a", "shop"]
    assert found(HypergraphSelector().fit(X[["shop"]], y)) == [("shop",)]


def test_gaps_weights_and_the_order_of_the_rows(table, rng):
    X, of_shop = table
    y = 2 * X.a + 3 * of_shop + rng.normal(size=N_ROWS)
    X = X.assign(shop=X.shop.mask(rng.random(N_ROWS) < 0.2), a=X.a.mask(rng.random(N_ROWS) < 0.1))
    weights = pd.Series(rng.uniform(0.5, 2, N_ROWS))
    selector = HypergraphSelector(0.01).fit(X, y, sample_weight=weights)
    assert found(selector) == [("a",), ("shop",)]
    order = X.sort_values("shop").index
    other = HypergraphSelector(0.01).fit(X.loc[order], y[order], sample_weight=weights[order])
    np.testing.assert_allclose(other.pvalues_, selector.pvalues_, rtol=1e-4)


def test_one_huge_level_does_not_hide_a_column(rng):
    shops = np.where(rng.random(6000) < 0.4, 0, rng.integers(500, size=6000))
    of_shop = rng.normal(size=500)[shops]
    X = pd.DataFrame({"a": rng.normal(size=6000) + of_shop, "shop": pd.Categorical(shops)})
    y = 0.1 * X.a + of_shop + rng.normal(size=6000)
    selector = HypergraphSelector(nonlinear=False).fit(X, y)
    assert "within the levels" in selector.guarantee_
    # The regression on indicators has a t of about 7.
    assert selector.pvalues_[0] < 1e-4


def test_a_category_that_fixes_y_is_named_and_the_remedy_works(table):
    X, of_shop = table
    with pytest.warns(AssumptionWarning, match="within the levels of column 'shop'.*as groups"):
        assert found(HypergraphSelector().fit(X, of_shop)) == [("shop",)]
    assert HypergraphSelector().fit(X.drop(columns="shop"), of_shop, groups=X.shop).rejected_sets_


def test_a_series_across_the_levels_is_noticed(table, rng):
    X, _ = table
    walks = np.cumsum(rng.normal(size=(N_ROWS, 4)), axis=0)
    X[list("abc")] = walks[:, :3]
    with pytest.warns(AssumptionWarning, match="Neighbouring rows"):
        HypergraphSelector(min_features_to_select=1).fit(X, walks[:, 3])


@pytest.mark.parametrize("errors", ["normal", "skewed", "wider in small levels", "rare events"])
def test_the_categorys_pvalue_is_not_too_small_under_the_null(rng, errors):
    levels = np.minimum(rng.zipf(1.3, N_ROWS), 1000)
    spreads = np.bincount(levels)[levels] ** -0.5
    draw = {
        "normal": lambda: rng.normal(size=N_ROWS),
        "skewed": lambda: rng.lognormal(sigma=1.5, size=N_ROWS),
        "wider in small levels": lambda: rng.normal(size=N_ROWS) * spreads,
        "rare events": lambda: 1.0 * (rng.random(N_ROWS) < 0.03),
    }[errors]
    draws = (draw() for _ in range(1000))
    pvalues = np.array([pvalue_of_levels((e - e.mean())[:, None], levels) for e in draws])
    assert np.mean(pvalues < 0.05) < 0.07
    assert np.mean(pvalues < 0.01) < 0.02


@pytest.mark.parametrize("shape", [np.square, np.exp])
def test_what_a_curve_misses_is_not_put_down_to_the_category(shape):
    n_found = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        shops = rng.integers(1000, size=10_000)
        a = 1.5 * rng.normal(size=1000)[shops] + rng.normal(size=10_000)
        X = pd.DataFrame({"a": a, "shop": pd.Categorical(shops)})
        n_found += (
            HypergraphSelector(0.01).fit(X, shape(a / 2) + rng.normal(size=10_000)).support_[1]
        )
    assert n_found == 0
