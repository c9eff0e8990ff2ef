"""Cluster-robust and autoregressive tests, sampling weights and trials."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from benchmarks import dependence, rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest, MultinomialTest

from ..oracles import assert_controlled, up_to_pairs, without


def test_a_clustered_column_equals_bell_and_mccaffreys_formula(rng):
    X, y, extra = rows.grouped(rng, "quantity", rng.integers(2, 9, 25), p=4)
    exog, groups = without(X), extra["groups"]
    fit, influence = sm.OLS(y, exog).fit(), np.linalg.pinv(exog)[1]
    spare, parts = np.eye(len(y)) - exog @ np.linalg.pinv(exog), []
    for mine in groups == np.arange(25)[:, None]:
        a = influence[mine]
        stretched = linalg.fractional_matrix_power(spare[np.ix_(mine, mine)], -0.5) @ a
        parts.append([stretched @ fit.resid[mine], len(a) * a @ a, len(a) * stretched @ stretched])
    scores, plain, stretched = np.real(parts).T
    t, df = fit.params[1] / np.linalg.norm(scores), plain.sum() ** 2 / (plain @ stretched)
    found = LinearTest("cluster").fit(X, y, groups=groups).pvalues([(0,)])
    assert found[0] == pytest.approx(2 * stats.t.sf(abs(t), df), rel=1e-6)


@pytest.mark.parametrize("kind", ["classes", "counts", "times"])
def test_with_many_groups_the_variance_is_that_of_statsmodels(kind, rng):
    X, y, extra = rows.grouped(rng, kind, (5,) * 600, p=4)
    if kind == "times":
        model, backend = sm.PHReg(y["time"], X, y["event"]), CoxTest(cov_type="cluster")
        fits = model.fit(), model.fit(groups=extra["groups"])
    else:
        family = sm.families.Binomial() if kind == "classes" else sm.families.Poisson()
        model, backend = sm.GLM(y, without(X), family), GLMTest(family, cov_type="cluster")
        fits = model.fit(), model.fit(cov_type="cluster", cov_kwds=extra)
    backend.fit(X, y, **extra)
    ratio = backend.statistics([(2,)]) / stats.chi2.isf(backend.pvalues([(2,)]), 1)
    assert ratio[0] == pytest.approx((fits[1].bse[-2] / fits[0].bse[-2]) ** 2, rel=0.08)


def test_two_classes_are_clustered_alike_by_both_backends(rng):
    X, y, extra = rows.grouped(rng, "classes", p=4)
    one, other = (
        test(cov_type="cluster").fit(X, y, **extra) for test in (GLMTest, MultinomialTest)
    )
    np.testing.assert_allclose(one.pvalues(up_to_pairs(4)), other.pvalues(up_to_pairs(4)), 1e-5)


def test_a_flag_for_one_group_is_not_found(rng):
    for _ in range(20):
        X, y, extra = rows.grouped(rng, "quantity", p=3)
        backend = LinearTest("cluster").fit(np.c_[X, extra["groups"] == 0], y, **extra)
        assert backend.pvalues([(3,)]) > 0.05


@pytest.mark.parametrize("length", [0, 50])
def test_autoregressive_tests_are_generalised_least_squares(length, rng):
    X, y, extra = rows.series(rng, lags=(1.2, -0.5), length=length)
    backend = LinearTest(ar=2).fit(X, y, **extra)
    first, second = backend.partial_autocorrelations_
    assert (first, second) == pytest.approx((0.8, -0.5), abs=0.12)
    correlations = sm.tsa.ArmaProcess([1, -first * (1 - second), -second]).acf(length or 300)
    sigma = np.kron(np.eye(300 // (length or 300)), linalg.toeplitz(correlations))
    t = sm.GLS(y, without(X), sigma).fit().tvalues[1:]
    expected = stats.f.sf(t**2 * 287 / 289 / (1 + 6 / 289), 1, 287 / 3)
    np.testing.assert_allclose(backend.pvalues([(j,) for j in range(10)]), expected, rtol=1e-6)
    if length:
        # A panel sorted by time holds the same series.
        order = np.argsort(np.arange(300) % length, kind="stable")
        moved = LinearTest(ar=2).fit(X[order], y[order], groups=extra["groups"][order])
        assert moved.pvalues([(1,)])[0] == pytest.approx(expected[1])


def test_the_autocorrelation_is_not_lost_to_the_fit(rng):
    """Ten slow columns absorb much of a short series, and its residuals show under 0.5."""
    found = []
    for _ in range(40):
        X, y, _ = rows.series(rng, lags=(0.8,), n=40)
        found.append(LinearTest(ar=1).fit(X, y).partial_autocorrelations_[0])
    assert np.median(found) == pytest.approx(0.8, abs=0.15)


def test_the_order_is_chosen(rng):
    for lags in [(0,), (0.7,), (1.2, -0.5), (0,) * 11 + (0.7,)]:
        X, y, _ = rows.series(rng, lags=lags, n=2000)
        order = len(LinearTest(ar="auto").fit(X, y).partial_autocorrelations_)
        assert 0 <= order - len(np.trim_zeros(lags, "b")) <= 2


@pytest.mark.parametrize("kind", ["quantity", "classes", "three classes", "times"])
def test_the_scale_of_sampling_weights_does_not_matter(kind, rng):
    X, y, extra = rows.surveyed(rng, kind)
    weights = extra["sample_weight"]
    one, other = (
        HypergraphSelector().fit(X, y, sample_weight=w)
        for w in (weights / weights.sum(), 1e6 * weights)
    )
    np.testing.assert_allclose(one.pvalues_, other.pvalues_, rtol=1e-4)
    equal = HypergraphSelector().fit(X, y, sample_weight=np.full(500, 0.002))
    np.testing.assert_array_equal(equal.pvalues_, HypergraphSelector().fit(X, y).pvalues_)


def test_trials_equal_the_binomial_glm(rng):
    X, y, _ = rows.trials(rng, "counts")
    sets = [(0,), (1,), (1, 2)]
    full, *rest = (sm.GLM(y, without(X, s), sm.families.Binomial()).fit() for s in [(), *sets])
    backend, totals = GLMTest().fit(X, y), y.sum(axis=1)
    np.testing.assert_allclose(
        backend.statistics(sets), [f.deviance - full.deviance for f in rest], 1e-5
    )
    expected = np.sum((y[:, 0] - totals * full.mu) ** 2) / np.sum(
        totals * full.mu * (1 - full.mu) * (1 - full.get_hat_matrix_diag())
    )
    assert backend.dispersion_ == pytest.approx(expected, rel=1e-4)
    weighted = GLMTest().fit(X, y[:, 0] / totals, sample_weight=totals)
    padded = GLMTest().fit(np.r_[X, X[:1]], np.r_[y, [[0, 0]]])
    for other in (weighted, padded):
        np.testing.assert_allclose(other.pvalues(sets), backend.pvalues(sets), 1e-6)


@pytest.mark.parametrize(
    ("test", "change", "message"),
    [
        (
            "binomial",
            {"y": np.c_[np.arange(20), 15 - np.arange(20)]},
            "negative failures in row 19",
        ),
        ("binomial", {"y": np.c_[np.arange(20) - 1, np.ones(20)]}, "negative successes"),
        ("binomial", {"y": np.linspace(0, 1.2, 20)}, r"proportions in \[0, 1\]"),
        ("cox", {}, "two fields"),
        (LinearTest("cluster"), {}, "needs groups"),
        (LinearTest("cluster"), {"groups": np.ones(20)}, "single group"),
        (LinearTest(ar="yes"), {}, "number of lags"),
        (LinearTest(ar=15), {}, "too long"),
        (LinearTest(ar=1), {"sample_weight": np.arange(1, 21)}, "no place in time"),
    ],
)
def test_bad_input(test, change, message, rng):
    with pytest.raises(ValueError, match=message):
        HypergraphSelector(test=test).fit(
            rng.normal(size=(20, 2)), **{"y": rng.normal(size=20)} | change
        )


def runs(case, count):
    return np.array([list(dependence.replicate(case, seed).values()) for seed in range(count)]).T


@pytest.mark.parametrize("case", dependence.VALID | dependence.CLEAN)
def test_valid_fits_do_not_warn(case):
    assert not runs(case, 2)[2].any()


@pytest.mark.slow
@pytest.mark.parametrize("case", dependence.VALID)
def test_the_gfdr_holds(case):
    count = 100
    proportions, powers, warned = runs(case, count)
    assert_controlled(proportions, 0.05)
    assert warned.sum() <= 1 + 0.02 * count
    # With so few effective groups, robust errors have little power.
    assert powers.mean() >= 0.6 or "clustered" in case


@pytest.mark.slow
@pytest.mark.parametrize("case", dependence.WARNED)
def test_invalid_fits_warn(case):
    assert runs(case, 10)[2].mean() >= 0.7


@pytest.mark.slow
@pytest.mark.parametrize("case", dependence.CLEAN)
def test_clean_data_do_not(case):
    assert_controlled(runs(case, 300)[2], 0.02)
