import numpy as np
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import data
from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import MixedTest, SeparationWarning


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
@pytest.mark.parametrize(
    ("cover", "accuracy"),
    [
        pytest.param("greedy", 0.90, marks=pytest.mark.filterwarnings("ignore:Every finding is")),
        ("cv", 0.96),
    ],
)
def test_breast_cancer(cover, accuracy):
    model = make_pipeline(HypergraphSelector(cover=cover), StandardScaler(), LogisticRegression())
    X, y = datasets.load_breast_cancer(return_X_y=True)
    assert cross_val_score(model, X, y, error_score="raise").mean() >= accuracy


@pytest.mark.parametrize("load", [datasets.load_iris, datasets.load_wine])
def test_separable_classes(load):
    with pytest.warns(SeparationWarning):
        assert HypergraphSelector(test="multinomial").fit(*load(return_X_y=True)).rejected_sets_


def test_mixed_statistics_equal_lme4s(data_dir):
    X, counts, firm = data.patents(data_dir)
    inputs = {"patents": (X, np.log1p(counts), firm), "covid": data.covid(data_dir)}
    reference = pd.read_csv(data_dir.parent / "reference" / "lme4.csv")
    for name, rows in reference.groupby("data"):
        X, y, groups = inputs[name]
        names = list(X.columns.str.replace(" ", "_"))
        sets = [map(names.index, dropped.split("+")) for dropped in rows["dropped"]]
        found = MixedTest().fit(X, y, groups=groups).statistics(sets)
        np.testing.assert_allclose(found, rows["statistic"], atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:Every finding is a set of")
def test_tecator_by_the_papers_straight_lines(data_dir):
    selector = HypergraphSelector(cover="predictive", screening=None, nonlinear=False)
    model = make_pipeline(selector, LinearRegression())
    folds = KFold(5, shuffle=True, random_state=0)
    assert (
        -cross_val_score(
            model, *data.tecator(data_dir), cv=folds, scoring="neg_mean_squared_error"
        ).mean()
        < 9
    )


def test_hiv_with_identical_and_absent_mutations(data_dir):
    X, y = data.hiv(data_dir)
    kept = HypergraphSelector().fit(X, y).transform(X)
    assert kept.any(axis=0).all()
    assert np.unique(kept, axis=1).shape == kept.shape
