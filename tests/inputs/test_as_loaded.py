"""Dates, identifiers and rare levels, and one error for all that cannot be read."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_effects

N = 300


@pytest.fixture
def table(rng):
    days = pd.Series(rng.integers(900, size=N))
    X = pd.DataFrame({"a": rng.normal(size=N), "b": rng.normal(size=N)})
    return X, days, X.a + days / 300 + rng.normal(size=N)


def dates(days):
    return pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")


TIMES = {
    "datetime": dates,
    "in seconds": lambda days: dates(days).astype("datetime64[s]"),
    "with a zone": lambda days: dates(days).dt.tz_localize("Asia/Tokyo"),
    "date objects": lambda days: dates(days).dt.date,
    "periods": lambda days: dates(days).dt.to_period("D"),
    "arrow": lambda days: dates(days).astype("timestamp[us][pyarrow]"),
    "durations": lambda days: pd.to_timedelta(days, "D"),
    "duration objects": lambda days: pd.to_timedelta(days, "D").astype(object),
} | {
    form: lambda days, form=form: dates(days).dt.strftime(form)
    for form in (
        "%Y-%m-%d",
        "%Y-%m-%dT09:30:00Z",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%y 10:00",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%a, %d-%b-%y",
    )
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_are_tested_as_days_and_handed_on_unchanged(kind, table):
    X, days, y = table
    is_missing = np.arange(N) % 30 == 0
    expected = HypergraphSelector().fit(X.assign(when=days.mask(is_missing)), y)
    X = X.assign(when=TIMES[kind](days).mask(is_missing))
    selector = HypergraphSelector().fit(X, y)
    np.testing.assert_allclose(selector.pvalues_, expected.pvalues_, rtol=1e-4)
    np.testing.assert_allclose(selector.summary("feature").coef, expected.summary("feature").coef)
    pd.testing.assert_frame_equal(selector.transform(X), X[["a", "when"]])


@pytest.mark.parametrize("kind", ["datetime", "date objects", "durations", "%d/%m/%Y"])
@pytest.mark.parametrize("container", [pl.from_pandas, pa.Table.from_pandas])
def test_times_in_other_frames(container, kind, table):
    X, days, y = table
    X = X.assign(when=TIMES[kind](days).mask(days < 20))
    selector = HypergraphSelector().fit(container(X), y)
    np.testing.assert_allclose(selector.pvalues_, HypergraphSelector().fit(X, y).pvalues_)
    assert selector.transform(container(X)).equals(container(X[["a", "when"]]))


def test_times_of_day_and_arrays_of_dates(table):
    _, days, y = table
    expected = HypergraphSelector().fit(days.to_frame(), y).pvalues_
    clock = [datetime.time(*divmod(minutes, 60)) for minutes in days]
    spans = pd.to_timedelta(7 * days, "h").astype(str)
    frames = [pd.DataFrame({"at": each}) for each in (clock, map(str, clock), spans)]
    for form in (*frames, dates(days).to_numpy()[:, None]):
        np.testing.assert_allclose(HypergraphSelector().fit(form, y).pvalues_, expected, rtol=1e-4)


def test_a_dates_effect_is_drawn_over_dates(table):
    X, days, y = table
    (panel,) = plot_effects(HypergraphSelector().fit(X.assign(d=dates(days)), y), features="d")
    panel.figure.canvas.draw()
    assert "2022" in [label.get_text() for label in panel.get_xticklabels()]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2020", "03/02/2020"], "ambiguous.*the day or the month could come first"),
        (["13/02/2020", "02/13/2020"], "ambiguous.*'02/13/2020' has the month first"),
        (["19-03-24", "20-03-24"], "ambiguous.*the day or the year"),
        ([f"24/03/{day}" for day in range(10, 29)], "ambiguous.*the day or the year"),
        ([f"{day}/03/65" for day in range(10, 29)], "century is ambiguous"),
        (["Mar-18", "Apr-18"], "ambiguous.*a day or a year"),
        (["2020-02-01", "2020-02-31"], "'2020-02-31' is not one"),
        ([f"2020-02-{day}" for day in range(10, 29)] + ["pending"], "'pending' is not one"),
    ],
)
def test_dates_that_could_be_misread_are_refused(texts, message, table):
    X, _, y = table
    with pytest.raises(ValueError, match=f"Column 'when' .*{message}"):
        HypergraphSelector().fit(X.assign(when=np.resize(texts, N)), y)


@pytest.mark.parametrize("test", ["auto", "gaussian"])
@pytest.mark.parametrize(
    "values",
    [
        [f"id{row}" for row in range(N)],
        [f"{row:06}" for row in range(N)],
        pd.Categorical(range(N)),
        [None if row % 3 else f"Note {row}." for row in range(N)],
        ["Fine", "fine"] + [f"a remark, number {row}" for row in range(2, N)],
        [f"name {row % 170}" for row in range(N)],
    ],
)
def test_identifiers_and_free_text_are_left_out(values, test, table):
    X, _, y = table
    selector = HypergraphSelector(test=test, cover="cv").fit(X.assign(id=values), y)
    assert selector.summary(by="feature").reason[2] == "identifier or free text"
    expected = HypergraphSelector(test=test).fit(X, y).pvalues_
    np.testing.assert_allclose(selector.pvalues_, [*expected, np.nan])


def test_a_found_row_counter_gets_a_warning(table, rng):
    X, _, y = table
    HypergraphSelector().fit(X.assign(row=range(N)), y)
    order = np.argsort(y.to_numpy() + rng.normal(size=N))
    counted = X.iloc[order].assign(row=range(N))
    some = rng.permutation(N)[:200]
    with pytest.warns(UserWarning, match="'row' only seem to count the rows"):
        HypergraphSelector().fit(counted.iloc[some], y.iloc[order].iloc[some])


def test_rare_levels_are_pooled_under_auto_alone(table, rng):
    X, _, y = table
    job = pd.Series(rng.choice(["cook", "nurse", "clerk"], N))
    job[:40] = [f"job {row // 2}" for row in range(40)]
    y = y + (job == "cook")
    pooled = job.mask(job.str.startswith("job"), "other")
    auto = HypergraphSelector().fit(X.assign(job=job), y)
    by_hand = HypergraphSelector().fit(X.assign(job=pooled), y)
    assert auto.test_.n_features_in_ == by_hand.test_.n_features_in_
    assert set(auto.rejected_sets_) == {(0,), (2,)}
    named = HypergraphSelector(test="gaussian").fit(X.assign(job=job), y)
    assert named.test_.n_features_in_ == 2 + 22


def test_levels_that_are_all_small_are_not_pooled(table):
    X, _, y = table
    X = X.assign(pair=[f"pair {row // 3}" for row in range(N)])
    selector = HypergraphSelector(nonlinear=False, screening=None).fit(X, y)
    assert selector.test_.n_features_in_ == 2 + 99


def test_one_error_lists_every_problem(table):
    X, _, y = table
    X = X.assign(
        price=np.resize(["1,5", "2,25"], N),
        when=np.resize(["01/02/2020", "03/02/2020"], N),
        town=np.resize(["Ayr", "ayr"], N),
        ratio=np.resize([1, np.inf], N),
        tags=[[1]] * N,
    )
    with pytest.raises(ValueError, match="7 problems") as error:
        HypergraphSelector().fit(X, y.mask(y > 3), groups=[1, 2])
    lines = str(error.value).split("\n- ")[1:]
    expected = {
        "Column 'price'": "to_numeric",
        "Column 'when'": "dayfirst",
        "Column 'town'": "str.lower",
        "Column 'ratio'": "replace",
        "Column 'tags'": "Drop it",
        "y has": "keep =",
        "groups": "300 rows",
    }
    for line, (start, remedy) in zip(lines, expected.items(), strict=True):
        assert line.startswith(start)
        assert remedy in line


@pytest.mark.parametrize("always_include", [None, "patient"])
def test_a_neighbour_is_not_found_for_levels_that_are_rare(always_include, rng):
    patient = np.r_[np.zeros(160, dtype=int), 1 + np.arange(240) // 4]
    effects = rng.normal(size=61)[patient]
    X = pd.DataFrame({"x": effects + 0.3 * rng.normal(size=400), "z": rng.normal(size=400)})
    X["patient"] = pd.Categorical(patient)
    y = 2 * effects + X.z + rng.normal(size=400)
    selector = HypergraphSelector(always_include=always_include, screening=None).fit(X, y)
    assert (1,) in selector.rejected_sets_
    assert selector.pvalues_[0] > 0.01


def test_an_identifier_cannot_be_a_covariate_and_is_named_if_nothing_is_found(table, rng):
    X, _, y = table
    X = X.assign(id=[f"id{row}" for row in range(N)])
    with pytest.raises(ValueError, match="'id' is in always_include, but looks like an identifier"):
        HypergraphSelector(always_include="id").fit(X, y)
    with pytest.warns(UserWarning, match="'id' were left out as identifiers"):
        HypergraphSelector(0.001).fit(X, rng.normal(size=N))
