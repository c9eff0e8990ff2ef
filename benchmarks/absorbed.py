"""A category of hundreds or thousands of levels, in simulated tables and in two real ones."""

import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common, data
from .rows import Rng, respond

_N_ROWS = 4000
_N_LEVELS = 1000
_N_COLUMNS = 8
_SHAPES = {"curved": np.log, "squared": np.square}


class Draw(NamedTuple):
    """Columns, each row's level and its effect, and any real residuals."""

    X: np.ndarray
    levels: np.ndarray
    of_level: np.ndarray
    residuals: np.ndarray | None = None


def simulated(
    rng: Rng, folder: Path | None, uneven: bool = False, skewed: bool = False, flags: bool = False
) -> Draw:
    """Draw correlated columns whose means and spreads follow the levels' effects."""
    n_rows = 3 * _N_ROWS if uneven else _N_ROWS
    chances = 1 / np.arange(1, _N_LEVELS + 1) ** (0.7 * uneven)
    levels = rng.choice(_N_LEVELS, n_rows, p=chances / chances.sum())
    of_level = rng.normal(size=_N_LEVELS)[levels]
    X = rng.normal(size=(n_rows, _N_COLUMNS)) + rng.normal(size=(n_rows, 1))
    X = X * np.exp(of_level[:, None] / 3) + of_level[:, None]
    if skewed:
        X = np.exp(X / 3)
    if flags:
        X[:, 4:] = X[:, 4:] > np.quantile(X[:, 4:], 0.99)
    return Draw(X, levels, of_level)


def real(rng: Rng, folder: Path, name: str) -> Draw:
    """Keep a table's columns and levels, and its residuals with a random sign for each level."""
    if name == "patents":
        X, counts, labels = data.patents(folder)
        y = np.log1p(counts.to_numpy())
    else:
        X, y, country = data.covid(folder)
        X = X.iloc[:, :_N_COLUMNS]
        # Each country's windows are cut into runs of eight.
        labels = country + (pd.Series(country).groupby(country).cumcount() // 8).astype(str)
    levels, _ = pd.factorize(np.asarray(labels))
    table = pd.DataFrame(np.column_stack([X, y]))
    means = table.groupby(levels).transform("mean").to_numpy()
    within = table.to_numpy() - means
    slopes, *_ = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-8)
    residuals = within[:, -1] - within[:, :-1] @ slopes
    residuals *= rng.choice([-1, 1], levels.max() + 1)[levels] / max(residuals.std(), 1e-12)
    # Those add up to 0 in each level, and get the means that independent errors would have.
    residuals += rng.normal(size=levels.max() + 1)[levels] / np.sqrt(np.bincount(levels))[levels]
    varying = np.ptp(within[:, :-1], axis=0) > 1e-8
    # Half of a level's effect is its real mean, which the columns follow.
    of_level = means[:, -1] / means[:, -1].std() + rng.normal(size=levels.max() + 1)[levels]
    return Draw(np.asarray(X)[:, varying], levels, of_level, residuals)


# Each case is a way to draw the columns, and a kind of response.
CASES = {
    "a number": (simulated, "quantity"),
    "a number, levels of uneven size": (partial(simulated, uneven=True), "quantity"),
    "a number, skewed errors and rare flags": (partial(simulated, flags=True), "skewed"),
    "a number, the log of a skewed column": (partial(simulated, skewed=True), "curved"),
    "a number, the square of a column": (simulated, "squared"),
    "two classes": (simulated, "classes"),
    "two classes, skewed columns": (partial(simulated, skewed=True), "classes"),
    "censored times": (simulated, "times"),
    "patents, by firm": (partial(real, name="patents"), "real"),
    "COVID, by country and half-year": (partial(real, name="COVID"), "real"),
}
TRUTHS = {"nothing": (0, 0), "one column": (1, 0), "the category": (0, 1), "both": (1, 1)}


def replicate(case: str, truth: str, seed: int, folder: Path | None) -> common.Record:
    """Score one draw. The first column is the one that may matter, and the category comes last."""
    rng = common.generator("absorbed", case, truth, seed)
    draw, kind = CASES[case]
    X, levels, of_level, residuals = draw(rng, folder)
    first = _SHAPES.get(kind, np.asarray)(X[:, 0])
    spread = np.std(first - pd.Series(first).groupby(levels).transform("mean"))
    has_column, has_category = TRUTHS[truth]
    eta = 0.7 * has_column * (first - first.mean()) / spread + has_category * of_level
    if kind == "real":
        y = eta + residuals
    elif kind == "skewed":
        y = eta + rng.lognormal(size=len(eta))
    else:
        y = respond(rng, eta, "quantity" if kind in _SHAPES else kind)
    table = pd.DataFrame(X).rename(columns=str).assign(category=pd.Categorical(levels))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = HypergraphSelector().fit(table, y)
    true = [0] * has_column + [X.shape[1]] * has_category
    return {
        "gFDR": generalized_fdp(selector.rejected_sets_, true),
        "gPower": generalized_power(selector.rejected_sets_, true) if true else 0,
        "warned": common.doubted(caught),
        "absorbed": "within the levels" in selector.guarantee_,
    }


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__, fits=60).parse_args()
    cases = [case for case in CASES if args.data_dir or CASES[case][1] != "real"]
    tasks = [
        {"case": case, "truth": truth, "seed": seed}
        for seed in range(2 if args.quick else args.fits)
        for case in (cases[:6:5] if args.quick else cases)
        for truth in TRUTHS
    ]
    work = partial(replicate, folder=args.data_dir)
    runs = common.run_missing(common.output(args, "absorbed.jsonl"), work, tasks, args.jobs)
    assert runs["absorbed"].all()
    rows = []
    for case, own in runs.groupby("case", sort=False):
        by_truth = dict(list(own.groupby("truth", sort=False)))
        errors = {f"gFDR, {t}": common.mean_and_error(part["gFDR"]) for t, part in by_truth.items()}
        power = f"{by_truth['both']['gPower'].mean():.2f}"
        rows.append({"case": case, **errors, "gPower": power, "warned": f"{own.warned.mean():.0%}"})
    common.report(args, "absorbed", common.markdown(rows))


if __name__ == "__main__":
    main()
