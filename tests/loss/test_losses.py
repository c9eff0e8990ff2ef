"""The shared losses and the ridge solver, against statsmodels and scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from hvs_sklearn._loss import glm
from hvs_sklearn._loss.cox import CoxLoss
from hvs_sklearn.backends._refit.ridge import fit_ridge

N = 120
FAMILIES = sm.families
PROBIT = FAMILIES.Binomial(FAMILIES.links.Probit())


@pytest.fixture
def X(rng):
    return sm.add_constant(rng.normal(size=(N, 3)) + rng.normal(size=(N, 1)))


@pytest.mark.parametrize(
    ("make", "family", "observed"),
    [
        (glm.SquaredError, FAMILIES.Gaussian(), False),
        (glm.LogisticLoss, FAMILIES.Binomial(), False),
        (glm.PoissonLoss, FAMILIES.Poisson(), False),
        (lambda *data: glm.FamilyLoss(*data, PROBIT, 0, 1), PROBIT, False),
        (
            lambda *data: glm.NegativeBinomialLoss(*data, 2),
            FAMILIES.NegativeBinomial(alpha=0.5),
            True,
        ),
    ],
)
def test_a_glms_loss_score_and_information_are_statsmodels(make, family, observed, X, rng):
    y = 1.0 * rng.integers(2, size=N)
    weights = 1.0 * rng.integers(1, 4, N)
    loss = make(y[None], weights)
    model = sm.GLM(y, X, family, freq_weights=weights)
    one, other = rng.normal(size=(2, 4)) / 4
    working = loss.working((X @ one)[None])
    gain = loss.working((X @ other)[None]).losses - working.losses
    assert gain == pytest.approx(model.loglike(one, scale=1) - model.loglike(other, scale=1))
    assert loss.by_row((X @ one)[None]).losses @ weights == pytest.approx(working.losses)
    np.testing.assert_allclose(working.scores[0] @ X, model.score(one, scale=1))
    expected = -model.hessian(one, scale=1, observed=observed)
    np.testing.assert_allclose(loss.information(X.T, working.predictors), expected)


def test_the_multinomial_loss_is_statsmodels(X, rng):
    codes = rng.integers(3, size=N)
    slopes = rng.normal(size=(2, 4)) / 4
    loss = glm.MultinomialLoss(np.eye(3)[codes].T[1:], np.ones(N))
    model = sm.MNLogit(codes, X)
    working = loss.working(slopes @ X.T)
    assert working.losses == pytest.approx(-model.loglike(slopes.ravel()))
    np.testing.assert_allclose((working.scores @ X).ravel(), model.score(slopes.ravel()))
    expected = -model.hessian(slopes.ravel()).reshape(2, 4, 2, 4).transpose(1, 0, 3, 2)
    found = loss.information(X.T, working.predictors)
    np.testing.assert_allclose(found, expected.reshape(8, 8))


def test_coxs_loss_is_statsmodels_with_efrons_ties(X, rng):
    X = X[:, 1:]
    event = rng.random(N) < 0.7
    time = 1.0 * rng.integers(1, 12, N)
    slopes = np.array([0.4, -0.3, 0.1])
    loss = CoxLoss(1.0 * event[None], np.ones(N), time)
    model = sm.PHReg(time, X, event, ties="efron")
    working = loss.working((X @ slopes)[None])
    assert working.losses == pytest.approx(-model.loglike(slopes))
    np.testing.assert_allclose(working.scores[0] @ X, model.score(slopes))
    np.testing.assert_allclose(loss.information(X.T, working.predictors), -model.hessian(slopes))


def test_irls_on_the_working_model_reaches_the_maximum(X, rng):
    y = rng.poisson(np.exp(X[:, 1] / 2))
    offset = rng.normal(size=N) / 4
    loss = glm.PoissonLoss(1.0 * y[None], np.ones(N))
    slopes = np.zeros(4)
    for _ in range(30):
        working = loss.working((X @ slopes + offset)[None])
        gram = (X.T * working.weights[0, 0]) @ X
        slopes = np.linalg.solve(gram, working.weighted_response(offset)[0] @ X)
    np.testing.assert_allclose(slopes, sm.GLM(y, X, FAMILIES.Poisson(), offset).fit().params)


@pytest.mark.parametrize("kind", ["numbers", "counts", "two classes", "four classes"])
def test_the_ridge_fit_is_scikit_learns(kind, X, rng):
    signal = X[:, 1] - X[:, 2]
    weights = rng.uniform(0.5, 2, N)
    if kind == "numbers":
        y = signal + rng.normal(size=N)
        loss, peer = glm.SquaredError(y[None], weights), Ridge(3)
    elif kind == "counts":
        y = 1.0 * rng.poisson(np.exp(signal / 2))
        loss = glm.PoissonLoss(y[None], weights)
        peer = PoissonRegressor(alpha=3 / weights.sum(), tol=1e-10)
    else:
        y = np.digitize(signal + rng.normal(size=N), [0] if kind == "two classes" else [-1, 0, 1])
        make = glm.LogisticLoss if kind == "two classes" else glm.MultinomialLoss
        loss = make(np.eye(y.max() + 1)[y].T[1:], weights)
        peer = LogisticRegression(C=1 / 3, tol=1e-10)
    expected = np.atleast_2d(peer.fit(X[:, 1:], y, sample_weight=weights).coef_)
    if kind == "four classes":
        expected = expected[1:] - expected[0]
    found = fit_ridge(loss, X.T, 3, tolerance=1e-12).coefficients
    np.testing.assert_allclose(found[1:].T, expected, atol=1e-4)


def test_a_padded_stack_gives_each_design_its_own_fit(X, rng):
    loss = glm.LogisticLoss(1.0 * (rng.random(N) < expit(2 * X[:, 1]))[None], np.ones(N))
    stack = np.array([X.T * (np.arange(4) < width)[:, None] for width in (1, 2, 4)])
    together = fit_ridge(loss, stack, 0.1, tolerance=1e-12).predictors
    for width, found in zip((1, 2, 4), together, strict=True):
        alone = fit_ridge(loss, X.T[:width], 0.1, tolerance=1e-12).predictors
        np.testing.assert_allclose(found, alone, atol=1e-5)


def test_the_ridge_keeps_a_separated_fit_finite(X):
    y = X[:, 1] > 0
    found = fit_ridge(glm.LogisticLoss(1.0 * y[None], np.ones(N)), X.T, 0.01, tolerance=1e-10)
    peer = LogisticRegression(C=100, tol=1e-10, max_iter=1000).fit(X[:, 1:], y)
    np.testing.assert_allclose(found.coefficients[1:].T, peer.coef_, atol=1e-2)
