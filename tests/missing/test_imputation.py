"""The fills, against the conditional means of a known normal law."""

import numpy as np
import pytest

from hvs_sklearn._missing.imputation import fill_jointly, is_affordable
from hvs_sklearn._missing.neighbours import fill_from_neighbours


def chain(rng, n_rows, n_columns, share):
    lags = np.abs(np.subtract.outer(np.arange(n_columns), np.arange(n_columns)))
    covariance = 0.8**lags
    X = rng.normal(size=(n_rows, n_columns)) @ np.linalg.cholesky(covariance).T
    return X, rng.random(X.shape) < share, covariance


def conditional_means(X, is_missing, covariance):
    means = X.copy()
    for row, gaps in zip(means, is_missing, strict=True):
        slopes = np.linalg.solve(covariance[np.ix_(~gaps, ~gaps)], covariance[np.ix_(~gaps, gaps)])
        row[gaps] = row[~gaps] @ slopes
    return means


@pytest.mark.parametrize(
    ("fill", "shape", "tolerance"),
    [(fill_jointly, (4000, 6), 0.05), (fill_from_neighbours, (200, 300), 0.25)],
)
def test_a_fill_is_near_the_true_conditional_mean(fill, shape, tolerance, rng):
    X, is_missing, covariance = chain(rng, *shape, share=0.3)
    assert is_affordable(is_missing) == (fill is fill_jointly)
    filled = fill(np.where(is_missing, 0, X), is_missing, np.ones(len(X)))
    errors = filled - conditional_means(X, is_missing, covariance)
    assert np.sqrt(np.mean(errors[is_missing] ** 2)) < tolerance


def test_a_weight_is_a_repeated_row(rng):
    X, is_missing, _ = chain(rng, 100, 4, share=0.2)
    X[is_missing] = 0
    weights = rng.integers(1, 4, 100)
    rows = np.repeat(np.arange(100), weights)
    repeated = fill_jointly(X[rows], is_missing[rows], np.ones(len(rows)))
    np.testing.assert_allclose(
        fill_jointly(X, is_missing, 1.0 * weights)[rows], repeated, atol=1e-9
    )


def test_unrelated_columns_leave_the_mean(rng):
    X = rng.normal(size=(100, 300))
    is_missing = rng.random(X.shape) < 0.2
    filled = fill_from_neighbours(np.where(is_missing, 0, X), is_missing, np.ones(100))
    assert np.mean(filled[is_missing] ** 2) < 0.1
