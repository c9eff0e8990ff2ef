"""Tables whose rows are dependent, weighted or merely sorted. Column 0 is the true one."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

Rng = np.random.Generator


class Table(NamedTuple):
    """What ``fit`` takes."""

    X: np.ndarray
    y: np.ndarray
    extra: dict[str, Any]


def respond(rng: Rng, eta: np.ndarray, kind: str) -> np.ndarray:
    """Draw a response of some kind around a linear predictor."""
    if kind == "quantity":
        return eta + rng.normal(size=len(eta))
    if kind == "classes":
        return 1 * (eta > rng.logistic(size=len(eta)))
    if kind == "three classes":
        noise = rng.gumbel(size=(len(eta), 3))
        return np.array(list("abc"))[np.argmax(np.outer(eta, [-1, 0, 1]) + noise, axis=1)]
    if kind == "counts":
        return rng.poisson(np.exp(eta / 2))
    if kind == "overdispersed counts":
        return rng.poisson(rng.gamma(2, np.exp(eta / 2)))
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return np.rec.fromarrays([time < end, np.minimum(time, end)], names=["event", "time"])


def grouped(rng: Rng, kind: str, sizes: Any = (10,) * 60, slopes: float = 0, p: int = 10) -> Table:
    """Give each group a level in y and in every column, and perhaps slopes of its own."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    within = rng.normal(size=(len(groups), p))
    X = 0.5 * within + rng.normal(size=(len(sizes), p))[groups]
    # The last two columns vary only between groups, and only within them.
    X[:, -2], X[:, -1] = X[:, -2] - 0.5 * within[:, -2], within[:, -1]
    eta = X[:, 0] + 1.5 * rng.normal(size=len(sizes))[groups]
    eta += slopes * np.sum(within * rng.normal(size=(len(sizes), p))[groups], axis=1)
    return Table(X, respond(rng, eta, kind), {"groups": groups})


def series(
    rng: Rng, kind: str = "quantity", lags: Any = (0.9,), n: int = 300, length: int = 0
) -> Table:
    """Make every column and the errors autoregressive, in separate series if they have a length."""
    noise = rng.normal(size=(n // (length or n), 100 + (length or n), 11))
    values = lfilter([1], np.r_[1, -np.array(lags)], noise, axis=1)[:, 100:].reshape(n, 11)
    X, eta = values[:, :10], values[:, 0] + values[:, 10]
    y = eta if kind == "quantity" else respond(rng, eta / 2, kind)
    return Table(X, y, {"groups": np.arange(n) // length} if length else {})


def imbalanced(rng: Rng, balance: str) -> Table:
    """Draw a rare class, and balance it by "weights" or by "copies", which come with "groups"."""
    X = rng.normal(size=(500, 20))
    y = respond(rng, X[:, 0] - 2.7, "classes")
    if balance == "weights":
        return Table(X, y, {"sample_weight": 0.5 / np.bincount(y)[y]})
    rows = np.r_[np.arange(500), rng.choice(np.flatnonzero(y), 500 - 2 * y.sum())]
    return Table(X[rows], y[rows], {"groups": rows} if balance == "groups" else {})


def surveyed(rng: Rng, kind: str) -> Table:
    """Give independent rows very unequal sampling weights."""
    X = rng.normal(size=(500, 10))
    return Table(X, respond(rng, X[:, 0], kind), {"sample_weight": rng.lognormal(size=500)})


def trials(rng: Rng, form: str, spread: float = 0.7) -> Table:
    """Draw overdispersed successes, as "counts", as "shares", or as shares with "weights"."""
    X, totals = rng.normal(size=(300, 10)), rng.integers(5, 40, 300)
    successes = rng.binomial(totals, expit(0.4 * X[:, 0] + spread * rng.normal(size=300)))
    if form == "counts":
        return Table(X, np.c_[successes, totals - successes], {})
    return Table(X, successes / totals, {"sample_weight": totals} if form == "weights" else {})


def clean(rng: Rng, kind: str, order: str = "", discrete: bool = False, groups: int = 0) -> Table:
    """Draw independent rows, sorted by "y" or by "x", perhaps with groups that mean nothing."""
    X = 1.0 * rng.integers(3, size=(400, 4)) if discrete else rng.normal(size=(400, 8))
    y = respond(rng, X[:, 0] - X[:, 0].mean(), kind)
    key = {"": np.arange(400), "x": X[:, 0], "y": y["time"] if y.dtype.names else y}[order]
    rows = np.argsort(key, kind="stable")
    return Table(X[rows], y[rows], {"groups": rng.integers(groups, size=400)} if groups else {})
