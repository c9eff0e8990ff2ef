"""What holds for all the built-in backends."""

import numpy as np
import pytest
import statsmodels.api as sm

from benchmarks.rows import respond
from hvs_sklearn import HypergraphSelector, backends

from ..oracles import up_to_pairs

# Repeated rows and the offsets below are dependent by construction.
pytestmark = pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")

N = 400
GROUPS = np.arange(N) % 80
CASES = {
    "linear": (backends.LinearTest(), lambda r, eta: eta + r.normal(size=N)),
    "HC3": (backends.LinearTest("HC3"), lambda r, eta: eta + r.normal(size=N)),
    "binomial": (backends.GLMTest(), lambda r, eta: eta > r.logistic(size=N)),
    "poisson": (backends.GLMTest("poisson"), lambda r, eta: r.poisson(np.exp(eta / 2))),
    "gamma": (
        backends.GLMTest(sm.families.Gamma(sm.families.links.Log())),
        lambda r, eta: r.gamma(3, np.exp(eta / 2)),
    ),
    "multinomial": (
        backends.MultinomialTest(),
        lambda r, eta: np.digitize(eta + r.logistic(size=N), [-1, 1]),
    ),
    "mixed": (backends.MixedTest(), lambda r, e: e + r.normal(size=80)[GROUPS] + r.normal(size=N)),
    "moderated": (backends.LinearTest("moderated"), lambda r, e: e + r.standard_t(4, size=N)),
    "cox": (backends.CoxTest(), lambda r, eta: respond(r, eta, "times")),
    "mixed logistic": (
        backends.MixedTest(family="binomial"),
        lambda r, eta: eta + r.normal(size=80)[GROUPS] > r.logistic(size=N),
    ),
    "statsmodels": (backends.StatsmodelsTest(sm.Probit), lambda r, e: e > r.logistic(size=N)),
}


@pytest.fixture(params=CASES)
def case(request, rng):
    backend, draw = CASES[request.param]
    X = rng.normal(size=(N, 4))
    return backend, X, draw(rng, X[:, 0] - X[:, 1])


def pvalues(backend, X, y, sets, groups=GROUPS, **options):
    selector = HypergraphSelector(test=backend, sets="singletons", min_features_to_select=1)
    return selector.fit(X, y, groups=groups, **options).test_.pvalues(sets)


def test_weights_are_repeated_rows(case, rng):
    backend, X, y = case
    weights, sets = rng.integers(4, size=N), up_to_pairs(4)
    rows = np.repeat(np.arange(N), weights)
    expected = pvalues(backend, X[rows], y[rows], sets, GROUPS[rows])
    np.testing.assert_allclose(pvalues(backend, X, y, sets, sample_weight=weights), expected, 1e-4)


def test_an_offset_is_honoured_or_refused(case):
    backend, X, y = case
    if isinstance(backend, backends.MultinomialTest):
        with pytest.raises(ValueError, match="cannot honour an offset"):
            pvalues(backend, X, y, [(0,)], offset=X[:, 2])
        return
    # An offset along a column changes that column's test and no other.
    before, after = (pvalues(backend, X, y, [(2,), (3,)], offset=k * X[:, 2]) for k in (0, 1))
    assert after[0] < 1e-6 < before[0]
    assert after[1] == pytest.approx(before[1], rel=1e-3)


def test_degrees_of_freedom_are_the_rank_removed(case):
    backend, X, y = case
    wide = np.column_stack([X, 2 * X[:, 0] + 1, X[:, 1] + X[:, 2], np.full(N, 0.1)])
    found = pvalues(backend, wide, y, [(0,), (5,), (6,), (0, 4), (1, 5), (1, 2, 5, 6), (0, 3)])
    assert np.isnan(found[:3]).all()
    np.testing.assert_allclose(found[3:], pvalues(backend, X, y, [(0,), (1,), (1, 2), (3,)]), 1e-3)


def test_a_duplicate_gives_a_pair_and_one_copy_is_kept(case):
    backend, X, y = case
    wide = np.column_stack([X, X[:, 0], np.ones(N)])
    selector = HypergraphSelector(0.01, test=backend).fit(wide, y, groups=GROUPS)
    assert set(selector.rejected_sets_) == {(0, 4), (1,)}
    assert selector.get_support(indices=True).tolist() == [0, 1]
    assert np.flatnonzero(np.isnan(selector.pvalues_)).tolist() == [0, 4, 5]
    assert {(0,), (4,), (5,)}.isdisjoint(selector.tested_sets_)


def test_scale_and_shift_of_columns_change_nothing(case):
    backend, X, y = case
    moved, sets = X * [1e-9, 1e9, 1, 1] + [0, 0, 1.7e9, 0], up_to_pairs(4)
    np.testing.assert_allclose(pvalues(backend, moved, y, sets), pvalues(backend, X, y, sets), 1e-3)
