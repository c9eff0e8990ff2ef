import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import minimize

from benchmarks import data, rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import GLMTest, LinearTest, MixedTest, MultinomialTest
from hvs_sklearn.backends._mixed.quadrature import QuadratureData, QuadratureModel

from ..oracles import without


def grid_loglikelihood(exog, y, family):
    """Maximise the likelihood of 20 groups of 5, integrating on a fine fixed grid."""
    z, step = np.linspace(-7, 7, 201, retstep=True)

    def loss(theta):
        eta = exog @ theta[1:] + theta[0] * z[:, None]
        each = y * eta - (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta))
        by_group = (each - special.gammaln(y + 1)).reshape(len(z), 20, 5).sum(axis=2)
        return -special.logsumexp(by_group + stats.norm.logpdf(z)[:, None], 0, step).sum()

    return -minimize(loss, np.r_[0.5, np.zeros(exog.shape[1])]).fun


@pytest.mark.parametrize(("family", "kind"), [("binomial", "classes"), ("poisson", "counts")])
@pytest.mark.parametrize("shuffled", [False, True])
def test_statistics_equal_direct_integration(family, kind, shuffled, rng):
    """Shuffled, the groups have no variance of their own."""
    X, y, extra = rows.grouped(rng, kind, (5,) * 20, p=3)
    order = rng.permutation(100) if shuffled else np.arange(100)
    X, y, sets = X[order], y[order], [(0,), (1,), (1, 2)]
    full, *rest = (grid_loglikelihood(without(X, s), y, family) for s in [(), *sets])
    backend = MixedTest(family=family).fit(X, y, **extra)
    assert backend.loglikelihood_ == pytest.approx(full, abs=0.01)
    np.testing.assert_allclose(backend.statistics(sets), 2 * (full - np.array(rest)), atol=0.02)


@pytest.mark.parametrize("binomial", [False, True])
def test_the_gradient_is_exact_even_for_a_crude_rule(binomial, rng):
    X, y, extra = rows.grouped(rng, "classes", (3, 1, 8, 4), p=3)
    model = QuadratureModel(
        QuadratureData(binomial, 2, without(X), y, rng.uniform(1, 2, 16), X[:, 0], extra["groups"])
    )
    theta = np.r_[2, rng.normal(size=4) / 3]
    losses = model.evaluate(theta + 1e-4 * np.vstack([np.eye(5), -np.eye(5)]))[0]
    slopes = (losses[:5] - losses[5:]) / 2e-4
    np.testing.assert_allclose(model.evaluate(theta[None])[1][0], slopes, atol=1e-3)


def test_statistics_equal_glmers(data_dir):
    reference = pd.read_csv(data_dir.parent / "reference" / "glmer.csv")
    for name, family in [("respiratory", "binomial"), ("patents", "poisson")]:
        X, y, groups = getattr(data, name)(data_dir)
        part = reference[reference["data"] == name]
        sets = [X.columns.get_indexer(dropped.split("+")) for dropped in part["dropped"]]
        X = X.apply(lambda c: c if c.dtype.kind in "if" else c == c.iloc[0])
        found = MixedTest(family=family).fit(X, y, groups=groups).statistics(sets)
        np.testing.assert_allclose(found, part["statistic"], atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
def test_auto_uses_groups_where_they_say_something(rng):
    X, y, extra = rows.grouped(rng, "quantity", (4,) * 50, p=3)
    X, groups = X[:, :1], extra["groups"]

    def chosen(y, test="auto", **arguments):
        selector = HypergraphSelector(test=test, min_features_to_select=1)
        return repr(selector.fit(X, y, **{"groups": groups} | arguments).test_)

    assert chosen(y) == chosen(y, sample_weight=groups % 2 + 1) == repr(MixedTest(cov_type="auto"))
    assert chosen(y > 0) == repr(MixedTest(family="binomial", cov_type="auto"))
    assert chosen(y > 0, "mixed") == repr(MixedTest(family="binomial"))
    assert chosen(y, sample_weight=groups / 7) == repr(LinearTest("cluster"))
    assert chosen(np.array(list("abc"))[np.digitize(y, [-1, 1])]) == repr(
        MultinomialTest(cov_type="cluster")
    )
    # Labels that never vary within a group, or that a column predicts perfectly.
    for labels in (y[4 * groups] > 0, X[:, 0] > 0):
        assert chosen(labels) == repr(GLMTest(cov_type="cluster"))
    for no_groups in (np.zeros(200), np.arange(200)):
        assert chosen(rng.normal(size=200), groups=no_groups) == repr(LinearTest("moderated"))
