"""Feature groups, covariates and screening."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression

from .oracles import Listed, without


@pytest.mark.parametrize(
    "groups",
    [
        {"serum": ["s1", 5, "s3"], "body": ["age", "bmi"]},
        ["body", "a", "body", "b", "serum", "serum", "serum", None, None, "c"],
    ],
)
def test_a_group_is_one_vertex(groups, diabetes):
    X, y = diabetes
    selector = HypergraphSelector(feature_groups=groups, sets="singletons").fit(X, y)
    expected = sm.OLS(y, without(X)).fit().compare_f_test(sm.OLS(y, without(X, [0, 2])).fit())[1]
    np.testing.assert_allclose(selector.pvalues_[[0, 2]], expected, rtol=1e-8)
    assert selector.slope_ == 7 / 0.05
    assert selector.rejected_sets_[0] == (0, 2)
    assert selector.n_discoveries_ == len(selector.rejected_sets_) < selector.support_.sum()
    assert set(selector.get_support(indices=True)) == set().union(*selector.rejected_sets_)


def test_labels_in_a_series_are_matched_by_name(diabetes):
    X, y = diabetes
    for table in (X, X.set_axis(range(10, 20), axis=1)):
        labels = pd.Series(list("aabcdefghi"), table.columns)[::-1]
        assert HypergraphSelector(feature_groups=labels).fit(table, y).tested_sets_[0] == (0, 1)


def test_covariates_are_in_the_model_and_kept_but_not_tested(diabetes):
    plain = HypergraphSelector().fit(*diabetes)
    selector = HypergraphSelector(always_include=["age", 2], sets="pairs").fit(*diabetes)
    assert selector.support_[[0, 2]].all()
    assert np.isnan(selector.pvalues_[[0, 2]]).all()
    np.testing.assert_allclose(selector.pvalues_[3:], plain.pvalues_[3:])
    assert len(selector.tested_sets_) == 36
    assert not {0, 2} & set().union(*selector.tested_sets_)


def test_a_copy_of_a_covariate_is_never_found(diabetes):
    X, y = diabetes
    for name in ("bmi", "copy"):
        selector = HypergraphSelector(always_include=name).fit(X.assign(copy=X.bmi), y)
        assert selector.support_[[2, 10]].sum() == 1
        assert not {2, 10} & set().union(*selector.rejected_sets_)


def test_all_columns_may_be_covariates(diabetes):
    assert HypergraphSelector(always_include=range(10)).fit(*diabetes).support_.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feature_groups": ["a", "b"]}, "10 columns"),
        ({"feature_groups": {"a": [0, 1], "b": [1]}}, "'sex' in more than one group"),
        ({"feature_groups": {"a": []}}, "empty"),
        ({"feature_groups": {"age": "a"}}, "list of columns"),
        ({"feature_groups": {"a": ["x"]}}, "Unknown column 'x' in feature_groups"),
        ({"feature_groups": {"a": [0, 1]}, "always_include": [0]}, "part of the group"),
        ({"always_include": [True] * 10}, "not a mask"),
        ({"always_include": [0], "sets": [(0, 1)]}, "both sets and always_include"),
    ],
)
def test_bad_columns(options, message, diabetes):
    with pytest.raises((ValueError, TypeError), match=message):
        HypergraphSelector(**options).fit(*diabetes)


def test_an_integer_that_is_both_a_name_and_an_index_is_refused(diabetes):
    X, y = diabetes
    with pytest.raises(ValueError, match="ambiguous"):
        HypergraphSelector(always_include=[1]).fit(X.set_axis(range(1, 11), axis=1), y)


def test_a_wide_table_needs_screening_or_a_backend_of_its_own():
    X, y, _ = make_correlated_regression(50, 80, random_state=0)
    with pytest.raises(ValueError, match=r'50 rows.* 80 columns.*screening="split"'):
        HypergraphSelector().fit(X, y)
    selector = HypergraphSelector(test=Listed({(3, 4): 0}), sets="pairs").fit(X, y)
    assert selector.rejected_sets_ == [(3, 4)]


class Recorder(Listed):
    def fit(self, X, y, groups=None):
        self.y, self.groups = y, groups


def test_screening_never_sees_the_responses_that_test(rng):
    X, y, _ = make_correlated_regression(80, 200, 3, random_state=0)
    selector = HypergraphSelector(test=Recorder({}, 0), screening="split", random_state=0)
    sets, testing = list(selector.fit(X, y).tested_sets_), np.isin(y, selector.test_.y)
    assert testing.sum() == 40
    assert list(selector.fit(X, np.where(testing, rng.normal(size=80), y)).tested_sets_) == sets


def test_screening_admits_a_wide_category_or_says_that_it_cannot(rng):
    X = pd.DataFrame(rng.normal(size=(200, 300))).add_prefix("x")
    selector = HypergraphSelector(screening="split", min_features_to_select=1, random_state=0)
    site = np.arange(200) % 30
    y = 3 * rng.normal(size=30)[site] + rng.normal(size=200)
    assert (300,) in selector.fit(X.assign(site=pd.Categorical(site)), y).rejected_sets_
    with pytest.warns(UserWarning, match="'site' but dropped it"):
        selector.fit(X.assign(site=pd.Categorical(np.arange(200) % 90)), y)


def test_screening_keeps_groups_of_rows_together():
    X, y, _ = make_correlated_regression(80, 200, 3, random_state=0)
    selector = HypergraphSelector(test=Recorder({}, 0), screening="split", random_state=0)
    seen = selector.fit(X, y, groups=np.arange(80) % 10).test_.groups
    assert np.unique(seen, return_counts=True)[1].tolist() == [8] * 5


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
@pytest.mark.parametrize("test", ["gaussian", "binomial", "poisson", "multinomial"])
def test_screening_reports_input_columns(test, rng):
    X = rng.normal(size=(600, 700))
    X[:, 5] = 1
    signal = X[:, 650] + 0.5 * X[:, 0]
    y = {
        "gaussian": signal + rng.normal(size=600),
        "binomial": signal > 0.7 * rng.logistic(size=600),
        "poisson": rng.poisson(np.exp(signal)),
        "multinomial": np.digitize(signal + 0.5 * rng.logistic(size=600), [-1, 1]),
    }[test]
    selector = HypergraphSelector(test=test, screening="split", always_include=[0], random_state=0)
    reasons = selector.fit(X, y).summary(by="feature").reason
    assert reasons[[0, 5, 650]].tolist() == ["always included", "constant", "found alone"]
    assert np.isnan(selector.pvalues_[reasons == "screened out"]).sum() > 600
