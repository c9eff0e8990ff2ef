"""Known signals planted in real tables that keep their own residuals."""

import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import LassoCV

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import LinearTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, data

TABLES = ["diabetes", "Ames", "HIV", "Tecator", "chemical yield", "patents", "MiDAS"]
TESTS = {"default": "auto", "F test": "gaussian", "HC3": LinearTest("HC3")}
# The t statistic of a true column, were it uncorrelated with the others.
_STRENGTH = 8


def columns_and_noise(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return standardised columns, and each row's residual with its leverage undone."""
    X = data.standardised(X)
    left, values, _ = np.linalg.svd(np.c_[np.ones(len(X)), X], full_matrices=False)
    left = left[:, values > 1e-8 * np.sqrt(len(X))]
    residuals, spare = y - left @ (y @ left), 1 - np.sum(left**2, axis=1)
    # A row that is fitted exactly has no residual of its own, and gets a typical one.
    noise = np.full(len(y), residuals.std())
    noise[spare > 0.01] = residuals[spare > 0.01] / np.sqrt(spare[spare > 0.01])
    return X, noise / noise.std()


def plant(
    rng: np.random.Generator, X: np.ndarray, noise: np.ndarray, signal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise with random signs plus any signal, and the true columns: a tenth of all."""
    true = rng.permutation(X.shape[1])[: max(X.shape[1] // 10, 3) * signal]
    coef = rng.choice([-1, 1], len(true)) * _STRENGTH / np.sqrt(len(X))
    return X[:, true] @ coef + noise * rng.choice([-1, 1], len(X)), true


@lru_cache(maxsize=1)
def _prepared(folder: Path, table: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = data.table(folder, table)
    if table == "MiDAS":
        X = X[:, np.argsort(-X.mean(axis=0))[:200]]
    return columns_and_noise(X, y)


def replicate(folder: Path, table: str, signal: bool, test: str, seed: int) -> common.Record:
    """Score one test on one draw."""
    X, noise = _prepared(folder, table)
    y, true = plant(common.generator("residuals", table, signal, seed), X, noise, signal)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if test == "Lasso":
            sets = list(zip(np.flatnonzero(LassoCV().fit(X, y).coef_).tolist()))
        else:
            sets = HypergraphSelector(test=TESTS[test], random_state=0).fit(X, y).rejected_sets_
    return {
        "gFDR": generalized_fdp(sets, true, random_state=0),
        "gPower": generalized_power(sets, true, random_state=0),
        "warned": common.doubted(caught),
    }


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__, fits=100).parse_args()
    tasks = [
        {"table": table, "signal": signal, "test": test, "seed": seed}
        for table in (TABLES if args.data_dir and not args.quick else TABLES[:1])
        for signal in (True, False)
        for test in [*TESTS, "Lasso"]
        for seed in range(2 if args.quick else 20 if test == "Lasso" else args.fits)
    ]
    log = common.output(args, "residuals.jsonl")
    runs = common.run_missing(log, partial(replicate, args.data_dir), tasks, args.jobs)
    rows = []
    for (table, test), part in runs.groupby(["table", "test"], sort=False):
        planted, null = part[part["signal"]], part[~part["signal"]]
        rows.append(
            {
                "table": table,
                "test": test,
                "gFDR, no signal": common.mean_and_error(null["gFDR"]),
                "gFDR": common.mean_and_error(planted["gFDR"]),
                "gPower": common.mean_and_error(planted["gPower"]),
                "warned": f"{planted['warned'].mean():.0%}",
            }
        )
    common.report(args, "residuals", common.markdown(rows))


if __name__ == "__main__":
    main()
