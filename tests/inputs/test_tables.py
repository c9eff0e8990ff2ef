import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._inputs.encoding import read_table
from hvs_sklearn.datasets import make_correlated_regression

seeds = st.integers(0, 10_000)


def whole_numbers(seed):
    """Return correlated data that every container holds exactly, with a 0/1 column first."""
    X, y, _ = make_correlated_regression(120, 8, 4, rho=0.95, random_state=seed)
    X = np.round(20 * X)
    X[:, 0] = X[:, 0] > 0
    return X, y


def selection(X, y, **options):
    selector = HypergraphSelector(min_features_to_select=1, **options).fit(X, y)
    return set(selector.rejected_sets_), selector.get_support(indices=True).tolist()


def named(X):
    return pd.DataFrame(X).add_prefix("c")


CONTAINERS = {
    "float32": lambda X: X.astype(np.float32),
    "int8": lambda X: X.astype(np.int8),
    "objects": lambda X: X.astype(object),
    "lists": lambda X: X.tolist(),
    "csr matrix": sparse.csr_matrix,
    "coo array": sparse.coo_array,
    "nullable": lambda X: named(X).convert_dtypes(),
    "arrow": lambda X: named(X).convert_dtypes(dtype_backend="pyarrow"),
    "booleans and floats": lambda X: named(X).astype({"c0": bool}),
    "nullable booleans": lambda X: named(X).astype({"c0": "boolean", "c1": "Float32"}),
    "sparse frame": lambda X: named(X).astype(pd.SparseDtype(float, 0)),
    "integer names": lambda X: pd.DataFrame(X, columns=range(8, 0, -1)),
    "mixed names": lambda X: pd.DataFrame(X, columns=[*"abcd", 1, 2.5, None, (1, 2)]),
    "polars": lambda X: pl.DataFrame(X, orient="row").cast({"column_0": pl.Boolean}),
}


@given(seeds, st.sampled_from(list(CONTAINERS)))
def test_the_container_does_not_matter(seed, name):
    X, y = whole_numbers(seed)
    assert selection(CONTAINERS[name](X), y) == selection(X, y)


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_fits_and_transforms(name):
    X, y = whole_numbers(0)
    expected, selector = HypergraphSelector().fit(X, y), HypergraphSelector()
    kept = selector.fit_transform(CONTAINERS[name](X), y)
    np.testing.assert_allclose(selector.pvalues_, expected.pvalues_, rtol=1e-9)
    kept = kept.toarray() if sparse.issparse(kept) else kept
    np.testing.assert_array_equal(kept.astype(float), expected.transform(X))


@given(seeds, st.sampled_from(["auto", "pairs", "tree"]))
def test_row_order_and_a_constant_column_do_not_matter(seed, sets):
    X, y = whole_numbers(seed)
    X = np.column_stack([X, X[:, 3]])
    expected, order = selection(X, y, sets=sets), np.random.default_rng(seed).permutation(120)
    assert selection(X[order], y[order], sets=sets) == expected
    assert selection(np.column_stack([X, np.full(120, 0.1)]), y, sets=sets) == expected


def test_a_column_vector_is_a_response():
    X, y = whole_numbers(0)
    with pytest.warns(DataConversionWarning):
        assert selection(X, y[:, None]) == selection(X, y)


def test_a_memory_map_is_read_in_blocks(tmp_path, rng):
    X = rng.normal(size=(150_000, 60))
    y = X[:, 0] + rng.normal(size=len(X))
    np.save(tmp_path / "X.npy", X)
    tracemalloc.start()
    found = selection(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == selection(X, y)
    assert peak < X.nbytes / 4


def test_only_constant_columns(rng):
    with pytest.warns(UserWarning, match="No features"):
        selector = HypergraphSelector().fit(np.ones((20, 3)), rng.normal(size=20))
    assert np.isnan(selector.pvalues_).all()


@pytest.mark.parametrize("kind", ["one-hot", "proportions", "float32 proportions"])
@pytest.mark.parametrize("width", [6, 40])
def test_blocks_that_sum_to_one_predict_like_their_drop_one_versions(kind, width, rng):
    errors = np.zeros(2)
    for _ in range(5):
        block = np.eye(width)[rng.integers(width, size=4000)]
        if kind != "one-hot":
            block = rng.dirichlet(np.ones(width), 4000).astype(
                np.float32 if "32" in kind else float
            )
        X = np.column_stack([block, rng.normal(size=(4000, 4))])
        effects = rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.4) / X.std(axis=0)
        y = X @ effects + rng.normal(size=4000)
        for index, table in enumerate((X, X[:, 1:])):
            model = make_pipeline(HypergraphSelector(), LinearRegression())
            model.fit(table[:2000], y[:2000])
            errors[index] += np.mean((model.predict(table[2000:]) - y[2000:]) ** 2)
    assert errors[0] <= 1.02 * errors[1]


@pytest.fixture
def houses(rng):
    table = pd.DataFrame(
        {
            "area": rng.normal(size=200),
            "town": rng.choice(["Ayr", "Ely", "Rye", "Wye"], 200),
            "zone": pd.Categorical(rng.choice([1, 2, 3], 200), [9, 3, 2, 1]),
            "door": rng.choice(["red", "blue"], 200),
        }
    )
    return table, table.area + (table.town == "Ely") + (table.zone == 2) + rng.normal(size=200)


def test_a_category_is_tested_on_all_its_levels(houses):
    X, y = houses
    table = X.assign(y=y, zone=X.zone.astype(str))
    full = smf.ols("y ~ area + town + zone + door", table).fit()
    fits = [smf.ols("y ~ " + "+".join(X.columns.drop(name)), table).fit() for name in X]
    selector = HypergraphSelector(test="gaussian").fit(X, y)
    np.testing.assert_allclose(selector.pvalues_, [full.compare_f_test(f)[1] for f in fits], 1e-8)
    pd.testing.assert_frame_equal(selector.transform(X), X[["area", "town", "zone"]])

    frame = pl.DataFrame({name: table[name].tolist() for name in X}).cast({"zone": pl.Categorical})
    other = HypergraphSelector(test="gaussian").fit(frame, y)
    np.testing.assert_allclose(other.pvalues_, selector.pvalues_, 1e-8)
    assert other.transform(frame).equals(frame.drop("door"))
    assert other.set_output(transform="pandas").transform(frame)["area"].dtype == float


def test_weights_are_repeated_rows_with_categories(houses):
    X, y = houses
    X = X.assign(area=X.area / 9 + (X.town == "Ely"))
    weights = np.where(X.town == X.town.value_counts().idxmin(), 3, 1)
    rows = np.repeat(np.arange(200), weights)
    weighted = HypergraphSelector().fit(X, y, sample_weight=weights)
    with pytest.warns(AssumptionWarning, match="repeated"):
        repeated = HypergraphSelector().fit(X.iloc[rows], y[rows])
    assert weighted.tested_sets_ == repeated.tested_sets_
    np.testing.assert_allclose(weighted.pvalues_, repeated.pvalues_, rtol=1e-8)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{i},5" for i in range(200)], "numbers stored as text"),
        (["1,5", "2,25"] * 100, "numbers stored as text.*to_numeric"),
        (["1", "2", "?", "3"] * 50, r"numbers stored as text.*'\?'"),
        ([np.inf, 1] * 100, "infinity"),
    ],
)
def test_a_column_that_would_be_misread_is_named(values, message, houses):
    with pytest.raises(ValueError, match=message) as error:
        HypergraphSelector().fit(houses[0].assign(odd=values), houses[1])
    assert "'odd'" in str(error.value)


def test_infinity_in_an_array_is_located():
    X, y = whole_numbers(0)
    X[5, [2, 3, 6]] = [np.inf, np.nan, -np.inf]
    for container in (np.asarray, sparse.csr_array):
        with pytest.raises(ValueError, match=r"column\(s\) 2, 6"):
            HypergraphSelector().fit(container(X), y)


def test_the_reference_among_equally_common_levels_ignores_names_and_order(rng):
    X = pd.DataFrame({"arm": rng.permutation(list("abcd") * 30), "dose": rng.normal(size=120)})

    def reference_rows(table):
        read = read_table(table)
        indicators = read.matrix[:, list(read.encoder.encoding[read.encoder.not_numbers[0]])]
        return set(table.index[~indicators.any(axis=1)])

    for names in ("dcba", "badc", "cdab"):
        other = X.assign(arm=X.arm.map(dict(zip("abcd", names, strict=True))), dose=3 - 2 * X.dose)
        assert reference_rows(other.iloc[rng.permutation(120), ::-1]) == reference_rows(X)
