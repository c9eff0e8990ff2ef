import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from statsmodels.miscmodels.ordinal_model import OrderedModel

from hvs_sklearn import AssumptionWarning, HypergraphSelector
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


LEVELS = ["low", "fair", "high"]
ORDERED = {
    "categorical": lambda y: y,
    "series": pd.Series,
    "index": pd.CategoricalIndex,
    "frame": lambda y: pd.DataFrame({"y": y}),
    "arrow": pa.array,
    "arrow column": lambda y: pa.chunked_array([pa.array(y)]),
    "arrow dtype": lambda y: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(y))),
    "polars": lambda y: pl.Series(list(y), dtype=pl.Enum(LEVELS)),
    "polars frame": lambda y: pl.Series(list(y), dtype=pl.Enum(LEVELS)).to_frame(),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize("container", ORDERED)
def test_ordered_model(container, rng):
    X = rng.normal(size=(150, 2))
    codes = np.digitize(X[:, 0] + rng.normal(size=150), [-1, 1])
    full, rest = (OrderedModel(codes, x).fit(method="newton", disp=0) for x in (X, X[:, 1:]))
    y = ORDERED[container](pd.Categorical.from_codes(codes, LEVELS, ordered=True))
    found = StatsmodelsTest(OrderedModel).fit(X, y).statistics([(0,), (0, 1)])
    np.testing.assert_allclose(found, [2 * (full.llf - rest.llf), full.llr], atol=1e-4)


def test_ordered_model_does_not_guess_the_order(rng):
    with pytest.raises(ValueError, match="ordered=True"):
        StatsmodelsTest(OrderedModel).fit(rng.normal(size=(60, 1)), LEVELS * 20)


POISSON = {"family": sm.families.Poisson()}


@pytest.mark.parametrize(
    ("backend", "remedy"),
    [
        (StatsmodelsTest(sm.GEE), "cluster"),
        (StatsmodelsTest(lambda y, exog, groups: sm.GEE(y, exog, groups)), "cluster"),
        (StatsmodelsTest(sm.OLS, fit_kwargs={"cov_type": "HC3"}), "moderated"),
        (StatsmodelsTest(sm.Poisson, fit_kwargs={"cov_type": "cluster"}), "cluster"),
        (StatsmodelsTest(sm.GLM, model_kwargs=POISSON, fit_kwargs={"scale": "X2"}), "GLMTest"),
        (StatsmodelsTest(sm.RLM), "moderated"),
    ],
)
def test_what_is_no_likelihood_is_refused(backend, remedy, rng):
    with pytest.raises(ValueError, match=f"likelihood ratio tests, but .*{remedy}"):
        backend.fit(rng.normal(size=(60, 2)), rng.poisson(2, 60), groups=np.arange(60) // 5)


def test_a_poisson_likelihood_warns_of_overdispersion_only(rng):
    X, selector = rng.normal(size=(300, 2)), HypergraphSelector(test=StatsmodelsTest(sm.Poisson))
    selector.fit(X, rng.poisson(np.exp(X[:, 0])))
    with pytest.warns(AssumptionWarning, match='test="poisson"'):
        selector.fit(X, rng.poisson(rng.gamma(1, np.exp(X[:, 0]))))
