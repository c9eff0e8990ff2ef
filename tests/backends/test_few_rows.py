"""Rows that are few for the model: short series, few events and few groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.datasets import load_wine

from benchmarks import common, few_rows, rows
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._inputs.effective_size import effective_size
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.backends import CoxTest, LinearTest
from hvs_sklearn.backends._cox import with_rank_scores

from ..oracles import assert_controlled


def size_of(backend, X, y, extra):
    sample = backend.prepare(read_sample(X, y, extra.get("groups"), None, None))
    return effective_size(sample, backend.offers(y).groups)


def test_effective_sample_sizes(rng):
    table = rows.grouped(rng, "times")
    assert size_of(CoxTest(), *table) == (np.sum(table.y["event"]), "events")
    assert size_of(CoxTest(cov_type="cluster"), *table) == (60, "groups")
    assert size_of(LinearTest(), *rows.series(rng)) == (300, "rows")
    # The product of two such series has an autocorrelation of 0.25, and 0.75 / 1.25 is 0.6.
    long = size_of(LinearTest(ar=1), *rows.series(rng, lags=(0.5,), n=5000))
    assert long.amount == pytest.approx(0.6 * 5000, rel=0.03)


def singles(backend):
    return backend.pvalues([(column,) for column in range(backend.n_features_in_)])


@pytest.mark.parametrize(("lags", "order"), [((0.8,), 1), ((1.2, -0.5), 2), ((0, 0, 0, 0.8), 4)])
def test_a_short_series_keeps_the_lags_of_its_columns(lags, order, rng):
    for _ in range(5):
        X, y, _ = few_rows.short_series(rng, 0, lags=lags, error_lags=(0,))
        assert len(LinearTest(ar="auto").fit(X, y).partial_autocorrelations_) >= order


def test_independent_short_columns_force_no_lag(rng):
    fits = [LinearTest(ar="auto").fit(*few_rows.independent(rng, 1, 80, 2)[:2]) for _ in range(40)]
    assert np.mean([len(fit.partial_autocorrelations_) for fit in fits]) < 0.5


@pytest.mark.parametrize("case", ["series, 60 × 20", "times, 60 × 36", "times, tied"])
def test_small_pvalues_are_as_rare_as_they_should_be(case, rng):
    chosen = few_rows.CASES[case]
    backend = chosen.settings.get("test", CoxTest())
    tables = [chosen.draw(rng, 2) for _ in range(40)]
    pvalues = np.array([singles(clone(backend).fit(table.X, table.y)) for table in tables])
    assert_controlled(np.mean(pvalues[:, 1:] < 0.01, axis=1), 0.01)
    assert np.mean(pvalues[:, 0] < 0.001) >= 0.7


def test_a_series_with_no_room_for_its_lags_says_so(rng):
    table = few_rows.short_series(rng, 0, n=40, p=33, lags=(0, 0, 0, 0.8))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HypergraphSelector(screening=None, **few_rows.AR).fit(table.X, table.y)
        (message,) = [str(each.message) for each in caught if each.category is AssumptionWarning]
        caught.clear()
        selector = few_rows.follow(message, table)
    assert "no valid test is left" in message
    assert not any(each.category is AssumptionWarning for each in caught)
    assert len(selector.test_.partial_autocorrelations_) >= 4


def test_rank_scores_sum_to_the_weighted_log_rank_statistic(rng):
    X, y, _ = few_rows.few_events(rng, 1, decimals=1)
    offset = rng.normal(size=60)
    event, time = y["f0"], y["f1"]
    expected = np.zeros(36)
    survived = 1
    for moment in np.unique(time[event]):
        at_risk = time >= moment
        dying = event & (time == moment)
        mean = np.average(X[at_risk], axis=0, weights=np.exp(offset[at_risk]))
        expected += survived * np.sum(X[dying] - mean, axis=0)
        survived *= 1 - dying.sum() / at_risk.sum()
    scores = with_rank_scores(read_sample(X, y, None, None, offset)).y
    np.testing.assert_allclose(scores @ X, expected)


def test_the_statistics_stay_likelihood_ratios_under_rank_scores(rng):
    X, y, _ = few_rows.few_events(rng, 1, p=20)
    backend = CoxTest().fit(X, y)
    assert backend.uses_rank_scores_
    assert not CoxTest().fit(X[:, :5], y).uses_rank_scores_
    full = sm.PHReg(y["f1"], X, y["f0"]).fit()
    reduced = sm.PHReg(y["f1"], X[:, 1:], y["f0"]).fit()
    assert backend.statistics([(0,)]) == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-3)


def test_uncorrected_findings_on_few_events_draw_a_warning(rng):
    table = few_rows.few_events(rng, 1, n=120, p=60, follow_up=1e6)
    with pytest.warns(AssumptionWarning, match="events are too few") as caught:
        HypergraphSelector(test=CoxTest(correction=False)).fit(table.X, table.y)
    assert few_rows.follow(str(caught[0].message), table).rejected_sets_ == [(0,)]


@pytest.mark.parametrize("seed", range(5))
def test_a_crowded_fit_of_times_invents_no_curves(seed):
    rng = np.random.default_rng(seed)
    table = few_rows.few_events(rng, 1, n=120, p=60, follow_up=1e6)
    selector = HypergraphSelector(test=CoxTest(), nonlinear=True).fit(table.X, table.y)
    assert (0,) in selector.rejected_sets_
    assert selector.test_.n_features_in_ == 60


def test_flags_for_the_groups_draw_no_warning(rng):
    X, y, extra = few_rows.few_groups(rng, 2, p=30)
    flags = np.eye(20)[extra["groups"]][:, 1:]
    selector = HypergraphSelector(test="gaussian", always_include=list(range(30, 49)))
    assert (0,) in selector.fit(np.c_[X, flags], y, **extra).rejected_sets_


def runs(case, count, planted=True):
    return pd.DataFrame([few_rows.replicate(case, planted, seed) for seed in range(count)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["ignored groups, double", "ignored groups, full model", "ignored series, 60 × 20"]
)
def test_dependence_is_noticed_among_many_columns(case):
    found = runs(case, 8)
    assert found["warned"].sum() >= 7
    # The remedy for groups tests on half of the rows.
    assert found["gPower"].mean() >= 0.5


@pytest.mark.parametrize(
    "case", ["ignored series, 20 × 5", "ignored random walks, 30 × 5", "ignored series, 50 counts"]
)
def test_a_very_short_series_is_noticed(case):
    found = runs(case, 12, planted=False)
    # Counts are noisy, and about two in three are noticed.
    assert found["warned"].mean() >= (0.4 if "counts" in case else 0.6)
    assert_controlled(found["gFDR"], 0.05)


def test_classes_that_outlast_any_stretch_have_no_valid_test(rng):
    X, y, _ = few_rows.series_of(rng, 0, n=200, n_classes=2, lag=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HypergraphSelector().fit(X, y)
    (message,) = [str(each.message) for each in caught if each.category is AssumptionWarning]
    assert "no valid test is left" in message
    assert "selector.fit" not in message


@pytest.mark.parametrize("engine", [None, "double", "sparse"])
def test_a_series_of_many_classes_is_noticed(engine, rng):
    X, y, _ = few_rows.series_of(rng, 0, n=300, n_classes=5)
    selector = HypergraphSelector(screening=engine, min_features_to_select=1, random_state=0)
    with pytest.warns(AssumptionWarning, match="Neighbouring"):
        selector.fit(X, y)


def test_a_small_table_sorted_by_class_draws_no_warning():
    X, y = load_wine(return_X_y=True)
    HypergraphSelector(test="multinomial", cover="cv").fit(X[10:-20], y[10:-20])


@pytest.mark.slow
@pytest.mark.parametrize("case", few_rows.VALID | few_rows.WARNED)
def test_the_gfdr_holds(case):
    assert_controlled(runs(case, 20, planted=False)["gFDR"], 0.05)


@pytest.mark.parametrize("case", few_rows.CLEAN)
def test_clean_tables_of_few_rows_do_not_warn(case):
    assert runs(case, 10)["warned"].sum() <= 1


@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize(("error_lags", "expected"), [((0.9,), 1), ((0,), 0)])
def test_a_slow_series_of_classes_is_noticed_beside_a_strong_effect(
    n_classes, error_lags, expected, rng
):
    warned = []
    for _ in range(8):
        X, latent, _ = few_rows.short_series(rng, 2, 200, 5, (0.9,), error_lags)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            HypergraphSelector().fit(X, pd.qcut(latent, n_classes))
        warned.append(common.doubted(caught))
    assert abs(np.mean(warned) - expected) <= 0.25
