"""A table with missing values, in every container, engine and cover."""

import pickle
import re
from textwrap import dedent

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from benchmarks import gaps
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn.backends import LinearTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power
from hvs_sklearn.plotting import plot_effects, plot_selection

from ..oracles import assert_controlled

N = 400


@pytest.fixture
def table(rng):
    X = pd.DataFrame(rng.normal(size=(N, 6)) + rng.normal(size=(N, 1)), columns=list("abcdef"))
    y = X.a - X.b + rng.normal(size=N)
    return X.mask(rng.random(X.shape) < [0.15, 0.1, 0.15, 0.005, 0, 0.3]), y


def found(X, y, **settings):
    selector = HypergraphSelector(0.01, **settings).fit(X, y)
    return set(selector.summary().features)


CONTAINERS = {
    "array": pd.DataFrame.to_numpy,
    "objects with None": lambda X: np.where(X.isna(), None, X),
    "objects with NA": lambda X: X.convert_dtypes().to_numpy(),
    "masked": lambda X: np.ma.masked_invalid(X.to_numpy()),
    "sparse": lambda X: sparse.csr_array(X.to_numpy()),
    "nullable": pd.DataFrame.convert_dtypes,
    "object columns": lambda X: X.astype(object).where(X.notna(), None),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "polars nulls": pl.from_pandas,
    "polars NaN": lambda X: pl.from_pandas(X, nan_to_null=False),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_fit_and_keeps_its_missing_values(name, table):
    X, y = table
    expected = HypergraphSelector().fit(X, y)
    selector = HypergraphSelector()
    kept = selector.fit_transform(CONTAINERS[name](X), y)
    np.testing.assert_allclose(selector.pvalues_, expected.pvalues_, rtol=1e-6)
    kept = kept.toarray() if sparse.issparse(kept) else kept
    is_missing = np.ma.getmaskarray(kept) if np.ma.isMA(kept) else pd.isna(kept)
    np.testing.assert_array_equal(is_missing, X.loc[:, expected.support_].isna())


def test_the_table_is_not_changed(table):
    X, y = table
    values = X.to_numpy(copy=True)
    HypergraphSelector().fit(values, y)
    np.testing.assert_array_equal(values, X)


def test_missing_values_go_back_to_their_places(table):
    X, y = table
    selector = HypergraphSelector().fit(X, y)
    restored = selector.inverse_transform(selector.transform(X))
    np.testing.assert_array_equal(restored, np.where(selector.support_, X, 0))


@pytest.mark.parametrize(
    ("screening", "cover"),
    [(None, "predictive"), (None, "cv"), ("sparse", "cv"), ("double", "greedy"), ("split", "cv")],
)
def test_every_engine_and_cover(screening, cover, table):
    X, y = table
    X = X.assign(town=np.resize(["Ayr", None, "Ely", "Rye"], N))
    selector = HypergraphSelector(0.01, screening=screening, cover=cover, random_state=0).fit(X, y)
    assert set(selector.rejected_sets_) == {(0,), (1,)}
    assert "were imputed" in selector.guarantee_
    coefficients = pickle.loads(pickle.dumps(selector)).summary(by="feature").coef
    np.testing.assert_allclose(coefficients[:2], [1, -1], atol=0.3)


def test_a_wide_table(rng):
    X = rng.normal(size=(100, 100)).repeat(3, axis=1) + rng.normal(size=(100, 300))
    y = 1.5 * (X[:, 0] - X[:, 9]) + rng.normal(size=100)
    X[rng.random(X.shape) < 0.1] = np.nan
    assert found(X, y) == {("x0",), ("x9",)}


def test_the_order_of_rows_and_columns_does_not_matter(table, rng):
    X, y = table
    before = HypergraphSelector().fit(X, 3 * y)
    assert "were not tested on" in before.guarantee_
    order = rng.permutation(N)
    after = HypergraphSelector().fit(X.iloc[order, ::-1], 3 * y[order])
    np.testing.assert_allclose(after.pvalues_[::-1], before.pvalues_, rtol=1e-4)


@pytest.mark.parametrize("screening", [None, "sparse"])
@pytest.mark.parametrize("column", ["f", "town", "paid"])
def test_a_column_is_found_for_its_missing_values_alone(column, screening, table, rng):
    X, y = table
    X = X.assign(town=rng.choice(["Ayr", "Ely", None], N), paid=rng.choice([1, np.nan], N))
    selector = HypergraphSelector(0.01, screening=screening).fit(X, y + 1.5 * X[column].isna())
    effects = selector.summary(by="feature").set_index("feature").effect.dropna()
    assert effects.to_dict() == {"a": "linear", "b": "linear", column: "gaps"}
    (panel,) = plot_effects(selector, features=[column])
    assert [label.get_text() for label in panel.get_xticklabels()] == ["present", "missing"]
    plot_selection(selector)


def test_columns_that_are_empty_together_are_found_as_a_set(table, rng):
    X, y = table
    is_missing = rng.random(N) < 0.3
    X = X.assign(**{name: np.where(is_missing, np.nan, rng.normal(size=N)) for name in "ghi"})
    summary = HypergraphSelector(0.01).fit(X, y + 2 * is_missing).summary()
    effects = dict(zip(summary.features, summary.effect, strict=True))
    assert effects == {("a",): "linear", ("b",): "linear", ("g", "h", "i"): "gaps"}


def test_a_missing_value_in_a_category_is_a_level(rng):
    X = pd.DataFrame({"town": rng.choice(["Ayr", "Ely", "Rye", None], N), "a": rng.normal(size=N)})
    y = X.a + 0.2 * X.town.isna() + rng.normal(size=N)
    as_level = HypergraphSelector(test="gaussian").fit(X.fillna("none"), y)
    selector = HypergraphSelector(test="gaussian").fit(X, y)
    np.testing.assert_allclose(selector.pvalues_, as_level.pvalues_)
    pd.testing.assert_frame_equal(selector.set_params(always_include="town").fit_transform(X, y), X)


def test_missing_values_that_give_y_away_are_a_leak(table):
    X, y = table
    with pytest.warns(UserWarning, match="'the missingness of closed' is an exact function of y"):
        HypergraphSelector(cover="cv").fit(X.assign(closed=X.e.where(y > 0)), y > 0)


@pytest.mark.parametrize("container", [pd.DataFrame, pd.DataFrame.to_numpy])
def test_empty_rows_and_columns_are_left_out_and_reported(container, table):
    X, y = table
    longer = range(-2, N + 1)
    padded = X.assign(blank=None if container is pd.DataFrame else np.nan).reindex(longer)
    with pytest.warns(UserWarning, match="3 wholly empty row"):
        selector = HypergraphSelector(cover="cv").fit(container(padded), y.reindex(longer))
    np.testing.assert_allclose(selector.pvalues_[:-1], HypergraphSelector().fit(X, y).pvalues_)
    assert selector.summary(by="feature").reason.iloc[-1] == "empty"
    assert len(selector.transform(container(padded))) == N + 3


@pytest.mark.parametrize(
    "containers",
    [
        lambda X, y: (X, y),
        lambda X, y: (X.to_numpy(), y.tolist()),
        lambda X, y: (X, pd.concat([y, X.e + y**2], axis=1)),
        lambda X, y: (pl.from_pandas(X), pl.from_pandas(y)),
        lambda X, y: (pa.Table.from_pandas(X), pa.chunked_array([pa.array(y)])),
    ],
)
def test_a_missing_value_in_y_is_refused_with_a_line_that_runs(containers, table):
    X, y = table
    X, y = containers(X, y.mask(y.index % 50 == 7))
    with pytest.raises(ValueError, match=r"y has 8 missing value.*first in row 7") as error:
        HypergraphSelector().fit(X, y)
    names = {"X": X, "y": y}
    exec(dedent(str(error.value).split("\n\n")[-1]), names)
    assert len(names["X"]) == N - 8
    assert (0,) in HypergraphSelector().fit(names["X"], names["y"]).rejected_sets_


def test_a_backend_alone_refuses_missing_values(table):
    with pytest.raises(ValueError, match="HypergraphSelector"):
        LinearTest().fit(*table)


def test_missing_values_that_cannot_be_set_aside_warn_with_a_remedy(rng):
    X = pd.DataFrame(rng.normal(size=(400, 150))).add_prefix("x")
    y = 5 * X.x0 + X.x1 + X.x2 + rng.normal(size=400)
    X["x0"] = X.x0.mask(rng.random(400) < 0.85)
    with pytest.warns(AssumptionWarning, match="'x0' have strong effects") as caught:
        HypergraphSelector().fit(X, y + 4 * X.x1)
    assert re.search("rows in which|those in which", str(caught[0].message))
    is_known = X.x0.notna()
    assert found(X[is_known], y[is_known]) == {("x0",), ("x1",), ("x2",)}


@pytest.mark.parametrize("count", [12, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("cause", gaps.CAUSES)
@pytest.mark.filterwarnings("ignore:X has . wholly empty", "ignore:X has .. wholly empty")
def test_the_gfdr_holds_on_real_columns(cause, count, rng):
    scores = []
    for _ in range(count):
        X, y, true = gaps.draw(None, "diabetes", "linear", rng)
        sets = (
            HypergraphSelector()
            .fit(gaps.plant_missing_values(rng, X, cause, 0.4), y)
            .rejected_sets_
        )
        scores.append([generalized_fdp(sets, true), generalized_power(sets, true)])
    assert_controlled(np.array(scores)[:, 0], 0.05)
    assert np.mean(scores, axis=0)[1] > 0.6


def test_a_neighbour_is_not_found_for_a_categorys_unknown_levels(rng):
    """A shop's size follows its effect, which a missing or a pooled level leaves unexplained."""
    proportions = []
    for _ in range(10):
        shop = rng.integers(8, size=1000)
        effects = rng.normal(size=8)
        size = effects[shop] + 0.5 * rng.normal(size=1000)
        labels = pd.Series(shop).map("shop {}".format).mask(rng.random(1000) < 0.3)
        X = pd.DataFrame({"shop": labels, "size": size})
        sets = HypergraphSelector().fit(X, effects[shop] + rng.normal(size=1000)).rejected_sets_
        assert (0,) in sets
        proportions.append(generalized_fdp(sets, [0]))
    assert_controlled(proportions, 0.05)


def test_loans_as_it_loads(data_dir):
    X = pd.read_csv(data_dir / "loans.csv.gz")
    y = X.pop("interest_rate")
    selector = HypergraphSelector().fit(X, y)
    assert "sub_grade" in selector.get_feature_names_out()


def test_a_column_that_mostly_does_not_apply_costs_no_rows(rng):
    X = pd.DataFrame(rng.normal(size=(4000, 3)), columns=["income", "second", "noise"])
    X["second"] = X.second.mask(rng.random(4000) < 0.85)
    y = X.income + 0.25 * X.second.fillna(0) + rng.normal(size=4000)
    selector = HypergraphSelector(0.01).fit(X, y)
    assert set(selector.rejected_sets_) == {(0,), (1,)}
    assert "not tested on" not in selector.guarantee_
    assert "mostly unknown" in selector.guarantee_


def test_a_few_rows_that_lack_a_strong_column_do_not_blunt_its_test(rng):
    for _ in range(5):
        X = rng.normal(size=(100, 4))
        y = 3 * X[:, 0] + rng.normal(size=100)
        X[:40, 0] = np.nan
        assert HypergraphSelector().fit(X, y).pvalues_[0] < 1e-15


def test_null_categories_cost_no_rows(rng):
    for _ in range(5):
        X = pd.DataFrame({"a": rng.normal(size=600)})
        shop = np.r_[rng.integers(4, size=300), 4 + np.arange(300) // 3]
        X["shop"] = pd.Categorical(rng.permutation(shop))
        X["town"] = pd.Categorical(rng.permutation(shop))
        selector = HypergraphSelector().fit(X, X.a + rng.normal(size=600))
        assert "not tested on" not in selector.guarantee_


def test_the_rows_that_lack_a_column_with_a_curve_are_set_aside(rng):
    X = rng.normal(size=(N, 3))
    y = X[:, 0] ** 2 + rng.normal(size=N)
    X[: N // 3, 0] = np.nan
    assert "not tested on" in HypergraphSelector().fit(X, y).guarantee_


def test_a_column_that_a_category_determines_is_not_found_in_its_place(rng):
    for _ in range(5):
        codes = rng.integers(6, size=N)
        X = pd.DataFrame({"town": pd.Categorical(codes), "height": rng.normal(size=6)[codes]})
        X.loc[:40, "town"] = np.nan
        y = (2 * X.height.groupby(codes).mean() + 0.1 * rng.normal(size=6)).to_numpy()[codes]
        sets = HypergraphSelector().fit(X, y + rng.normal(size=N)).rejected_sets_
        assert sets
        assert (1,) not in sets
