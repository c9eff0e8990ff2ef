"""How often the test of dependent rows fires, on tables whose truth is known."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import few_rows, rows
from benchmarks.rows import Table
from hvs_sklearn._diagnostics.dependence import Relation, find_dependence
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.backends._choice import choose_backend


def relation(table, test="gaussian"):
    """Run the test alone, with the columns in the order of their correlation with y."""
    sample = read_sample(table.X, table.y, table.extra.get("groups"), None, None)
    backend, sample = choose_backend(test, sample)
    strengths = np.sum((sample.standardised.columns @ sample.response.targets) ** 2, axis=1)
    return find_dependence(backend, sample, np.argsort(-strengths))


def dated(rng):
    X = np.c_[np.arange(300.0), rng.normal(size=(300, 8))]
    return Table(X, X[:, 1] + lfilter([1], [1, -0.8], rng.normal(size=300)), {})


def one_random_slope(rng):
    groups = np.arange(1000) // 50
    X = rng.normal(size=(1000, 6))
    y = X[:, 1] * rng.normal(size=20)[groups] + rng.normal(size=1000)
    return Table(X, y, {"groups": groups})


def late_series(rng):
    """The first 6,000 rows are independent."""
    values = rng.normal(size=(12_000, 4))
    values[6000:] = lfilter([1], [1, -0.8], values[6000:], axis=0)
    return Table(values[:, 1:], values[:, 0], {})


def sorted_by_a_curved_column(rng):
    X = rng.normal(size=(300, 5))
    X = X[np.argsort(X[:, 0])]
    return Table(X, 2 * np.sin(3 * X[:, 0]) + rng.normal(size=300), {})


def sorted_by_a_category(rng):
    X, y, extra = few_rows.few_groups(rng, 1, p=8)
    order = np.argsort(extra["groups"])
    return Table(np.c_[X, np.eye(20)[extra["groups"]][:, 1:]][order], y[order], {})


def many_slow_true_columns(rng):
    X = lfilter([1], [1, -0.7], rng.normal(size=(1500, 100)), axis=0)
    return Table(X, 0.2 * X @ rng.normal(size=100) + rng.normal(size=1500), {})


def without_noise(rng):
    X = np.cumsum(rng.normal(size=(200, 4)), axis=0)
    return Table(X, X[:, 0] + X[:, 1], {})


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (dated, Relation.NEIGHBOURS),
        (late_series, Relation.NEIGHBOURS),
        (partial(few_rows.short_series, effect=1), Relation.NEIGHBOURS),
        (partial(few_rows.short_series, effect=1, n=100, p=200), Relation.NEIGHBOURS),
        (partial(few_rows.few_groups, effect=1, p=300), Relation.GROUPS),
        (one_random_slope, Relation.GROUPS),
    ],
)
def test_dependence_is_noticed(draw, expected, rng):
    assert sum(relation(draw(rng)) is expected for _ in range(10)) >= 9


@pytest.mark.parametrize(
    "draw",
    [
        sorted_by_a_curved_column,
        sorted_by_a_category,
        many_slow_true_columns,
        without_noise,
        partial(rows.clean, kind="quantity", order="y"),
        partial(few_rows.short_series, effect=1, error_lags=(0,)),
        partial(few_rows.few_groups, effect=1, spread=0),
    ],
)
def test_independent_errors_pass(draw, rng):
    assert sum(relation(draw(rng)) is None for _ in range(10)) >= 9


def test_a_long_table_sorted_by_a_rare_class_passes(rng):
    X = rng.normal(size=(20_000, 3))
    y = rows.respond(rng, X[:, 0] - 5, "classes")
    order = np.argsort(y, kind="stable")
    assert relation(Table(X[order], y[order], {}), "binomial") is None
