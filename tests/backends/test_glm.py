import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from benchmarks import calibration
from hvs_sklearn import AssumptionWarning, HypergraphSelector, glsup
from hvs_sklearn._algebra.restrictions import restrictions
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn.backends import GLMTest, MultinomialTest, SeparationWarning
from hvs_sklearn.backends._glm import full, refit
from hvs_sklearn.backends._refit import lbfgs, restricted
from hvs_sklearn.backends._refit.newton import NewtonFit, loss_at, newton
from hvs_sklearn.datasets import make_correlated_regression

from ..oracles import up_to_pairs, without

families, links = sm.families, sm.families.links
SETS = [*up_to_pairs(5), (0, 2, 4), (0, 1, 2, 3, 4)]


def deviance_rises(X, y, family, sets, **options):
    fits = [sm.GLM(y, without(X, s), family, **options).fit(tol=1e-12) for s in [(), *sets]]
    return np.array([fit.deviance for fit in fits[1:]]) - fits[0].deviance, fits[0]


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_statistics_equal_nested_refits(name, rng):
    X, y, _ = make_correlated_regression(800, 24, 6, rho=0.9, response=name, random_state=0)
    sets, offset = [*SETS, tuple(range(18)), tuple(range(22))], rng.normal(size=800) / 3
    family = getattr(families, name.capitalize())()
    expected, _ = deviance_rises(X, y, family, sets, offset=offset)
    plain = GLMTest(name, correction=False).fit(X, y, offset=offset)
    np.testing.assert_allclose(plain.statistics(sets), expected, atol=1e-4, rtol=0)
    tails = stats.chi2.sf(expected, [len(s) for s in sets])
    np.testing.assert_allclose(plain.pvalues(sets), tails, rtol=1e-3)
    assert np.all(GLMTest(name).fit(X, y, offset=offset).pvalues(sets) >= plain.pvalues(sets))


@pytest.mark.parametrize(
    ("family", "draw", "dispersed"),
    [
        (families.Binomial(links.Probit()), lambda r, m: r.binomial(1, m / (1 + m)), False),
        (families.NegativeBinomial(alpha=0.5), lambda r, m: r.poisson(r.gamma(2, m / 2)), False),
        (families.Gamma(links.Log()), lambda r, m: r.gamma(3, m * 1e4), True),
        (families.Tweedie(var_power=1.5), lambda r, m: r.gamma(r.poisson(m) * 2), True),
    ],
)
def test_statsmodels_families(family, draw, dispersed, rng):
    X = rng.normal(size=(400, 5))
    y = draw(rng, np.exp(0.5 * X[:, 0]))
    expected, fit = deviance_rises(X, y, family, SETS)
    backend = GLMTest(family, correction=False).fit(X, y)
    np.testing.assert_allclose(backend.statistics(SETS), expected, atol=1e-4, rtol=0)
    assert backend.dispersion_ == pytest.approx(fit.scale, rel=1e-4)
    df = np.array([len(s) for s in SETS])
    tails = stats.f.sf(expected / df / fit.scale, df, fit.df_resid if dispersed else 1e9)
    np.testing.assert_allclose(backend.pvalues(SETS), tails, rtol=1e-2)


@pytest.mark.parametrize("test", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("sets", ["pairs", "auto"])
def test_skipping_refits_does_not_change_the_result(test, sets):
    n_larger = 0
    for seed in range(4):
        X, y, _ = make_correlated_regression(
            2000, 24, 12, rho=0.96, response=test, random_state=seed
        )
        selector = HypergraphSelector(test=test, sets=sets).fit(X, y)
        tested, floor = selector.tested_sets_, 0.05 * (sets == "auto")
        everything = glsup(selector.test_.pvalues(tested), tested, floor=floor)
        assert selector.rejected_sets_ == everything.rejected_sets
        assert selector.n_discoveries_ == pytest.approx(everything.n_discoveries)
        n_larger += sum(len(members) > 1 for members in selector.rejected_sets_)
    assert n_larger > 0


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_the_bound_that_skips_refits_is_a_bound(name):
    X, y, _ = make_correlated_regression(150, 8, 2, response=name, random_state=0)
    X[:, 7] = np.arange(150) < 12
    backend, sets = GLMTest(name).fit(X, y), up_to_pairs(8)
    problem, exact = backend._problem(0.01), backend.statistics(sets)
    for batch in restrictions(backend._geometry, SetList.from_sets(sets)):
        assert np.all(refit._upper_bounds(problem, problem.reach, batch) >= exact[batch.positions])


@pytest.mark.parametrize("kind", ["complete", "quasi-complete", "zero counts"])
def test_separation_gives_finite_tests_and_one_warning(kind, rng):
    X = rng.normal(size=(200, 4))
    if kind == "complete":
        y = X[:, 0] > 0
    else:
        X[:, 0] = np.arange(200) < 40
        y = (rng.poisson(2, 200) if kind == "zero counts" else rng.random(200) < 0.6) * (
            1 - X[:, 0]
        )
    selector = HypergraphSelector(test="poisson" if kind == "zero counts" else "binomial")
    with pytest.warns(SeparationWarning, match="Firth") as caught:
        selector.fit(X, y)
    assert len(caught) == 1
    assert selector.rejected_sets_ == [(0,)]
    assert np.isfinite(selector.pvalues_).all()


def test_separated_statistics_equal_a_direct_penalised_fit(rng):
    X = rng.normal(size=(60, 3))
    y, exog = X[:, 0] + X[:, 1] > 0, without(X)

    def losses(coef):
        eta = exog @ coef
        plain = np.sum(np.logaddexp(0, eta) - y * eta)
        information = (exog.T * expit(eta) * expit(-eta)) @ exog
        return np.array([plain - np.linalg.slogdet(information)[1] / 2, plain])

    def fit(free):
        return losses(minimize(lambda coef: losses(coef * free)[0], np.zeros(4)).x * free)

    expected = [2 * min(fit(np.arange(4) != j) - fit(np.ones(4))) for j in (1, 2)]
    with pytest.warns(SeparationWarning):
        found = GLMTest().fit(X, y).statistics([(0,), (1,)])
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
def test_skipping_refits_does_not_change_a_separated_result():
    X, eta, _ = make_correlated_regression(150, 10, 4, rho=0.9, noise=0, random_state=0)
    selector = HypergraphSelector(0.2).fit(X, eta > 0)
    everything = glsup(
        selector.test_.pvalues(selector.tested_sets_), selector.tested_sets_, fdr=0.2, floor=0.05
    )
    assert selector.test_.separated_
    assert selector.rejected_sets_ == everything.rejected_sets


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
def test_null_pvalues_are_valid_under_separation(rng):
    pvalues = []
    for X in rng.normal(size=(40, 80, 11)):
        pvalues += list(GLMTest().fit(X, X[:, 0] > 0).pvalues([(i,) for i in range(1, 11)]))
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.05


@pytest.mark.parametrize("module", [full, restricted])
def test_a_fit_that_does_not_converge_yields_no_discovery(module, monkeypatch, rng):
    def stay(model, theta, *_, **__):
        return NewtonFit(theta, loss_at(model, theta), converged=False, drift=0)

    monkeypatch.setattr(lbfgs, "_MAX_STEPS", 0)
    monkeypatch.setattr(module, "newton", stay)
    X = rng.normal(size=(300, 2))
    with pytest.warns(ConvergenceWarning, match="2 of 2 fits failed"):
        pvalues = GLMTest().fit(X, X[:, 0] > rng.normal(size=300)).pvalues([(0,), (1,)])
    assert pvalues.tolist() == [1, 1]


def test_a_refit_that_separates_stops_once_it_cannot_be_evidence(monkeypatch, rng):
    fits = []

    def watch(*args, **options):
        fits.append(newton(*args, **options))
        return fits[-1]

    monkeypatch.setattr(lbfgs, "_MAX_STEPS", 0)
    monkeypatch.setattr(restricted, "newton", watch)
    # Each column alone separates the classes.
    y = np.arange(100) % 2
    X = rng.random((100, 3)) + 2 * y[:, None]
    with pytest.warns(SeparationWarning):
        pvalues = GLMTest().fit(X, y).pvalues([(0,), (0, 1)])
    assert pvalues.tolist() == [1, 1]
    # Without the stop, the loss would be driven down to rounding.
    assert min(fit.loss for fit in fits) > 1e-4


def test_multinomial_statistics_equal_nested_refits(rng):
    X, y, _ = calibration.three_classes(rng)
    X = X[:, :5]
    fits = [sm.MNLogit(y, without(X, s)).fit(disp=0).llf for s in [(), *SETS]]
    expected = 2 * (fits[0] - np.array(fits[1:]))
    backend = MultinomialTest(correction=False).fit(X, y)
    np.testing.assert_allclose(backend.statistics(SETS), expected, atol=1e-4, rtol=0)
    tails = stats.chi2.sf(expected, [2 * len(s) for s in SETS])
    np.testing.assert_allclose(backend.pvalues(SETS), tails, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
@pytest.mark.parametrize("spread", [1, 100])
def test_class_names_and_order_do_not_matter(spread, rng):
    X, y, _ = calibration.three_classes(rng, 300, spread)
    expected = HypergraphSelector(test="multinomial", nonlinear=True).fit(X, y)
    for labels in (np.array(["z", "a", "m"])[y], pd.Categorical((y + 1) % 3, [2, 0, 7, 1])):
        selector = HypergraphSelector().fit(X, labels)
        np.testing.assert_allclose(selector.pvalues_, expected.pvalues_, rtol=2e-3)
        assert set(selector.rejected_sets_) == set(expected.rejected_sets_)


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * ("mixed" in c)) for c in calibration.CASES],
)
def test_null_pvalues_are_calibrated(case):
    backend = calibration.CASES[case].corrected
    pvalues = calibration.null_pvalues(
        case,
        500 if "paper" in case or "separated" in case else 1000,
        [backend],
    )[0]
    for level in (0.05, 0.01):
        allowed = level + 3 * np.sqrt(level / pvalues.shape[1])
        assert np.all((pvalues < level).mean(axis=1) <= allowed)


def test_the_plain_poisson_test_fails_where_the_corrected_one_holds():
    case = "Poisson on negative binomial, 1000 × 20"
    assert (
        np.mean(calibration.null_pvalues(case, 300, [calibration.CASES[case].plain]) < 0.01) > 0.1
    )


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_the_correction_equals_its_formula(name):
    X, y, _ = make_correlated_regression(150, 12, 6, response=name, random_state=3)
    rises, fit = deviance_rises(X, y, getattr(families, name.capitalize())(), SETS)
    squares, variances = (y - fit.mu) ** 2, fit.family.variance(fit.mu)
    ratio = squares.sum() / (variances @ (1 - fit.get_hat_matrix_diag()))
    ratio_df = min(3 * squares.sum() ** 2 / (squares @ squares), fit.df_resid)
    scaled, df = rises / max(ratio, 1), np.array([len(s) for s in SETS])
    expected = np.maximum(stats.chi2.sf(scaled, df), stats.f.sf(scaled / df, df, ratio_df))
    assert np.max(expected / stats.chi2.sf(scaled, df)) > 2
    np.testing.assert_allclose(GLMTest(name).fit(X, y).pvalues(SETS), expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
@pytest.mark.parametrize("outlier", [999, 999_999])
@pytest.mark.parametrize("flag", [False, True])
def test_an_outlier_does_not_hand_its_signal_to_a_neighbour(outlier, flag, rng):
    for _ in range(4):
        X = rng.normal(size=(400, 3))
        X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
        X[0, 0] = outlier
        y = rng.random(400) < expit(X[:, 0])
        backend = GLMTest().fit(np.c_[X, np.arange(400) == 1] if flag else X, y)
        assert backend.separated_ == flag
        # The outlier is predicted perfectly, and the flag fits its own row, so neither counts.
        rows = slice(1 + flag, None)
        (signal, *expected), _ = deviance_rises(
            X[rows], 1.0 * y[rows], families.Binomial(), SETS[:3]
        )
        np.testing.assert_allclose(backend.statistics([(1,), (2,)]), expected, atol=0.1, rtol=0.05)
        assert backend.statistics([(0,)]) > 0.9 * signal


@pytest.mark.filterwarnings("ignore::hvs_sklearn.backends.SeparationWarning")
def test_a_column_that_adds_nothing_to_a_separating_one_has_no_evidence(rng):
    for x, noise in rng.normal(size=(10, 2, 100)):
        pvalues = GLMTest().fit(np.c_[x, x**3, noise], x > 0).pvalues([(1,), (2,), (1, 2)])
        assert pvalues.tolist() == [1, 1, 1]


@pytest.mark.parametrize("family", [families.Gamma(links.Log()), families.Tweedie(var_power=1.5)])
@pytest.mark.parametrize("unit", [1e-16, 1e-40, 1e30])
def test_the_unit_of_an_amount_does_not_matter(family, unit, rng):
    X = rng.normal(size=(300, 5))
    y = rng.gamma(3, np.exp(0.3 * X[:, 0]))
    expected = GLMTest(family).fit(X, y).pvalues(SETS)
    np.testing.assert_allclose(GLMTest(family).fit(X, y * unit).pvalues(SETS), expected, rtol=1e-4)


def test_counts_with_an_exposure_are_not_taken_for_a_measurement_in_silence(rng):
    X = rng.normal(size=(2000, 2))
    offset = 1 + 0.7 * X[:, 0]
    counts = rng.poisson(np.exp(offset + 0.3 * X[:, 1]))
    with pytest.warns(AssumptionWarning, match='exposure. Use test="poisson"'):
        HypergraphSelector().fit(X, counts, offset=offset)
    remedied = HypergraphSelector(0.01, test="poisson").fit(X, counts, offset=offset)
    assert remedied.rejected_sets_ == [(1,)]
    baseline = 20 + 3 * X[:, 0]
    scores = np.round(baseline + X[:, 1] + rng.normal(size=2000))
    assert HypergraphSelector(0.01).fit(X, scores, offset=baseline).rejected_sets_ == [(1,)]
