"""The parts of the search for curves, each against a direct computation."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hvs_sklearn._nonlinear import ranks as ranks_module
from hvs_sklearn._nonlinear.check import Check, Controls
from hvs_sklearn._nonlinear.dependence import decorrelation
from hvs_sklearn._nonlinear.forward import gains
from hvs_sklearn._nonlinear.least_squares import LeastSquares
from hvs_sklearn._nonlinear.linearised import Linearised
from hvs_sklearn._nonlinear.steps import step_terms
from hvs_sklearn._nonlinear.surface import lay_surface
from scipy.stats import rankdata

from hvs_sklearn import HypergraphSelector
from hvs_sklearn._additive.basis import Terms, curve, legendre, product
from hvs_sklearn._additive.ranks import Ranks
from hvs_sklearn._algebra.restrictions import restrictions
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._inputs.response import Classes, Counts, Numbers
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.backends import LinearTest
from hvs_sklearn.backends._protocol import Offers


def centred_ranks(X):
    return (2 * rankdata(X, axis=0) - 1) / len(X) - 1


def powers(ranks):
    return ranks[:, None] ** np.arange(1, 5)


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


@pytest.mark.parametrize("kind", [Classes, Counts])
def test_a_terms_gain_is_its_score_statistic(kind, rng):
    X = rng.normal(size=(3000, 3))
    mean = X[:, 0] / 2 + 0.1 * X[:, 1] ** 2
    family = sm.families.Binomial() if kind is Classes else sm.families.Poisson()
    y = 1.0 * (mean > rng.logistic(size=3000)) if kind is Classes else rng.poisson(np.exp(mean))
    sample = replace(read_sample(X, y, None, None, None), kind=kind)
    moments = Linearised(sample, sample.geometry(), Offers(kind)).moments(Terms([curve(1)]))
    null = sm.GLM(y, sm.add_constant(X), family).fit()
    expected = null.score_test(exog_extra=powers(centred_ranks(X)[:, 1]))[0].item()
    # The working model estimates a dispersion, which is a little over 1 here.
    assert gains(moments, moments.left, np.arange(1)).statistics == pytest.approx(
        expected, rel=0.08
    )


def test_the_checks_statistic_is_that_of_generalised_least_squares(rng):
    X = rng.normal(size=(200, 4)) + rng.normal(size=(200, 1))
    y = X[:, 0] ** 2 + X[:, 2] + rng.normal(size=200)
    sample = read_sample(X, y, None, None, None)
    geometry = sample.geometry()
    moments = LeastSquares(sample, geometry).moments(Terms([curve(0), product(0, 1)]))
    check = Check(moments, np.ones(1), np.arange(1), np.ones(1), np.array([30.0]))
    plain = Controls(np.arange(0), np.empty(0))
    full = Controls(np.arange(2), np.r_[np.zeros(4), 30])
    sets = SetList.from_sets([(3,), (2, 3)])

    ranks = centred_ranks(X)
    random_effect = 3 * ranks[:, 0] * ranks[:, 1]
    covariance = np.eye(200) + np.outer(random_effect, random_effect) / 30
    checked = sm.GLS(y, np.c_[X, np.ones(200), powers(ranks[:, 0])], covariance).fit()
    straight = sm.OLS(y, np.c_[X, np.ones(200)]).fit()

    def wald(fit, columns):
        slopes = fit.params[columns]
        return slopes @ np.linalg.solve(fit.normalized_cov_params[np.ix_(columns, columns)], slopes)

    ratios = [wald(checked, list(each)) / wald(straight, list(each)) for each in sets]
    found = check.line_factors(restrictions(geometry, sets), 2, plain, full)
    assert min(ratios) < 1
    np.testing.assert_allclose(found, np.minimum(ratios, 1), rtol=1e-4)


def test_a_line_is_tested_given_the_others_terms_and_not_its_own(rng):
    X = rng.lognormal(sigma=0.3, size=(300, 2))
    ranks = centred_ranks(X)
    y = 3 * ranks[:, 0] ** 2 + 2 * ranks[:, 1] ** 2 + X.sum(axis=1) + rng.normal(size=300) / 2
    selector = HypergraphSelector(test=LinearTest(), nonlinear=True).fit(X, y)
    assert selector.test_.n_features_in_ == 10
    for own, other in (0, 1), (1, 0):
        fit = sm.OLS(y, np.c_[X, np.ones(300), powers(ranks[:, other])]).fit()
        assert selector.summary(by="feature").coef[own] == pytest.approx(fit.params[own], rel=1e-5)


def test_a_curves_pvalue_is_its_f_test_over_its_share(rng):
    X = rng.normal(size=(300, 1))
    ranks = centred_ranks(X)[:, 0]
    y = ranks**2 + rng.normal(size=300)
    bent = sm.OLS(y, np.c_[X, np.ones(300), powers(ranks)]).fit()
    expected = bent.compare_f_test(sm.OLS(y, np.c_[X, np.ones(300)]).fit())[1] / 0.07
    selector = HypergraphSelector(test=LinearTest(), nonlinear=True).fit(X, y)
    assert selector.pvalues_[0] == pytest.approx(expected)


def test_a_step_is_found_where_it_is_and_noise_has_none(rng):
    X = rng.uniform(-1, 1, size=(5000, 3))
    noise = rng.normal(size=5000)

    def steps(y):
        sample = read_sample(X, y, None, None, None)
        return step_terms(LeastSquares(sample, sample.geometry()), np.arange(3), 50)

    assert steps(noise) == []
    ((first,),) = steps(noise + 3 * (X[:, 1] > 0.3))[0].features
    assert first.column == 1
    assert first.high == pytest.approx(2 * np.mean(X[:, 1] <= 0.3) - 1, abs=0.004)


def test_the_surface_has_the_cheapest_features():
    surface = lay_surface(np.array([2, 0, 1, 3]), np.array([50.0, 20, 400, 5]), 200)
    entry_costs = 0.5 * np.log(400 / np.array([50, 20, 400, 5]))
    degrees = np.array(list(np.ndindex(13, 13, 13, 13))[1:])
    degrees = degrees[np.count_nonzero(degrees, axis=1) <= 3]
    cheapest = np.sort(degrees.sum(axis=1) + (degrees > 0) @ entry_costs)[:200]
    own = [sum(f.degree + entry_costs[f.column] for f in t.features[0]) for t in surface.terms]
    assert len(set(surface.terms)) == 200
    np.testing.assert_allclose([surface.costs, own], [cheapest, cheapest])


@pytest.mark.parametrize("groups", ["intercepts", "series"])
def test_dependent_rows_are_made_independent(groups, rng):
    codes = np.arange(6000) % 1500
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    covariance = 0.7**lags if groups == "series" else 0.7 ** np.sign(lags)
    errors = (np.linalg.cholesky(covariance) @ rng.normal(size=(4, 1500))).reshape(-1, 1)
    sample = read_sample(errors, errors[:, 0], codes, None, None)
    whitened = decorrelation(sample, Offers(Numbers, groups), errors, np.ones(6000)) @ errors
    correlations = np.corrcoef(whitened.reshape(4, 1500))
    assert np.abs(correlations - np.eye(4)).max() < 0.25
