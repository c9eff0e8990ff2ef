"""A fitted encoder and imputer, on the rows of their fit and on new ones."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._inputs.encoding import read_table
from hvs_sklearn._missing.imputation import fit_imputer
from hvs_sklearn.backends import LinearTest

N = 120


@pytest.fixture
def X(rng):
    size = rng.normal(size=N)
    day = pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(900, size=N), "D")
    job = rng.choice(["cook", "nurse", "clerk"], N).astype(object)
    job[:6] = ["poet", "poet", "spy", "spy", "vet", "vet"]
    X = pd.DataFrame(
        {
            "size": size,
            "rent": size + 0.3 * rng.normal(size=N),
            "town": np.where(size > 0.5, "Ayr", rng.choice(["Liège", "Rye"], N)),
            "job": job,
            "grade": pd.Categorical.from_codes(rng.integers(3, size=N), list("cba"), ordered=True),
            "owns": rng.random(N) < 0.5,
            "opened": day.strftime("%d/%m/%Y"),
            "closed": day + pd.to_timedelta(rng.integers(90, size=N), "D"),
            "at": [f"{minute // 60}:{minute % 60:02}" for minute in rng.permutation(1440)[:N]],
            "id": [f"id{row}" for row in range(N)],
            "blank": np.nan,
        }
    )
    for name in ("rent", "grade", "opened"):
        X[name] = X[name].mask(rng.random(N) < 0.15)
    return X


def fit(X, **options):
    """Return the fit's design, and the function that makes one of other rows."""
    table = read_table(X, **options)
    imputer = fit_imputer(table.matrix, np.ones(N), table.encoder.is_missing_indicator)
    design = imputer.transform(table.matrix)
    encoder, imputer = pickle.loads(pickle.dumps((table.encoder, imputer)))
    return design, lambda rows: imputer.transform(encoder.transform(rows))


@pytest.mark.parametrize("size", [1, 50, N])
def test_the_rows_of_the_fit_get_its_design_in_any_chunks(size, X):
    design, transform = fit(X, pools=True)
    starts = range(0, 25 if size == 1 else N, size)
    found = np.vstack([transform(X.iloc[start : start + size]) for start in starts])
    np.testing.assert_allclose(found, design[: len(found)], rtol=1e-12, atol=1e-12)


def test_that_design_is_the_one_that_the_selector_tests(X, rng):
    y = X["size"] + rng.normal(size=N)
    X = X.drop(columns=["id", "blank"])
    selector = HypergraphSelector(test="gaussian", screening=None).fit(X, y)
    _, transform = fit(X)
    expected = LinearTest().fit(transform(X), y).pvalues(read_table(X).encoder.encoding)
    np.testing.assert_allclose(selector.pvalues_, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "container", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.to_numpy, pd.DataFrame]
)
def test_new_rows_may_come_in_another_container(container, X):
    design, transform = fit(X, pools=True)
    np.testing.assert_allclose(transform(container(X.iloc[10:40])), design[10:40], atol=1e-9)


@pytest.mark.parametrize("fitted_on", [["size", "owns"], ["size", "rent"]])
def test_numbers_may_come_in_any_container(fitted_on, X):
    values = X[fitted_on].to_numpy(dtype=float)
    design, transform = fit(values)
    lazy = pytest.importorskip("dask.array").from_array
    for container in (
        np.ma.masked_invalid,
        sparse.csr_array,
        np.ndarray.tolist,
        pl.DataFrame,
        lazy,
    ):
        np.testing.assert_allclose(transform(container(values)), design)


def test_a_new_or_missing_label_gets_the_shares_of_the_levels(X):
    design, transform = fit(X[["town"]], drops_empty_rows=False)
    found = transform(pd.DataFrame({"town": ["Oslo", None]}))
    np.testing.assert_allclose(found, [design.mean(axis=0)] * 2)


def test_a_new_label_joins_the_rare_ones_and_is_not_a_missing_one(X):
    design, transform = fit(X[["job", "grade"]], pools=True)
    (found,) = transform(pd.DataFrame({"job": ["pilot"], "grade": ["z"]}))
    np.testing.assert_array_equal(found[:3], design[0, :3])
    assert np.all((found[3:5] > 0) & (found[3:5] < 1))
    assert found[5] == 0


def test_a_label_may_be_typed_in_another_way(X):
    _, transform = fit(X[["town"]])
    found = transform(pd.DataFrame({"town": ["Liège", " Lie\u0300ge\u00a0"]}))
    np.testing.assert_array_equal(found[0], found[1])
    assert np.isin(found, (0, 1)).all()


def test_a_value_that_was_never_missing_follows_the_other_columns(X):
    _, transform = fit(X[["size", "rent"]])
    found = transform(pd.DataFrame({"size": [None, None], "rent": [-1, 1]}))
    np.testing.assert_allclose(found[:, 0], [-0.92, 0.92], atol=0.15)


def test_a_row_that_lacks_all_of_some_columns_is_still_a_row(X):
    design, _ = fit(X[["rent"]], drops_empty_rows=False)
    np.testing.assert_allclose(design, np.c_[X.rent.fillna(X.rent.mean()), X.rent.isna()])


@pytest.mark.parametrize("value", ["01/02/1970", "1970-02-01", pd.Timestamp("1970-02-01")])
def test_dates_are_read_in_the_order_of_the_fit(value, X):
    encoder = read_table(X[["opened"]], drops_empty_rows=False).encoder
    np.testing.assert_array_equal(encoder.transform(pd.DataFrame([value])), [[31, 0]])
    np.testing.assert_array_equal(encoder.transform(pd.DataFrame(["n/a"])), [[np.nan, 1]])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("size", "1,5", "held numbers in the fit, but has '1,5'"),
        ("size", np.inf, "has infinity"),
        ("opened", "02/13/2020", "the other way round"),
        ("opened", "soon", "'soon' is not one"),
        ("closed", "01/02/2020", "the day or the month could come first"),
        ("closed", 18000, "held dates"),
        ("at", "noon", "held durations or times of day"),
    ],
)
def test_new_values_that_could_be_misread_are_refused(name, value, message, X):
    encoder = read_table(X).encoder
    with pytest.raises(ValueError, match=f"Column '{name}' .*{message}"):
        encoder.transform(X.iloc[:1].assign(**{name: value}))


def test_another_number_of_columns_is_refused(X):
    with pytest.raises(ValueError, match="X has 10 columns, but the fit had 11"):
        read_table(X).encoder.transform(X.drop(columns="id"))
