"""Double selection, and the choice between it and the full model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from benchmarks import data, rows, wide
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._algebra.forward import Blocks, select_forward
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._candidates import neighbourhoods
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest, MultinomialTest, _protocol
from hvs_sklearn.backends._double import scores
from hvs_sklearn.metrics import generalized_fdp

from ..oracles import assert_controlled, without

pytestmark = pytest.mark.filterwarnings("ignore:No features")
KINDS = {"quantity": "auto", "classes": "auto", "three classes": "auto", "counts": "poisson"}


def test_forward_selection_equals_a_literal_one(rng):
    X = data.standardised(rng.normal(size=(40, 60)) + rng.normal(size=(40, 1))) / 40**0.5
    targets = X[:, :6] @ rng.uniform(0.5, 2, (6, 3)) + 0.03 * rng.normal(size=(40, 3))
    banned = [(0,), (1, 2), (59,)]
    found = select_forward(X.T, targets.T[:, None], SetList.from_sets(banned), 40, 8, 7)
    for target, barred, row in zip(targets.T, banned, found, strict=True):
        chosen = []
        left = target @ target
        while len(chosen) < 7:
            free = [j for j in range(60) if j not in (*barred, *chosen)]
            fits = {j: np.linalg.lstsq(X[:, [*chosen, j]], target, rcond=None)[1][0] for j in free}
            best = min(fits, key=fits.get)
            if (39 - len(chosen)) * np.log(left / fits[best]) <= 8:
                break
            chosen.append(best)
            left = fits[best]
        assert row[row >= 0].tolist() == chosen != []


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_block_enters_at_the_level_of_its_f_test(factor, rng):
    X = data.standardised(rng.normal(size=(60, 9)) + rng.normal(size=(60, 1))) / 60**0.5
    y = 30 * X[:, 0] + X[:, 1:] @ np.resize([2, -2], 8) + rng.normal(size=60)
    y -= y.mean()
    _, pvalue, _ = sm.OLS(y, without(X)).fit().compare_f_test(sm.OLS(y, without(X[:, :1])).fit())
    blocks = Blocks(SetList.from_sets([range(1, 9)]), np.full(8, pvalue * factor), 50)
    units = np.vstack([X.T, np.zeros(60)])
    found = select_forward(units, y[None, None], SetList.from_sets([[9], [3]]), 59, 25, 5, blocks)
    free, barred = (row[row >= 0].tolist() for row in found)
    assert free == (list(range(9)) if factor > 1 else [0])
    assert barred == [0]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_small_model_gives_the_lesser_of_the_score_and_the_ratio(family, rng, monkeypatch):
    monkeypatch.setattr(scores, "_RIDGE", 0)
    X = rng.normal(size=(300, 4))
    y = rows.respond(rng, X[:, 0] + 0.3 * X[:, 3], "classes" if family == "binomial" else "counts")
    models = scores.SmallModels(family, 1.0 * y[None], np.ones(300), np.zeros(300))
    design = without(X).T[None]
    eta = models.fit(design[:, :3])
    kind = getattr(sm.families, family.capitalize())()
    small, full = (sm.GLM(y, without(X)[:, :k], kind).fit() for k in (3, 5))
    expected = min(small.score_test(X[:, 2:])[0], small.deviance - full.deviance)
    assert scores.score(models, design, 2, eta).statistics[0] == pytest.approx(expected, rel=0.02)
    first = scores.first_look(models, design[:, :3], eta, X[:, 3:].T).statistics
    assert first[0] == pytest.approx(small.score_test(X[:, 3:])[0], rel=0.02)


def test_a_column_that_nothing_resembles_gets_the_t_test_given_the_controls(rng):
    X = rng.normal(size=(150, 300))
    y = 2 * X[:, 0] + 0.6 * X[:, 1] + rng.uniform(-1, 1, 150)
    selector = HypergraphSelector(screening="double").fit(X, y)
    controls = sorted(selector.test_.controls_)
    assert controls[:2] == [0, 1]
    fit = sm.OLS(y, without(X[:, controls])).fit()
    assert stats.norm.isf(selector.pvalues_[1]) == pytest.approx(
        stats.norm.isf(fit.pvalues[2]), 0.1
    )


def test_a_column_between_two_weak_ones_gains_a_standard_error_and_a_half(rng):
    """Columns 0 and 1 are true, but each is too weak to be a control for y. Column 2 is a proxy."""
    first, second, apart, noise = np.linalg.qr(without(rng.normal(size=(2000, 4))))[0].T[1:]
    X = np.column_stack([first, second, first + second + 0.1 * apart, rng.normal(size=(2000, 200))])
    y = 2.8 * (first + second) + 0.5 * apart + 2000**0.5 * noise
    selector = HypergraphSelector(screening="double", sets="singletons").fit(X, y)
    alone = sm.OLS(y, without(X[:, 2:3])).fit().tvalues[-1]
    given_both = sm.OLS(y, without(X[:, :3])).fit().tvalues[-1]
    assert alone > given_both + 3
    assert stats.norm.isf(selector.pvalues_[2] / 2) == pytest.approx(given_both + 1.5, abs=0.1)


def test_under_sampling_weights_the_error_is_hc3(rng):
    X = rng.normal(size=(40, 1))
    weights = rng.lognormal(size=40)
    y = X[:, 0] + X[:, 0] ** 2 * rng.normal(size=40)
    selector = HypergraphSelector(screening="double").fit(X, y, sample_weight=weights)
    expected = sm.WLS(y, without(X), weights).fit(cov_type="HC3")
    found = selector.test_.estimates(np.arange(1))
    assert found.coefficients[0] == pytest.approx(expected.params[1])
    assert found.errors[0] == pytest.approx(expected.bse[1])


@pytest.mark.parametrize("kind", KINDS)
def test_categories_groups_covariates_weights_and_offsets(kind, rng):
    X = pd.DataFrame(rng.normal(size=(300, 400))).add_prefix("x")
    X = X.assign(site=rng.choice(list("uvwx"), 300), copy=X.x1, one=1)
    eta = X.x0 + 1.5 * X.x1 + 2.5 * (X.site == "v") + X.x2 - X.x3
    extra = {"sample_weight": 1 + (rng.random(300) < 0.1)}
    if kind != "three classes":
        extra["offset"] = rng.normal(size=300) / 2
        eta += extra["offset"] * (2 if kind == "counts" else 1)
    y = rows.respond(rng, eta.to_numpy(), kind)
    options = {"always_include": "x0", "feature_groups": {"pair": ["x2", "x3"]}}
    selector = HypergraphSelector(0.001, test=KINDS[kind], screening="double", **options)
    selector.fit(X, y, **extra)
    assert set(selector.rejected_sets_) == {(1, 401), (2, 3), (400,)}
    assert selector.get_support(indices=True).tolist() == [0, 1, 2, 3, 400]
    again = pickle.loads(pickle.dumps(selector)).fit(X, y, **extra)
    np.testing.assert_array_equal(again.pvalues_, selector.pvalues_)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_weights_are_repeated_rows(rng):
    X = rng.normal(size=(50, 200))
    weights = rng.integers(3, size=50)
    y = 2 * X[:, 0] + rng.normal(size=50)
    repeated = np.repeat(np.arange(50), weights)
    one = HypergraphSelector(screening="double").fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(
        one.pvalues_,
        HypergraphSelector(screening="double").fit(X[repeated], y[repeated]).pvalues_,
        1e-6,
    )


def test_a_true_category_is_controlled_whole(rng):
    """Every column follows the site, so each would be found for any part of it that was left."""
    site = rng.integers(40, size=180)
    X = rng.normal(size=(40, 100))[site] + rng.normal(size=(180, 100))
    y = rng.normal(size=40)[site] + 0.6 * X[:, 0] + rng.uniform(-1, 1, 180)
    frame = pd.DataFrame(X).add_prefix("x").assign(site=pd.Categorical(site))
    selector = HypergraphSelector(0.01, screening="double").fit(frame, y)
    assert set(selector.rejected_sets_) == {(0,), (100,)}
    assert np.sum(selector.test_.controls_ >= 100) == len(set(site)) - 1


def test_a_group_too_wide_to_control_for_is_owned_up_to(rng):
    group = rng.normal(size=(80, 20)) @ rng.normal(size=(20, 200)) + 4 * rng.normal(size=(80, 200))
    X = np.column_stack([rng.normal(size=(80, 50)), group])
    selector = HypergraphSelector(screening="double", feature_groups={"g": list(range(50, 250))})
    alone = 2 * X[:, 0] + rng.normal(size=80) / 4
    assert selector.fit(X, alone).rejected_sets_ == [(0,)]
    with pytest.warns(AssumptionWarning, match="200 design columns matters.*Add rows"):
        selector.fit(X, alone + group @ rng.normal(size=200) / 60)


@pytest.mark.parametrize("test", ["auto", "poisson"])
def test_an_outlier_in_a_level_of_its_own_is_no_finding(test, rng):
    """By permutation, the outlier falls in one of the three such levels 3 times in 100."""
    level = np.r_[0, 1, 2, 3 + np.arange(97) % 12]
    X = pd.DataFrame(rng.normal(size=(100, 5))).add_prefix("x").assign(level=pd.Categorical(level))
    y = np.r_[60, rng.poisson(10, 99)]
    assert HypergraphSelector(test=test, screening="double").fit(X, y).pvalues_[5] > 0.03
    planted = y + 40 * (level % 2)
    assert (5,) in HypergraphSelector(test=test, screening="double").fit(X, planted).rejected_sets_


def test_a_covariate_is_estimated_given_its_confounder(rng):
    """Given the dose, the confounder is too faint to be a control for y."""
    X = rng.normal(size=(150, 200))
    X[:, 0] = 3 * (X[:, 1] + 0.2 * X[:, 0])
    X[:, 3] = X[:, 2]
    y = 0.5 * X[:, 0] + 0.6 * X[:, 1] + X[:, 4] + rng.uniform(-1, 1, 150)
    selector = HypergraphSelector(screening="double", always_include=[0, 2, 3]).fit(X, y)
    assert 1 not in selector.test_.controls_
    expected = sm.OLS(y, without(X[:, [0, 1, 2, *selector.test_.controls_]])).fit()
    found = selector.test_.estimates(np.arange(4))
    assert found.coefficients[0] == pytest.approx(expected.params[1])
    assert found.errors[0] == pytest.approx(expected.bse[1], rel=0.1)
    assert np.isnan(found.coefficients[2:]).all()
    assert found.coefficients[0] in selector.summary(by="feature").coef.tolist()


@pytest.mark.parametrize(
    "test",
    [
        LinearTest(cov_type="nonsense"),
        LinearTest(ar="nonsense"),
        GLMTest(cov_type="nonsense"),
        GLMTest(correction="nonsense"),
        MultinomialTest(cov_type="nonsense"),
    ],
    ids=str,
)
def test_a_bad_parameter_is_refused(test, rng):
    with pytest.raises((ValueError, TypeError), match="nonsense"):
        HypergraphSelector(test=test, screening="double").fit(rng.normal(size=(30, 5)), [0, 1] * 15)


def skewed(rng):
    return 1.0 * (rng.random((150, 300)) < 0.03), rng.lognormal(size=150), "auto", None


def overdispersed(rng):
    return rng.lognormal(size=(150, 300)), rng.negative_binomial(1, 0.2, 150), "poisson", None


def rare_class(rng):
    return rng.lognormal(size=(150, 300)) ** 2, rng.random(150) < 0.1, "auto", None


def surveyed(rng):
    return rng.normal(size=(60, 100)), rng.normal(size=60), "auto", rng.lognormal(0, 1.5, 60)


def balanced(rng):
    y = np.arange(150) % 6 == 0
    return rng.normal(size=(150, 300)), y, "auto", 0.7 / np.bincount(y)[1 * y]


@pytest.mark.slow
@pytest.mark.parametrize("draw", [skewed, overdispersed, rare_class, surveyed, balanced])
@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_awkward_noise_yields_findings_no_more_often_than_the_level(draw, rng):
    found = []
    for _ in range(50):
        X, y, test, weights = draw(rng)
        selector = HypergraphSelector(test=test, screening="double")
        found.append(selector.fit(X, y, sample_weight=weights).support_.any())
    assert_controlled(found, 0.05)


def test_a_column_between_two_true_ones_is_not_found(rng):
    proportions = []
    for _ in range(30):
        X = wide.columns(None, "AR(1) 0.9")
        true = np.add.outer(rng.choice(59, 3, replace=False) * 10, [0, 2]).ravel()
        y = X[:, true].sum(axis=1) * 0.6 + rng.normal(size=200)
        proportions.append(
            generalized_fdp(HypergraphSelector(screening="double").fit(X, y).rejected_sets_, true)
        )
    assert_controlled(proportions, 0.05)


@pytest.mark.parametrize("design", wide.SIMULATED)
def test_planted_signals_are_found_at_the_level(design):
    n_true = 2 if "blocks" in design else 5
    runs = pd.DataFrame(
        wide.replicate(None, design, "quantity", n_true, "double", s) for s in range(12)
    )
    assert_controlled(runs["gFDR"], 0.05)
    assert runs["found"].mean() >= 0.8


@pytest.mark.parametrize("n_rows", [100, 1000])
def test_a_block_of_hundreds_of_near_copies_is_found(n_rows, rng, monkeypatch):
    monkeypatch.setattr(neighbourhoods, "LARGEST_TREE", 210)
    X = rng.normal(size=(n_rows, 2)).repeat(200, axis=1) + 0.01 * rng.normal(size=(n_rows, 400))
    selector = HypergraphSelector(screening="double" if n_rows < 400 else None)
    selector.fit(X, X[:, 0] + rng.normal(size=n_rows))
    assert selector.rejected_sets_ == [tuple(range(200))]
    assert selector.cutoff_ == pytest.approx(0.05 / selector.slope_)


@pytest.mark.parametrize("name", ["Alzheimer", "tissue genes", "chemical yield"])
# The batches of chemical yield were made one after another, and the fit notices that.
@pytest.mark.filterwarnings("ignore:Neighbouring rows")
def test_real_responses_yield_findings(name, data_dir):
    assert HypergraphSelector(screening="double").fit(*data.table(data_dir, name)).rejected_sets_


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "share", "expected"),
    [(100, 60, None, None), (100, 70, None, "double"), (400, 30, 2, None), (400, 30, 10, "double")],
)
def test_with_named_sets_auto_decides_by_shape_and_class_counts(
    n_rows, n_columns, share, expected, rng
):
    X = rng.normal(size=(n_rows, n_columns))
    y = rng.normal(size=n_rows) if share is None else np.arange(n_rows) % share == 0
    assert HypergraphSelector(sets="singletons").fit(X, y).screening_ == expected
    named = HypergraphSelector(test="gaussian", sets="singletons").fit(X, rng.normal(size=n_rows))
    assert named.screening_ is None


@pytest.mark.parametrize("test", ["mixed", LinearTest(ar=1), CoxTest()], ids=str)
def test_what_it_cannot_serve_names_the_way_out(test, rng):
    X = rng.normal(size=(200, 300))
    groups = np.arange(200) // 20
    y = rows.respond(rng, 2 * X[:, 0], "times" if isinstance(test, CoxTest) else "quantity")
    with pytest.raises(ValueError, match=r'cannot serve.*screening="split"'):
        HypergraphSelector(test=test, sets="singletons").fit(X, y, groups=groups)
    selector = HypergraphSelector(test=test, screening="split", random_state=0)
    assert (0,) in selector.fit(X, y, groups=groups).rejected_sets_
    # A table that the full model can take, if barely, still goes to it.
    if test == "mixed":
        selector = HypergraphSelector(sets="singletons").fit(X[:, :140], y, groups=groups)
        assert selector.screening_ is None


def test_too_many_columns_are_refused_unread():
    with pytest.raises(ValueError, match=r'limit of 50,000.*screening="split"'):
        HypergraphSelector().fit(np.broadcast_to(np.nan, (200, 10**6)), np.arange(200))


def test_a_long_fit_says_so_once(diabetes, monkeypatch):
    monkeypatch.setattr(_protocol, "_SPEED", 1e3)
    with pytest.warns(UserWarning, match=r"minutes\. verbose=1.*faster") as caught:
        HypergraphSelector(test="poisson", nonlinear=False).fit(*diabetes)
    assert len(caught) == 1
