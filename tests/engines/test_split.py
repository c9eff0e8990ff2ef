import numpy as np
import pandas as pd
import pytest

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import Listed


def test_a_wide_table_needs_screening_or_a_backend_of_its_own():
    X, y, _ = make_correlated_regression(50, 80, random_state=0)
    with pytest.raises(ValueError, match=r'50 rows.* 80 columns.*screening="split"'):
        HypergraphSelector(screening=None).fit(X, y)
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
    X = rng.normal(size=(400, 450))
    X[:, 5] = 1
    signal = X[:, 420] + 0.5 * X[:, 0]
    y = {
        "gaussian": signal + rng.normal(size=400),
        "binomial": signal > 0.7 * rng.logistic(size=400),
        "poisson": rng.poisson(np.exp(signal)),
        "multinomial": np.digitize(signal + 0.5 * rng.logistic(size=400), [-1, 1]),
    }[test]
    selector = HypergraphSelector(test=test, screening="split", always_include=[0], random_state=0)
    reasons = selector.fit(X, y).summary(by="feature").reason
    assert reasons[[0, 5, 420]].tolist() == ["always included", "constant", "found alone"]
    assert np.isnan(selector.pvalues_[reasons == "screened out"]).sum() > 350


def test_a_dropped_column_that_could_stand_in_is_named(rng):
    X = rng.normal(size=(96, 10)).repeat(100, axis=1) + 0.3 * rng.normal(size=(96, 1000))
    y = 2 * X[:, 0] + 2 * X[:, 100] + 2 * rng.normal(size=96)
    with pytest.warns(AssumptionWarning, match='dropped .x.*stand in.*screening="double"'):
        HypergraphSelector(screening="split", random_state=0).fit(X, y)
