"""The imputer, against the conditional means of a known normal distribution."""

import numpy as np
import pytest

from hvs_sklearn._missing.imputation import NeighbourRegressions, NormalModel, fit_imputer


def chain(rng, n_rows, n_columns, share):
    lags = np.abs(np.subtract.outer(np.arange(n_columns), np.arange(n_columns)))
    covariance = 0.8**lags
    X = rng.normal(size=(n_rows, n_columns)) @ np.linalg.cholesky(covariance).T
    return np.where(rng.random(X.shape) < share, np.nan, X), covariance


def fit(X, weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    return fit_imputer(X, weights, np.zeros(X.shape[1], dtype=bool))


def error(imputer, X, covariance):
    """Return the root mean square distance of the imputed values from their true means."""
    means = X.copy()
    for row, lacks in zip(means, np.isnan(X), strict=True):
        has = ~lacks
        slopes = np.linalg.solve(covariance[np.ix_(has, has)], covariance[np.ix_(has, lacks)])
        row[lacks] = row[has] @ slopes
    return np.sqrt(np.mean((imputer.transform(X) - means)[np.isnan(X)] ** 2))


@pytest.mark.parametrize(
    ("kind", "shape", "tolerance"),
    [(NormalModel, (4000, 6), 0.05), (NeighbourRegressions, (200, 150), 0.25)],
)
def test_old_and_new_rows_get_their_conditional_means(kind, shape, tolerance, rng):
    X, covariance = chain(rng, *shape, share=0.3)
    imputer = fit(X)
    assert isinstance(imputer.regressions, kind)
    assert error(imputer, X[:500], covariance) < tolerance
    new, _ = chain(rng, 100, shape[1], share=0.3)
    assert error(imputer, new, covariance) < tolerance
    one_by_one = np.vstack([imputer.transform(row[None]) for row in new[:10]])
    np.testing.assert_allclose(one_by_one, imputer.transform(new)[:10], atol=1e-12)


def test_a_column_that_was_complete_is_imputed_too(rng):
    X, covariance = chain(rng, 4000, 6, share=0)
    new, _ = chain(rng, 100, 6, share=0.3)
    assert error(fit(X), new, covariance) < 0.05
    too_few = X[:10]
    expected = np.where(np.isnan(new), too_few.mean(axis=0), new)
    np.testing.assert_allclose(fit(too_few).transform(new), expected)


def test_no_imputed_value_is_beyond_those_of_the_fit(rng):
    X, _ = chain(rng, 200, 2, share=0.1)
    imputed = fit(X).transform(np.array([[np.nan, 1e6], [np.nan, -1e6]]))
    np.testing.assert_array_equal(imputed, [[np.nanmax(X[:, 0]), 1e6], [np.nanmin(X[:, 0]), -1e6]])


def test_constant_columns_keep_their_value():
    X = np.array([[0.1, np.nan], [0.1, 7], [np.nan, 7], [0.1, 7]])
    np.testing.assert_array_equal(fit(X).transform(X), [[0.1, 7]] * 4)


def test_a_weight_is_a_repeated_row(rng):
    X, _ = chain(rng, 100, 4, share=0.2)
    weights = rng.integers(1, 4, 100)
    repeated = fit(X.repeat(weights, axis=0))
    np.testing.assert_allclose(fit(X, 1.0 * weights).transform(X), repeated.transform(X), atol=1e-9)


def test_unrelated_columns_leave_the_mean(rng):
    X = np.where(rng.random((100, 300)) < 0.2, np.nan, rng.normal(size=(100, 300)))
    departures = fit(X).transform(X) - np.nanmean(X, axis=0)
    assert np.mean(departures[np.isnan(X)] ** 2) < 0.1
