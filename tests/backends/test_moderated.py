"""The moderated tests, under unequal variances and heavy tails."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.datasets import load_breast_cancer

from benchmarks import residuals
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn.backends import GLMTest, LinearTest, MixedTest
from hvs_sklearn.backends._robust import moderated
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.metrics import generalized_fdp

from ..oracles import assert_controlled, up_to_pairs, without

pytestmark = pytest.mark.filterwarnings("ignore:No features")


def uneven(rng, n_rows=300):
    X = np.c_[rng.normal(size=(n_rows, 4)), rng.random((n_rows, 2)) < [0.02, 0.2]]
    return X, 0.5 * X[:, 0] + np.exp(0.6 * X[:, 1] + X[:, 5]) * rng.normal(size=n_rows)


def test_single_columns_equal_the_documented_formula(rng):
    X, y = uneven(rng)
    fit = sm.OLS(y, without(X)).fit()
    spare = 1 - fit.get_influence().hat_matrix_diag
    u, shown = fit.resid**2 / spare / fit.scale, np.maximum(spare, 0.5)
    w = np.linalg.pinv(without(X))[1:] ** 2
    w /= w.sum(axis=1, keepdims=True)
    z, d = w @ ((u - 1) / shown), 1 / (w**2 @ shown**-2)
    noise, tails, tau = 2 / d, (np.mean(u**2) / u.mean() ** 2 - 3) / 3 / d, 0
    for _ in range(4):
        precision = 1 / (noise + tails + tau)
        mu = max(precision @ z / precision.sum(), 0)
        tau = max(precision**2 @ (z**2 - noise - tails) / (precision @ precision), 0)
    prior = tau + tails + np.maximum(np.maximum(z - mu, 0) ** 2 - 4 * (noise + tails), 0)
    x = mu + prior / (prior + noise) * (z - mu)
    t = fit.tvalues[1:] / np.sqrt(np.where(x > 0, 1 + x, 1 / (1 - x)))
    expected = np.maximum(2 * stats.t.sf(np.abs(t), 3 + 2 / prior + 2 / noise), fit.pvalues[1:])
    found = LinearTest("moderated").fit(X, y).pvalues([(j,) for j in range(6)])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert np.max(found / fit.pvalues[1:]) > 1.2


def test_a_set_depends_on_neither_its_coding_nor_the_other_sets(rng):
    X, y = uneven(rng)
    X = np.c_[X, rng.lognormal(size=(300, 18))]
    backend, chain = LinearTest("moderated").fit(X, y), [range(k) for k in (17, 20, 24)]
    alone = [backend.pvalues([members])[0] for members in chain]
    np.testing.assert_allclose(backend.pvalues(chain), alone, rtol=1e-8)
    order = rng.permutation(24)
    moved = LinearTest("moderated").fit(X[:, order] * 7, y)
    sets = [np.flatnonzero(order < k) for k in (17, 20, 24)]
    np.testing.assert_allclose(moved.pvalues(sets), alone, rtol=1e-8)


def test_a_sample_of_the_rows_gives_nearly_the_same(rng, monkeypatch):
    X, y = uneven(rng, 6000)
    X[:, 4] = np.arange(6000) < 5
    y -= 0.45 * X[:, 0]
    expected = LinearTest("moderated").fit(X, y).pvalues(up_to_pairs(6))
    monkeypatch.setattr(moderated, "_SMALL_TABLE", 6000)
    found = LinearTest("moderated").fit(X, y).pvalues(up_to_pairs(6))
    assert np.any(found != expected)
    np.testing.assert_allclose(np.log(found), np.log(expected), rtol=0.05, atol=0.02)


def flags(rng):
    return 1.0 * (rng.random((500, 30)) < 0.01)


def rare_flags(rng):
    return flags(rng), rng.lognormal(size=500), None


def spread_follows_a_column(rng):
    X = rng.normal(size=(500, 5))
    return X, np.exp(X[:, 0]) * rng.normal(size=500), None


def overdispersion_follows_a_flag(rng):
    X = np.c_[rng.random(500) < 0.1, rng.normal(size=(500, 4))]
    shape = np.where(X[:, 0], 0.3, 20)
    return X, rng.poisson(rng.gamma(shape, 5 / shape)), None


def rare_flags_in_groups(rng):
    groups = np.arange(500) // 5
    return flags(rng), rng.normal(size=100)[groups] + rng.lognormal(size=500), groups


def group_flags_with_heavy_intercepts(rng):
    groups = np.arange(600) // 3
    X = 1.0 * (rng.random((200, 30)) < 0.015)[groups]
    return X, 2 * rng.lognormal(size=200)[groups] + rng.normal(size=600), groups


@pytest.mark.parametrize(
    ("draw", "test", "plain"),
    [
        (rare_flags, "auto", LinearTest()),
        (spread_follows_a_column, "auto", LinearTest()),
        (overdispersion_follows_a_flag, "poisson", GLMTest("poisson", correction=False)),
        pytest.param(rare_flags_in_groups, "mixed", MixedTest(False), marks=pytest.mark.slow),
        pytest.param(
            group_flags_with_heavy_intercepts, "mixed", MixedTest(False), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_pure_noise_yields_findings_no_more_often_than_the_level(draw, test, plain, rng):
    found = []
    for _ in range(80):
        X, y, groups = draw(rng)
        fits = [HypergraphSelector(test=each).fit(X, y, groups=groups) for each in (test, plain)]
        found.append([bool(fit.rejected_sets_) for fit in fits])
    assert_controlled(np.array(found)[:, 0], 0.05)
    assert np.mean(found, axis=0)[1] > 0.15


def test_well_behaved_residuals_cost_next_to_nothing(rng):
    sizes = []
    for _ in range(15):
        X, y, _ = make_correlated_regression(300, 60, rho=0.9, random_state=rng)
        sizes.append(
            [
                HypergraphSelector(test=t, nonlinear=False).fit(X, y).n_discoveries_
                for t in ("auto", "gaussian")
            ]
        )
    ours, exact = np.mean(sizes, axis=0)
    assert exact - 0.01 * 20 <= ours <= exact


def test_the_f_test_warns_when_its_findings_rest_on_normality(rng):
    silent = []
    for _ in range(60):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = HypergraphSelector(test="gaussian").fit(*rare_flags(rng)[:2]).rejected_sets_
        doubts = [str(each.message) for each in caught if each.category is AssumptionWarning]
        assert len(doubts) <= bool(found)
        assert all("moderated" in doubt for doubt in doubts)
        silent.append(bool(found) and not doubts)
    assert_controlled(silent, 0.05)


def test_the_f_test_is_silent_when_heavy_tails_change_nothing(rng):
    X = rng.normal(size=(1000, 3))
    selector = HypergraphSelector(0.001, test="gaussian").fit(X, X[:, 0] + rng.standard_t(3, 1000))
    assert selector.rejected_sets_ == [(0,)]


@pytest.mark.slow
@pytest.mark.parametrize("table", ["Ames", "HIV", "Tecator"])
def test_real_residuals(table, data_dir):
    runs = [residuals.replicate(data_dir, table, True, "default", seed) for seed in range(40)]
    assert_controlled([run["gFDR"] for run in runs], 0.05)
    assert table != "HIV" or np.mean([run["gPower"] for run in runs]) >= 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Every finding is a set of")
def test_real_residuals_of_a_bundled_table(rng):
    X = load_breast_cancer().data
    X, noise = residuals.columns_and_noise(X[:, :-1], X[:, -1])
    found = []
    for _ in range(100):
        y, true = residuals.plant(rng, X, noise, True)
        found.append(generalized_fdp(HypergraphSelector().fit(X, y).rejected_sets_, true))
    assert_controlled(found, 0.05)
