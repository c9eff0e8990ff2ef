"""Untidy values give the clean result, or a message that names the column and quotes a value."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hvs_sklearn import HypergraphSelector, hypergraph_size
from hvs_sklearn.metrics import generalized_fdp, generalized_power

N = 240


@pytest.fixture
def table(rng):
    X = pd.DataFrame({"size": rng.normal(size=N), "town": rng.choice(["Ayr", "Liège", "Rye"], N)})
    y = np.where(X["size"] + 2 * (X.town == "Rye") > rng.logistic(size=N), "Sí", "No")
    return X, y, rng.choice([f"café {i}" for i in range(30)], N)


def fit(X, y, **arguments):
    return HypergraphSelector(min_features_to_select=1).fit(X, y, **arguments)


def spoilt(labels):
    forms = [
        str,
        " {} ".format,
        "{}\u00a0".format,
        "\ufeff{}".format,
        lambda s: unicodedata.normalize("NFD", s),
    ]
    return [forms[row % 5](label) for row, label in enumerate(labels)]


def test_spaces_and_unicode_forms_change_nothing(table):
    X, y, groups = table
    untidy = X.assign(town=spoilt(X.town))
    selector = fit(untidy, np.array(spoilt(y)), groups=spoilt(groups))
    np.testing.assert_array_equal(selector.pvalues_, fit(X, y, groups=groups).pvalues_)
    pd.testing.assert_frame_equal(selector.transform(untidy), untidy)


@pytest.mark.parametrize("change", [str.upper, "{}.".format])
@pytest.mark.parametrize("where", ["Column 'town'", "y", "groups"])
def test_case_and_full_stops_are_not_guessed(where, change, table):
    X, y, groups = table
    parts = {"Column 'town'": list(X.town), "y": list(y), "groups": list(groups)}
    odd = parts[where][0] = change(parts[where][0])
    town, y, groups = parts.values()
    with pytest.raises(ValueError, match=f"{where} has the labels '{odd}'"):
        fit(X.assign(town=town), y, groups=groups)


DISGUISED = {
    "unit, such as '20 yr'": [f"{age} yr" for age in range(20, 50)],
    "unit, such as '1 EUR'": [f"{price} EUR" for price in range(1, 9)],
    "unit, such as 'EUR 1.5'": [f"EUR {price}.5" for price in range(1, 9)],
    "unit, such as '1 year'": ["1 year", "2 years", "3 years"],
    "unit, such as '10°C'": ["10°C", "12°C", "15°C"],
    "as text, such as '10%'": ["10%", "20%", "35%"],
    "as text.*'unknown'": [*"12345", "unknown"],
    "as text.*'refused'": [*"12345" * 3, "refused"],
    r"as text.*'\?'": [*map(str, range(40)), "?"],
    "as text, such as '0'": [str(count) for count in range(40)],
    "dates.*'1 Mar 2024'": [f"{day} Mar 2024" for day in range(1, 9)],
    "dates.*'March 1, 2024'": [f"March {day}, 2024" for day in range(1, 9)],
    "dates.*'Mon, 1-Mar-24'": [f"Mon, {day}-Mar-24" for day in range(1, 9)],
}


@pytest.mark.parametrize("message", DISGUISED)
def test_disguised_numbers_and_dates_are_refused_unless_declared(message, table):
    X, y, _ = table
    values = pd.Series(np.resize(DISGUISED[message], N))
    if not message.startswith("dates"):
        with pytest.raises(ValueError, match=f"Column 'odd' holds .*{message}"):
            fit(X.assign(odd=values), y)
    with pytest.raises(ValueError, match=f"y holds .*{message}"):
        fit(X, values)
    assert not np.isnan(fit(X.assign(odd=values.astype("category")), y).pvalues_[2])
    assert len(fit(X[["size"]], values.astype("category")).test_.classes_) == values.nunique()


@pytest.mark.parametrize(
    "labels",
    [
        ["site 1", "site 2", "site 3"],
        ["1st", "2nd", "3rd"],
        ["4A", "4B", "5A"],
        ["2 door", "4 door"],
        ["1", "2", "3", "4+"],
        ["Jan", "Mar", "May"],
        ["Q1", "Q2", "Q3"],
        ["Market 10", "Market 11", "Market 12"],
        ["18-25", "26-35", "36-45"],
    ],
)
def test_ordinary_labels_pass(labels, table):
    X, y, _ = table
    assert not np.isnan(fit(X.assign(odd=np.resize(labels, N)), y).pvalues_[2])


def test_a_few_integers_as_text_are_classes_with_a_remark(table):
    with pytest.warns(UserWarning, match="3 integers stored as text"):
        assert len(fit(table[0], list("012") * 80).test_.classes_) == 3


@pytest.mark.parametrize("name", ["y", "groups", "sample_weight", "offset"])
def test_an_index_in_another_order_is_refused(name, table):
    X, y, groups = table
    given = {"y": y, "groups": groups, "sample_weight": np.ones(N), "offset": X["size"] / 9}
    given = {key: pd.Series(values) for key, values in given.items()}
    with pytest.raises(ValueError, match=rf"labelled 239 in {name}.*{name}.loc\[X.index\]"):
        fit(X, **given | {name: given[name][::-1]})
    other = given[name].set_axis(range(1000, 1000 + N))
    np.testing.assert_array_equal(
        fit(X, **given | {name: other}).pvalues_, fit(X, **given).pvalues_
    )


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
def test_names_and_types_survive_every_frame(container, table, rng):
    X, y, _ = table
    X = X.assign(flag=rng.random(N) < 0.5, count=rng.integers(9, size=N), noise=rng.normal(size=N))
    frame = container(X.to_dict("list"))
    selector = HypergraphSelector(0.001, always_include=["flag", "count"]).fit(frame, y)
    assert selector.summary(by="feature").feature.tolist() == list(X)
    assert selector.get_feature_names_out().tolist() == list(X)[:4]
    assert type(selector.transform(frame)) is type(frame)
    restored = selector.inverse_transform(selector.transform(frame))
    assert restored.tolist() == X.assign(noise=0).to_numpy().tolist()

    for part in (X, X.drop(columns="town")):
        frame = container(part.to_dict("list"))
        found = selector.set_output(transform="pandas").fit(frame, y).transform(frame)
        assert [found[name].dtype.kind for name in ("size", "flag", "count")] == list("fbi")


def test_the_metrics_count_a_group_as_one(diabetes):
    selector = HypergraphSelector(feature_groups={"body": ["age", "bmi"]}, sets="singletons")
    sets = selector.fit(*diabetes).rejected_sets_
    assert hypergraph_size(sets) == selector.n_discoveries_ == len(sets) == 4
    assert generalized_power(sets, [0, 2]) == generalized_power(sets, [2]) == 1
    assert generalized_fdp(sets, [0, 1, 3]) == 0.25


@pytest.mark.parametrize(
    "pair",
    [
        ("10²", "102"),
        ("x₁", "x1"),
        ("1½", "11\u20442"),
        ("a①", "a1"),
        ("a⑴", "a(1)"),
        ("\u211d", "R"),
        ("a™", "aTM"),
    ],
)
def test_labels_that_mean_different_things_stay_apart(pair, table):
    X, y, _ = table
    labels = np.where(y == "No", *pair)
    np.testing.assert_allclose(fit(X, labels).pvalues_, fit(X, y).pvalues_)
    towns = np.where(X.town == "Rye", *pair)
    expected = fit(X.assign(town=X.town == "Rye"), y).pvalues_
    np.testing.assert_allclose(fit(X.assign(town=towns), y).pvalues_, expected)


@pytest.mark.parametrize(
    "pair", [("\uff21\uff11", "A1"), ("\ufb01n", "fin"), ("a\u00a0b", "a \n\tb"), ("ｶﾞ", "ガ")]
)
def test_other_ways_to_type_a_label_are_merged(pair, table):
    X, y, _ = table
    labels = np.where(y == "No", np.resize(pair, N), "other")
    np.testing.assert_allclose(fit(X, labels).pvalues_, fit(X, y).pvalues_)


COLLECTIONS = {
    "lists": pd.Series([[row % 2] for row in range(N)]),
    "ragged lists": [[0] * (1 + row % 2) for row in range(N)],
    "ragged arrays": [np.zeros((2, 1 + row % 2)) for row in range(N)],
    "dicts": [{"a": row} for row in range(N)],
    "sets": [{row % 2} for row in range(N)],
    "one list": pd.Series([*range(N - 1), [1]]),
    "tuples of lists": pd.Series([([row], 1) for row in range(N)]),
    "polars lists": pl.Series([[row % 2] for row in range(N)]),
    "polars structs": pl.Series([{"a": row} for row in range(N)]),
    "arrow lists": pa.array([[row % 2] for row in range(N)]),
}


@pytest.mark.parametrize("kind", COLLECTIONS)
@pytest.mark.parametrize("name", ["y", "groups", "sample_weight", "offset"])
def test_several_values_in_a_row_are_refused(name, kind, table):
    X, y, _ = table
    with pytest.raises(ValueError, match=rf"{name} must have one number or label.*row \d+ holds"):
        fit(X, **{"y": y, name: COLLECTIONS[kind]})


def test_tuples_are_labels_of_groups(table):
    X, y, groups = table
    pairs = pd.Series([("firm", group) for group in groups])
    np.testing.assert_allclose(fit(X, y, groups=pairs).pvalues_, fit(X, y, groups=groups).pvalues_)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
def test_128_bit_integers_are_numbers(rng):
    counts = rng.integers(100, size=(N, 3))
    y = counts[:, 0] + rng.integers(300, size=N)
    groups = np.arange(N) // 4
    huge = pl.Series([int(count) << 80 for count in counts[:, 0]], dtype=pl.Int128)
    X = pl.DataFrame(counts, orient="row").cast(pl.Int128).with_columns(column_0=huge)
    found = fit(X, pl.Series(y).cast(pl.Int128), groups=pl.Series(groups).cast(pl.Int128))
    np.testing.assert_allclose(found.pvalues_, fit(counts, y, groups=groups).pvalues_, rtol=1e-5)
