"""The kept columns come back with their own types and values."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hvs_sklearn import HypergraphSelector

N = 100
TYPES = {"size": "float32", "small": "int8", "serial": "int64", "flag": "bool"}
CONTAINERS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


@pytest.fixture
def columns(rng):
    return {
        "size": rng.normal(size=N).astype("float32"),
        "small": rng.integers(9, size=N).astype("int8"),
        # No float holds these exactly.
        "serial": rng.integers(2**60, size=N) | 1,
        "flag": rng.random(N) < 0.5,
        "noise": rng.normal(size=N),
    }


def fitted(X, output, also=()):
    y = np.asarray(X["size"], dtype=float) + np.random.default_rng(1).normal(size=N)
    selector = HypergraphSelector(1e-4, always_include=["small", "serial", "flag", *also])
    return selector.set_output(transform=output).fit(X, y)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_and_output(container, output, labels, columns):
    X = CONTAINERS[container](columns | ({"town": ["Ayr", "Ely"] * 50} if labels else {}))
    kept = fitted(X, output).transform(X)
    assert isinstance(kept, CONTAINERS[output])
    assert list(kept.columns) == list(TYPES)
    for name, dtype in TYPES.items():
        assert kept[name].to_numpy().dtype == dtype
        np.testing.assert_array_equal(kept[name].to_numpy(), columns[name])


@pytest.mark.parametrize("container", ["polars", "arrow"])
def test_missing_values_and_decimals_in_new_rows_keep_their_types(container, columns):
    prices = [decimal.Decimal(f"{row % 7}.10") for row in range(N)]
    columns = {name: values.tolist() for name, values in columns.items()} | {"price": prices}
    selector = fitted(CONTAINERS[container](columns), "pandas", also=["price"])
    incomplete = columns | {name: [None, *columns[name][1:]] for name in ("serial", "flag")}
    kept = selector.transform(CONTAINERS[container](incomplete))
    assert [kept.serial.dtype, kept.flag.dtype] == ["Int64", "boolean"]
    assert kept.serial[1:].tolist() == columns["serial"][1:]
    assert kept.price.tolist() == prices


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_128_bit_integers(output, columns):
    X = pl.DataFrame(columns).cast({"small": pl.Int128})
    selector = fitted(X, output)
    kept = selector.transform(X)
    small = kept[:, 1] if output == "default" else kept["small"]
    assert list(small) == columns["small"].tolist()
    assert output != "polars" or small.dtype == pl.Int128
    assert selector.inverse_transform(kept).shape == X.shape
