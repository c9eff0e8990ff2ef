"""The paper's simulation on MiDAS abundances, beside its table."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold

from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, data
from .methods import CASE_STUDY_SELECTORS, SLOW_PEERS, Contest, least_squares_errors

# gPower and gFDR in percent, and MSE, as the paper reports them.
PAPER = {
    "pairs": "85.8 / 3.5 / 1.25",
    "pairs, arbitrary": "82.4 / 0.6 / 2.04",
    "BH": "82.3 / 3.6 / 1.33",
    "BY": "77.7 / 0.7 / 2.13",
    "SHRED": "84.9 / 1.8 / 1.31",
    "SHREDDER": "85.2 / 3.8 / 1.28",
    "SHRED, arbitrary": "80.0 / 0.5 / 2.08",
    "Lasso": "88.6 / 46.3 / 1.17",
    "DS": "66.5 / 3.3 / 2.28",
    "MDS": "70.2 / 6.7 / 1.53",
    "knockoffs": "69.0 / 3.7 / 2.68",
}
REPLICATES = dict.fromkeys(CASE_STUDY_SELECTORS, 100) | {"Lasso": 20} | dict.fromkeys(SLOW_PEERS, 5)


def replicate(folder: Path, n_genera: int, seed: int, method: str) -> common.Record:
    """Select on all rows and cross-validate a least-squares refit, as the paper does."""
    X, rng = data.abundances(folder, n_genera), common.generator("microbiome", seed)
    true = rng.permutation(n_genera)[: n_genera // 3]
    y = X[:, true] @ rng.normal(size=len(true)) + rng.normal(size=len(X))
    found = Contest(X, y, "gaussian").select(method, rng)
    folds = list(KFold(10, shuffle=True, random_state=seed).split(X))
    return {
        "gPower (%)": 100 * generalized_power(found.sets, true, random_state=0),
        "gFDR (%)": 100 * generalized_fdp(found.sets, true, random_state=0),
        "MSE": np.mean(least_squares_errors(X[:, found.columns], y, folds)),
        "columns": len(found.columns),
    }


def main() -> None:
    """Print the table."""
    args = common.needs_data(__doc__)
    # 311 of 658 is the paper's ratio of columns to rows.
    tasks = [
        {"n_genera": 30 if args.quick else 311, "seed": seed, "method": method}
        for method, count in REPLICATES.items()
        for seed in range(2 if args.quick else count)
    ]
    log = common.output(args, "microbiome.jsonl")
    runs = common.run_missing(log, partial(replicate, args.data_dir), tasks, args.jobs)
    digits = {"gPower (%)": 1, "gFDR (%)": 1, "MSE": 2, "columns": 1}
    rows = [
        {"method": method, "replicates": len(part)}
        | {name: common.mean_and_error(part[name], d) for name, d in digits.items()}
        | {"paper: gPower / gFDR / MSE": PAPER.get(str(method))}
        for method, part in runs.groupby("method", sort=False)
    ]
    common.report(args, "microbiome", common.markdown(rows))


if __name__ == "__main__":
    main()
