"""The gFDR and power on rows that are few for the model, with and without a signal.

Where a fit warns and names a remedy, the remedy is run and scored in its place.
"""

import warnings
from collections.abc import Callable
from functools import partial
from textwrap import dedent
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import zscore

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .rows import Rng, Table, respond

# The rows that an autoregression runs for before it is read.
_WARM_UP = 50


def true_category(rng: Rng, effect: float) -> Table:
    """Let a category of 20 levels, the last column, shift y and all the other columns."""
    site = rng.integers(20, size=180)
    values = rng.normal(size=(20, 100))[site] + rng.normal(size=(180, 100))
    X = pd.DataFrame(values).rename(columns=str).assign(site=pd.Categorical(site))
    y = effect * values[:, 0] + rng.normal(size=20)[site] + rng.normal(size=180)
    return Table(X, y, {})


def rare_levels(rng: Rng, effect: float) -> Table:
    """Draw 12 categories with many rare levels, and a skewed y."""
    shares = np.arange(1, 16) ** -1.3
    codes = rng.choice(15, (100, 12), p=shares / shares.sum())
    y = effect * (codes[:, 0] == 0) + rng.lognormal(size=100)
    return Table(pd.DataFrame(codes).astype("category"), y, {})


def short_series(
    rng: Rng,
    effect: float,
    n: int = 60,
    p: int = 20,
    lags: Any = (0.8,),
    error_lags: Any = None,
) -> Table:
    """Make every column and the errors autoregressive."""

    def draw(coefficients: Any, *width: int) -> np.ndarray:
        noise = rng.normal(size=(_WARM_UP + n, *width))
        return lfilter([1], np.r_[1, -np.array(coefficients)], noise, axis=0)[_WARM_UP:]

    X = draw(lags, p)
    return Table(X, effect * X[:, 0] + draw(error_lags or lags), {})


def series_of(rng: Rng, effect: float, n: int, n_classes: int = 0, lag: float = 0.9) -> Table:
    """Turn a series of five columns into counts, or into so many classes of equal size."""
    X, latent, _ = short_series(rng, effect, n, 5, (lag,))
    if n_classes == 0:
        return Table(X, rng.poisson(np.exp(1 + 0.7 * zscore(latent))), {})
    return Table(X, np.array(list("abcde"))[pd.qcut(latent, n_classes, labels=False)], {})


def few_events(
    rng: Rng, effect: float, n: int = 60, p: int = 36, follow_up: float = 2, decimals: int = 12
) -> Table:
    """Draw times that are censored at random, after ``follow_up`` on average."""
    X = rng.normal(size=(n, p))
    time = rng.exponential(np.exp(-effect * X[:, 0]))
    end = rng.exponential(follow_up, n)
    return Table(X, np.rec.fromarrays([time < end, np.minimum(time, end).round(decimals)]), {})


def few_groups(
    rng: Rng,
    effect: float,
    n: int = 120,
    p: int = 100,
    n_groups: int = 20,
    kind: str = "quantity",
    spread: float = 1,
) -> Table:
    """Give each group a level in every column, and one of this ``spread`` in y."""
    groups = rng.integers(n_groups, size=n)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n_groups, p))[groups]
    eta = effect * X[:, 0] + spread * rng.normal(size=n_groups)[groups]
    return Table(X, respond(rng, eta, kind), {"groups": groups})


def sorted_sites(rng: Rng, effect: float, n: int = 1000, n_groups: int = 50) -> Table:
    """Sort the rows by a site that is not passed."""
    table = few_groups(rng, effect, n, 8, n_groups)
    order = np.argsort(table.extra["groups"], kind="stable")
    return Table(table.X[order], table.y[order], {})


def near_copies(rng: Rng, effect: float) -> Table:
    """Follow each of 150 rows with a few that differ little from it."""
    source = np.repeat(np.arange(150), rng.integers(1, 9, 150))
    values = rng.normal(size=(150, 9))[source] + 0.1 * rng.normal(size=(len(source), 9))
    return Table(values[:, :-1], effect * values[:, 0] + values[:, -1], {})


def independent(rng: Rng, effect: float, n: int, p: int, by_y: bool = False) -> Table:
    """Draw independent rows of correlated columns, perhaps sorted by y."""
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = effect * X[:, 0] + rng.normal(size=n)
    order = np.argsort(y) if by_y else np.arange(n)
    return Table(X[order], y[order], {})


class Case(NamedTuple):
    """A way to draw a table, the selector's settings, and the effect planted in column 0."""

    draw: Callable[[Rng, float], Table]
    settings: dict[str, Any]
    effect: float = 1
    # Columns that matter even when nothing is planted.
    also_true: tuple[int, ...] = ()


AR = {"test": LinearTest("moderated", ar="auto")}
F_TEST = {"test": "gaussian"}
FULL = {"screening": None}
DOUBLE = {"screening": "double"}

VALID = {
    "a true category": Case(true_category, DOUBLE, also_true=(100,)),
    "rare levels": Case(rare_levels, DOUBLE, effect=6),
    "series, 60 × 20": Case(short_series, AR),
    "series, 60 × 35": Case(partial(short_series, p=35), AR),
    "series, 30 × 8": Case(partial(short_series, n=30, p=8), AR),
    "series, 30 × 20": Case(partial(short_series, n=30), AR, effect=3),
    "series, AR(2)": Case(partial(short_series, lags=(1.2, -0.5)), AR),
    "series, random walks": Case(partial(short_series, lags=(1,)), AR),
    "series, quarterly": Case(partial(short_series, n=80, lags=(0, 0, 0, 0.8)), AR),
    "series, weak lag": Case(partial(short_series, n=120, p=10, error_lags=(0.25,)), AR),
    "times, 60 × 36": Case(few_events, {}, effect=2),
    "times, 60 × 48": Case(partial(few_events, p=48), FULL, effect=3),
    "times, 60 × 12": Case(partial(few_events, p=12), {}),
    "times, tied": Case(partial(few_events, decimals=1), {}, effect=2),
    "times, uncensored": Case(partial(few_events, n=120, p=25, follow_up=1e6), {}),
    "times, rare events": Case(partial(few_events, n=300, follow_up=0.06), {}, effect=1.5),
    "4 clusters": Case(partial(few_groups, p=10, n_groups=4), {"test": LinearTest("cluster")}, 3),
    "10 clusters, 120 × 60": Case(
        partial(few_groups, p=60, n_groups=10), {"test": LinearTest("cluster")}, effect=2
    ),
    "10 clusters, classes": Case(
        partial(few_groups, n=200, p=20, n_groups=10, kind="classes"),
        {"test": GLMTest(cov_type="cluster")},
        effect=2,
    ),
    "20 clusters, times": Case(
        partial(few_groups, p=20, kind="times"), {"test": CoxTest(cov_type="cluster")}
    ),
}
WARNED = {
    "ignored groups": Case(few_groups, F_TEST),
    "ignored groups, double": Case(few_groups, F_TEST | DOUBLE),
    "ignored groups, full model": Case(few_groups, F_TEST | FULL),
    "ignored groups, 120 × 300": Case(partial(few_groups, p=300), F_TEST | DOUBLE),
    "ignored series, 60 × 20": Case(short_series, {}),
    "ignored series, 100 × 200": Case(partial(short_series, n=100, p=200), DOUBLE),
    "ignored series, 20 × 5": Case(partial(short_series, n=20, p=5, lags=(0.9,)), {}),
    "ignored random walks, 30 × 5": Case(partial(short_series, n=30, p=5, lags=(1,)), {}),
    "ignored series, 50 counts": Case(partial(series_of, n=50), {"test": "poisson"}),
    "ignored series, 5 classes": Case(partial(series_of, n=200, n_classes=5), {}, effect=2),
    "sorted by 50 sites": Case(sorted_sites, {}, effect=0.5),
    "sorted by 15 sites": Case(partial(sorted_sites, n_groups=15), {}, effect=0.5),
    "runs of near-copies": Case(near_copies, {}, effect=0.5),
}
CLEAN = {
    "groups in X alone": Case(partial(few_groups, spread=0), F_TEST | FULL, effect=0.5),
    "series in X alone": Case(partial(short_series, error_lags=(0,)), {}, effect=0.5),
    "series in X alone, 20 × 5": Case(
        partial(short_series, n=20, p=5, lags=(0.9,), error_lags=(0,)), {}
    ),
    "independent, 20 × 5": Case(partial(independent, n=20, p=5), {}),
    "independent, 60 × 20": Case(partial(independent, n=60, p=20), {}),
    "sorted by y, 60 × 20": Case(partial(independent, n=60, p=20, by_y=True), {}),
}
CASES = VALID | WARNED | CLEAN


def follow(message: str, table: Table) -> HypergraphSelector:
    """Run the code that ends a warning, and return the selector that it fits."""
    names = {"X": table.X, "y": table.y, **table.extra}
    exec(dedent(message.split("\n\n")[-1]), names)
    return names["selector"]


def replicate(case: str, planted: bool, seed: int) -> common.Record:
    """Score one draw."""
    chosen = CASES[case]
    table = chosen.draw(common.generator("few_rows", case, seed), planted * chosen.effect)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = HypergraphSelector(random_state=0, **chosen.settings)
        selector.fit(table.X, table.y, **table.extra)
    messages = [str(each.message) for each in caught if each.category is AssumptionWarning]
    with warnings.catch_warnings(record=True) as caught_again:
        warnings.simplefilter("always")
        if messages and "selector.fit" in messages[0]:
            selector = follow(messages[0], table)
    sets = selector.rejected_sets_
    true = [*chosen.also_true, 0] if planted else list(chosen.also_true)
    return {
        "gFDR": generalized_fdp(sets, true),
        "gPower": generalized_power(sets, [0]) if planted else 0,
        "warned": bool(messages),
        "warned again": common.doubted(caught_again),
    }


def main() -> None:
    """Print the three tables."""
    args = common.parser(__doc__, fits=200).parse_args()
    tasks = [
        {"case": case, "planted": planted, "seed": seed}
        for case in CASES
        for planted in (False, True)
        for seed in range(2 if args.quick else args.fits)
    ]
    runs = common.run_missing(common.output(args, "few_rows.jsonl"), replicate, tasks, args.jobs)
    rows = {}
    for case, part in runs.groupby("case"):
        again = {"warned again": f"{part['warned again'].mean():.1%}"}
        rows[case] = common.with_and_without_signal(case, part) | again
    tables = [common.markdown([rows[case] for case in part]) for part in (VALID, WARNED, CLEAN)]
    common.report(args, "few_rows", *tables)


if __name__ == "__main__":
    main()
