import joblib
import numpy as np
import pytest
import statsmodels.api as sm

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._algebra import chunks
from hvs_sklearn._base import work
from hvs_sklearn.backends import StatsmodelsTest, _protocol
from hvs_sklearn.datasets import make_correlated_regression

TESTS = {"batched": "binomial", "refitted": StatsmodelsTest(sm.Logit)}


def fit(name, n_jobs):
    X, y, _ = make_correlated_regression(2000, 10, rho=0.97, response="logistic", random_state=0)
    return HypergraphSelector(0.2, test=TESTS[name], sets="pairs", n_jobs=n_jobs).fit(X, y)


def assert_same(one, other):
    assert one.rejected_sets_ == other.rejected_sets_ != []
    np.testing.assert_allclose(one.rejected_pvalues_, other.rejected_pvalues_, rtol=1e-9)
    np.testing.assert_allclose(one.pvalues_, other.pvalues_, rtol=1e-9)


@pytest.mark.parametrize("name", TESTS)
def test_n_jobs_does_not_change_the_result(name):
    assert_same(fit(name, 2), fit(name, None))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_cluster_is_sent_the_data_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        sent = []
        scatter = client.scatter
        monkeypatch.setattr(client, "scatter", lambda x, **k: sent.append(x) or scatter(x, **k))
        for name in TESTS:
            sent.clear()
            with joblib.parallel_config(backend="dask"):
                remote = fit(name, -1)
            assert_same(remote, fit(name, None))
            assert sum(isinstance(item, work.Shared) for item in sent) == 1


@pytest.mark.parametrize("screening", [None, "sparse"])
def test_long_work_is_announced_and_shows_its_progress(screening, monkeypatch, capsys, rng):
    monkeypatch.setattr(_protocol, "_SPEED", 1e3)
    monkeypatch.setattr(work, "_QUICK", 0)
    monkeypatch.setattr(chunks, "CACHE_CELLS", 100)
    X = rng.normal(size=(200, 3))
    with pytest.warns(UserWarning, match="may take about .*verbose=1"):
        HypergraphSelector(screening=screening, verbose=1).fit(X, X[:, 0] + rng.normal(size=200))
    assert ("Sampling" if screening else "Reading rows") in capsys.readouterr().err
