import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.exceptions import NotFittedError
from statsmodels.stats.multitest import multipletests

from hvs_sklearn import AssumptionWarning, HypergraphSelector, backends
from hvs_sklearn.datasets import make_correlated_regression

from .oracles import Listed, literal_glsup, up_to_pairs, without


def test_pairs_equal_the_procedure_done_by_hand(diabetes):
    X, y = (part.to_numpy() for part in diabetes)
    full, sets = sm.OLS(y, without(X)).fit(), up_to_pairs(10)
    pvalues = [full.compare_f_test(sm.OLS(y, without(X, s)).fit())[1] for s in sets]
    slope = (10 + 45 * np.log2(4 / 3)) / 0.2
    selector = HypergraphSelector(0.2, test="gaussian", sets="pairs").fit(X, y)
    assert set(selector.rejected_sets_) == literal_glsup(pvalues, sets, slope)
    assert list(selector.tested_sets_) == sets
    assert selector.slope_ == pytest.approx(slope)
    assert selector.cutoff_ == pytest.approx(selector.n_discoveries_ / slope)
    np.testing.assert_allclose(selector.pvalues_, full.pvalues[1:], rtol=1e-8)


@pytest.mark.parametrize(("dependence", "method"), [("prds", "fdr_bh"), ("arbitrary", "fdr_by")])
def test_singletons_are_the_classical_procedures(dependence, method):
    X, y, _ = make_correlated_regression(200, 60, rho=0.9, random_state=0)
    expected = multipletests(sm.OLS(y, without(X)).fit().pvalues[1:], 0.05, method)[0]
    selector = HypergraphSelector(test="gaussian", sets="singletons", dependence=dependence).fit(
        X, y
    )
    assert selector.get_support().tolist() == expected.tolist()


@pytest.mark.parametrize(
    "options", [{}, {"sets": "pairs"}, {"sets": "tree"}, {"cover": "predictive"}]
)
@pytest.mark.parametrize("response", ["gaussian", "logistic"])
def test_shuffling_and_rescaling_columns_changes_nothing(options, response, rng):
    X, y, _ = make_correlated_regression(3000, 30, 20, rho=0.97, response=response, random_state=1)
    selector, order = HypergraphSelector(0.2, **options), rng.permutation(30)
    expected = selector.fit(X, y).get_support()
    moved = X[:, order] * rng.choice([-1e-9, 3, 1e9], 30)
    assert selector.fit(moved, y).get_support().tolist() == expected[order].tolist()


def test_the_automatic_test_follows_the_response(rng):
    X = rng.normal(size=(300, 2))
    signal = X[:, 0] + rng.normal(size=300)
    levels = np.digitize(signal, [-1, 1])
    for y, backend in [
        (signal, backends.LinearTest),
        (signal > 0, backends.GLMTest),
        (np.where(signal > 0, "yes", "no"), backends.GLMTest),
        (np.array(list("abc"))[levels], backends.MultinomialTest),
    ]:
        assert type(HypergraphSelector().fit(X, y).test_) is backend
    with pytest.warns(UserWarning, match='"multinomial".*"poisson"'):
        assert type(HypergraphSelector().fit(X, levels).test_) is backends.LinearTest


def test_an_empty_selection_warns(diabetes):
    with pytest.warns(UserWarning, match="min_features_to_select"):
        selector = HypergraphSelector(test=Listed({})).fit(*diabetes)
    with pytest.warns(UserWarning, match="No features were selected"):
        assert selector.transform(diabetes[0]).shape == (442, 0)
    assert (selector.cutoff_, selector.n_discoveries_, selector.rejected_sets_) == (0, 0, [])


def test_the_callers_data_are_never_modified(diabetes):
    class Careless(Listed):
        def fit(self, X, y, sample_weight):
            X[:], y[:], sample_weight[:] = 0, 0, 0

    data = [*(part.to_numpy(copy=True) for part in diabetes), np.ones(442)]
    before = [part.copy() for part in data]
    for test in ("gaussian", "poisson", backends.LinearTest("HC3"), Careless({}, 0)):
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            HypergraphSelector(test=test).fit(*data[:2], sample_weight=data[2])
        assert all(map(np.array_equal, data, before))


def test_a_subclass_keeps_its_own_pvalues(diabetes):
    class Halved(backends.LinearTest):
        def pvalues(self, sets):
            return super().pvalues(sets) / 2

    plain = HypergraphSelector(test="gaussian").fit(*diabetes).pvalues_
    np.testing.assert_allclose(HypergraphSelector(test=Halved()).fit(*diabetes).pvalues_, plain / 2)


@pytest.mark.parametrize("argument", ["sample_weight", "offset"])
def test_a_backend_that_cannot_honour_an_argument_raises(argument, diabetes):
    with pytest.raises(ValueError, match=f"cannot honour {argument}"):
        HypergraphSelector(test=Listed({})).fit(*diabetes, **{argument: np.ones(442)})


def test_a_failed_fit_leaves_the_last_one_whole(diabetes):
    X, y = diabetes
    selector = HypergraphSelector()
    with pytest.raises(ValueError, match="constant"):
        selector.fit(X, 0 * y)
    with pytest.raises(NotFittedError):
        selector.summary()
    expected = selector.fit_transform(X, y)
    with pytest.raises(ValueError, match="constant"):
        selector.fit(X.iloc[:, :3], 0 * y)
    np.testing.assert_array_equal(selector.transform(X), expected)


def test_only_verbose_prints(diabetes, capsys):
    HypergraphSelector(test="poisson", nonlinear=False).fit(*diabetes)
    assert capsys.readouterr() == ("", "")
    HypergraphSelector(test="poisson", nonlinear=False, verbose=1).fit(*diabetes)
    shown = capsys.readouterr().err
    assert "Refitting" in shown
    assert "100%" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 0}, "between 0 and 1"),
        ({"fdr": np.nan}, "between 0 and 1"),
        ({"fdr": "5%"}, "between 0 and 1"),
        ({"test": "ols"}, "'auto', 'gaussian', 'binomial', 'poisson', 'multinomial', 'mixed'"),
        ({"test": backends.LinearTest}, "instance"),
        ({"test": object()}, "pvalues(sets)"),
        ({"test": "binomial"}, "two classes"),
        ({"test": backends.GLMTest("gamma")}, "'binomial', 'poisson'"),
        ({"test": Listed({}, 1.5)}, "Listed.pvalues must give p-values in [0, 1]"),
        ({"test": Listed({}, np.nan)}, "without NaN"),
        ({"sets": "all"}, "'auto', 'pairs', 'singletons', 'tree'"),
        ({"sets": 0}, "at least 1"),
        ({"sets": []}, "empty list"),
        ({"sets": [(0,), ()]}, "empty set"),
        ({"sets": [(10,)]}, "Unknown column 10"),
        ({"sets": [(-1,)]}, "Unknown column -1"),
        ({"sets": [("BMI",)]}, "Unknown column 'BMI'"),
        ({"sets": ["bmi"]}, "list of sets"),
        ({"sets": iter([(0,)])}, "iterator"),
        ({"sets": "pairs", "dependence": "pprds"}, "nested"),
        ({"dependence": "any"}, "'prds', 'arbitrary', 'pprds'"),
        ({"cover": "all"}, "'greedy', 'predictive', 'cv'"),
        ({"sizing": 3}, "'auto', 'exact', 'sampled'"),
        ({"screening": True}, "None, 'split'"),
        ({"min_features_to_select": -1}, "at least 0"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_parameters(options, message, diabetes):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        HypergraphSelector(**options).fit(*diabetes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.r_[np.nan, np.arange(441)]}, "y has 1 missing"),
        ({"y": np.r_[np.inf, np.arange(441)]}, "y has infinity"),
        ({"y": np.arange(442) - 1}, "non-negative counts"),
        ({"y": np.arange(441)}, "each of the 442 rows"),
        ({"y": np.ones((442, 2))}, "y is constant"),
        ({"y": np.ones(442, dtype="bool,float")}, "structured"),
        ({"y": ["a", "b"] * 221}, "numeric y"),
        ({"sample_weight": -np.ones(442)}, "negative"),
        ({"sample_weight": np.full(442, 1 / 442)}, "sum of sample_weight"),
        ({"offset": np.full(442, -np.inf)}, "offset has infinity"),
    ],
)
def test_bad_responses(change, message, diabetes):
    with pytest.raises((ValueError, TypeError), match=message):
        HypergraphSelector(test="poisson").fit(diabetes[0], **{"y": diabetes[1]} | change)


@pytest.mark.parametrize("y", [np.ones(442, dtype="bool,float"), np.ones((442, 2))])
def test_a_users_backend_gets_every_field_of_the_response(y, diabetes):
    class Recorder(Listed):
        def fit(self, X, y):
            self.y = y

    y[0] = 0 if y.ndim == 2 else (False, 2)
    selector = HypergraphSelector(test=Recorder({(2,): 0})).fit(diabetes[0], y)
    np.testing.assert_array_equal(selector.test_.y, y)
    assert selector.get_support(indices=True).tolist() == [2]
