"""Spike-and-slab regression: hard cases, the line at which "auto" takes it, and real responses."""

import argparse
import warnings
from functools import partial
from itertools import permutations, product
from pathlib import Path

import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression

from . import common, data
from .sparse_cases import CASES, SIMULATED, Case, plant
from .wide import in_full, score

_REAL = ["chemical_yield", "alzheimer", "tissue_genes"]
# The tables about the line have this many columns, and these rows for each.
_N_COLUMNS = 100
_RATIOS = {"quantity": (1.6, 2.2, 3.0, 5.0), "classes": (5.0, 8.0)}


def _fit(case: Case, screening: str | None) -> common.Record:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = HypergraphSelector(test=case.test, screening=screening, random_state=0)
        selector.fit(case.X, case.y, **case.arguments or {})
    return score(selector.rejected_sets_, case.true, common.doubted(caught))


def _replicate_case(folder: Path, case: str, seed: int) -> common.Record:
    return _fit(CASES[case](folder, common.generator("sparse", case, seed)), "sparse")


def cases(args: argparse.Namespace) -> str:
    """Truths that the model does not have, and each kind of response."""
    names = list(CASES if args.data_dir else SIMULATED)[: 1 if args.quick else None]
    tasks = [{"case": name, "seed": seed} for seed in range(args.fits) for name in names]
    log = common.output(args, "sparse_cases.jsonl")
    runs = common.run_missing(log, partial(_replicate_case, args.data_dir), tasks, args.jobs)
    parts = runs.groupby("case", sort=False)
    return common.markdown([{"case": name} | in_full(part) for name, part in parts])


def _replicate_line(
    response: str, ratio: float, n_true: int, screening: str | None, seed: int
) -> common.Record:
    rng = common.generator("line", response, ratio, n_true, seed)
    n_rows = round(ratio * _N_COLUMNS)
    X = make_correlated_regression(n_rows, _N_COLUMNS, rho=0.7, random_state=rng)[0]
    true, signal = plant(X, n_true, 0.5, rng)
    y = signal + rng.normal(size=n_rows)
    if response == "classes":
        y = signal + rng.logistic(size=n_rows) > 0
    return _fit(Case(X, y, true), screening)


def line(args: argparse.Namespace) -> str:
    """The posterior against the full model, as the rows grow."""
    shapes = [(response, ratio) for response, ratios in _RATIOS.items() for ratio in ratios]
    grid = product(
        range(args.fits), shapes[: 1 if args.quick else None], (10, 33), ("sparse", None)
    )
    tasks = [
        {"response": response, "ratio": ratio, "n_true": n, "screening": screening, "seed": seed}
        for seed, (response, ratio), n, screening in grid
    ]
    log = common.output(args, "sparse_line.jsonl")
    runs = common.run_missing(log, _replicate_line, tasks, args.jobs).fillna("full")
    rows = []
    for (response, ratio), part in runs.groupby(["response", "ratio"], sort=False):
        row = {"response": response, "rows a column": f"{ratio:g}"}
        for (n_true, screening), fits in part.groupby(["n_true", "screening"], sort=False):
            means = fits[["gFDR", "gPower"]].mean()
            row[f"{n_true} true, {screening}"] = " / ".join(f"{mean:.2f}" for mean in means)
        rows.append(row)
    return common.markdown(rows)


def _replicate_real(folder: Path, table: str, seed: int) -> common.Record:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        selector = HypergraphSelector(screening="sparse", random_state=seed)
        return {"sets": selector.fit(*data.labelled(folder, table)).rejected_sets_}


def real(args: argparse.Namespace) -> str:
    """How often a finding on a real response recurs under another seed."""
    if args.data_dir is None:
        return ""
    names = _REAL[: 1 if args.quick else None]
    tasks = [{"table": name, "seed": seed} for seed in range(args.fits) for name in names]
    log = common.output(args, "sparse_real.jsonl")
    runs = common.run_missing(log, partial(_replicate_real, args.data_dir), tasks, args.jobs)
    rows = []
    for name, part in runs.groupby("table", sort=False):
        fits = [[set(members) for members in sets] for sets in part["sets"]]
        sizes = [len(members) for sets in fits for members in sets] or [0]
        # For each finding and other seed: the most that it has in common with a finding there.
        likeness = np.array(
            [
                max((len(members & other) / len(members | other) for other in others), default=0)
                for sets, others in permutations(fits, 2)
                for members in sets
            ]
        )
        rows.append(
            {
                "table": name.replace("_", " "),
                "findings": f"{len(sizes) / len(fits):.1f}",
                "median size": f"{np.median(sizes):g}",
                "largest": max(sizes),
                "recur: overlap": f"{np.mean(likeness > 0):.2f}",
                "half in common": f"{np.mean(likeness >= 0.5):.2f}",
                "exactly": f"{np.mean(likeness == 1):.2f}",
            }
        )
    return common.markdown(rows)


def main() -> None:
    """Print the tables."""
    parts = {function.__name__: function for function in (cases, line, real)}
    options = common.parser(__doc__, fits=100)
    options.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    args = options.parse_args()
    if args.quick:
        args.fits = 2
    common.report(args, "sparse", *(parts[name](args) for name in args.parts))


if __name__ == "__main__":
    main()
