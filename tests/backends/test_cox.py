import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.model_selection import cross_validate

from benchmarks import data, rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import CoxTest
from hvs_sklearn.backends._cox import CoxData, CoxObjective

from ..oracles import up_to_pairs


@pytest.fixture
def tied(rng):
    X = rng.normal(size=(150, 4))
    y = rows.respond(rng, X[:, 0] - X[:, 1], "times")
    y["time"] = np.round(y["time"], 1)
    return X, y


def ph_reg(X, y, **options):
    return sm.PHReg(y["time"], X, y["event"], ties="efron", **options)


def test_statistics_equal_nested_refits(tied, rng):
    X, y = tied
    offset, sets = rng.normal(size=150), up_to_pairs(4)
    full, *rest = (ph_reg(np.delete(X, s, 1), y, offset=offset).fit().llf for s in [[], *sets])
    backend = CoxTest().fit(X, y, offset=offset)
    assert backend.loglikelihood_ == pytest.approx(full)
    np.testing.assert_allclose(backend.statistics(sets), 2 * (full - np.array(rest)), atol=1e-4)


def test_information_and_scores_are_derivatives_of_the_loss(tied, rng):
    X, y = tied
    weights, theta = rng.uniform(1, 2, 150), rng.normal(size=4)
    model = CoxObjective(CoxData(X, y["event"], y["time"], weights, None))
    losses, gradients = model.evaluate(theta + 1e-5 * np.vstack([np.eye(4), -np.eye(4)]))
    slope = (losses[:4] - losses[4:]) / 2e-5
    np.testing.assert_allclose(
        model.information(theta), (gradients[:4] - gradients[4:]) / 2e-5, 1e-6
    )
    np.testing.assert_allclose(-weights @ model.rows(theta, np.eye(4)).scores, slope, 1e-6)


def test_statistics_equal_rs(data_dir):
    X, y = data.pbc(data_dir)
    reference = pd.read_csv(data_dir.parent / "reference" / "coxph.csv")
    sets = [X.columns.get_indexer(dropped.split("+")) for dropped in reference["dropped"]]
    found = CoxTest().fit(X.assign(sex=X["sex"] == "m"), y).statistics(sets)
    np.testing.assert_allclose(found, reference["statistic"], atol=1e-3, rtol=0)


def test_fields_may_have_any_names_and_order(tied):
    X, y = tied
    expected = HypergraphSelector().fit(X, y)
    assert set(expected.rejected_sets_) == {(0,), (1,)}
    swapped = np.rec.fromarrays([y["time"], y["event"]], names=["days", "status"])
    for test, other in [("auto", swapped), ("cox", pd.DataFrame(y))]:
        found = HypergraphSelector(test=test, nonlinear=True).fit(X, other)
        np.testing.assert_allclose(found.pvalues_, expected.pvalues_)


@pytest.mark.parametrize("cover", ["greedy", "predictive", "cv"])
def test_covers_in_cross_validation(cover, tied):
    X, y = tied
    selector = HypergraphSelector(cover=cover)
    folds = cross_validate(
        selector, np.c_[X, X[:, 0]], y, cv=3, scoring=lambda s, X, y: s.transform(X).shape[1]
    )
    assert set(folds["test_score"]) <= {2, 3, 4}


def test_an_outlier_and_a_flag_without_events(tied):
    X, y = tied
    y["time"] += 1
    y["event"][0], y["time"][0], X[0, 0] = True, 0, 999
    X[:, 3] = ~y["event"] & (np.arange(150) < 10)
    assert set(HypergraphSelector(0.01).fit(X, y).rejected_sets_) - {(3,)} == {(0,), (1,)}


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [("time", -1, "negative time"), ("event", False, "no events"), ("time", np.nan, "missing")],
)
def test_bad_times(field, value, message, tied):
    tied[1][field] = value
    with pytest.raises(ValueError, match=message):
        HypergraphSelector().fit(*tied)


def test_rows_censored_before_any_event_change_no_pvalue(rng):
    """They are in no risk set, so the correction must count events and not rows."""
    X = rng.normal(size=(340, 4))
    event = np.arange(340) < 30
    time = np.where(np.arange(340) < 40, 1 + rng.exponential(size=340), 0.5)
    y = np.rec.fromarrays([event, time])
    sets = up_to_pairs(4)
    expected = CoxTest().fit(X[:40], y[:40]).pvalues(sets)
    np.testing.assert_allclose(CoxTest().fit(X, y).pvalues(sets), expected, rtol=1e-4)
