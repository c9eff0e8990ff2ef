"""Passes over the rows agree with whole arrays, and a memory map is not copied."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._algebra import chunks
from hvs_sklearn._algebra.chunks import Derived, weighted_gram
from hvs_sklearn._algebra.geometry import column_summary, triangle_of
from hvs_sklearn.backends import GLMTest


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_derived_table_acts_as_its_array(rng, monkeypatch, container):
    monkeypatch.setattr(chunks, "CACHE_CELLS", 50)
    X = rng.normal(size=(103, 4)) * (rng.random((103, 4)) < 0.6)
    factors = rng.random((103, 1))
    matrix = rng.normal(size=(4, 3))
    table = Derived(container(X), np.multiply, 4, (factors,)).times(matrix)
    whole = X * factors @ matrix
    np.testing.assert_allclose(np.asarray(table), whole)
    np.testing.assert_allclose(table[[7, 2]], whole[[7, 2]])
    np.testing.assert_allclose(table[:, [1]], whole[:, [1]])
    np.testing.assert_allclose(table @ matrix.T, whole @ matrix.T)
    np.testing.assert_allclose(X.T @ table, X.T @ whole)
    np.testing.assert_allclose(weighted_gram(table, factors[:, 0]), whole.T * factors.T @ whole)
    triangle = triangle_of(table)
    np.testing.assert_allclose(triangle.T @ triangle, whole.T @ whole)
    summary = column_summary(container(X))
    np.testing.assert_allclose(summary[:3], [X.mean(axis=0), X.min(axis=0), X.max(axis=0)])


@pytest.mark.slow
@pytest.mark.parametrize("test", ["binomial", "poisson"])
def test_a_glm_with_a_curve_never_copies_a_memory_map(rng, tmp_path, test):
    X = rng.normal(size=(200_000, 120))
    predictor = (X[:, 0] + X[:, 1] ** 2 - 1) / 4
    y = (
        rng.poisson(np.exp(predictor))
        if test == "poisson"
        else predictor > rng.logistic(size=len(X))
    )
    np.save(tmp_path / "X.npy", X)
    tracemalloc.start()
    mapped = HypergraphSelector(test=test, nonlinear=True, sets="singletons")
    mapped.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The model's terms on a sample of the rows take a fixed 30 MB or so, and a copy would take 192.
    assert peak < X.nbytes * 0.4
    in_memory = HypergraphSelector(test=test, nonlinear=True, sets="singletons").fit(X, y)
    assert mapped.rejected_sets_ == in_memory.rejected_sets_
    # Moderation reads a sample of the rows, which rounding can change. It leaves statistics alone.
    stored = pickle.loads(pickle.dumps(mapped.test_))
    sets = [(0,), (2,), (2, 3)]
    np.testing.assert_allclose(stored.statistics(sets), in_memory.test_.statistics(sets), rtol=1e-6)
    if test == "binomial":
        np.testing.assert_allclose(mapped.pvalues_, in_memory.pvalues_, rtol=1e-4)


@pytest.mark.parametrize("kind", ["two classes", "three classes", "separated", "groups"])
def test_a_table_that_may_not_be_copied_gives_the_same_fit(rng, monkeypatch, kind):
    X = rng.normal(size=(400, 4))
    y = np.digitize(
        X[:, 0] + X[:, 1] ** 2 + rng.normal(size=400), [1, 2][: 1 + (kind == "three classes")]
    )
    if kind == "separated":
        X[:, 3] = y * (np.arange(400) % 20 == 0)
    y = pd.Categorical(y)
    groups = np.arange(400) // 4 if kind == "groups" else None
    selector = HypergraphSelector(test=GLMTest(cov_type="cluster") if kind == "groups" else "auto")
    expected = (
        selector.set_params(cover="predictive", nonlinear=True)
        .fit(X, y, groups=groups)
        .summary("feature")
    )
    monkeypatch.setattr(chunks, "_SMALL_SPARSE", 0)
    stored = pickle.loads(pickle.dumps(selector.fit(sparse.csr_array(X), y, groups=groups)))
    pd.testing.assert_frame_equal(stored.summary("feature"), expected, rtol=1e-4)


def test_the_quicker_refits_of_a_long_table_match_statsmodels(rng):
    X = rng.lognormal(size=(60_000, 4))
    y = 1.0 * (rng.logistic(size=len(X)) < X @ [0.3, 0.03, 0.005, 0] - 1)
    full = sm.Logit(y, sm.add_constant(X)).fit(disp=0).llf
    fits = [sm.Logit(y, sm.add_constant(np.delete(X, j, axis=1))).fit(disp=0) for j in range(4)]
    expected = [2 * (full - fit.llf) for fit in fits]
    backend = GLMTest(correction=False).fit(X, y)
    np.testing.assert_allclose(backend.statistics([(0,), (1,), (2,), (3,)]), expected, rtol=1e-4)
    np.testing.assert_allclose(backend.pvalues([(2,)]), stats.chi2.sf(expected[2], 1), rtol=1e-4)
