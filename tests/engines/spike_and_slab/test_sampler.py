"""The chains' probabilities, against those of every model worked out directly."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from scipy import special, stats

from hvs_sklearn._engines.spike_and_slab.augmentation import (
    GaussianModel,
    MultinomialExpansion,
    NegativeBinomialExpansion,
    PolyaGammaWeights,
    StudentErrors,
)
from hvs_sklearn._engines.spike_and_slab.basis import linear_basis
from hvs_sklearn._engines.spike_and_slab.chain import GibbsChain
from hvs_sklearn._engines.spike_and_slab.model import INTERCEPT_VARIANCES, SIZE_RATIO, SpikeAndSlab
from hvs_sklearn._engines.spike_and_slab.nonlinear import with_curves
from hvs_sklearn._engines.spike_and_slab.table import RowWeights, SamplerTable


def table_of(X, y, vertices=None, groups=None):
    n_rows, width = X.shape
    rows = RowWeights(np.ones(n_rows), np.ones(n_rows), groups)
    return SamplerTable(
        columns=rows.standardise(X.T),
        design_columns=np.arange(width),
        centres=np.zeros(width),
        scales=np.ones(width),
        vertices=np.arange(width) if vertices is None else np.array(vertices),
        origins=np.arange(width),
        is_missing_indicator=np.zeros(width, bool),
        y=y[None],
        offset=np.zeros(n_rows),
        rows=rows,
    )


def normal_errors(table):
    response = StudentErrors(table)
    response.tails = np.array([1e7])
    response.n_redraws = 1
    return response


def model_of(table, augment=normal_errors, curves=False):
    terms = with_curves(table, linear_basis(table)) if curves else linear_basis(table)
    return SpikeAndSlab(terms, table.forced, augment(table))


def sampled(model, n_rounds, chances=1.0):
    chain = GibbsChain.start(model, np.random.default_rng(0))
    chances = np.broadcast_to(chances, len(model.terms))
    draws = [draw for _ in range(n_rounds) for draw in chain.run_round(model, chances, 0)[0]]
    return np.bincount(np.concatenate(draws), minlength=len(model.terms)) / len(draws)


def listed(model, log_evidence):
    """Weigh every model, given its log evidence at each variance of the effects."""
    models = np.array(list(product([False, True], repeat=len(model.terms))))
    logs = []
    for active in models:
        size = int(active.sum())
        prior = SIZE_RATIO**size * factorial(size) * model.terms.prior_weights[active].prod()
        evidence = log_evidence(model.terms.features_of(active).astype(float))
        logs.append(np.log(prior) + special.logsumexp(evidence + model.variance_log_prior))
    return special.softmax(logs) @ models


def normal_evidence(model, others=(0,)):
    """The density of y, less its mean, if its covariance is known up to a factor."""
    y = model.response.y
    contrasts = np.linalg.svd(np.ones((len(y), 1)))[0][:, 1:]

    def given(columns, other):
        base = np.eye(len(y) - 1) + contrasts.T @ (other + np.zeros((len(y), len(y)))) @ contrasts
        whiten = np.linalg.solve(np.linalg.cholesky(base), contrasts.T)
        values, vectors = np.linalg.eigh(whiten @ columns.T @ columns @ whiten.T)
        variances = 1 + model.variances[:, None] * np.abs(values)
        left = np.sum((y @ whiten.T @ vectors) ** 2 / variances, axis=1)
        log_det = np.log(variances).sum(axis=1) + np.linalg.slogdet(base)[1]
        return -(log_det + (len(y) - 1) * np.log(left)) / 2

    return lambda columns: special.logsumexp([given(columns, each) for each in others], axis=0)


@pytest.mark.parametrize("pooled", [False, True])
def test_curves_and_near_copies(rng, pooled):
    X = rng.normal(size=(30, 3))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    X[:, 2] = X[:, 2] > 0
    model = model_of(table_of(X, X[:, 0] + X[:, 2] + rng.normal(size=30)), curves=True)
    assert len(model.terms) == 7
    exact = listed(model, normal_evidence(model))
    assert np.ptp(exact) > 0.3
    chances = np.linspace(0.3, 0.9, 7) if pooled else 1.0
    assert sampled(model, 700, chances) == pytest.approx(exact, abs=0.05)


def test_a_category(rng):
    levels = np.arange(30) % 3
    X = np.column_stack([levels == 1, levels == 2, levels + rng.normal(size=30)])
    model = model_of(table_of(X, 0.7 * levels + rng.normal(size=30), vertices=[0, 0, 1]))
    assert model.terms.widths.tolist() == [2, 1, 1, 1, 1]
    assert sampled(model, 300) == pytest.approx(listed(model, normal_evidence(model)), abs=0.03)


def test_group_intercepts(rng):
    groups = np.arange(24) // 4
    X = rng.normal(size=(6, 2))[groups] + [0.1, 1] * rng.normal(size=(24, 2))
    y = X @ [1, 0.4] + rng.normal(size=6)[groups] + rng.normal(size=24)
    model = model_of(table_of(X, y, groups=groups))
    together = groups[:, None] == groups
    exact = listed(model, normal_evidence(model, [each * together for each in INTERCEPT_VARIANCES]))
    assert sampled(model, 500) == pytest.approx(exact, abs=0.05)


def on_a_grid(model, columns, log_likelihood, noise=1.0, limit=5):
    """Integrate over an intercept with a flat prior, and over the coefficient of one column."""
    steps = np.linspace(-limit, limit, 81)
    if len(columns) == 0:
        return special.logsumexp(log_likelihood(steps[:, None])) + 0 * model.variances
    predictors = steps[:, None, None] + steps[:, None] * columns[0]
    by_slope = special.logsumexp(log_likelihood(predictors), axis=0)
    priors = stats.norm.logpdf(steps, scale=np.sqrt(noise * model.variances)[:, None])
    return special.logsumexp(by_slope + priors, axis=1) + np.log(steps[1] - steps[0])


def test_students_errors(rng):
    x = rng.normal(size=14)
    y = 0.8 * x + rng.normal(size=14)
    y[np.argmax(x)] -= 7
    model = model_of(table_of(x[:, None], y), StudentErrors)
    y = model.response.y

    def given(columns, tail, scale):
        def log_likelihood(mean):
            kernel = -(tail + 1) / 2 * np.log1p(((y - mean) / scale) ** 2 / tail).sum(axis=-1)
            return kernel + len(y) * stats.t.logpdf(0, tail, scale=scale)

        return on_a_grid(model, columns, log_likelihood, scale**2)

    def evidence(columns):
        grid = product(model.response.tails, np.geomspace(0.2, 4, 15))
        return special.logsumexp([given(columns, *each) for each in grid], axis=0)

    assert sampled(model, 800) == pytest.approx(listed(model, evidence), abs=0.04)


@pytest.mark.parametrize(
    ("augment", "tolerance"), [(PolyaGammaWeights, 0.04), (MultinomialExpansion, 0.1)]
)
def test_classes(rng, augment, tolerance):
    x = rng.normal(size=40)
    y = 1.0 * (0.9 * x + rng.logistic(size=40) > 0.5)
    model = model_of(table_of(x[:, None], y), augment)

    def log_likelihood(log_odds):
        return special.log_expit((2 * y - 1) * log_odds).sum(axis=-1)

    exact = listed(model, lambda columns: on_a_grid(model, columns, log_likelihood))
    assert 0.1 < exact[0] < 0.9
    assert sampled(model, 400) == pytest.approx(exact, abs=tolerance)


def test_the_gram_matrix_of_several_predictors(rng):
    roots = rng.normal(size=(9, 2, 2))
    working = GaussianModel(roots @ roots.transpose(0, 2, 1), rng.normal(size=(9, 2)))
    columns = rng.normal(size=(3, 9))
    expected = sum(
        np.kron(np.outer(row, row), weight)
        for row, weight in zip(columns.T, working.weights, strict=True)
    )
    assert working.gram(columns)[:-1, :-1] == pytest.approx(expected)


def test_counts(rng):
    x = rng.normal(size=40)
    y = 1.0 * rng.negative_binomial(3, 3 / (3 + 4 * np.exp(0.3 * x)))
    model = model_of(table_of(x[:, None], y), NegativeBinomialExpansion)

    def given(columns, size):
        def log_likelihood(log_ratio):
            chance = size / (size + y.mean() * np.exp(log_ratio))
            kernel = size * np.log(2 * chance) + y * np.log(2 - 2 * chance)
            return np.sum(kernel + stats.nbinom.logpmf(y, size, 1 / 2), axis=-1)

        return on_a_grid(model, columns, log_likelihood, limit=1.5)

    def evidence(columns):
        return special.logsumexp([given(columns, k) for k in np.geomspace(0.05, 5e4, 21)], axis=0)

    exact = listed(model, evidence)
    assert 0.1 < exact[0] < 0.9
    assert sampled(model, 400) == pytest.approx(exact, abs=0.1)
