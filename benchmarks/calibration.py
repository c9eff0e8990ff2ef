"""How often null p-values are small, with and without each backend's correction."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import (
    CoxTest,
    GLMTest,
    LinearTest,
    MixedTest,
    MultinomialTest,
    SeparationWarning,
)
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, rows

Rng = np.random.Generator
# The columns, the response, and which columns are true.
Draw = tuple[np.ndarray, np.ndarray, np.ndarray]


def _linear(rng: Rng, n: int, p: int, n_true: int, spread: float) -> Draw:
    """Draw AR(1) 0.6 columns and a linear predictor with this standard deviation."""
    X, eta, coef = make_correlated_regression(n, p, n_true, noise=0, random_state=rng)
    return X, eta * spread / eta.std(), coef != 0


def paper_logistic(rng: Rng) -> Draw:
    X, y, coef = make_correlated_regression(5000, 200, 100, response="logistic", random_state=rng)
    return X, y, coef != 0


def strong_logistic(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 400, 40, 10, 4)
    return X, rng.binomial(1, expit(eta)), true


def rare_positives(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 2000, 20, 4, 1)
    return X, rng.binomial(1, expit(eta - 3.93)), true


def separated(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 120, 30, 5, 8)
    return X, rng.binomial(1, expit(eta)), true


def overdispersed(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 1000, 20, 4, 0.7)
    return X, rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta))), true


def unequal_variances(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 400, 20, 4, 1)
    return X, eta + np.exp(0.7 * X[:, np.argmin(true)]) * rng.normal(size=len(X)), true


def rare_indicators(rng: Rng) -> Draw:
    X, eta, true = _linear(rng, 400, 20, 4, 1)
    for count, column in enumerate(np.flatnonzero(~true), start=1):
        X[:, column] = rng.permutation(len(X)) < count
    return X, eta + np.exp(0.5 * X[:, np.argmax(true)]) * rng.normal(size=len(X)), true


def three_classes(rng: Rng, n: int = 600, spread: float = 1.0) -> Draw:
    X, _, true = _linear(rng, n, 20, 5, 1)
    shares = softmax(X[:, true] @ rng.normal(scale=spread, size=(5, 3)), axis=1)
    return X, rng.multinomial(1, shares).argmax(axis=1), true


def censored(rng: Rng, n: int, p: int, spread: float, end: float) -> Draw:
    X, eta, true = _linear(rng, n, p, p // 5, spread)
    time = np.ceil(20 * rng.exponential(np.exp(-eta))) / 20
    return X, np.rec.fromarrays([time < end, np.minimum(time, end)]), true


def in_groups(rng: Rng, size: int, counts: bool) -> Draw:
    """Draw 600 rows in groups of this size. Half the columns vary mostly between the groups."""
    X, eta, true = _linear(rng, 600, 10, 2, 0.7)
    groups = np.arange(600) // size
    X[:, ~true] += rng.normal(size=(600 // size, 8))[groups] * np.tile([0, 5], 4)
    eta += rng.normal(size=600 // size)[groups]
    y = rng.poisson(rng.gamma(3, np.exp(eta) / 2)) if counts else rng.binomial(1, expit(eta))
    return X, y, true


class Case(NamedTuple):
    """A way to draw data, and the backend with and without its correction."""

    draw: Callable[[Rng], Draw]
    corrected: Any
    plain: Any
    groups: np.ndarray | None = None


_LOGISTIC = GLMTest(), GLMTest(correction=False)
_POISSON = GLMTest("poisson"), GLMTest("poisson", correction=False)
_LINEAR = LinearTest("HC3"), LinearTest()
_MULTINOMIAL = MultinomialTest(), MultinomialTest(correction=False)
_COX = CoxTest(), CoxTest(correction=False)


def _mixed(size: int, family: str) -> Case:
    draw = partial(in_groups, size=size, counts=family == "poisson")
    return Case(draw, MixedTest(family=family), MixedTest(False, family), np.arange(600) // size)


CASES = {
    "paper's logistic, 5000 × 200": Case(paper_logistic, *_LOGISTIC),
    "logistic, strong signal, 400 × 40": Case(strong_logistic, *_LOGISTIC),
    "logistic, 3% positives, 2000 × 20": Case(rare_positives, *_LOGISTIC),
    "logistic, nearly always separated, 120 × 30": Case(separated, *_LOGISTIC),
    "Poisson on negative binomial, 1000 × 20": Case(overdispersed, *_POISSON),
    "HC3, variance depends on a column, 400 × 20": Case(unequal_variances, *_LINEAR),
    "HC3, 0/1 columns with 1 to 16 ones, 400 × 20": Case(rare_indicators, *_LINEAR),
    "three classes, 600 × 20": Case(three_classes, *_MULTINOMIAL),
    "Cox, 1000 × 100": Case(partial(censored, n=1000, p=100, spread=1, end=1), *_COX),
    "Cox, strong signal, 200 × 20": Case(partial(censored, n=200, p=20, spread=2, end=2), *_COX),
    "Cox, 70 events, 400 × 20": Case(partial(censored, n=400, p=20, spread=1, end=0.2), *_COX),
    "mixed logistic, 120 groups of 5": _mixed(5, "binomial"),
    "mixed logistic, 15 groups of 40": _mixed(40, "binomial"),
    "mixed Poisson on negative binomial, 60 groups of 10": _mixed(10, "poisson"),
}


def _well_behaved(response: str) -> Callable[[Rng], Draw]:
    def draw(rng: Rng) -> Draw:
        X, y, coef = make_correlated_regression(2000, 20, 10, response=response, random_state=rng)
        return X, y, coef != 0

    return draw


WELL_BEHAVED = {
    "logistic": Case(_well_behaved("logistic"), *_LOGISTIC),
    "Poisson": Case(_well_behaved("poisson"), *_POISSON),
    "Gaussian, HC3": Case(_well_behaved("gaussian"), *_LINEAR),
    "three classes": Case(lambda rng: three_classes(rng, 2000, 0.3), *_MULTINOMIAL),
}


def null_pvalues(name: str, n_tests: int, backends: list[Any]) -> np.ndarray:
    """Return p-values of shape (backends, 2, tests): for null singletons, then null pairs."""
    rng, found = common.generator("calibration", name), []
    while sum(part.shape[2] for part in found) < n_tests:
        X, y, true = CASES[name].draw(rng)
        null = rng.permutation(np.flatnonzero(~true))
        sets = [*zip(null), *zip(null, np.roll(null, 1), strict=True)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeparationWarning)
            fitted = [backend.fit(X, y, groups=CASES[name].groups) for backend in backends]
            found.append(np.array([each.pvalues(sets).reshape(2, -1) for each in fitted]))
    return np.concatenate(found, axis=2)


def calibration(case: str, n_tests: int) -> common.Record:
    """Return the percentages of null p-values under 0.01 and 0.001."""
    pvalues, record = null_pvalues(case, n_tests, list(CASES[case][1:3])), {}
    for index, sets in enumerate(("singletons", "pairs")):
        for level in (0.01, 0.001):
            corrected, plain = 100 * (pvalues[:, index] < level).mean(axis=1)
            record[f"{sets} < {level}"] = f"{corrected:.2f} ({plain:.2f})"
    return record


def power_cost(case: str, replicates: int) -> common.Record:
    """Return the gPower with and without the correction, on the same draws."""
    draw, *backends, _ = WELL_BEHAVED[case]
    rng, powers = common.generator("cost", case), np.empty((replicates, 2))
    for row in powers:
        X, y, true = draw(rng)
        for index, backend in enumerate(backends):
            sets = HypergraphSelector(test=backend).fit(X, y).rejected_sets_
            row[index] = generalized_power(sets, np.flatnonzero(true))
    return {
        "corrected": common.mean_and_error(powers[:, 0]),
        "plain": common.mean_and_error(powers[:, 1]),
        "cost": common.mean_and_error(powers[:, 1] - powers[:, 0], 4),
    }


GROUP_SIZES = {
    "60 groups of 10": (10,) * 60,
    "12 groups of 30": (30,) * 12,
    "40 groups of 1 to 120": tuple(np.geomspace(1, 120, 40).astype(int)),
}


def random_slopes(groups: str, kind: str, spread: float, replicates: int) -> common.Record:
    """Score the default and the plain mixed test, when every column's effect varies by group."""
    rng = common.generator("slopes", groups, kind, spread)
    scores = np.empty((replicates, 2, 2))
    for row in scores:
        X, y, extra = rows.grouped(rng, kind, GROUP_SIZES[groups], spread, p=6)
        for index, test in enumerate(("auto", "mixed")):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                sets = HypergraphSelector(test=test).fit(X, y, **extra).rejected_sets_
            row[index] = generalized_fdp(sets, [0]), generalized_power(sets, [0])
    (fdp, power), (plain_fdp, plain_power) = scores.transpose(1, 2, 0)
    return {
        "gFDR": f"{common.mean_and_error(fdp)} ({plain_fdp.mean():.3f})",
        "gPower": f"{power.mean():.2f} ({plain_power.mean():.2f})",
    }


def main() -> None:
    """Print the three tables."""
    args = common.parser(__doc__).parse_args()
    tasks = [{"case": case, "n_tests": 30 if args.quick else 20_000} for case in reversed(CASES)]
    for task in tasks:
        if "separated" in task["case"] or "mixed" in task["case"]:
            # The exact penalty, and the quadrature, make these tests far slower.
            task["n_tests"] = max(30, task["n_tests"] // 5)
    rates = common.run_missing(
        common.output(args, "calibration.jsonl"), calibration, tasks, args.jobs
    )
    tasks = [{"case": case, "replicates": 2 if args.quick else 200} for case in WELL_BEHAVED]
    costs = common.run_missing(common.output(args, "cost.jsonl"), power_cost, tasks, args.jobs)
    tasks = [
        {"groups": groups, "kind": kind, "spread": spread, "replicates": 2 if args.quick else 200}
        for groups in GROUP_SIZES
        for kind in ("quantity", "classes")
        for spread in (0.0, 0.2, 0.6)
    ]
    slopes = common.run_missing(
        common.output(args, "slopes.jsonl"), random_slopes, tasks, args.jobs
    )
    tables = [common.markdown(table) for table in (rates[::-1], costs, slopes)]
    common.report(args, "calibration", *tables)


if __name__ == "__main__":
    main()
