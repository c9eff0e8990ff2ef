"""Dask tables are reduced on the cluster, and work in memory can be sent to one."""

import os
import pickle
import subprocess
import sys
import time
import uuid
import weakref

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._algebra.chunks import ClusterTable, fold
from hvs_sklearn._covers import search
from hvs_sklearn._engines.spike_and_slab import sampler
from hvs_sklearn.backends import LinearTest
from hvs_sklearn.plotting import plot_effects, plot_sizing

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _in_this_process():
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield


def with_a_near_copy(block):
    block = 3.5 * (block - 0.5)
    block[:, 3] = block[:, 2] + 0.001 * block[:, 3]
    return block


def draw(n_rows, n_columns, n_blocks):
    """Return columns that are made anew whenever a block is read, and a curved predictor."""
    X = da.random.default_rng(0).random((n_rows, n_columns), chunks=(n_rows // n_blocks, -1))
    X = X.map_blocks(with_a_near_copy, dtype=float)
    first = X[:, :6].compute()
    predictor = first[:, 0] + first[:, 1] ** 2 + first[:, 2] + first[:, 4] * first[:, 5]
    return X, predictor + np.random.default_rng(0).logistic(size=n_rows)


def assert_same(one, other):
    assert sorted(one.rejected_sets_) == sorted(other.rejected_sets_) != []
    assert one.support_.tolist() == other.support_.tolist()
    ours = one.summary(by="feature")
    pd.testing.assert_frame_equal(ours, other.summary(by="feature"), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("kind", ["number", "classes", "counts", "separated"])
def test_a_dask_array_gives_the_result_in_memory(kind, monkeypatch):
    X, y = draw(1200, 7, n_blocks=2)
    options = {}
    if kind == "counts":
        options = {"test": "poisson", "nonlinear": True}
        y = np.floor(np.exp(y / 5))
    elif kind != "number":
        y = y > 1
    if kind == "separated":
        options = {"sets": "singletons", "nonlinear": False}
        X = da.hstack([X[:, :2], da.from_array(y * (np.arange(1200) % 40 == 0))[:, None]])
    lazy = HypergraphSelector(**options).fit(X, da.from_array(y))
    # The stored selector needs neither the cluster nor the rows.
    stored = pickle.loads(pickle.dumps(lazy))
    assert_same(stored, HypergraphSelector(**options).fit(X.compute(), y))
    assert len(plot_effects(stored))
    assert plot_sizing(stored).lines
    if kind == "classes":
        with pytest.raises(ValueError, match="stored without its rows"):
            stored.test_.pvalues([(0,)])


def tracked(X, folder):
    """Return X with blocks that record how many of them their process holds."""

    def track(block):
        # A file stands for each block that is alive, and is named for its process.
        mark = folder / f"alive {os.getpid()} {uuid.uuid4()}"
        mark.touch()
        weakref.finalize(block, mark.unlink, missing_ok=True)
        n_alive = len(list(folder.glob(f"alive {os.getpid()} *")))
        (folder / f"held {os.getpid()} {n_alive}").touch()
        return block

    return X.map_blocks(track, meta=np.empty((0, 0)))


def most_held(folder):
    """Return the most blocks that one process held at once."""
    return max(int(path.name.split()[-1]) for path in folder.glob("held *"))


def test_blocks_do_not_pile_up_while_a_worker_loads_the_function(client, tmp_path):
    def load():
        time.sleep(0.3)
        return SlowToLoad()

    class SlowToLoad:
        def __call__(self, block):
            return len(block)

        def __reduce__(self):
            return load, ()

    X, _ = draw(2400, 8, n_blocks=24)
    with pytest.importorskip("dask").config.set(scheduler=client):
        # A first pass does the workers' imports, which would hold both of them up alike.
        fold(ClusterTable(X), len, sum)
        table = ClusterTable(tracked(X, tmp_path))
        assert fold(table, SlowToLoad(), sum) == 2400
    assert most_held(tmp_path) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "classes"])
def test_on_a_cluster_no_process_holds_the_table(client, kind, tmp_path, monkeypatch):
    gathered = []
    gather = ClusterTable.__getitem__

    def counted(table, key):
        gathered.append((cells := gather(table, key)).size)
        return cells

    monkeypatch.setattr(ClusterTable, "__getitem__", counted)
    X, y = draw(72_000, 8, n_blocks=12)
    y = y if kind == "number" else y > 1
    with pytest.importorskip("dask").config.set(scheduler=client):
        lazy = HypergraphSelector().fit(tracked(X, tmp_path), y)
    assert not list(tmp_path.glob(f"held {os.getpid()} *"))
    assert most_held(tmp_path) <= 6
    assert max(gathered) < X.size / 2
    assert_same(lazy, HypergraphSelector().fit(X.compute(), y))


def test_a_frame_keeps_its_names_and_transform_stays_lazy(client):
    X, y = draw(40_000, 7, n_blocks=2)
    frame = dd.from_dask_array(X, columns=list("abcdefg"))
    options = {"always_include": "g", "cover": "cv"}
    with pytest.importorskip("dask").config.set(scheduler=client):
        selector = HypergraphSelector(**options).fit(frame, y)
    assert_same(selector, HypergraphSelector(**options).fit(frame.compute(), y))
    kept = selector.transform(frame)
    assert isinstance(kept, dd.DataFrame)
    assert list(kept.columns) == selector.get_feature_names_out().tolist()
    with pytest.raises(ValueError, match="feature names should match"):
        selector.transform(frame[list("gfedcba")])
    with pytest.raises(ValueError, match="would gather"):
        selector.set_output(transform="pandas").transform(frame)


def test_transform_reads_no_block():
    X, y = draw(1000, 7, n_blocks=2)
    selector = HypergraphSelector().fit(X.rechunk((300, 3)), y)
    unreadable = X.map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0)))
    assert selector.transform(unreadable).shape == (1000, selector.support_.sum())
    np.testing.assert_array_equal(selector.transform(X), X.compute()[:, selector.support_])


@pytest.mark.parametrize(
    ("options", "arguments", "named"),
    [
        ({"screening": "sparse"}, {}, 'screening="sparse"'),
        ({"test": LinearTest("HC3")}, {}, "HC3"),
        ({"cover": "cv"}, {}, 'cover="cv"'),
        ({}, {"groups": np.arange(1000) // 10}, "groups"),
        ({}, {"sample_weight": np.linspace(1, 2, 1000)}, "sampling weights"),
        ({}, {"sample_weight": np.arange(1000) % 2}, "sample_weight has zeros"),
    ],
)
def test_what_would_gather_the_table_is_refused_by_name(options, arguments, named):
    X, y = draw(1000, 7, n_blocks=2)
    with pytest.raises(ValueError, match=f"(?s)Dask.*{named}|{named}.*Dask"):
        HypergraphSelector(**options).fit(X, y, **arguments)


def test_gaps_and_text_are_refused_by_name():
    X, y = draw(1000, 7, n_blocks=2)
    with pytest.raises(ValueError, match=r"missing values.*X\.compute"):
        HypergraphSelector().fit(da.where(X > 1.5, np.nan, X), y)
    frame = dd.from_dask_array(X, columns=list("abcdefg")).assign(town="Leeds")
    with pytest.raises(ValueError, match=r"'town'.*get_dummies"):
        HypergraphSelector().fit(frame, y)


def test_folds_and_chains_run_on_the_workers(client, monkeypatch, tmp_path, rng):
    def noting(function):
        def noted(shared, task):
            (tmp_path / f"{name} {os.getpid()}").touch()
            return function(shared, task)

        name = function.__name__
        return noted

    X = rng.normal(size=(60, 80))
    y = X[:, 0] + X[:, 1] + 0.5 * rng.normal(size=60)
    here = HypergraphSelector(cover="cv").fit(X, y)
    mapping = sampler.Work.map
    monkeypatch.setattr(
        search.Work,
        "map",
        lambda work, function, *rest, **k: mapping(work, noting(function), *rest, **k),
    )
    with joblib.parallel_config(backend="dask", client=client):
        assert_same(HypergraphSelector(cover="cv", n_jobs=-1).fit(X, y), here)
    names, processes = zip(*(path.name.split() for path in tmp_path.iterdir()), strict=True)
    assert set(names) == {"_warm_up", "_sample", "_solve", "_held_out_losses"}
    assert str(os.getpid()) not in processes


def test_a_frame_that_dask_has_sorted_is_not_paired_with_the_wrong_rows(rng):
    X = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"], index=rng.permutation(300))
    frame = dd.from_pandas(X, npartitions=2)
    y = X.a + rng.normal(size=300)
    with pytest.raises(ValueError, match="index in another order"):
        HypergraphSelector().fit(frame, y)
    assert HypergraphSelector().fit(frame, y.loc[frame.index]).rejected_sets_ == [(0,)]


def test_sparse_blocks(rng):
    X = rng.normal(size=(300, 3))
    blocks = da.from_array(X, chunks=(150, 3)).map_blocks(sparse.csr_matrix)
    y = X[:, 0] + rng.normal(size=300)
    assert_same(HypergraphSelector().fit(blocks, y), HypergraphSelector().fit(X, y))


def test_a_series_is_noticed_and_the_remedy_says_that_it_gathers(rng):
    walks = np.cumsum(rng.normal(size=(25_000, 3)), axis=0)
    X = da.from_array(walks[:, 1:], chunks=(15_000, 2))
    y = lfilter([1], [1, -0.9], rng.normal(size=25_000))
    with pytest.warns(AssumptionWarning, match=r"(?s)Neighbouring rows.*X = X\.compute"):
        HypergraphSelector(nonlinear=False, min_features_to_select=1).fit(X, y)


def test_a_dask_array_needs_no_import_of_distributed():
    script = """
import dask.array, numpy, hvs_sklearn
X = numpy.random.default_rng(0).normal(size=(200, 3))
hvs_sklearn.HypergraphSelector().fit(dask.array.from_array(X, 50), X[:, 0] + X[::-1, 1])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
