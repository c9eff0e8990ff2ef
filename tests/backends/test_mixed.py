import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import MixedTest

from ..oracles import assert_controlled, up_to_pairs, without


def dense_loglikelihood(exog, y, groups):
    """Maximise the normal likelihood with its full covariance matrix."""
    same, n = groups[:, None] == groups, len(y)

    def deviance(ratio):
        root = np.linalg.cholesky(np.eye(n) + ratio * same)
        rss = np.linalg.lstsq(np.linalg.solve(root, exog), np.linalg.solve(root, y), rcond=None)[1]
        return n * (np.log(2 * np.pi * rss[0] / n) + 1) + 2 * np.log(np.diag(root)).sum()

    search = minimize_scalar(lambda t: deviance(np.exp(t)), bounds=(-12, 12), method="bounded")
    return -min(search.fun, deviance(0)) / 2


def grouped(rng, effect):
    groups = rng.permutation(np.r_[rng.integers(15, size=70), 15, 16, 17])
    X = rng.normal(size=(73, 3)) + rng.normal(size=(18, 3))[groups]
    noise = rng.normal(size=73)
    if effect == 0:
        noise -= pd.Series(noise).groupby(groups).transform("mean").to_numpy()
    return X, X[:, 0] + effect * rng.normal(size=18)[groups] + noise, groups


@pytest.mark.parametrize("effect", [0, 1, 30])
def test_statistics_equal_a_dense_likelihood(effect, rng):
    X, y, groups = grouped(rng, effect)
    backend, sets = MixedTest().fit(X, y, groups=groups), up_to_pairs(3)
    full, *rest = (dense_loglikelihood(without(X, s), y, groups) for s in [(), *sets])
    assert backend.loglikelihood_ == pytest.approx(full, abs=1e-6)
    np.testing.assert_allclose(backend.statistics(sets), 2 * (full - np.array(rest)), atol=1e-5)
    assert (backend.group_variance_ == 0) == (effect == 0)


def test_group_labels_do_not_matter(rng):
    X, y, groups = grouped(rng, 1)
    expected = HypergraphSelector(test="mixed").fit(X, y, groups=groups).pvalues_
    for labels in ([f"g{g}" for g in groups], pd.Categorical(-groups, range(-30, 1))):
        found = HypergraphSelector(test="mixed").fit(X, y, groups=labels).pvalues_
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_few_groups_are_corrected_by_default(rng):
    groups, sets, pvalues = np.arange(72) // 6, [(i,) for i in range(5)], []
    for _ in range(80):
        X = rng.normal(size=(12, 5))[groups]
        y = 3 * rng.normal(size=12)[groups] + rng.normal(size=72)
        tests = MixedTest(), MixedTest(correction=False)
        pvalues.append([test.fit(X, y, groups=groups).pvalues(sets) for test in tests])
    corrected, plain = np.mean(np.array(pvalues) < 0.05, axis=(0, 2))
    assert corrected <= 0.085 < plain


def test_ample_data_get_the_chi_squared_test(rng):
    X, y = rng.normal(size=(1000, 3)), rng.normal(size=1000)
    backend = MixedTest().fit(X, y, groups=np.arange(1000) % 200)
    assert backend.pvalues([(0, 1)]) == pytest.approx(chi2.sf(backend.statistics([(0, 1)]), 2))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (None, "needs groups"),
        (np.zeros(73), "single group"),
        (np.arange(73), "one row per group"),
        (np.r_[np.nan, np.arange(72) // 4], "groups has 1 missing"),
        (np.arange(10), "each of the 73 rows"),
    ],
)
def test_bad_groups(groups, message, rng):
    with pytest.raises(ValueError, match=message):
        HypergraphSelector(test="mixed").fit(*grouped(rng, 1)[:2], groups=groups)


def test_the_correction_is_the_exact_f_test_of_a_balanced_design(rng):
    """Group-level columns are then a regression on the means, and a set is as weak as they are."""
    groups = np.arange(120) // 10
    between, within = rng.normal(size=(12, 2)), rng.normal(size=(12, 10))
    X = np.column_stack([between[groups], (within - within.mean(axis=1, keepdims=True)).ravel()])
    y = 4 * X[:, 0] + 3 * rng.normal(size=12)[groups] + rng.normal(size=120)
    means = sm.OLS(y.reshape(12, 10).mean(axis=1), without(between)).fit()
    backend = MixedTest().fit(X, y, groups=groups)
    expected = [*means.pvalues[1:], means.f_pvalue]
    np.testing.assert_allclose(backend.pvalues([(0,), (1,), (0, 1)]), expected, rtol=1e-4)
    mixed = 9 * np.expm1(backend.statistics([(0, 2)]) / 12) / 2
    assert backend.pvalues([(0, 2)]) == pytest.approx(stats.f.sf(mixed, 2, 9), rel=1e-4)


def test_the_correction_follows_a_sets_contrasts(rng):
    """Each copy varies within groups given the other, but their sum only between groups."""
    groups, pairs, pvalues = np.arange(240) // 20, [(i, i + 1) for i in range(0, 14, 2)], []
    for _ in range(60):
        X = rng.normal(size=(12, 7))[groups].repeat(2, axis=1) + 0.003 * rng.normal(size=(240, 14))
        y = rng.normal(size=12)[groups] + rng.normal(size=240)
        pvalues.append(np.mean(MixedTest().fit(X, y, groups=groups).pvalues(pairs) < 0.05))
    assert_controlled(pvalues, 0.05)
