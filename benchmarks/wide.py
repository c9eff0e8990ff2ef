"""Planted signals on wide tables: the three engines, susieR, and the desparsified Lasso."""

import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .wide_designs import DESIGNS, SIMULATED, columns, desparsified_lasso
from .wide_susie import credible_sets, has_susie

METHODS = ["sparse", "susieR", "double", "split", "desparsified"]
# The size of a coefficient for a quantity, by the number of true columns. Classes get twice that.
EFFECTS = {0: 0, 2: 1, 5: 0.6, 25: 0.6, 100: 0.3}
# A true column counts as found if it is in a rejected set of at most this size.
_LARGEST_TELLING = 100
# The first method has a column for each measure, and the others one column for these.
_BRIEFLY = {"split": ["gFDR", "found", "warned"], "desparsified": ["gFDR", "found"]}
_USUALLY = ["gFDR", "gPower", "found"]


def score(sets: list[Any], true: Iterable[int], warned: bool) -> common.Record:
    """Compare the rejected sets with the truth."""
    truth = set(true)
    found = {column for members in sets if len(members) <= _LARGEST_TELLING for column in members}
    return {
        "gFDR": generalized_fdp(sets, sorted(truth), random_state=0),
        "gPower": generalized_power(sets, sorted(truth), random_state=0),
        "false sets": np.mean([truth.isdisjoint(members) for members in sets] or [0]),
        "found": len(found & truth) / max(len(truth), 1),
        "sizes": [len(members) for members in sets],
        "warned": warned,
    }


def replicate(
    folder: Path, design: str, response: str, n_true: int, method: str, seed: int
) -> common.Record:
    """Plant a signal, and score what a method finds."""
    X = columns(folder, design)
    rng = common.generator("wide", design, response, n_true, seed)
    true = rng.permutation(X.shape[1])[:n_true]
    signal = X[:, true] @ rng.choice([-1, 1], len(true)) * EFFECTS[n_true]
    y = signal + rng.normal(size=len(X))
    if response == "classes":
        y = 1.0 * (rng.random(len(X)) < expit(2 * signal))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if method == "desparsified":
            sets = [(column,) for column in desparsified_lasso(folder, design, y)]
        elif method == "susieR":
            sets = credible_sets(X, y, n_true)
        else:
            sets = HypergraphSelector(screening=method, random_state=seed).fit(X, y).rejected_sets_
    return score(sets, true, common.doubted(caught))


def cells(designs: list[str]) -> list[common.Record]:
    """List the cells. Two true columns are for blocks, and 100 show where sparsity fails."""
    return [
        {"design": design, "response": response, "n_true": n_true}
        for design in designs
        for response in ("quantity", "classes")
        for n_true in EFFECTS
        if n_true in (0, 5, 25)
        or (response == "quantity" and n_true == 2 and "blocks" in design)
        or (response == "quantity" and n_true == 100 and design in ("AR(1) 0.9", "Alzheimer"))
    ]


def in_full(runs: pd.DataFrame) -> common.Record:
    """Summarise one method's fits in one cell, with a column for each measure."""
    sizes = runs["sizes"].sum()
    record = {"gFDR": common.mean_and_error(runs["gFDR"])}
    for measure in ("false sets", "found", "gPower", "warned"):
        record[measure] = f"{runs[measure].mean():.2f}"
    return record | {"median size": f"{np.median(sizes):.0f}" if sizes else ""}


def row(part: pd.DataFrame) -> common.Record:
    """Summarise one cell: everything for the first method, and less for the others."""
    (_, first), *others = part.groupby("method", sort=False)
    record = in_full(first)
    for method, runs in others:
        shown = _BRIEFLY.get(method, _USUALLY)
        means = [f"{runs[measure].mean():.2f}" for measure in shown]
        record[f"{method}: {' / '.join(shown)}"] = " / ".join(means)
    return record


def main() -> None:
    """Print the table."""
    options = common.parser(__doc__, fits=200)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = options.parse_args()
    designs = DESIGNS if args.data_dir else SIMULATED
    methods = [method for method in args.methods if method != "susieR" or has_susie()]
    # Seed by seed, so that a run which is cut short has all its cells.
    tasks = [
        cell | {"method": method, "seed": seed}
        for seed in range(2 if args.quick else args.fits)
        for cell in (cells(SIMULATED)[1:2] if args.quick else cells(designs))
        for method in methods
        # susieR has no model of classes.
        if method != "susieR" or cell["response"] == "quantity"
    ]
    if not tasks:
        options.error("susieR is not installed; Debian has it as r-cran-susier")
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
