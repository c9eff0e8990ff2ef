import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from statsmodels.miscmodels.ordinal_model import OrderedModel

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import StatsmodelsTest

from ..oracles import up_to_pairs, without


def random_slope(y, exog, groups, X):
    return sm.MixedLM(y, exog, groups, exog_re=without(X[:, :1]))


def test_negative_binomial(rng):
    X, sets = rng.normal(size=(300, 3)), up_to_pairs(3)
    y = rng.negative_binomial(2, 1 / (1 + np.exp(0.6 * X[:, 0])))
    full, *rest = (sm.NegativeBinomial(y, without(X, s)).fit(disp=0).llf for s in [(), *sets])
    found = StatsmodelsTest(sm.NegativeBinomial).fit(X, y).statistics(sets)
    np.testing.assert_allclose(found, 2 * (full - np.array(rest)), atol=1e-4)


def test_a_random_slope_is_fitted_by_maximum_likelihood(rng):
    groups, X = np.arange(200) // 10, rng.normal(size=(200, 2))
    intercepts, slopes = rng.normal(size=(2, 20))[:, groups]
    y = intercepts + slopes * X[:, 0] + 0.3 * X[:, 1] + rng.normal(size=200)
    full, rest = (random_slope(y, without(X, s), groups, X).fit(reml=False).llf for s in [(), (1,)])
    found = StatsmodelsTest(random_slope).fit(X, y, groups=groups).statistics([(1,)])
    assert found[0] == pytest.approx(2 * (full - rest), abs=1e-3)


def test_degrees_of_freedom_count_every_equation(rng):
    X, y = rng.normal(size=(200, 2)), rng.integers(3, size=200)
    backend = StatsmodelsTest(sm.MNLogit).fit(X, y)
    assert backend.pvalues([(0,)]) == pytest.approx(stats.chi2.sf(backend.statistics([(0,)]), 2))


def test_an_ordered_response_keeps_its_order(rng):
    X = rng.normal(size=(100, 1))
    codes = np.digitize(X[:, 0] + rng.normal(size=100), [-1, 1])
    labels = pd.Categorical.from_codes(codes, ["low", "fair", "high"], ordered=True)
    backend = StatsmodelsTest(lambda y, exog: OrderedModel(y, exog[:, 1:]))
    assert backend.fit(X, labels).loglikelihood_ == backend.fit(X, codes).loglikelihood_


def test_failures_give_one_warning_and_no_discovery(rng):
    def fragile(y, exog):
        if exog.shape[1] == 3:
            raise np.linalg.LinAlgError
        return sm.OLS(y, exog)

    X = rng.normal(size=(100, 3))
    selector = HypergraphSelector(test=StatsmodelsTest(fragile), sets="pairs")
    with pytest.warns(ConvergenceWarning, match="3 of 6 fits failed") as caught:
        selector.fit(X, X[:, 0] + rng.normal(size=100))
    assert len(caught) == 1
    assert selector.pvalues_.tolist() == [1, 1, 1]
    assert set(selector.rejected_sets_) == {(0, 1), (0, 2)}
