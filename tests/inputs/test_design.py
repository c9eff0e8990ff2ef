"""Feature groups and covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hvs_sklearn import HypergraphSelector

from ..oracles import without


@pytest.mark.parametrize(
    "groups",
    [
        {"serum": ["s1", 5, "s3"], "body": ["age", "bmi"]},
        ["body", "a", "body", "b", "serum", "serum", "serum", None, None, "c"],
    ],
)
def test_a_group_is_one_vertex(groups, diabetes):
    X, y = diabetes
    selector = HypergraphSelector(test="gaussian", feature_groups=groups, sets="singletons").fit(
        X, y
    )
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
