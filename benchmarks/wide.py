"""Planted signals on wide tables: double selection, the split, and the desparsified Lasso."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .wide_designs import DESIGNS, SIMULATED, columns, desparsified_lasso

METHODS = ["double", "split", "desparsified"]
# The size of a coefficient for a quantity, by the number of true columns. Classes get twice that.
_EFFECTS = {0: 0, 2: 1, 5: 0.6, 25: 0.6, 100: 0.3}


def replicate(
    folder: Path, design: str, response: str, n_true: int, method: str, seed: int
) -> common.Record:
    """Plant a signal, and score what a method finds."""
    X, rng = columns(folder, design), common.generator("wide", design, response, n_true, seed)
    true = rng.permutation(X.shape[1])[:n_true]
    signal = X[:, true] @ rng.choice([-1, 1], len(true)) * _EFFECTS[n_true]
    y = signal + rng.normal(size=len(X))
    if response == "classes":
        y = 1.0 * (rng.random(len(X)) < expit(2 * signal))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if method == "desparsified":
            sets = [(column,) for column in desparsified_lasso(folder, design, y)]
        else:
            sets = HypergraphSelector(screening=method, random_state=seed).fit(X, y).rejected_sets_
    found = {column for members in sets if len(members) <= 100 for column in members}
    return {
        "gFDR": generalized_fdp(sets, true, random_state=0),
        "gPower": generalized_power(sets, true, random_state=0),
        "false sets": np.mean([{*true}.isdisjoint(members) for members in sets] or [0]),
        "found": len(found.intersection(true)) / max(n_true, 1),
        "sizes": [len(members) for members in sets],
        "warned": common.doubted(caught),
    }


def cells(designs: list[str]) -> list[common.Record]:
    """List the cells. Two true columns are for blocks, and 100 show where sparsity fails."""
    return [
        {"design": design, "response": response, "n_true": n_true}
        for design in designs
        for response in ("quantity", "classes")
        for n_true in _EFFECTS
        if n_true in (0, 5, 25)
        or (response == "quantity" and n_true == 2 and "blocks" in design)
        or (response == "quantity" and n_true == 100 and design in ("AR(1) 0.9", "Alzheimer"))
    ]


def row(part: pd.DataFrame) -> common.Record:
    """Summarise one cell: everything for double selection, and less for the others."""
    record = {}
    for method, runs in part.groupby("method", sort=False):
        if method == "double":
            sizes = runs["sizes"].sum()
            record["gFDR"] = common.mean_and_error(runs["gFDR"])
            record |= {m: f"{runs[m].mean():.2f}" for m in ("false sets", "found", "gPower")}
            record["median size"] = f"{np.median(sizes):.0f}" if sizes else ""
        else:
            shown = ["gFDR", "found", "warned"][: 3 if method == "split" else 2]
            record[f"{method}: {' / '.join(shown)}"] = " / ".join(
                f"{runs[m].mean():.2f}" for m in shown
            )
    return record


def main() -> None:
    """Print the table."""
    options = common.parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = options.parse_args()
    designs = DESIGNS if args.data_dir else SIMULATED
    tasks = [
        cell | {"method": method, "seed": seed}
        for cell in (cells(SIMULATED)[1:2] if args.quick else cells(designs))
        for method in args.methods
        for seed in range(2 if args.quick else 200)
    ]
    log = common.output(args, "wide.jsonl")
    runs = common.run_missing(log, partial(replicate, args.data_dir), tasks, args.jobs)
    keys = ["design", "response", "n_true"]
    rows = [
        dict(zip(["columns", "response", "true"], key, strict=True)) | row(part)
        for key, part in runs.groupby(keys, sort=False)
    ]
    common.report(args, "wide", common.markdown(rows))


if __name__ == "__main__":
    main()
