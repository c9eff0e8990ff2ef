"""Missing values planted in real columns, beside complete-case analysis and a median imputer."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, curves, wide_designs

TABLES = ["concrete", "diabetes", "Ames", "breast cancer", "loans", "wine", "patents", "pbc"]
WIDE_TABLES = ["AR(1) 0.9", "tissue genes"]
CAUSES = ["at random", "in blocks", "by another column", "by its own value"]
SHARES = [0.1, 0.4]
# Each truth has three true columns, but for "many", in which a third of the columns are.
TRUTHS = ["linear", "classes", "many", "U and step", "category", "rare levels"]
# In these, the first true column is a category, and only that has missing values.
_CATEGORICAL = TRUTHS[-2:]
_N_COMMON_LEVELS = 8
# So large a share of the rows are in rare levels, of so many rows each.
_RARE_SHARE = 0.2
_ROWS_OF_RARE_LEVEL = 3
_MOST_ROWS = 2000
_N_BLOCKS = 4
# With fewer complete rows than this, dropping the others finds nothing.
_FEWEST_COMPLETE = 10


def plant_missing_values(
    rng: np.random.Generator, X: np.ndarray, cause: str, share: float
) -> np.ndarray:
    """Return X with NaN in about this share of every column."""
    n_rows, n_columns = X.shape
    chances = np.full(X.shape, share)
    draws = rng.random(X.shape)
    if cause == "in blocks":
        draws = draws[:, rng.permutation(n_columns) % _N_BLOCKS]
    elif cause != "at random":
        # The chance rises evenly with a column's rank, from none to twice the share.
        chances = 2 * share * rankdata(X, axis=0) / n_rows
        if cause == "by another column":
            chances = np.roll(chances, rng.integers(1, n_columns), axis=1)
    return np.where(draws < chances, np.nan, X)


def as_levels(rng: np.random.Generator, values: np.ndarray, rare_share: float) -> np.ndarray:
    """Cut a column into levels by its ranks, and give each row the mean of its level."""
    levels = rankdata(values, "min") * _N_COMMON_LEVELS // (len(values) + 1)
    is_rare = rng.random(len(values)) < rare_share
    places = rankdata(values[is_rare], "ordinal")
    levels[is_rare] = _N_COMMON_LEVELS + places // _ROWS_OF_RARE_LEVEL
    return pd.Series(values).groupby(levels).transform("mean").to_numpy()


def draw(
    folder: Path | None, table: str, truth: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return standardised columns, a response with noise of variance 1, and the true columns."""
    if table in WIDE_TABLES:
        X = wide_designs.columns(folder, table)
    else:
        X, _ = curves.numeric_table(folder, table)
        X = X[rng.permutation(len(X))[:_MOST_ROWS]]
        X = X[:, np.ptp(X, axis=0) > 0]
    true = rng.permutation(X.shape[1])[: max(X.shape[1] // 3, 3) if truth == "many" else 3]
    if truth in _CATEGORICAL:
        X[:, true[0]] = as_levels(rng, X[:, true[0]], _RARE_SHARE * (truth == "rare levels"))
    mean = X[:, true] @ rng.choice([-1, 1], len(true))
    if truth == "U and step":
        mean = np.sqrt(3) * curves.true_mean(rng, X[:, true], mean, truth)
    y = mean + rng.normal(size=len(X))
    return X, y > 0 if truth == "classes" else y, true


def draw_incomplete(
    folder: Path | None, table: str, truth: str, cause: str, share: float, seed: int
) -> tuple[np.ndarray | pd.DataFrame, np.ndarray, np.ndarray]:
    """Return what `draw` does, with missing values planted."""
    rng = common.generator("gaps", table, truth, cause, share, seed)
    X, y, true = draw(folder, table, truth, rng)
    incomplete = plant_missing_values(rng, X, cause, share)
    if truth not in _CATEGORICAL:
        return incomplete, y, true
    frame = pd.DataFrame(X)
    frame[true[0]] = pd.Categorical(incomplete[:, true[0]])
    return frame, y, true


def score(
    X: np.ndarray | pd.DataFrame, y: np.ndarray, true: np.ndarray, method: str
) -> common.Record:
    """Fit the default selector, and compare its findings with the truth."""
    sets = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if len(X) >= _FEWEST_COMPLETE and np.any(y != y[0]):
            sets = HypergraphSelector(random_state=0).fit(X, y).rejected_sets_
    return {
        f"{method} gFDR": generalized_fdp(sets, true, random_state=0),
        f"{method} gPower": generalized_power(sets, true, random_state=0),
        f"{method} warned": common.doubted(caught),
    }


def replicate(
    folder: Path | None, table: str, truth: str, cause: str, share: float, seed: int
) -> common.Record:
    """Score the table as it is. On a linear truth, score the two usual alternatives too."""
    X, y, true = draw_incomplete(folder, table, truth, cause, share, seed)
    record = score(X, y, true, "default")
    if truth == "linear" and table not in WIDE_TABLES:
        is_complete = ~np.isnan(X).any(axis=1)
        record |= score(X[is_complete], y[is_complete], true, "complete rows")
        record |= score(np.where(np.isnan(X), np.nanmedian(X, axis=0), X), y, true, "median")
    return record


def summarise(runs: pd.DataFrame, by: list[str]) -> str:
    """Tabulate the default, and any other methods that these runs have."""
    rows = []
    for key, part in runs.dropna(axis=1).groupby(by, sort=False):
        row = dict(zip(by, key, strict=True)) | {
            "fits": len(part),
            "gFDR": common.mean_and_error(part["default gFDR"]),
            "gPower": f"{part['default gPower'].mean():.2f}",
            "warned": f"{part['default warned'].mean():.0%}",
        }
        for method in ("complete rows", "median"):
            if f"{method} gFDR" in part:
                means = part[[f"{method} gFDR", f"{method} gPower"]].mean()
                row[f"{method}: gFDR / gPower"] = " / ".join(f"{mean:.2f}" for mean in means)
        rows.append(row)
    return common.markdown(rows)


def main() -> None:
    """Print the tables."""
    options = common.parser(__doc__, fits=8)
    options.add_argument("--first-seed", type=int, default=0)
    args = options.parse_args()
    is_real = args.data_dir and not args.quick
    cells = [(table, "linear", args.fits) for table in (TABLES if is_real else ["diabetes"])]
    if is_real:
        cells += [(table, "linear", args.fits // 2) for table in WIDE_TABLES]
        cells += [(*cell, args.fits // 4) for cell in product(TABLES, TRUTHS[1:])]
    tasks = [
        {"table": table, "truth": truth, "cause": cause, "share": share, "seed": seed}
        for share, cause, (table, truth, n_fits) in product(SHARES, CAUSES, cells)
        for seed in range(args.first_seed, args.first_seed + (2 if args.quick else n_fits))
    ]
    log = common.output(args, "gaps.jsonl")
    runs = common.run_missing(log, partial(replicate, args.data_dir), tasks, args.jobs)
    is_main = (runs["truth"] == "linear") & ~runs["table"].isin(WIDE_TABLES)
    others = runs.assign(truth=runs["truth"].mask(runs["table"].isin(WIDE_TABLES), "wide"))
    sections = [summarise(runs[is_main], ["share", "cause"]), summarise(runs[is_main], ["table"])]
    if is_real:
        sections.append(summarise(others[~is_main], ["truth", "share"]))
    common.report(args, "gaps", *sections)


if __name__ == "__main__":
    main()
