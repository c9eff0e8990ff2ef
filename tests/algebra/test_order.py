"""The keys of rows and columns follow from a table's contents alone."""

import numpy as np
import pytest
from scipy import sparse, stats

from hvs_sklearn._algebra.chunks import ClusterTable
from hvs_sklearn._algebra.order import Variables, column_keys, copies, row_keys, sample_rows


def draw(rng, kind):
    flags = 1.0 * (rng.random((300, 12)) < np.linspace(0.1, 0.5, 12))
    return flags if kind == "flags" else flags * rng.normal(size=flags.shape)


def canonical(X):
    """Return the table in its canonical order, with each column turned and from 0 to 1."""
    variables = Variables.of_table(X)
    rows = row_keys(variables)
    columns = column_keys(variables, rows)
    X = (X * columns.signs)[np.ix_(rows.order(), columns.order())]
    return (X - X.min(axis=0)) / np.ptp(X, axis=0)


@pytest.mark.parametrize("kind", ["numbers", "flags"])
def test_neither_order_nor_units_nor_signs_matter(kind, rng):
    X = draw(rng, kind)
    other = 7 + rng.normal(size=12) * X[np.ix_(rng.permutation(300), rng.permutation(12))]
    np.testing.assert_allclose(canonical(other), canonical(X), atol=1e-9)


@pytest.mark.parametrize("kind", ["numbers", "flags"])
@pytest.mark.parametrize("container", ["csr", "csc", "map", "dask"])
def test_every_container_gives_the_same_keys(kind, container, rng, tmp_path):
    X = draw(rng, kind)
    if container == "map":
        np.save(tmp_path / "X.npy", X)
        other = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif container == "dask":
        other = ClusterTable(pytest.importorskip("dask.array").from_array(X, chunks=(70, 12)))
    else:
        other = sparse.csr_array(X).asformat(container)
    expected = row_keys(Variables.of_table(X))
    np.testing.assert_array_equal(row_keys(Variables.of_table(other)), expected)


def test_only_exact_copies_share_a_number():
    X = np.array([[0.0, 1], [1, 0], [-0.0, 1], [1e-12, 1], [1, 0]])
    assert copies(Variables.of_table(X)).tolist() == [0, 1, 0, 2, 1]
    labels = Variables.of_labels(np.array([0, 0, 0, 0, 1]))
    assert copies(Variables.of_table(X), labels).tolist() == [0, 1, 0, 2, 3]


def test_a_sample_is_like_the_whole_in_any_order(rng):
    X = rng.exponential(size=(5000, 3))
    taken = sample_rows(Variables.of_table(X), 500)
    assert stats.kstest(X[taken].ravel(), "expon").pvalue > 0.001
    order = rng.permutation(5000)
    assert set(order[sample_rows(Variables.of_table(X[order, ::-1]), 500)]) == set(taken)


def test_copies_are_sampled_in_proportion(rng):
    X = 1.0 * (np.arange(1000) < 300)[:, None]
    y = np.arange(1000) % 2
    taken = sample_rows(Variables.of_table(X), 100, ties=y)
    assert (X[taken].sum(), y[taken].sum()) == (30, 50)
