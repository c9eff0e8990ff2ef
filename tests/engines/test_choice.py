"""Where ``screening="auto"`` leaves the full model."""

import numpy as np
import pytest

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_power


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("n_rows", "effect", "cut"),
    [(48, 0.9, None), (160, 1.1, 0), (300, 1.2, 4)],
    ids=["few rows", "few rows for two classes", "a rare class"],
)
def test_auto_leaves_the_full_model_where_it_is_weak(n_rows, effect, cut, rng):
    powers = {"auto": [], None: []}
    for _ in range(20):
        X = rng.normal(size=(n_rows, 40)) + 0.6 * rng.normal(size=(n_rows, 1))
        eta = effect * (X[:, 0] - X[:, 1] + X[:, 2])
        y = eta + rng.normal(size=n_rows) if cut is None else eta + rng.logistic(size=n_rows) > cut
        for screening, own in powers.items():
            # This dependence rules out the sampler, and so keeps the test quick.
            selector = HypergraphSelector(
                screening=screening, dependence="arbitrary", nonlinear=False
            )
            own.append(generalized_power(selector.fit(X, y).rejected_sets_, [0, 1, 2]))
    assert np.mean(powers["auto"]) > np.mean(powers[None]) + 0.1
