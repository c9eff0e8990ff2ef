"""The gFDR by simulation, with a known truth."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from .oracles import assert_error_rate

pytestmark = pytest.mark.filterwarnings(
    "ignore:No features were selected", "ignore::hvs_sklearn.AssumptionWarning"
)


# A fit has only one false discovery proportion, so a high level is what keeps these quick.
LEVEL = 0.3


@pytest.mark.parametrize("n_true", [0, 5])
@pytest.mark.parametrize(
    "options",
    [{"sets": "auto"}, {"sets": "pairs"}, {"sets": "tree", "dependence": "pprds"}],
    ids=["auto", "pairs", "shredder"],
)
def test_gfdr_is_controlled(n_true, options, rng):
    selector = HypergraphSelector(LEVEL, test="gaussian", **options)

    def proportion():
        X, y, coef = make_correlated_regression(100, 20, n_true, rho=0.9, random_state=rng)
        return generalized_fdp(selector.fit(X, y).rejected_sets_, np.flatnonzero(coef))

    assert_error_rate((proportion(), LEVEL) for _ in count())


def test_gfdr_with_duplicated_and_categorical_columns(rng):
    selector, powers = HypergraphSelector(LEVEL), []

    def proportion():
        X = pd.DataFrame(rng.normal(size=(120, 5)), columns=list("abcde"))
        X = X.assign(a2=X.a, d2=-X.d, **{k: rng.choice(list("uvwx"), 120) for k in "fgh"})
        y = X.a + X.b + 1.5 * (X.f == "u") + rng.normal(size=120)
        sets = selector.fit(X, y).rejected_sets_
        powers.append({(0, 5), (1,), (7,)} <= set(sets))
        return generalized_fdp(sets, [0, 1, 7])

    assert_error_rate((proportion(), LEVEL) for _ in count())
    assert np.mean(powers) > 0.9


def test_the_split_finds_ten_columns_among_thousands(rng):
    powers = []
    for seed in range(5):
        X, true = rng.normal(size=(400, 2000)), rng.permutation(2000)[:10]
        X[:, 1:] += 0.6 * X[:, :-1]
        y = X[:, true] @ rng.choice([-1, 1], 10) + rng.normal(size=400)
        sets = HypergraphSelector(screening="split", random_state=seed).fit(X, y).rejected_sets_
        powers.append(generalized_power(sets, true))
    assert np.mean(powers) >= 0.8


def test_the_papers_scenario_beside_bh_and_lasso(rng):
    totals = np.zeros((3, 2))
    for _ in range(10):
        X, y, coef = make_correlated_regression(3000, 300, 100, rho=0.9, random_state=rng)
        ours = make_pipeline(HypergraphSelector(), LinearRegression()).fit(X[:1000], y[:1000])
        bh = HypergraphSelector(sets="singletons").fit(X[:1000], y[:1000])
        lasso = LassoCV().fit(X[:1000], y[:1000])
        totals += [
            [generalized_power(s.rejected_sets_, np.flatnonzero(coef)) for s in (ours[0], bh)],
            [np.mean((model.predict(X[1000:]) - y[1000:]) ** 2) for model in (ours, lasso)],
            [ours[0].support_.sum(), np.count_nonzero(lasso.coef_)],
        ]
    power, error, columns = totals / 10
    assert power[0] >= power[1] - 0.01
    assert error[0] <= error[1]
    assert columns[0] <= columns[1] / 2
