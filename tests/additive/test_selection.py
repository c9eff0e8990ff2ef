"""A true column's curve or interaction is found, and its neighbour is not found for it."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.special import expit
from scipy.stats import rankdata, zscore
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.preprocessing import PolynomialFeatures

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._additive import ranks as ranks_module
from hvs_sklearn.backends import GLMTest, LinearTest, StatsmodelsTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from ..oracles import Listed

N = 900
TRUE = [(0,), (2,), (3,)]


@pytest.fixture
def bent(rng):
    """Column 0 has a U, which column 1 follows. Columns 2 and 3 only interact."""
    X = rng.normal(size=(N, 6))
    X[:, 1] += X[:, 0] ** 2 / 2
    ranks = zscore(rankdata(X, axis=0))
    return X, ranks[:, 0] ** 2 - 1 + 0.8 * ranks[:, 2] * ranks[:, 3]


def found(X, y, fit=None, **options):
    """At this level, a hundred such fits should give no false finding between them."""
    return sorted(HypergraphSelector(0.001, **options).fit(X, y, **fit or {}).rejected_sets_)


def draw(kind, mean, rng):
    if kind == "number":
        return mean + rng.standard_t(4, N)
    if kind == "classes":
        return mean > rng.logistic(size=N)
    if kind == "three classes":
        scores = np.outer(mean, [-1, 0, 1]) + rng.gumbel(size=(N, 3))
        return np.array(["low", "middle", "high"])[scores.argmax(axis=1)]
    if kind == "counts":
        return rng.negative_binomial(3, 3 / (3 + np.exp(mean / 2)))
    if kind == "trials":
        successes = rng.binomial(4, expit(mean))
        return np.c_[successes, 4 - successes]
    time = rng.exponential(np.exp(-mean))
    return np.rec.fromarrays([time < 2, np.minimum(time, 2)])


KINDS = {
    "number": "auto",
    "classes": "auto",
    "three classes": "auto",
    "counts": "poisson",
    "trials": "binomial",
    "times": "auto",
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_response(kind, bent, rng):
    X, mean = bent
    y = draw(kind, mean, rng)
    assert found(X, y, test=KINDS[kind], nonlinear=True) == TRUE
    assert (1,) in found(X, y, test=KINDS[kind], nonlinear=False)


@pytest.mark.parametrize("kind", ["number", "classes", "times"])
@pytest.mark.parametrize("given", ["groups", "sample_weight", "offset"])
def test_groups_weights_and_offsets(kind, given, bent, rng):
    X, mean = bent
    groups = np.arange(N) % 90
    values = {"groups": groups, "sample_weight": rng.uniform(0.5, 2, N), "offset": X[:, 5] ** 2 / 2}
    added = {"groups": rng.normal(size=90)[groups], "offset": values["offset"]}.get(given, 0)
    assert found(X, draw(kind, 1.5 * mean + added, rng), {given: values[given]}) == TRUE


@pytest.mark.parametrize(
    "options",
    [
        {"sets": "pairs"},
        {"sets": "tree", "dependence": "pprds"},
        {"sets": [(0,), (1,), (2,), (3,), (1, 4, 5)]},
        {"screening": "split", "random_state": 0},
        {"test": LinearTest("HC3"), "nonlinear": True},
        {"test": LinearTest("moderated", ar=1), "nonlinear": True},
        {"test": GLMTest(sm.families.Gaussian()), "nonlinear": True},
    ],
    ids=lambda options: re.sub(" at 0x.*>", ">", str(options)),
)
def test_every_option(options, bent, rng):
    X, mean = bent
    assert found(X, draw("number", mean, rng), **options) == TRUE


def test_categories_groups_of_columns_and_covariates(bent, rng):
    X, mean = bent
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(site=rng.choice(list("uvw"), N))
    y = draw("number", mean + X[:, 5] * ((frame.site == "u") - 1 / 3) * 2, rng)
    options = {"always_include": ["a"], "feature_groups": {"cd": ["c", "d"]}}
    assert found(frame, y, **options) == [(2, 3), (5,), (6,)]


@pytest.mark.parametrize("bend", [np.square, np.exp, lambda x: x[:, ::-1] * x, np.abs])
def test_a_column_that_follows_the_tails_of_a_curve_is_not_found(bend, rng):
    X = rng.normal(size=(5000, 4))
    effect = bend(X[:, :2])[:, 0]
    X[:, 2] += effect
    assert (2,) not in found(X, effect + X[:, 3] + rng.normal(size=5000))


@pytest.mark.parametrize("level", [0, 5], ids=["commonest level", "another level"])
def test_a_slope_in_one_level_is_not_credited_to_a_column_that_follows_it(level, rng):
    site = rng.choice(8, 2000, p=[0.3] + [0.1] * 7)
    X = pd.DataFrame(rng.normal(size=(2000, 3)), columns=list("abc"))
    effect = 2 * zscore(X.a * (site == level))
    X = X.assign(b=X.b + effect, site=pd.Categorical(site))
    assert found(X, effect + rng.normal(size=2000)) == [(0,), (3,)]


def test_a_curve_that_another_column_scales_is_found(rng):
    X = rng.normal(size=(2000, 5))
    effect = zscore(X[:, 0] ** 2 * X[:, 1])
    X[:, 2] += effect
    assert found(X, effect + rng.normal(size=2000)) == [(0,), (1,)]


@pytest.mark.filterwarnings("ignore:No features", "ignore:Every finding")
def test_a_close_follower_of_a_curve_is_not_found_in_its_place(rng):
    counts = {True: 0, False: 0}
    for _ in range(10):
        X = rng.normal(size=(200, 5))
        X[:, 1] = X[:, 0] ** 2 + 0.6 * X[:, 1]
        y = 0.4 * X[:, 0] ** 2 + rng.normal(size=200)
        for nonlinear in counts:
            counts[nonlinear] += (1,) in found(X, y, nonlinear=nonlinear)
    assert counts[True] <= 1 < 8 <= counts[False]


@pytest.mark.filterwarnings("ignore:No features", "ignore:Separation", "ignore:Every finding")
def test_few_events_leave_room_for_a_curve(rng):
    X = rng.normal(size=(400, 25))
    y = np.abs(X[:, 0] + 0.3 * rng.normal(size=400)) > 1.9
    assert y.sum() < 40
    assert HypergraphSelector(screening=None).fit(X, y).rejected_sets_[:1] == [(0,)]


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("score", [np.prod, lambda pair: pair @ pair - 1.4], ids=["xor", "circle"])
def test_classes_that_terms_separate(score, rng):
    X = rng.normal(size=(200, 8))
    assert found(X, np.apply_along_axis(score, 1, X[:, :2]) > 0) == [(0,), (1,)]


def test_a_term_of_a_near_copy_does_not_hide_the_line_from_their_set(rng):
    X = rng.normal(size=(N, 3))
    X[:, 1] = X[:, 0] + 1e-6 * rng.normal(size=N)
    y = X[:, 0] + 0.12 * X[:, 0] ** 2 + rng.normal(size=N)
    selector = HypergraphSelector().fit(X, y)
    straight = HypergraphSelector(nonlinear=False).fit(X, y)
    assert np.log(selector.rejected_pvalues_[0] / straight.rejected_pvalues_[0]) < 30


def test_near_copies_with_one_curve_are_found_as_a_set(rng):
    X = rng.normal(size=(300, 4))
    X[:, 1] = X[:, 0] + 0.02 * rng.normal(size=300)
    findings = HypergraphSelector(0.001).fit(X, X[:, 0] ** 2 + rng.normal(size=300)).summary()
    assert findings[["features", "effect"]].to_numpy().tolist() == [[("x0", "x1"), "curve"]]


@pytest.mark.parametrize("kind", ["number", "classes"])
def test_weights_are_repeated_rows(kind, bent, rng):
    X, mean = bent
    y = draw(kind, mean, rng)
    weights = np.where(np.arange(N) < 15, 2, 1)
    weighted = HypergraphSelector().fit(X, y, sample_weight=weights)
    repeated = HypergraphSelector().fit(X.repeat(weights, axis=0), y.repeat(weights))
    np.testing.assert_allclose(np.log(weighted.pvalues_), np.log(repeated.pvalues_), atol=1e-3)


def test_the_order_and_units_of_the_data_do_not_matter(bent, rng):
    X, mean = bent
    y = draw("number", mean, rng)
    rows = rng.permutation(N)
    moved = HypergraphSelector().fit(-1e6 * X[rows, ::-1] + 5, y[rows] / 1e9)
    expected = HypergraphSelector().fit(X, y).pvalues_
    np.testing.assert_allclose(np.log(moved.pvalues_[::-1]), np.log(expected), atol=1e-5)


def test_a_table_that_is_read_in_chunks_gives_the_same(bent, rng, monkeypatch, tmp_path):
    X, mean = bent
    y = draw("number", mean, rng)
    monkeypatch.setattr(ranks_module, "_CELLS", 0)
    expected = HypergraphSelector().fit(X, y).pvalues_
    np.save(tmp_path / "X.npy", X)
    for table in np.load(tmp_path / "X.npy", mmap_mode="r"), sparse.csr_array(X):
        np.testing.assert_allclose(HypergraphSelector().fit(table, y).pvalues_, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_memory_map_is_not_copied(tmp_path, rng):
    """The terms' cross-products take the same memory at any length, so it is growth that counts."""
    peaks = []
    for n_rows in 20_000, 80_000:
        X = np.lib.format.open_memmap(tmp_path / f"{n_rows}.npy", "w+", float, (n_rows, 60))
        X[:] = rng.normal(size=X.shape)
        y = X[:, 0] ** 2 + X[:, 1] * X[:, 2] + rng.normal(size=n_rows)
        tracemalloc.start()
        sets = found(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert sets == [(0,), (1,), (2,)]
    assert peaks[1] - peaks[0] < X[20_000:].nbytes / 2


def test_a_qvalue_is_the_level_at_which_a_refit_finds_the_column(bent, rng):
    X, mean = bent
    y = draw("number", mean / 3.5, rng)
    selector = pickle.loads(pickle.dumps(HypergraphSelector(0.2).fit(X, y)))
    levels = selector.summary(by="feature").qvalue
    assert levels.lt(0.2).sum() >= 2
    for column, level in levels[levels < 0.2].items():
        for factor in 0.99, 1.01:
            refit = HypergraphSelector(level * factor, min_features_to_select=1).fit(X, y)
            assert ((column,) in refit.rejected_sets_) == (factor > 1)


AWKWARD = {
    "ties": lambda x: np.round(x),
    "a constant stretch": lambda x: x.clip(0),
    "huge outliers": lambda x: np.where(x > 2, 1e12, x),
    "three values": lambda x: np.digitize(x, [-0.5, 0.5]),
    "copies": lambda x: x[:, [0, 1, 1, 2, 3]],
}


@pytest.mark.filterwarnings("ignore:No features", "ignore:Separation")
@pytest.mark.parametrize("n_rows", [30, 400])
@pytest.mark.parametrize("change", AWKWARD)
def test_awkward_columns(change, n_rows, rng):
    X = AWKWARD[change](rng.normal(size=(n_rows, 4)))
    ranks = zscore(rankdata(X[:, 0]))
    y = 2 * ranks**2 + rng.normal(size=n_rows)
    for response in y, y > np.median(y):
        sets = found(X, response)
        assert all(0 in each for each in sets)
        assert sets == [(0,)] or n_rows == 30


def test_terms_do_not_hide_that_rows_are_sorted_by_site(rng):
    site = np.sort(rng.integers(15, size=600))
    table = rng.normal(size=(600, 9)) + 2 * rng.normal(size=(15, 9))[site]
    with pytest.warns(AssumptionWarning, match="(?s)Neighbouring.*nonlinear=True"):
        HypergraphSelector().fit(table[:, :-1], table[:, 0] + table[:, -1])


@pytest.mark.parametrize("bend", [np.square, np.exp, np.sign])
def test_rows_sorted_by_a_curved_column_are_not_doubted(bend, rng):
    X = rng.normal(size=(N, 5))
    X = X[np.argsort(X[:, 0])]
    assert found(X, 2 * bend(X[:, 0]) + rng.normal(size=N)) == [(0,)]


def test_a_named_test_warns_and_its_remedy_works(bent, rng):
    X, mean = bent
    y = mean + rng.normal(size=N)
    with pytest.warns(AssumptionWarning, match="nonlinear=True"):
        assert (1,) in found(X, y, test=LinearTest("moderated"))
    assert found(X, y, test=LinearTest("moderated"), nonlinear=True) == TRUE


def test_a_curve_that_no_finding_rests_on_gives_no_warning(rng):
    X = rng.normal(size=(N, 4))
    y = X[:, 0] + np.exp(X[:, 1] / 2) + rng.normal(size=N)
    assert found(X, y, test=LinearTest("moderated")) == [(0,), (1,)]


def test_straight_lines_are_the_named_tests(diabetes):
    straight = HypergraphSelector(nonlinear=False).fit(*diabetes)
    named = HypergraphSelector(test=LinearTest("moderated")).fit(*diabetes)
    np.testing.assert_array_equal(straight.pvalues_, named.pvalues_)
    assert "straight lines" in straight.guarantee_
    assert "approximate" in HypergraphSelector().fit(*diabetes).guarantee_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": Listed({}), "nonlinear": True}, "cannot serve Listed"),
        ({"test": StatsmodelsTest(sm.OLS), "nonlinear": True}, "cannot serve StatsmodelsTest"),
        ({"screening": "double", "nonlinear": True}, "cannot serve nonlinear=True"),
        ({"nonlinear": "yes"}, "nonlinear must be"),
        ({"nonlinear": 1}, "nonlinear must be"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(options, message, diabetes):
    with pytest.raises(ValueError, match=message):
        HypergraphSelector(**options).fit(*diabetes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("load", [load_diabetes, load_breast_cancer])
def test_the_level_holds_on_real_columns(load, rng):
    X = load().data
    ranks = zscore(rankdata(X, axis=0))
    scores = {"auto": [], False: []}
    for _ in range(60):
        true = rng.choice(X.shape[1], 3, replace=False)
        first, second, third = ranks[:, true].T
        y = first**2 + np.sign(second) + second * third + third + rng.normal(size=len(X))
        for nonlinear, rows in scores.items():
            sets = HypergraphSelector(nonlinear=nonlinear).fit(X, y).rejected_sets_
            rows.append([generalized_fdp(sets, true), generalized_power(sets, true)])
    fdp, power = np.transpose(scores["auto"])
    straight_fdp, straight_power = np.transpose(scores[False])
    assert fdp.mean() <= 0.05 + 2 * fdp.std() / np.sqrt(len(fdp)) < straight_fdp.mean()
    assert power.mean() > straight_power.mean()


def small_sets(selector):
    return {column for each in selector.rejected_sets_ if len(each) <= 3 for column in each}


HIDING = {
    "a centred square": lambda a, b: (a - a.mean()) ** 2,
    "a cosine": lambda a, b: np.cos(2 * np.pi * a / np.ptp(a)),
    "a product": lambda a, b: a * b,
    "a flag for a range": lambda a, b: 1.0 * (np.abs(a) < 1),
    "a logarithm": lambda a, b: np.log(a - a.min() + 0.05),
}


@pytest.mark.parametrize("kind", ["number", "classes"])
@pytest.mark.parametrize("derive", HIDING)
def test_a_column_is_found_beside_those_that_it_was_made_from(derive, kind, rng):
    X = rng.uniform(-2, 2, size=(N, 7))
    X[:, 6] = zscore(HIDING[derive](X[:, 4], X[:, 5]))
    selector = HypergraphSelector(0.001).fit(X, draw(kind, X[:, 0] + X[:, 6], rng))
    assert {0, 6} <= small_sets(selector)
    assert generalized_fdp(selector.rejected_sets_, [0, 6]) == 0


def test_polynomial_features_hide_nothing(rng):
    X = PolynomialFeatures(include_bias=False).fit_transform(rng.normal(size=(N, 4)))
    # These are the first column, the product of the second and third, and the square of the last.
    true = [0, 9, 13]
    selector = HypergraphSelector(0.01).fit(X, X[:, true].sum(axis=1) + rng.normal(size=N))
    assert set(true) <= small_sets(selector)
    assert generalized_fdp(selector.rejected_sets_, true) == 0


def test_the_sets_do_not_depend_on_y(rng):
    X = PolynomialFeatures(include_bias=False).fit_transform(rng.normal(size=(N, 3)))
    one, other = (HypergraphSelector().fit(X, X[:, j] + rng.normal(size=N)) for j in (0, 5))
    assert list(one.tested_sets_) == list(other.tested_sets_)


@pytest.mark.filterwarnings("ignore:Separation", "ignore:.*leak", "ignore:.*gives? y away")
@pytest.mark.parametrize("n_rows", [300, 3000])
def test_classes_that_follow_a_rule(n_rows, rng):
    X = rng.normal(size=(n_rows, 5))
    assert found(X, np.select([X[:, 3] > 0.5, X[:, 4] > 0], ["a", "b"], "c")) == [(3,), (4,)]


@pytest.mark.parametrize("kind", ["number", "classes", "times"])
def test_one_wild_value_does_not_lose_its_column(kind, rng):
    X = rng.normal(size=(N, 5))
    y = draw(kind, X[:, 1], rng)
    X[7, 1] = 99999
    assert found(X, y) == [(1,)]


def test_a_rare_flag_is_found_beside_a_curve(bent, rng):
    X, mean = bent
    X[:, 5] = np.arange(N) % 45 == 0
    assert found(X, draw("classes", mean - 2.5 + 9 * X[:, 5], rng)) == [*TRUE, (5,)]


def test_few_groups_leave_a_curve_within_them_its_evidence(bent, rng):
    X, mean = bent
    groups = np.arange(N) % 3
    assert found(X, draw("number", mean + groups, rng), {"groups": groups}) == TRUE


def test_a_fit_that_fails_keeps_the_straight_lines_and_says_so(diabetes, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("it found no maximum")

    straight = HypergraphSelector(nonlinear=False).fit(*diabetes)
    monkeypatch.setattr("hvs_sklearn._additive.working.posterior", fail)
    with pytest.warns(AssumptionWarning, match="could not be fitted, as it found no maximum"):
        selector = HypergraphSelector().fit(*diabetes)
    np.testing.assert_array_equal(selector.pvalues_, straight.pvalues_)
    assert "straight lines" in selector.guarantee_


@pytest.mark.parametrize("kind", ["number", "classes", "times"])
def test_a_response_that_is_one_for_each_group_keeps_its_effects(kind, bent, rng):
    X, mean = bent
    groups = np.arange(N).repeat(2)
    measured = X[groups] + 0.05 * rng.normal(size=(2 * N, 6))
    assert found(measured, draw(kind, 1.5 * mean, rng)[groups], {"groups": groups}) == TRUE


def test_a_step_does_not_shrink_the_other_columns_errors(rng):
    t_values = []
    for X in rng.normal(size=(6, 1000, 6)):
        y = 5 * (X[:, 0] > 1) + 0.3 * rng.normal(size=1000)
        columns = HypergraphSelector().fit(X, y).summary("feature")[1:]
        t_values += list(columns.coef / columns.std_err)
    assert np.std(t_values) < 1.4
