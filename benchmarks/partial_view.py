"""A selector that sees only half of the columns, as one inside a ColumnTransformer does."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp

from . import common, data

TABLES = ["diabetes", "breast cancer", "wine", "Ames"]
_N_TRUE = 3


def replicate(table: str, seed: int, folder: Path | None) -> common.Record:
    """Plant a signal in real columns, and score a fit on all of them and one on half."""
    rng = common.generator("partial view", table, seed)
    X = data.standardised(data.table(folder, table)[0])
    # A rare flag says little of any other column, so only the graded ones are used.
    X = X[:, [len(np.unique(column)) > 2 for column in X.T]]
    X = X[:, rng.permutation(X.shape[1])]
    true = rng.choice(X.shape[1], _N_TRUE, replace=False)
    y = X[:, true].sum(axis=1) + rng.normal(size=len(X))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        views = {"all": X, "half": X[:, : X.shape[1] // 2]}
        found = {
            name: HypergraphSelector().fit(view, y).rejected_sets_ for name, view in views.items()
        }
    return {name: generalized_fdp(sets, true) for name, sets in found.items()}


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__, fits=50).parse_args()
    tables = [table for table in TABLES if args.data_dir or table in data.BUNDLED]
    seeds = range(2 if args.quick else args.fits)
    tasks = [{"table": table, "seed": seed} for seed in seeds for table in tables]
    work = partial(replicate, folder=args.data_dir)
    runs = common.run_missing(common.output(args, "partial_view.jsonl"), work, tasks, args.jobs)
    rows = [
        {
            "table": table,
            "gFDR, all the columns": common.mean_and_error(own["all"]),
            "gFDR, half of them": common.mean_and_error(own["half"]),
        }
        for table, own in runs.groupby("table", sort=False)
    ]
    common.report(args, "partial_view", common.markdown(rows))


if __name__ == "__main__":
    main()
