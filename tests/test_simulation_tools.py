import numpy as np
import pytest

from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from .oracles import brute_force_size


def test_metrics_follow_their_definitions():
    sets = [(0,), (1, 2), (2, 3), (4,), (3, 5, 6)]
    total = brute_force_size(sets)
    false = brute_force_size([(2, 3), (4,), (3, 5, 6)])
    assert generalized_fdp(sets, [0, 1, 9]) == pytest.approx(false / total)
    assert generalized_power(sets, [0, 1, 9]) == pytest.approx((total - false) / 3)
    assert generalized_fdp([], [0]) == generalized_power(sets, []) == 0


def test_a_mask_is_not_taken_for_indices():
    with pytest.raises(ValueError, match="flatnonzero"):
        generalized_fdp([(0,)], np.array([True, False]))


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [
        ("common", lambda gap: 0.7),
        ("ar1", lambda gap: 0.7**gap),
        ("spatial", lambda gap: 0.6 * np.exp(-0.1 * gap)),
    ],
)
def test_correlations(correlation, expected):
    X = make_correlated_regression(20_000, 8, correlation=correlation, rho=0.7, random_state=0)[0]
    assert np.corrcoef(X.T)[0, 1:] == pytest.approx([expected(g) for g in range(1, 8)], abs=0.03)


def test_clusters_grow_by_five():
    X = make_correlated_regression(5000, 30, correlation="clustered", random_state=0)[0]
    assert sorted((np.corrcoef(X.T) > 0.3).sum(axis=0)) == [5] * 5 + [10] * 10 + [15] * 15


def test_responses_follow_their_coefficients():
    X, y, coef = make_correlated_regression(20_000, 120, 100, response="poisson", random_state=0)
    assert np.count_nonzero(coef) == 100
    assert (X @ coef).std() == pytest.approx(1, abs=0.03)
    assert y.mean() == pytest.approx(np.exp(X @ coef - 1).mean(), rel=0.05)
    X, y, coef = make_correlated_regression(20_000, 5, response="logistic", random_state=0)
    assert (y - 1 / (1 + np.exp(-X @ coef))) @ X / len(y) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    "options", [{"rho": 1}, {"correlation": "x"}, {"response": "x"}, {"n_informative": 301}]
)
def test_bad_scenarios(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_correlated_regression(**options)
