"""Truths that strain spike-and-slab regression, and the kinds of response that it serves."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata, zscore

from hvs_sklearn.datasets import make_correlated_regression

from . import data
from .wide import EFFECTS
from .wide_designs import columns


class Case(NamedTuple):
    """A table, its true columns, the further arguments of ``fit``, and the test."""

    X: np.ndarray
    y: np.ndarray
    true: np.ndarray
    arguments: dict[str, Any] | None = None
    test: str = "auto"


def plant(X: np.ndarray, n_true: int, size: float, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return true columns at random, and their sum with coefficients of either sign."""
    true = rng.permutation(X.shape[1])[:n_true]
    return true, X[:, true] @ rng.choice([-size, size], n_true)


def _curved(shape: str, design: str, folder: Path, rng: Any) -> Case:
    """Three true columns explain half of the variance."""
    X = columns(folder, design)
    true = rng.permutation(X.shape[1])[:3]
    first, second, third = zscore(rankdata(X[:, true], axis=0)).T
    if shape == "logs":
        mean = X[:, true].sum(axis=1)
        X = np.exp(0.7 * X)
    elif shape == "U and step":
        mean = zscore(first**2) + zscore(1.0 * (second > 0)) + third
    else:
        mean = zscore(first * second) + first / 2 + third
    return Case(X, zscore(mean) + rng.normal(size=len(X)), true)


def _rare_flags(n_true: int, folder: Path, rng: Any) -> Case:
    """600 flags on 150 rows, each set in 1% to 10% of them, with lognormal noise."""
    X = data.standardised(rng.random((150, 600)) < np.geomspace(0.01, 0.1, 600))
    true, signal = plant(X, n_true, 1.0, rng)
    return Case(X, signal + rng.lognormal(size=len(X)), true)


def _tecator(n_true: int, folder: Path, rng: Any) -> Case:
    X = data.standardised(data.tecator(folder)[0])
    true, signal = plant(X, n_true, EFFECTS[n_true], rng)
    return Case(X, signal + rng.normal(size=len(X)), true)


def _tall(folder: Path, rng: Any) -> Case:
    X = make_correlated_regression(1000, 300, rho=0.9, random_state=rng)[0]
    true, signal = plant(X, 10, 0.2, rng)
    return Case(X, signal + rng.normal(size=len(X)), true)


def _other_response(kind: str, folder: Path, rng: Any) -> Case:
    """Five true columns of the AR(1) table."""
    X = columns(folder, "AR(1) 0.9")
    n_rows = len(X)
    true, signal = plant(X, 5, 0.6, rng)
    if kind == "classes":
        utilities = X[:, true] @ rng.normal(size=(5, 4)) + rng.gumbel(size=(n_rows, 4))
        return Case(X, np.array(list("abcd"))[utilities.argmax(axis=1)], true)
    if kind == "counts":
        means = 5 * np.exp(signal / 2) * rng.gamma(3, 1 / 3, n_rows)
        return Case(X, rng.poisson(means), true, test="poisson")
    if kind == "times":
        times = rng.exponential(np.exp(-signal))
        ends = rng.exponential(2, n_rows)
        return Case(X, np.rec.fromarrays([times < ends, np.minimum(times, ends)]), true)
    weights = rng.lognormal(sigma=0.7, size=n_rows)
    return Case(X, signal + rng.normal(size=n_rows), true, {"sample_weight": weights})


def _grouped(folder: Path, rng: Any) -> Case:
    """40 groups of 5 rows, which share half the variance of the 600 columns and of the noise."""
    groups = np.arange(200) // 5
    X = data.standardised(rng.normal(size=(40, 600))[groups] + rng.normal(size=(200, 600)))
    true, signal = plant(X, 5, 0.6, rng)
    y = signal + rng.normal(size=40)[groups] + rng.normal(size=200)
    return Case(X, y, true, {"groups": groups})


SIMULATED: dict[str, Callable[[Path, Any], Case]] = {
    "logs of skewed columns": partial(_curved, "logs", "AR(1) 0.9"),
    "a U, a step and a line": partial(_curved, "U and step", "AR(1) 0.9"),
    "a product": partial(_curved, "product", "AR(1) 0.9"),
    "rare flags, skewed noise, no signal": partial(_rare_flags, 0),
    "rare flags, skewed noise, 5 true": partial(_rare_flags, 5),
    "four classes": partial(_other_response, "classes"),
    "overdispersed counts": partial(_other_response, "counts"),
    "censored times": partial(_other_response, "times"),
    "sampling weights": partial(_other_response, "weights"),
    "groups of rows": _grouped,
    "1,000 × 300, 10 weak": _tall,
}
CASES = SIMULATED | {
    "tissue genes: a U, a step and a line": partial(_curved, "U and step", "tissue genes"),
    "Tecator, no signal": partial(_tecator, 0),
    "Tecator, 2 true": partial(_tecator, 2),
    "Tecator, 5 true": partial(_tecator, 5),
}
