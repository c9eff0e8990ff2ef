"""Likelihoods that are hard to maximise, and groups whose effects differ."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LogisticRegression

from benchmarks import rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import GLMTest, MixedTest, SeparationWarning, StatsmodelsTest
from hvs_sklearn.backends._glm import full
from hvs_sklearn.backends._refit.newton import NewtonFit


def test_differing_effects_get_the_test_of_the_groups_own_estimates():
    # In a balanced design, the exact test is the t test of each group's own coefficient.
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(15), 40)
    x = np.tile(np.linspace(-1, 1, 40), 15)
    y = rng.normal(size=15)[groups] + rng.normal(0.5, 1, 15)[groups] * x + rng.normal(size=600)
    own = [np.polyfit(x[groups == group], y[groups == group], 1)[0] for group in range(15)]
    test = MixedTest(cov_type="auto").fit(x[:, None], y, groups=groups)
    assert test.pvalues([(0,)]) == pytest.approx(stats.ttest_1samp(own, 0).pvalue, rel=0.25)
    assert test.estimates(np.array([0])).errors == pytest.approx(stats.sem(own), rel=0.02)


@pytest.mark.parametrize(("kind", "family"), [("quantity", "gaussian"), ("classes", "binomial")])
def test_null_pvalues_hold_their_level_under_random_slopes(kind, family):
    rng = np.random.default_rng(0)
    pvalues = {"auto": [], "nonrobust": []}
    for _ in range(8):
        X, y, extra = rows.grouped(rng, kind, sizes=(60,) * 12, slopes=0.8, p=5)
        for cov_type, found in pvalues.items():
            test = MixedTest(family=family, cov_type=cov_type).fit(X, y, **extra)
            found.extend(test.pvalues([(1,), (2,), (4,)]))
    assert np.mean(np.less(pvalues["nonrobust"], 0.05)) > 0.2
    assert np.mean(np.less(pvalues["auto"], 0.05)) < 0.12


def test_few_groups_keep_their_power_when_effects_do_not_differ():
    rng = np.random.default_rng(0)
    for _ in range(8):
        X, y, extra = rows.grouped(rng, "quantity", sizes=(30,) * 12, p=6)
        assert (0,) in HypergraphSelector().fit(X, y, **extra).rejected_sets_


def test_the_default_allows_for_random_slopes_without_a_warning():
    X, y, extra = rows.grouped(np.random.default_rng(0), "quantity", slopes=0.5)
    assert HypergraphSelector().fit(X, y, **extra).rejected_sets_ == [(0,)]


def skewed_counts(seed):
    """Draw mostly zero counts with long tails, a one-row column, and a flag that rules out y."""
    rng = np.random.default_rng(seed)
    X = np.floor(np.exp(2.5 * rng.normal(size=(3000, 4)) - 3))
    flag = rng.random(3000) < 0.3
    y = (4 * np.log1p(X[:, 0]) - 2.5 > rng.logistic(size=3000)) & ~flag
    lone = 8.0 * (np.arange(3000) == y.argmax())
    return np.column_stack([X, flag, lone]), y


@pytest.mark.parametrize("seed", [7, 11])
def test_firths_fit_converges_on_skewed_counts_with_partial_separation(seed):
    X, y = skewed_counts(seed)
    with pytest.warns(SeparationWarning):
        test = GLMTest().fit(X, y)
    # In the limit, the separated rows drop out of the plain fit. The penalty changes it little.
    others = ~X[:, 4:].any(axis=1)
    plain = LogisticRegression(C=1e9, solver="newton-cholesky").fit(X[others, :1], y[others])
    assert test.estimates(np.array([0])).coefficients == pytest.approx(plain.coef_[0], rel=0.05)
    assert np.all(test.pvalues([(0,), (4,)]) < 1e-10)


class GivesUp:
    def fit(self, X, y):
        return self

    def pvalues(self, sets):
        return np.ones(len(sets))


@pytest.mark.parametrize(
    "test", ["auto", StatsmodelsTest(sm.Logit, fit_kwargs={"maxiter": 1}), GivesUp()]
)
def test_a_failed_fit_is_not_taken_for_an_absence_of_signal(test, monkeypatch):
    monkeypatch.setattr(full, "newton", lambda model, theta, **_: NewtonFit(theta, 0, False, 0))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    with pytest.warns(UserWarning, match="fail") as caught:
        HypergraphSelector(test=test).fit(X, 1 * (2 * X[:, 0] > rng.logistic(size=300)))
    advice = str(caught[-1].message)
    assert advice.startswith("No features were selected")
    assert "failed" in advice
    assert "no sign" not in advice
