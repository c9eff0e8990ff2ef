"""The parts of the additive model, each against a direct computation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.stats import rankdata

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._additive import ranks as ranks_module
from hvs_sklearn._additive.basis import legendre, smooth_blocks
from hvs_sklearn._additive.hypotheses import from_cauchy, to_cauchy
from hvs_sklearn._additive.prewhitening import prewhitening
from hvs_sklearn._additive.ranks import Ranks
from hvs_sklearn._additive.steps import step_block
from hvs_sklearn._additive.variances import BlockPrior, Noise, learn_ratios
from hvs_sklearn._additive.working import WorkingFit
from hvs_sklearn._inputs.response import Numbers
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest, MultinomialTest
from hvs_sklearn.backends._protocol import Offers


def centred_ranks(X):
    return (2 * rankdata(X, axis=0) - 1) / len(X) - 1


def fit_of_lines(backend, X, y):
    sample = backend.prepare(read_sample(X, y, None, None, None))
    return WorkingFit(sample, backend.fit_sample(sample, sample.geometry()))


@pytest.mark.parametrize(("cells", "error"), [(10**6, 1e-7), (0, 0.01)])
def test_weighted_ranks_are_those_of_repeated_rows(cells, error, rng, monkeypatch):
    monkeypatch.setattr(ranks_module, "_CELLS", cells)
    X = np.c_[rng.standard_cauchy(2000), rng.poisson(1, 2000), rng.normal(size=2000).clip(0)]
    weights = rng.integers(1, 4, 2000)
    found = Ranks(read_sample(X, X[:, 0], None, weights, None)).of(np.arange(3), slice(None))
    expected = centred_ranks(X.repeat(weights, axis=0))
    np.testing.assert_allclose(found.T.repeat(weights, axis=0), expected, atol=error)


def test_the_polynomials_are_orthonormal():
    nodes, weights = np.polynomial.legendre.leggauss(20)
    table = legendre(nodes, 12)
    np.testing.assert_allclose(table * weights / 2 @ table.T, np.eye(12), atol=1e-12)


def test_a_blocks_variance_maximises_the_marginal_likelihood(rng):
    terms = rng.normal(size=(80, 6))
    y = terms @ rng.normal(size=6) / 2 + rng.normal(size=80)

    def deviance(logs):
        ratio, dispersion = np.exp(logs)
        covariance = dispersion * (np.eye(80) + ratio * terms @ terms.T)
        return -stats.multivariate_normal(cov=covariance).logpdf(y)

    gram = np.c_[terms, y].T @ np.c_[terms, y]
    prior = BlockPrior(np.zeros(6, int), np.ones(6), np.zeros(1, int), np.full(1, 1e-3), np.ones(1))
    learnt = learn_ratios(gram, np.diag(gram)[:-1], prior, Noise(80, 0, np.inf), 50)
    best = optimize.minimize(deviance, [0, 0], method="Nelder-Mead").x
    assert learnt.ratios[0] == pytest.approx(np.exp(best[0]), rel=1e-3)


@pytest.mark.parametrize("kind", ["classes", "counts", "times", "three classes"])
def test_the_working_model_gives_a_curve_its_likelihood_ratio(kind, rng):
    X = rng.normal(size=(3000, 3))
    mean = X[:, 0] / 2 + 0.1 * X[:, 1] ** 2
    time = rng.exponential(np.exp(-mean))
    backend, y, model = {
        "classes": (GLMTest(), mean > rng.logistic(size=3000), sm.Logit),
        "counts": (GLMTest("poisson"), rng.poisson(np.exp(mean)), sm.Poisson),
        "times": (CoxTest(), np.rec.fromarrays([time < 2, time.clip(max=2)]), None),
        "three classes": (
            MultinomialTest(),
            np.argmax(np.outer(mean, [0, 1, -1]) + rng.gumbel(size=(3000, 3)), axis=1),
            sm.MNLogit,
        ),
    }[kind]

    def loglikelihood(columns):
        if model is None:
            return sm.PHReg(time.clip(max=2), columns, time < 2, ties="efron").fit().llf
        return model(1.0 * y, sm.add_constant(columns)).fit(disp=0).llf

    fit = fit_of_lines(backend, X, y)
    fit.add(smooth_blocks(1, 3000))
    left = fit.expand().left
    statistic = left[-1, :-1] @ np.linalg.solve(left[:-1, :-1], left[:-1, -1])
    curve = centred_ranks(X)[:, [1]] ** np.arange(1, 6)
    assert statistic == pytest.approx(2 * (loglikelihood(np.c_[X, curve]) - loglikelihood(X)), 0.15)


def test_a_slope_is_that_of_generalised_least_squares_given_the_other_columns_terms(rng):
    X = rng.normal(size=(300, 4)) + rng.normal(size=(300, 1))
    y = X[:, 0] ** 2 + X[:, 2] + rng.normal(size=300)
    selector = HypergraphSelector().fit(X, y)
    tester = selector.findings_.evidence.tester
    model = tester.model
    is_other = [all(factor.column != 2 for factor in term) for term in model.basis.terms]
    terms = tester.scales.terms(model.basis, X[:, model.basis.columns]).T * model.smooth.scales
    covariance = np.eye(300) + terms[:, is_other] @ terms[:, is_other].T
    expected = sm.GLS(y, sm.add_constant(X), covariance).fit()
    row = selector.summary("feature").iloc[2]
    assert row.coef == pytest.approx(expected.params[3], rel=1e-4)
    assert row.std_err == pytest.approx(expected.bse[3], rel=0.1)


@pytest.mark.parametrize("correlation", [0, 0.7, 1])
def test_cauchys_combination_holds_its_level(correlation, rng):
    z = correlation**0.5 * rng.normal(size=(400_000, 1))
    z = z + (1 - correlation) ** 0.5 * rng.normal(size=(400_000, 4))
    pvalues = from_cauchy(to_cauchy(2 * stats.norm.sf(np.abs(z))) @ [0.5, 0.25, 0.15, 0.1])
    assert np.mean(pvalues < 0.005) == pytest.approx(0.005, rel=0.2)


def test_a_step_is_found_where_it_is_and_noise_has_none(rng):
    X = rng.uniform(-1, 1, size=(5000, 3))
    noise = rng.normal(size=5000)

    def steps(y):
        return step_block(fit_of_lines(LinearTest(), X, y), np.arange(3)).terms

    assert steps(noise) == ()
    (first,) = steps(noise + 3 * (X[:, 1] > 0.3))[0]
    assert first.column == 1
    assert first.low == pytest.approx(2 * np.mean(X[:, 1] <= 0.3) - 1, abs=0.004)


@pytest.mark.parametrize("groups", ["intercepts", "series"])
def test_dependent_rows_are_made_independent(groups, rng):
    codes = np.arange(6000) % 1500
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    covariance = 0.7**lags if groups == "series" else 0.7 ** np.sign(lags)
    errors = (np.linalg.cholesky(covariance) @ rng.normal(size=(4, 1500))).reshape(-1, 1)
    sample = read_sample(rng.normal(size=(6000, 1)), errors[:, 0], codes, None, None)
    found = prewhitening(
        sample, Offers(Numbers, groups, autoregressive=groups == "series"), errors, np.ones(6000)
    )
    whitened = found.operator @ errors
    correlations = np.corrcoef(whitened.reshape(4, 1500))
    assert np.abs(correlations - np.eye(4)).max() < 0.25
