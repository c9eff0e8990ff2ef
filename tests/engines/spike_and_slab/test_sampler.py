"""The chains' probabilities, against those of every model worked out directly."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from scipy import special, stats

from hvs_sklearn._engines.spike_and_slab.atoms import build_atoms
from hvs_sklearn._engines.spike_and_slab.chain import Chain
from hvs_sklearn._engines.spike_and_slab.classes import ManyClasses, TwoClasses
from hvs_sklearn._engines.spike_and_slab.likelihoods import Numbers
from hvs_sklearn._engines.spike_and_slab.model import SIZE_RATIO, Model
from hvs_sklearn._engines.spike_and_slab.rows import Rows
from hvs_sklearn._engines.spike_and_slab.table import Table
from hvs_sklearn._engines.spike_and_slab.tableau import Tableau
from hvs_sklearn._engines.spike_and_slab.working import INTERCEPT_VARIANCES, Working


def plain_rows(n_rows, groups=None):
    return Rows(np.ones(n_rows), np.ones(n_rows), groups)


def table_of(X, rows, owners=None):
    width = X.shape[1]
    owners = np.arange(width) if owners is None else np.array(owners)
    lines = rows.standardise(X.T)
    return Table(
        lines,
        np.arange(width),
        np.zeros(width),
        np.ones(width),
        owners,
        None,
        rows,
        np.zeros(width, bool),
    )


def model_of(X, likelihood, owners=None, curves=False):
    table = table_of(X, likelihood.rows, owners)
    return Model(build_atoms(table, curves), np.ones((1, len(X))), likelihood.given(1))


def normal_errors(y, groups=None):
    likelihood = Numbers(np.array([y, 0 * y]), plain_rows(len(y), groups))
    likelihood.tails = np.array([1e7])
    likelihood.n_redraws = 1
    return likelihood


def sampled(model, n_rounds, chances=1.0):
    chain = Chain.start(model, np.random.default_rng(0))
    chances = np.broadcast_to(chances, len(model.atoms))
    draws = [draw for _ in range(n_rounds) for draw in chain.run_round(model, chances, 0)[0]]
    return np.bincount(np.concatenate(draws), minlength=len(model.atoms)) / len(draws)


def listed(model, log_evidence):
    """Weigh every model, given its log evidence at each variance of the effects."""
    models = np.array(list(product([False, True], repeat=len(model.atoms))))
    logs = []
    for active in models:
        size = int(active.sum())
        prior = SIZE_RATIO**size * factorial(size) * model.atoms.shares[active].prod()
        evidence = log_evidence(model.atoms.columns_of(active).astype(float))
        logs.append(np.log(prior) + special.logsumexp(evidence + model.variance_log_prior))
    return special.softmax(logs) @ models


def normal_evidence(model, others=(0,)):
    """The density of y, less its mean, if its covariance is known up to a factor."""
    y = model.likelihood.y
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
    model = model_of(X, normal_errors(X[:, 0] + X[:, 2] + rng.normal(size=30)), curves=True)
    assert len(model.atoms) == 7
    exact = listed(model, normal_evidence(model))
    assert np.ptp(exact) > 0.3
    chances = np.linspace(0.3, 0.9, 7) if pooled else 1.0
    assert sampled(model, 700, chances) == pytest.approx(exact, abs=0.05)


def test_a_category(rng):
    levels = np.arange(30) % 3
    X = np.column_stack([levels == 1, levels == 2, levels + rng.normal(size=30)])
    model = model_of(X, normal_errors(0.7 * levels + rng.normal(size=30)), owners=[0, 0, 1])
    assert model.atoms.widths.tolist() == [2, 1, 1, 1, 1]
    assert sampled(model, 300) == pytest.approx(listed(model, normal_evidence(model)), abs=0.03)


def test_group_intercepts(rng):
    groups = np.arange(24) // 4
    X = rng.normal(size=(6, 2))[groups] + [0.1, 1] * rng.normal(size=(24, 2))
    y = X @ [1, 0.4] + rng.normal(size=6)[groups] + rng.normal(size=24)
    model = model_of(X, normal_errors(y, groups))
    together = groups[:, None] == groups
    exact = listed(model, normal_evidence(model, [each * together for each in INTERCEPT_VARIANCES]))
    assert sampled(model, 500) == pytest.approx(exact, abs=0.05)


def on_a_grid(model, columns, log_likelihood, noise=1.0):
    """Integrate over an intercept with a flat prior, and over the coefficient of one column."""
    steps = np.linspace(-5, 5, 81)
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
    model = model_of(x[:, None], Numbers(np.array([y, 0 * y]), plain_rows(14)))
    y = model.likelihood.y

    def given(columns, tail, scale):
        def log_likelihood(mean):
            kernel = -(tail + 1) / 2 * np.log1p(((y - mean) / scale) ** 2 / tail).sum(axis=-1)
            return kernel + len(y) * stats.t.logpdf(0, tail, scale=scale)

        return on_a_grid(model, columns, log_likelihood, scale**2)

    def evidence(columns):
        grid = product(model.likelihood.tails, np.geomspace(0.2, 4, 15))
        return special.logsumexp([given(columns, *each) for each in grid], axis=0)

    assert sampled(model, 800) == pytest.approx(listed(model, evidence), abs=0.04)


@pytest.mark.parametrize(("is_exact", "tolerance"), [(True, 0.04), (False, 0.1)])
def test_classes(rng, is_exact, tolerance):
    x = rng.normal(size=40)
    y = 1.0 * (0.9 * x + rng.logistic(size=40) > 0.5)
    rows = plain_rows(40)
    model = model_of(x[:, None], TwoClasses(y, 0 * y, rows) if is_exact else ManyClasses(y, rows))

    def log_likelihood(log_odds):
        return special.log_expit((2 * y - 1) * log_odds).sum(axis=-1)

    exact = listed(model, lambda columns: on_a_grid(model, columns, log_likelihood))
    assert 0.1 < exact[0] < 0.9
    assert sampled(model, 400) == pytest.approx(exact, abs=tolerance)


def test_the_gram_matrix_of_several_predictors(rng):
    roots = rng.normal(size=(9, 2, 2))
    working = Working(roots @ roots.transpose(0, 2, 1), rng.normal(size=(9, 2)))
    columns = rng.normal(size=(3, 9))
    expected = sum(
        np.kron(np.outer(row, row), weight)
        for row, weight in zip(columns.T, working.weights, strict=True)
    )
    assert working.gram(columns)[:-1, :-1] == pytest.approx(expected)


def test_sweeps_regress_and_undo(rng):
    table = rng.normal(size=(20, 6))
    gram = table.T @ table
    tableau = Tableau(gram, np.array([1, 1, 2]), variance=1e9)
    tableau.sweep(2, 1)
    tableau.sweep(0, 1)
    assert tableau.left == pytest.approx(
        np.linalg.lstsq(table[:, [0, 2, 3]], table[:, 5], None)[1][0]
    )
    tableau.sweep(2, -1)
    tableau.sweep(0, -1)
    assert tableau.matrix == pytest.approx(gram)


def test_weighted_ranks_are_those_of_repeated_rows(rng):
    values = rng.integers(5, size=(2, 12)).astype(float)
    counts = rng.integers(1, 4, 12)
    ranks = Rows(1.0 * counts, np.ones(12)).ranks(values).repeat(counts, axis=1)
    expected = (2 * stats.rankdata(values.repeat(counts, axis=1), axis=1) - 1) / counts.sum() - 1
    assert ranks == pytest.approx(expected)
