"""The paper's simulation study. An interrupted run resumes where it stopped."""

import argparse
from copy import deepcopy

from . import common, simulation_report
from .methods import GAUSSIAN_ONLY, METHODS, SLOW_PEERS
from .scenarios import SHAPES, SPARSE, STRUCTURES, draw

REPLICATES = {"gaussian": 100, "logistic": 20, "poisson": 20}
SLOW_REPLICATES = 5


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
        if method in GAUSSIAN_ONLY and response != "gaussian":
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
    means = simulation_report.table(records, args.jobs)
    means.to_csv(common.output(args, "simulation.csv"), index=False)
    if "gaussian" in args.responses:
        simulation_report.figure(means).savefig(common.output(args, "simulation.png"))
    common.report(args, "simulation", simulation_report.summary(means))


if __name__ == "__main__":
    main()
