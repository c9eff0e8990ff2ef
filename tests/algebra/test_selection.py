"""The elastic net's path and forward selection, against fits that are made one at a time."""

import numpy as np
import pytest
from sklearn import linear_model

from hvs_sklearn._algebra.elastic_net import ElasticNet
from hvs_sklearn._algebra.forward import ForwardFit


@pytest.mark.parametrize(("n_targets", "has_gram"), [(1, False), (1, True), (3, True)])
def test_the_path_equals_separate_fits_and_stops_once_it_is_full(n_targets, has_gram, rng):
    X = rng.normal(size=(60, 12))
    targets = X @ rng.normal(size=(12, n_targets)) + rng.normal(size=(60, n_targets))
    net = ElasticNet(l1_ratio=0.7, tolerance=1e-10)
    penalties = net.penalties(X, targets, last=0.01, count=10)
    path = net.path(X, targets, penalties, X.T @ X if has_gram else None, most_columns=8)

    *earlier, final = path.any(axis=0).sum(axis=0)
    assert 0 < min(earlier) <= max(earlier) < 8 <= final
    for penalty, found in zip(penalties, np.moveaxis(path, 2, 0), strict=False):
        alone = linear_model.MultiTaskElasticNet(penalty, l1_ratio=0.7, fit_intercept=False)
        np.testing.assert_allclose(found, alone.set_params(tol=1e-10).fit(X, targets).coef_, 1e-4)


def test_forward_gains_equal_refits_on_dependent_columns(rng):
    vectors = rng.normal(size=(8, 30))
    vectors[3] = vectors[0] + vectors[2]
    vectors[7] = 1e6 * vectors[1]
    targets = rng.normal(size=(2, 30))
    start = np.ones((1, 30))
    offsets = np.array([0, 2, 5, 6, 7, 8])
    fit = ForwardFit(vectors, targets, start, offsets)
    fit.add(0)

    def refit(own):
        design = np.vstack([start, vectors[:2], own]).T
        design /= np.linalg.norm(design, axis=0)
        coefficients, _, rank, _ = np.linalg.lstsq(design, targets.T, rcond=1e-10)
        return np.array([-np.sum((targets.T - design @ coefficients) ** 2), rank])

    expected = [refit(own) - refit(own[:0]) for own in np.split(vectors, offsets[1:-1])]
    np.testing.assert_allclose(np.transpose(fit.gains(np.arange(5))), expected, atol=1e-9)
