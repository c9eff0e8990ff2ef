"""The summaries' labels, and the fitted shapes against known truth and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._additive.effects import Effect, Span
from hvs_sklearn._findings.effects import Role, roles_in_set, roles_overall
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest, MultinomialTest

SPAN = Span(low=-1.5, high=1.5, reference=0.2)


def table(rng, n_rows=600, names="abcde"):
    return pd.DataFrame(rng.uniform(-2, 2, (n_rows, len(names))), columns=list(names))


def labels(selector):
    found = selector.summary(by="feature").dropna(subset="effect")
    return {row.feature: (row.effect, row.interacts_with) for row in found.itertuples()}


def test_the_summaries_name_each_kind_of_effect(rng):
    X = table(rng)
    y = X.a + X.b**2 + X.c * X.d + rng.normal(size=len(X))
    selector = HypergraphSelector(0.001).fit(X, y)
    expected = {
        "a": ("linear", ()),
        "b": ("curve", ()),
        "c": ("interaction", ("d",)),
        "d": ("interaction", ("c",)),
    }
    assert labels(selector) == expected
    sets = selector.summary()
    assert {r.features[0]: (r.effect, r.interacts_with) for r in sets.itertuples()} == expected
    assert list(sets)[5:8] == ["qvalue", "effect", "interacts_with"]
    assert selector.summary(by="feature").interacts_with[4] == ()
    assert labels(HypergraphSelector(0.001, nonlinear=False).fit(X, y)) == {"a": ("linear", ())}


@pytest.mark.parametrize("screening", [None, "split"])
def test_partners_are_input_columns(rng, screening):
    X = table(rng, names="abz")
    X.insert(0, "kind", rng.choice(list("uvw"), len(X), p=[0.4, 0.3, 0.3]))
    y = 2 * X.a * (X.kind == "w") + 2 * X.b * X.z + rng.normal(size=len(X))
    selector = HypergraphSelector(0.001, always_include="z", screening=screening, random_state=0)
    assert labels(selector.fit(X, y)) == {
        "kind": ("interaction", ("a",)),
        "a": ("interaction", ("kind",)),
        "b": ("interaction", ("z",)),
    }


def test_a_near_copy_shares_a_curve_and_a_group_does_not(rng):
    X = table(rng)
    y = 2 * np.cos(2 * X.a) + X.b**2 + rng.normal(size=len(X))
    X["near_a"] = X.a + 0.005 * rng.normal(size=len(X))
    selector = HypergraphSelector(0.001, feature_groups={"bc": ["b", "c"]}).fit(X, y)
    assert set(selector.summary().features) == {("a", "near_a"), ("b", "c")}
    kinds = {name: kind for name, (kind, _) in labels(selector).items()}
    assert kinds == {"a": "curve", "near_a": "curve", "b": "curve", "c": "linear"}


def test_each_member_has_its_own_partners():
    each_alone = np.arange(5)
    roles = roles_in_set((0, 1, 2), Effect(((0, 1), (0, 4), (1,))), each_alone, each_alone)
    assert roles == {
        0: Role("interaction", (1, 4)),
        1: Role("interaction", (0,)),
        2: Role("interaction", (4,), stands_in_for=0),
    }
    later = roles_in_set((2, 3), Effect(((2,),)), each_alone, each_alone)
    assert roles_overall([roles, later])[2] == Role("curve")


def design_with_curve(X, a):
    """Return an intercept, the columns with ``a`` in the first one's place, and its true curve."""
    others = X.to_numpy()[:, 1:] if len(a) == len(X) else np.zeros((len(a), X.shape[1] - 1))
    return np.column_stack([np.ones(len(a)), a, others, np.square(a)])


def fit_curve(X, y, test, **arguments):
    """Return the shape of ``a``, the true model's design, and the contrasts that give the shape."""
    selector = HypergraphSelector(test=test, nonlinear=True).fit(X, y, **arguments)
    shape = selector.findings_.evidence.shape(0, SPAN, ())
    contrasts = design_with_curve(X, shape.values) - design_with_curve(X, [SPAN.reference])
    return shape, design_with_curve(X, X.a), contrasts


def assert_same(shape, contrasts, coefficients, covariance, predictor=0):
    """The oracle knows the curve's form. So it has the smaller errors, and lies within the band."""
    errors = np.sqrt(np.sum(contrasts @ np.asarray(covariance) * contrasts, axis=1))
    effects = contrasts @ np.asarray(coefficients)
    found = shape.errors[predictor, 0]
    # Beside the reference the band is narrower than the jitter of the ranks.
    assert np.all(np.abs(shape.effects[predictor, 0] - effects) <= 2.5 * found.max())
    assert found.max() < 0.15 * np.abs(effects).max()
    assert np.all((0.9 * errors[[0, -1]] < found[[0, -1]]) & (found[[0, -1]] < 3 * errors[[0, -1]]))


@pytest.fixture
def X(rng):
    return table(rng, 1500, "ab")


@pytest.fixture
def eta(X):
    return X.a**2 - 1.3 + 0.3 * X.b


def test_numbers_match_least_squares(rng, X, eta):
    y = 100 * (eta + rng.normal(size=len(X)))
    shape, design, contrasts = fit_curve(X, y, "gaussian")
    fit = sm.OLS(y, design).fit()
    assert_same(shape, contrasts, fit.params, fit.cov_params())


@pytest.mark.parametrize("link", [sm.families.links.Logit(), sm.families.links.Probit()])
def test_log_odds_follow_the_order_of_the_labels(rng, X, eta, link):
    is_high = rng.random(len(X)) < special.expit(eta)
    y = pd.Categorical(np.where(is_high, "high", "low"), ["low", "high"], ordered=True)
    family = sm.families.Binomial(link)
    shape, design, contrasts = fit_curve(X, y, GLMTest(family, correction=False))
    fit = sm.GLM(1.0 * is_high, design, family).fit()
    assert_same(shape, contrasts, fit.params, fit.cov_params())


def test_counts_match_poisson_regression(rng, X, eta):
    offset = rng.normal(size=len(X))
    y = rng.poisson(np.exp(eta + offset))
    shape, design, contrasts = fit_curve(X, y, GLMTest("poisson", correction=False), offset=offset)
    fit = sm.GLM(y, design, sm.families.Poisson(), offset=offset).fit()
    assert_same(shape, contrasts, fit.params, fit.cov_params())


def test_times_match_cox_regression(rng, X, eta):
    time = rng.exponential(np.exp(-eta))
    event = rng.random(len(X)) < 0.8
    y = np.rec.fromarrays([event, time])
    shape, design, contrasts = fit_curve(X, y, CoxTest(correction=False))
    fit = sm.PHReg(time, design[:, 1:], event).fit()
    assert_same(shape, contrasts[:, 1:], fit.params, fit.cov_params())


def test_each_class_is_set_against_the_average(rng, X, eta):
    codes = np.argmax(np.c_[0 * eta, eta, X.a] + rng.gumbel(size=(len(X), 3)), axis=1)
    y = np.array(list("pqr"))[codes]
    shape, design, contrasts = fit_curve(X, y, MultinomialTest(correction=False))
    fit = sm.MNLogit(codes, design).fit(disp=0)
    for predictor, weights in enumerate((np.eye(3) - 1 / 3)[:, 1:]):
        wide = np.kron(weights, contrasts)
        assert_same(shape, wide, fit.params.T.ravel(), fit.cov_params(), predictor)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3", "moderated", "cluster"])
def test_a_straight_line_is_the_summarys_coefficient(rng, X, cov_type):
    y = X.a + X.a**2 * rng.normal(size=len(X))
    selector = HypergraphSelector(test=LinearTest(cov_type), nonlinear=False)
    groups = np.arange(len(X)) // 5 if cov_type == "cluster" else None
    selector.fit(X, y, groups=groups)
    shape = selector.findings_.evidence.shape(0, Span(0, 1, 0), ())
    row = selector.summary(by="feature").iloc[0]
    assert shape.effects[0, 0] == pytest.approx([0, row.coef])
    assert shape.errors[0, 0] == pytest.approx([0, row.std_err], rel=0.02)


def test_an_interaction_has_a_slope_at_each_value_of_its_partner(rng):
    X = table(rng, 2000, "ab")
    selector = HypergraphSelector().fit(X, X.a * (1 + X.b) + 0.3 * rng.normal(size=len(X)))
    shape = selector.findings_.evidence.shape(0, SPAN, partners=(1,))
    assert shape.partner_values == pytest.approx(X.b.quantile([0.1, 0.5, 0.9]).to_numpy(), abs=0.03)
    truth = np.outer(1 + shape.partner_values, shape.values - SPAN.reference)
    np.testing.assert_allclose(shape.effects[0], truth, atol=0.2)


def covered(rng, kind, n_rows=300):
    """Return the share of a U-shape that one fit's band covers."""
    X = table(rng, n_rows, "abc")
    eta = X.a**2 - 1.3 + 0.5 * X.b
    noise = rng.normal(size=n_rows)
    y = {
        "numbers": eta + noise,
        "uneven": eta + noise * (0.2 + X.a**2 / 2),
        "classes": rng.random(n_rows) < special.expit(eta),
    }[kind]
    shape = HypergraphSelector().fit(X, y).findings_.evidence.shape(0, SPAN, ())
    misses = np.abs(shape.effects - (shape.values**2 - SPAN.reference**2))
    is_covered = misses <= shape.errors * stats.t.ppf(0.975, shape.df)
    # Beside the reference the band is narrower than the jitter of the ranks.
    return is_covered[..., np.abs(shape.values - SPAN.reference) > 0.5].mean()


@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
@pytest.mark.parametrize(
    "kind", ["uneven", *(pytest.param(k, marks=pytest.mark.slow) for k in ("numbers", "classes"))]
)
def test_the_band_covers_the_truth(rng, kind):
    assert np.mean([covered(rng, kind) for _ in range(25)]) > 0.85


def test_a_slope_that_contradicts_the_shape_is_not_reported(rng):
    X = rng.normal(size=(4000, 3))
    # The flag is set mostly where its partner is low, and only there is its effect positive.
    X[:, 0] = rng.random(4000) < np.where(X[:, 1] < -0.8, 0.5, 0.02)
    y = X[:, 0] * (-2 - 3 * X[:, 1]) + X[:, 2] + rng.normal(size=4000)
    assert HypergraphSelector(nonlinear=False).fit(X, y).summary("feature").coef[0] > 0
    coefficients = HypergraphSelector().fit(X, y).summary("feature").coef
    assert np.isnan(coefficients[0])
    assert coefficients[2] == pytest.approx(1, abs=0.1)
