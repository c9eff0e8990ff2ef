"""Several responses."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats
from statsmodels.multivariate.manova import MANOVA

from benchmarks import groupings
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._inputs import sample
from hvs_sklearn.plotting import plot_effects, plot_selection, plot_sizing

from ..oracles import assert_controlled

N = 400


@pytest.fixture
def table(rng):
    X = rng.normal(size=(N, 8)) + rng.normal(size=(N, 1))
    return X, X[:, :3] + rng.normal(size=(N, 3))


def found(X, y, **settings):
    return set(HypergraphSelector(0.01, **settings).fit(X, y).rejected_sets_)


@pytest.mark.parametrize("dependence", ["prds", "arbitrary"])
def test_labels_are_joined_by_simes_or_bonferroni(dependence, table):
    X, y = table
    y = y > 0
    alone = np.array([HypergraphSelector().fit(X, each).pvalues_ for each in y.T])
    expected = stats.false_discovery_control(alone, axis=0).min(axis=0)
    if dependence == "arbitrary":
        expected = np.minimum(3 * alone.min(axis=0), 1)
    selector = HypergraphSelector(dependence=dependence).fit(X, y)
    np.testing.assert_allclose(selector.pvalues_, expected, rtol=1e-6)
    assert len(selector.test_) == 3


@pytest.mark.parametrize("test", ["gaussian", "auto"])
def test_the_responses_share_one_factorisation(test, table):
    with mock.patch.object(sample, "factorise", wraps=sample.factorise) as factorise:
        HypergraphSelector(test=test, nonlinear=False).fit(*table)
    assert factorise.call_count == 1


def test_a_repeated_or_constant_label_costs_nothing(table):
    X, y = table
    label = y[:, 0] > 0
    expected = HypergraphSelector().fit(X, label).pvalues_
    for others in ([label, ~label], [np.zeros(N)]):
        selector = HypergraphSelector().fit(X, np.column_stack([label, *others]))
        np.testing.assert_allclose(selector.pvalues_, expected, rtol=1e-4)


def test_a_difference_that_manova_sees_is_found_and_no_response_alone_shows_it(rng):
    X, y, _ = groupings.several_responses(rng, 0.04, loadings=(1, -1), correlation=0.98)
    row = np.eye(X.shape[1] + 1)[[1]]
    table = MANOVA(y, np.c_[np.ones(len(X)), X]).mv_test([("x0", row)]).results["x0"]["stat"]
    assert table["Pr > F"].max() < 1e-8
    assert found(X, y) == {(0,)}
    for each in y.T:
        assert HypergraphSelector(min_features_to_select=1).fit(X, each).pvalues_[0] > 0.01


@pytest.mark.parametrize("cover", ["greedy", "predictive", "cv"])
@pytest.mark.parametrize("screening", [None, "double", "split"])
@pytest.mark.parametrize("n_labels", [0, 1, 3])
def test_every_engine_and_cover(n_labels, screening, cover, table):
    X, y = table
    y[:, :n_labels] = y[:, :n_labels] > 0
    selector = HypergraphSelector(0.01, screening=screening, cover=cover, random_state=0).fit(X, y)
    assert set(selector.rejected_sets_) == {(0,), (1,), (2,)}
    assert selector.support_[:3].all()
    summary = pickle.loads(pickle.dumps(selector)).summary(by="feature")
    assert (summary.qvalue[:3] < 0.01).all()


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, np.ndarray.tolist, sparse.csr_array])
def test_the_form_order_and_units_of_the_responses_do_not_matter(form, table):
    X, y = table
    expected = HypergraphSelector().fit(X, y).pvalues_
    selector = HypergraphSelector().fit(X, form(y[:, ::-1] * [1e6, -1, 1e-3]))
    np.testing.assert_allclose(selector.pvalues_, expected, rtol=1e-3)


def test_curves_gaps_weights_and_groups(table, rng):
    X, y = table
    y[:, 1] += X[:, 4] ** 2
    X[rng.random(X.shape) < 0.05] = np.nan
    extra = {"groups": np.arange(N) // 5, "sample_weight": rng.uniform(0.5, 2, N)}
    selector = HypergraphSelector(0.01).fit(X, y, **extra)
    effects = selector.summary(by="feature").effect.dropna().to_dict()
    assert effects == {0: "linear", 1: "linear", 2: "linear", 4: "curve"}
    (panel,) = plot_effects(selector, features=[4])
    assert len(panel.get_legend().get_texts()) == 3
    plot_selection(selector)
    plot_sizing(selector)


def test_a_named_test_serves_each_response(table, rng):
    X, y = table
    counts = rng.poisson(np.exp(X[:, :2] / 2))
    assert found(X, counts, test="poisson") == {(0,), (1,)}
    assert found(X, y > 0, test="binomial") == {(0,), (1,), (2,)}


def test_two_columns_under_the_binomial_test_are_trials(table, rng):
    X, _ = table
    trials = rng.poisson(20 * np.exp(X[:, 1] / 3)) + 1
    successes = rng.binomial(trials, stats.logistic.cdf(X[:, 0]))
    y = np.column_stack([successes, trials - successes])
    assert found(X, y, test="binomial") == {(0,)}
    assert found(X, y) >= {(0,), (1,)}


def test_what_is_refused(table):
    X, y = table
    with pytest.raises(ValueError, match="cannot serve several responses"):
        found(X, y, screening="sparse")
    with pytest.raises(ValueError, match="get_dummies"):
        found(X, np.where(y > 0, "yes", "no"))
    with pytest.raises(ValueError, match="one is a category"):
        found(X, pd.DataFrame({"a": y[:, 0], "b": pd.Categorical(np.arange(N) % 5)}))


def test_responses_keep_their_names(table):
    X, y = table
    y = pd.DataFrame({"none": 1, "bought": y[:, 0] > 0, "price": np.exp(y[:, 1] / 3)})
    for responses in (y, y[["bought", "price"]]):
        (panel,) = plot_effects(HypergraphSelector().fit(X, responses), features=[0])
        assert [text.get_text() for text in panel.get_legend().get_texts()] == ["bought", "price"]


def test_the_remedy_for_a_series_of_two_labels_serves_both(rng):
    values = np.cumsum(rng.normal(size=(60, 50, 5)), axis=1).reshape(-1, 5)
    with pytest.warns(AssumptionWarning, match="Neighbouring") as caught:
        HypergraphSelector(min_features_to_select=1).fit(values[:, 2:], values[:, :2] > 0)
    assert 'LinearTest(cov_type="cluster")' in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("case", groupings.RESPONSES)
def test_the_true_columns_are_found(case):
    runs = pd.DataFrame(groupings.replicate(case, True, 1000 + seed) for seed in range(10))
    assert_controlled(runs.gFDR, 0.05)
    assert runs.gPower.mean() >= 0.8
