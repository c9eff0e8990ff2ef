import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import LinearTest

noise_is_expected = pytest.mark.filterwarnings("ignore::UserWarning")


@noise_is_expected
def test_estimator_checks():
    results = estimator_checks.check_estimator(HypergraphSelector(), on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@noise_is_expected
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
    ],
)
def test_checks_that_check_estimator_leaves_out(name):
    selector = HypergraphSelector(min_features_to_select=1)
    assert getattr(estimator_checks, name)("HypergraphSelector", selector) is None


def pipeline(selector):
    return Pipeline([("select", selector), ("model", LinearRegression())])


def test_grid_search_over_nested_parameters(diabetes):
    test = LinearTest()
    grid = {
        "select__fdr": [1e-9, 0.1],
        "select__sets": ["auto", "pairs"],
        "select__test__cov_type": ["HC3"],
    }
    model = pipeline(HypergraphSelector(test=test, min_features_to_select=1))
    search = GridSearchCV(model, grid, cv=3, error_score="raise").fit(*diabetes)
    assert search.best_params_["select__fdr"] == 0.1
    assert search.best_estimator_[0].test_.cov_type == "HC3"
    model.fit(*diabetes)
    assert vars(test) == vars(LinearTest())


def test_set_output_keeps_names_and_index(diabetes):
    X, y = (part[::-1] for part in diabetes)
    selector = HypergraphSelector().set_output(transform="pandas").fit(X, y)
    pd.testing.assert_frame_equal(selector.transform(X), X[selector.get_feature_names_out()])
    assert "HypergraphSelector" in sklearn.utils.estimator_html_repr(selector)


def test_groups_arrive_through_a_pipeline(diabetes):
    groups, selector = np.arange(442) % 60, HypergraphSelector(test="mixed")
    fitted = pipeline(clone(selector)).fit(*diabetes, select__groups=groups)[0]
    np.testing.assert_array_equal(fitted.pvalues_, selector.fit(*diabetes, groups=groups).pvalues_)


def test_metadata_routing(diabetes, rng):
    X, y = (part.to_numpy() for part in diabetes)
    params = {
        "groups": np.arange(442) % 90,
        "sample_weight": rng.integers(1, 3, 442),
        "offset": 500 * X[:, 0],
    }
    with sklearn.config_context(enable_metadata_routing=True):
        selector = HypergraphSelector(test="mixed", nonlinear=True)
        selector.set_fit_request(sample_weight=True, offset=True)
        model = pipeline(selector)
        model[1].set_fit_request(sample_weight=False)
        scorer = make_scorer(r2_score).set_score_request(sample_weight=False)
        options = {"cv": GroupKFold(2), "scoring": scorer, "error_score": "raise"}
        folds = cross_validate(
            model, X, y, params=params, return_estimator=True, return_indices=True, **options
        )
        search = GridSearchCV(model, {"select__fdr": [0.05]}, **options).fit(X, y, **params)
    for fitted, rows in [
        (folds["estimator"][0], folds["indices"]["train"][0]),
        (search.best_estimator_, slice(None)),
    ]:
        direct = clone(selector).fit(X[rows], y[rows], **{k: v[rows] for k, v in params.items()})
        np.testing.assert_array_equal(fitted[0].pvalues_, direct.pvalues_)
