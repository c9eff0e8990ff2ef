import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from hvs_sklearn.backends import LinearTest
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import up_to_pairs, without


def f_tests(X, y, sets):
    full = sm.OLS(y, without(X)).fit()
    return [full.compare_f_test(sm.OLS(y, without(X, s)).fit())[1] for s in sets]


@pytest.mark.parametrize("rho", [0.3, 0.99, 0.999999])
def test_pvalues_equal_nested_refits(rho):
    X, y, _ = make_correlated_regression(120, 30, 5, rho=rho, random_state=0)
    chain = [tuple(range(k)) for k in (3, 9, 17, 20, 30)]
    sets = [*up_to_pairs(10), *chain, tuple(range(8, 28))]
    np.testing.assert_allclose(LinearTest().fit(X, y).pvalues(sets), f_tests(X, y, sets), rtol=1e-8)


def test_hc3_has_the_statistics_of_statsmodels_and_no_smaller_pvalues(rng):
    X = rng.normal(size=(200, 4))
    y = X[:, 0] + np.exp(X[:, 1]) * rng.normal(size=200)
    fit, sets = sm.OLS(y, without(X)).fit(cov_type="HC3"), up_to_pairs(4)
    tests = [fit.wald_test(np.eye(5)[1:][list(s)], use_f=False, scalar=True) for s in sets]
    backend = LinearTest("HC3").fit(X, y)
    expected = [test.statistic / len(s) for test, s in zip(tests, sets, strict=True)]
    np.testing.assert_allclose(backend.statistics(sets), expected, rtol=1e-7)
    assert np.all(backend.pvalues(sets) >= [test.pvalue for test in tests])


def test_hc3_is_valid_for_a_row_of_leverage_one(rng):
    X = np.column_stack([rng.normal(size=60), np.arange(60) == 0])
    pvalues = [LinearTest("HC3").fit(X, y).pvalues([(1,)])[0] for y in rng.normal(size=(200, 60))]
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.05


def test_a_perfect_fit_finds_the_true_columns_only(rng):
    X = rng.normal(size=(50, 4))
    pvalues = LinearTest().fit(X, X[:, 0] - X[:, 2]).pvalues([(i,) for i in range(4)])
    assert (pvalues < 0.01).tolist() == [True, False, True, False]


def test_bad_input(rng):
    X, y = rng.normal(size=(20, 2)), rng.normal(size=20)
    with pytest.raises(ValueError, match="'nonrobust', 'HC3'"):
        LinearTest("HC0").fit(X, y)
    with pytest.raises(ValueError, match="Unknown column 2"):
        LinearTest().fit(X, y).pvalues([(2,)])


def test_hc3_reads_a_column_on_its_satterthwaite_degrees_of_freedom(rng):
    X = rng.lognormal(size=(150, 3))
    y = 0.3 * X[:, 0] + rng.normal(size=150)
    robust, plain = (sm.OLS(y, without(X)).fit(cov_type=kind) for kind in ("HC3", "nonrobust"))
    influence = np.linalg.pinv(without(X))[1:]
    rows = np.sum(influence**2, axis=1) ** 2 / np.sum(influence**4, axis=1)
    expected = 2 * stats.t.sf(np.abs(robust.tvalues[1:]), rows - 1)
    expected = np.where(rows < 20, np.maximum(expected, plain.pvalues[1:]), expected)
    found = LinearTest("HC3").fit(X, y).pvalues([(0,), (1,), (2,)])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
