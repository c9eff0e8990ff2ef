"""Curves and interactions planted in real columns, from 200 to 100,000 rows."""

import argparse
import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata, zscore
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.kernel_ridge import KernelRidge

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, data, scenarios

TABLES = ["diabetes", "concrete", "Ames", "breast cancer", "wine", "patents", "pbc", "loans"]
SHAPES = ["linear", "monotone", "U and step", "product", "smooth", "trees"]
# The rows, and how many fits each table has for each shape and kind of response.
SIZES = {200: 8, 2_000: 8, 20_000: 2, 100_000: 1}
# Rows beyond a table's own are drawn again, and each column is blurred by this share of its ranks.
_BLUR = 0.01


@lru_cache
def numeric_table(folder: Path | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's numeric columns without gaps, and its response as a number."""
    files = {"concrete": "compressive_strength", "pbc": "time", "loans": "interest_rate"}
    if name in files:
        table = pd.read_csv(folder / f"{name}.csv.gz").select_dtypes("number").dropna(axis=1)
        X = table.drop(columns=files[name])
        y = table[files[name]]
    elif name == "Ames":
        X, y = data.ames(folder)
        X = X.select_dtypes("number")
    else:
        X, y = data.table(folder, name)
    return data.standardised(X), zscore(np.asarray(y, dtype=float))


def draw_rows(
    rng: np.random.Generator, X: np.ndarray, y: np.ndarray, n_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return so many of a table's rows. Repeats are blurred, which keeps each column's values."""
    rows = rng.choice(len(X), n_rows, replace=n_rows > len(X))
    if n_rows <= len(X):
        return data.standardised(X[rows]), y[rows]
    places = rankdata(X, "ordinal", axis=0)[rows] - 1
    places = places + rng.normal(0, _BLUR * len(X), places.shape)
    blurred = [
        np.interp(place, np.arange(len(X)), np.sort(column))
        for place, column in zip(places.T, X.T, strict=True)
    ]
    return data.standardised(np.column_stack(blurred)), y[rows]


def true_mean(
    rng: np.random.Generator, columns: np.ndarray, y: np.ndarray, shape: str
) -> np.ndarray:
    """Return a function of three columns. The last two shapes are learnt from the real response."""
    ranks = zscore(rankdata(columns, axis=0))
    signs = rng.choice([-1, 1], 3)
    learning = rng.permutation(len(y))
    match shape:
        case "linear":
            # Each would have a t of 5 were it uncorrelated, so that a loss of power shows.
            return columns @ signs * 5 / np.sqrt(len(y))
        case "monotone":
            mean = ranks @ signs
        case "U and step":
            mean = _unit(ranks[:, 0] ** 2) + _unit(1.0 * (ranks[:, 1] > 0)) + ranks[:, 2]
        case "product":
            mean = _unit(ranks[:, 0] * ranks[:, 1]) + ranks[:, 0] / 2 + ranks[:, 2]
        case "smooth":
            model = KernelRidge(kernel="rbf", gamma=0.3)
            mean = model.fit(ranks[learning[:800]], y[learning[:800]]).predict(ranks)
        case _:
            model = GradientBoostingRegressor(n_estimators=60, min_samples_leaf=20, random_state=0)
            mean = model.fit(ranks[learning[:3000]], y[learning[:3000]]).predict(ranks)
    return _unit(mean)


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / max(values.std(), 1e-9)


def replicate(folder: Path | None, table: str, rows: int, shape: str, seed: int) -> common.Record:
    """Score the default, and straight lines, on one draw as a number and as two classes."""
    rng = common.generator("curves", table, rows, shape, seed)
    X, real = draw_rows(rng, *numeric_table(folder, table), rows)
    true = rng.choice(X.shape[1], 3, replace=False)
    y = true_mean(rng, X[:, true], real, shape) + rng.normal(size=len(X))
    record = {}
    for response, values in {"number": y, "classes": y > 0}.items():
        for method, nonlinear in {"default": "auto", "lines": False}.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                selector = HypergraphSelector(nonlinear=nonlinear, random_state=0).fit(X, values)
            sets = selector.rejected_sets_
            record |= {
                f"{response} {method} gFDR": generalized_fdp(sets, true, random_state=0),
                f"{response} {method} gPower": generalized_power(sets, true, random_state=0),
                f"{response} {method} warned": common.doubted(caught),
            }
    return record


def paper_replicate(
    response: str, structure: str, n_true: int, seed: int, quick: bool
) -> common.Record:
    """Score the default and straight lines on one draw of a scenario of the paper."""
    contest, _, _, true, _ = scenarios.draw(response, structure, n_true, seed, quick)
    record = {}
    for method, nonlinear in {"default": "auto", "lines": False}.items():
        selector = HypergraphSelector(nonlinear=nonlinear, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sets = selector.fit(contest.X, contest.y).rejected_sets_
        record[f"{method} gFDR"] = generalized_fdp(sets, true, random_state=0)
        record[f"{method} gPower"] = generalized_power(sets, true, random_state=0)
    return record


def paper_costs(args: argparse.Namespace) -> str:
    """Tabulate what the default loses on the paper's linear truths, draw by draw."""
    cells = [("gaussian", name, 100) for name in scenarios.STRUCTURES]
    cells += [("gaussian", name, 10) for name in scenarios.SPARSE]
    cells += [("logistic", name, 100) for name in scenarios.STRUCTURES]
    tasks = [
        dict(zip(("response", "structure", "n_true"), cell, strict=True))
        | {"seed": args.first_seed + seed, "quick": args.quick}
        for cell in (cells[:1] if args.quick else cells)
        for seed in range(2 if args.quick or cell[0] == "logistic" else 10)
    ]
    log = common.output(args, "curves-paper.jsonl")
    runs = common.run_missing(log, paper_replicate, tasks, args.jobs)
    runs["cost"] = runs["lines gPower"] - runs["default gPower"]
    return common.markdown(
        {
            "response": response,
            "true columns": n_true,
            "fits": len(part),
            "gFDR": common.mean_and_error(part["default gFDR"]),
            "gPower lost": common.mean_and_error(part["cost"]),
            "in the worst scenario": f"{part.groupby('structure')['cost'].mean().max():.3f}",
        }
        for (response, n_true), part in runs.groupby(["response", "n_true"], sort=False)
    )


def summarise(runs: pd.DataFrame, by: list[str]) -> str:
    """Tabulate the default's gFDR and gPower, with those of straight lines in brackets."""
    rows = []
    for key, part in runs.groupby(by, sort=False):
        row = dict(zip(by, key, strict=True)) | {"fits": len(part)}
        for response in ("number", "classes"):
            lines = {name: part[f"{response} lines {name}"].mean() for name in ("gFDR", "gPower")}
            gfdr = common.mean_and_error(part[f"{response} default gFDR"])
            power = part[f"{response} default gPower"].mean()
            row[f"{response}: gFDR"] = f"{gfdr} ({lines['gFDR']:.2f})"
            row[f"{response}: gPower"] = f"{power:.3f} ({lines['gPower']:.3f})"
        rows.append(row)
    return common.markdown(rows)


def main() -> None:
    """Print the tables."""
    options = common.parser(__doc__)
    options.add_argument("--rows", type=int, nargs="+", default=list(SIZES), choices=list(SIZES))
    options.add_argument("--first-seed", type=int, default=0)
    args = options.parse_args()
    real = args.data_dir and not args.quick
    tasks = [
        {"table": table, "rows": rows, "shape": shape, "seed": args.first_seed + seed}
        for rows in (args.rows if real else [200])
        for shape in SHAPES
        for table in (TABLES if real else TABLES[:1])
        for seed in range(SIZES[rows] if real else 2)
    ]
    log = common.output(args, "curves.jsonl")
    runs = common.run_missing(log, partial(replicate, args.data_dir), tasks, args.jobs)
    bent = runs[~runs["shape"].isin(["linear", "trees"])]
    warned = runs[["number default warned", "classes default warned"]].to_numpy().mean()
    common.report(
        args,
        "curves",
        summarise(runs, ["shape", "rows"]),
        summarise(bent, ["table"]),
        paper_costs(args),
        f"{warned:.1%} of the default's fits warned.\n",
    )


if __name__ == "__main__":
    main()
