"""The selector asks for few p-values, and gets the result of asking for all."""

import numpy as np
import pytest

from hvs_sklearn import HypergraphSelector, glsup
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import Listed


def test_the_selector_takes_shredders_maximum_over_ancestors(diabetes):
    sets = [(0,), (1,), (2,), (3,), (0, 1), (2, 3), (0, 1, 2, 3)]
    known = dict(zip(sets, [1e-6, 0.9, 1e-6, 0.9, 1e-3, 0.8, 1e-4], strict=True))
    selector = HypergraphSelector(test=Listed(known), sets=sets, dependence="pprds").fit(*diabetes)
    assert selector.rejected_sets_ == [(0,)]
    assert selector.rejected_pvalues_.tolist() == [1e-3]
    assert selector.pvalues_[[0, 2]].tolist() == [1e-6, 1e-6]


@pytest.mark.parametrize("test", ["binomial", "poisson"])
def test_skipping_tests_changes_no_result(test):
    X, y, _ = make_correlated_regression(600, 12, 5, rho=0.9, response=test, random_state=0)
    selector = HypergraphSelector(0.5, test=test, sets="pairs").fit(X, y)
    pvalues = selector.test_.pvalues(selector.tested_sets_)
    assert selector.rejected_sets_ == glsup(pvalues, selector.tested_sets_, fdr=0.5).rejected_sets
    np.testing.assert_allclose(selector.findings_.set_pvalues(1), pvalues, rtol=1e-4)


def test_a_pvalue_just_under_the_cutoff_is_exact():
    """With every other column found, the cut-off is close to the highest that is possible."""
    n_close = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 8))
        X[:, 7] = X[:, 6] + 0.1 * X[:, 7]
        y = X[:, :6].sum(axis=1) + 0.3 * X[:, 6] > rng.logistic(size=300)
        sets = [*zip(range(8)), (6, 7)]
        selector = HypergraphSelector(test="binomial", sets=sets).fit(X, y)
        expected = glsup(selector.test_.pvalues(sets), sets)
        assert selector.rejected_sets_ == expected.rejected_sets
        np.testing.assert_allclose(selector.rejected_pvalues_, expected.rejected_pvalues, 1e-4)
        n_close += expected.rejected_sets[-1] == (6, 7) and (
            expected.rejected_pvalues[-1] > 8 / expected.slope / 3
        )
    assert n_close > 0
