"""The paper's simulation study. An interrupted run resumes where it stopped."""

import argparse
from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np

from hvs_sklearn.datasets import make_correlated_regression

from . import common, simulation_report
from .methods import METHODS, SLOW_PEERS, Contest

STRUCTURES = {
    **{f"common {rho}": {"correlation": "common", "rho": rho} for rho in (0.3, 0.6, 0.9)},
    **{
        f"clustered {low}-{high}": {"correlation": "clustered", "rho": (low, high)}
        for low, high in ((0.0, 0.3), (0.3, 0.6), (0.6, 0.9))
    },
    **{f"AR(1) {rho}": {"correlation": "ar1", "rho": rho} for rho in (0.3, 0.6, 0.9, 0.99)},
    **{f"spatial {phi}": {"correlation": "spatial", "phi": phi} for phi in (0.1, 0.5)},
}
SPARSE = ["common 0.9", "clustered 0.6-0.9", "AR(1) 0.6", "AR(1) 0.9", "AR(1) 0.99", "spatial 0.1"]
SHAPES = {"gaussian": (1000, 300), "logistic": (5000, 200), "poisson": (5000, 200)}
REPLICATES = {"gaussian": 100, "logistic": 20, "poisson": 20}
SLOW_REPLICATES = 5


@lru_cache(maxsize=1)
def draw(response: str, structure: str, n_true: int, seed: int, quick: bool) -> tuple[Any, ...]:
    """Return a contest, its test rows and its truth. They depend on the arguments alone."""
    n, p = (400, 20) if quick else SHAPES[response]
    rng = common.generator(response, structure, n_true, seed)
    X, y, coef = make_correlated_regression(
        2 * n, p, min(n_true, p // 2), response=response, random_state=rng, **STRUCTURES[structure]
    )
    return Contest(X[:n], y[:n], response), X[n:], y[n:], np.flatnonzero(coef), rng


def replicate(
    response: str, structure: str, n_true: int, seed: int, method: str, quick: bool
) -> common.Record:
    """Run one method on one draw."""
    contest, X, y, true, rng = draw(response, structure, n_true, seed, quick)
    found = contest.select(method, deepcopy(rng))
    predicted = found.predict(X)
    loss = (predicted > 0.5) != y if response == "logistic" else (predicted - y) ** 2
    return {
        "sets": found.sets,
        "true": true.tolist(),
        "error": float(loss.mean()),
        "columns": len(found.columns),
    }


def tasks(args: argparse.Namespace) -> list[common.Record]:
    """List the runs, seed by seed, so that a partial run covers every scenario."""
    scenarios = [(response, name, 100) for response in args.responses for name in STRUCTURES]
    scenarios += [("gaussian", name, 10) for name in SPARSE if "gaussian" in args.responses]
    if args.quick:
        scenarios = [scenario for scenario in scenarios if scenario[1] == "AR(1) 0.9"]

    def replicates(response: str, method: str) -> int:
        if method in SLOW_PEERS and response != "gaussian":
            return 0
        full = SLOW_REPLICATES if method in SLOW_PEERS else REPLICATES[response]
        return 2 if args.quick else full

    return [
        {
            "response": response,
            "structure": structure,
            "n_true": n_true,
            "seed": seed,
            "method": method,
            "quick": args.quick,
        }
        for seed in range(max(REPLICATES.values()))
        for response, structure, n_true in scenarios
        for method in args.methods
        if seed < replicates(response, method)
    ]


def main() -> None:
    """Run what is missing, then write the tables and figures."""
    options = common.parser(__doc__)
    options.add_argument("--responses", nargs="+", choices=list(SHAPES), default=list(SHAPES))
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = options.parse_args()
    log = common.output(args, "simulation.jsonl")
    records = common.run_missing(log, replicate, tasks(args), args.jobs)
    runs = simulation_report.score(records, args.jobs)
    for response, part in runs.groupby("response"):
        simulation_report.figure(part).savefig(common.output(args, f"simulation-{response}.png"))
    common.report(args, "simulation", *simulation_report.sections(runs))


if __name__ == "__main__":
    main()
