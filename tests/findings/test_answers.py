"""Q-values, coefficients, and what is said when nothing is found."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats.multitest import multipletests

from benchmarks import rows
from hvs_sklearn import HypergraphSelector, backends
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._stepup.qvalues import smallest_levels
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import Listed, brute_force_size, hypergraphs, without


@given(hypergraphs.filter(len), st.integers(0, 1000), st.sampled_from([0, 0.3]))
def test_levels_equal_a_literal_minimum(sets, seed, floor):
    sets = list(dict.fromkeys(sets))
    pvalues = np.round(np.random.default_rng(seed).random(len(sets)) ** 3, 2)
    sizes = [
        brute_force_size([s for s, p in zip(sets, pvalues, strict=True) if p <= c]) for c in pvalues
    ]
    ratios = 7 * pvalues / np.maximum(sizes, floor)
    expected = np.array([min(ratios[pvalues >= p].min(), 1) for p in pvalues])
    found = smallest_levels(pvalues, pvalues, SetList.from_sets(sets), 7, floor)
    # Only sets that come before all their members are ever asked about.
    alone = {min(s): p for s, p in zip(sets, pvalues, strict=True) if len(s) == 1}
    asked = [
        len(s) == 1 or p < min(alone.get(v, 2) for v in s)
        for s, p in zip(sets, pvalues, strict=True)
    ]
    exact = (expected <= 0.5) & asked
    np.testing.assert_allclose(found[exact], expected[exact])
    assert np.all(found >= expected - 1e-12)


@pytest.mark.parametrize(("dependence", "method"), [("prds", "fdr_bh"), ("arbitrary", "fdr_by")])
def test_singletons_have_the_classical_adjusted_pvalues(dependence, method, diabetes):
    table = (
        HypergraphSelector(sets="singletons", dependence=dependence)
        .fit(*diabetes)
        .summary("feature")
    )
    np.testing.assert_allclose(table.qvalue, multipletests(table.pvalue, method=method)[1])


@pytest.mark.filterwarnings("ignore:No features")
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("gaussian", {}),
        ("logistic", {"sets": "pairs"}),
        ("gaussian", {"screening": "double"}),
        ("gaussian", {"sets": "tree", "dependence": "pprds"}),
    ],
)
def test_a_refit_rejects_just_above_the_qvalue_and_not_below(response, options):
    X, y, _ = make_correlated_regression(200, 10, 6, rho=0.9, response=response, random_state=3)
    selector = HypergraphSelector(**options).fit(X, y)
    levels = dict(zip(selector.rejected_sets_, selector.summary().qvalue, strict=True))
    levels |= dict(zip(zip(range(10)), selector.summary(by="feature").qvalue, strict=True))
    selector.set_params(fdr=0.3)
    for members, level in levels.items():
        for factor in (0.99, 1.01) if level < 0.49 else ():
            found = HypergraphSelector(level * factor, **options).fit(X, y).rejected_sets_
            assert any(set(each) <= set(members) for each in found) == (factor > 1)


GAMMA = sm.families.Gamma(sm.families.links.Log())
INVERSE = sm.families.Gamma()
GROUPS = np.arange(600) // 6
MODELS = {
    "gaussian": ("quantity", "gaussian", lambda y, X: sm.OLS(y, X).fit()),
    "HC3": ("quantity", backends.LinearTest("HC3"), lambda y, X: sm.OLS(y, X).fit(cov_type="HC3")),
    "binomial": (
        "classes",
        backends.GLMTest(correction=False),
        lambda y, X: sm.Logit(y, X).fit(disp=0),
    ),
    "gamma": ("amounts", backends.GLMTest(GAMMA), lambda y, X: sm.GLM(y, X, GAMMA).fit()),
    "power link": (
        "amounts",
        backends.GLMTest(INVERSE),
        lambda y, X: sm.GLM(y, X, INVERSE).fit(),
    ),
    "mixed": ("quantity", "mixed", lambda y, X: sm.MixedLM(y, X, GROUPS).fit(reml=False)),
    "cox": ("times", "cox", lambda y, X: sm.PHReg(y["time"], X[:, 1:], y["event"]).fit()),
    "probit": (
        "classes",
        backends.StatsmodelsTest(sm.Probit),
        lambda y, X: sm.Probit(y, X).fit(disp=0),
    ),
    "ordered": (
        "classes",
        backends.StatsmodelsTest(OrderedModel),
        lambda y, X: sm.Probit(y, X).fit(disp=0),
    ),
}


@pytest.mark.filterwarnings("ignore:The InversePower link", "ignore::hvs_sklearn.AssumptionWarning")
@pytest.mark.parametrize("name", MODELS)
def test_coefficients_equal_those_of_statsmodels(name, rng):
    kind, test, oracle = MODELS[name]
    X = pd.DataFrame({"a": 5 + 3 * rng.normal(size=600), "b": rng.normal(size=600)})
    X["door"] = rng.choice(["blue", "red"], 600, p=[0.2, 0.8])
    numbers = X.assign(door=X.door == "red").to_numpy(float)
    eta = numbers @ [0.2, 0, -0.5] + 0.5 * rng.normal(size=100)[GROUPS] * (name == "mixed")
    y = (
        rng.gamma(20, 9 * np.exp(eta / 4))
        if kind == "amounts"
        else rows.respond(rng, eta - 0.6, kind)
    )
    table = (
        HypergraphSelector(test=test, always_include="b")
        .fit(X, y, groups=GROUPS)
        .summary("feature")
    )
    fit, at = oracle(y, without(numbers)), slice(0, 3) if name == "cox" else slice(1, 4)
    np.testing.assert_allclose(table.coef, fit.params[at], rtol=2e-3)
    np.testing.assert_allclose(table.std_err, fit.bse[at], rtol=1e-2)


@pytest.mark.parametrize("kind", ["quantity", "classes"])
@pytest.mark.parametrize("screening", ["double", "split"])
def test_coefficients_after_screening(kind, screening, rng):
    X = rng.normal(size=(400, 500)) * 10
    y = rows.respond(rng, X[:, 300] / 5, kind)
    selector = HypergraphSelector(screening=screening, nonlinear=False, random_state=0).fit(X, y)
    table = selector.summary(by="feature")
    assert abs(table.coef[300] - 0.2) < 4 * table.std_err[300] < 0.2 + 0.15 * (kind == "classes")
    assert table.coef.isna().tolist() == (table.reason == "screened out").tolist()
    if screening == "double":
        controls = [300, *(set(selector.test_.controls_) - {300})]
        model = sm.OLS if kind == "quantity" else sm.Logit
        assert table.coef[300] == pytest.approx(
            model(y, without(X[:, controls])).fit(disp=0).params[1], 0.02
        )


def test_one_number_cannot_always_serve(diabetes):
    X, y = diabetes
    X = X[["bmi", "bp"]].assign(copy=X.bp, one=1, town=np.resize(list("uvw"), 442))
    assert (
        HypergraphSelector().fit(X, y).summary("feature").coef.notna().tolist()
        == [True] + [False] * 4
    )
    for selector, response in [
        (HypergraphSelector(), pd.qcut(y, 3)),
        (HypergraphSelector(test=Listed({}, 0)), y),
    ]:
        assert selector.fit(X, response).summary("feature").std_err.isna().all()


def test_the_level_that_the_warning_names_finds_something(rng):
    X = rng.normal(size=(200, 10))
    y = 0.2 * X[:, 0] + rng.normal(size=200)
    with pytest.warns(UserWarning, match='first finding appears.*cover="cv"') as caught:
        HypergraphSelector(1e-6).fit(X, y)
    level = float(re.search(r"appears at fdr=([\d.e-]*\d)", str(caught[0].message))[1])
    assert HypergraphSelector(level).fit(X, y).rejected_sets_
    with pytest.warns(UserWarning, match="No features"):
        HypergraphSelector(0.9 * level).fit(X, y)


@pytest.mark.parametrize(("n_rows", "cause"), [(442, "no sign of any signal"), (30, "too few")])
def test_without_any_signal_a_higher_level_is_not_advised(n_rows, cause, diabetes):
    with pytest.warns(UserWarning, match=cause):
        HypergraphSelector(test=Listed({(0,): 0.9})).fit(*(part[:n_rows] for part in diabetes))


def test_separation_is_mentioned_only_if_it_matters(rng):
    X = rng.normal(size=(200, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rare = HypergraphSelector().fit(
            np.c_[X, np.arange(200) == 0], rows.respond(rng, X[:, 0], "classes")
        )
        assert rare.test_.separated_
        assert HypergraphSelector(cover="cv").fit(X, X[:, 0] > 0).test_.separated_
    with pytest.warns(backends.SeparationWarning, match='cover="cv"'):
        HypergraphSelector().fit(X, X[:, 0] > 0)


def test_an_ordered_category_sets_the_sign(rng):
    high = rng.random(200) < 0.5
    y = high ^ (rng.random(200) < 0.1)
    X, y = (
        pd.Categorical.from_codes(1 * each, ["low", "high"], ordered=True) for each in (high, y)
    )
    for response in (y, y.codes):
        assert (
            HypergraphSelector().fit(pd.DataFrame({"x": X}), response).summary("feature").coef[0]
            > 0
        )


def test_copies_have_no_coefficient_under_double_selection(rng):
    X = rng.normal(size=(80, 100))
    table = (
        HypergraphSelector(screening="double")
        .fit(np.c_[X[:, 0], X], X[:, 0] > rng.normal(size=80) / 2)
        .summary("feature")
    )
    assert np.flatnonzero(table.coef.isna()).tolist() == [0, 1]


def test_too_few_groups_are_named_as_the_cause(diabetes):
    with pytest.warns(UserWarning, match="2 groups may be too few"):
        HypergraphSelector(test=backends.LinearTest("cluster")).fit(
            *diabetes, groups=diabetes[0].sex > 0
        )
