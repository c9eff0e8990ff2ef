"""Two groupings of the rows, and several responses."""

import warnings
from functools import partial

import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .rows import Rng, Table, respond

_N_COLUMNS = 10


def two_groupings(
    rng: Rng,
    effect: float,
    shape: tuple[int, int] = (100, 10),
    kind: str = "quantity",
    spread: float = 0.6,
    nested: bool = False,
    slopes: float = 0,
) -> Table:
    """Give each group of either grouping a level in every column and in y.

    Column 1 is constant within the first grouping, and column 2 within the second, whose levels
    have this ``spread``. A fifth of the rows are missing from the panel.
    """
    first, second = np.divmod(np.flatnonzero(rng.random(np.prod(shape)) < 0.8), shape[1])
    if nested:
        second = first % shape[1]
    of_first = rng.normal(size=(shape[0], _N_COLUMNS + 1))[first]
    of_second = spread * rng.normal(size=(shape[1], _N_COLUMNS + 1))[second]
    X = (of_first + of_second)[:, :-1] + rng.normal(size=(len(first), _N_COLUMNS))
    X[:, 1] = of_first[:, 1]
    X[:, 2] = of_second[:, 2]
    eta = effect * X[:, 0] + of_first[:, -1] + of_second[:, -1]
    eta += slopes * rng.normal(size=shape[1])[second] * X[:, 3]
    return Table(X, respond(rng, eta, kind), {"groups": np.column_stack([first, second])})


def several_responses(
    rng: Rng,
    effect: float,
    loadings: tuple[float, ...] = (1, 0, 0),
    correlation: float = 0.5,
    n_labels: int = 0,
    shape: tuple[int, int] = (500, _N_COLUMNS),
    heavy: bool = False,
) -> Table:
    """Let column 0 move each response by its loading. The first so many are cut into labels."""
    n_rows = shape[0]
    X = rng.normal(size=shape) + rng.normal(size=(n_rows, 1))
    errors = np.sqrt(1 - correlation) * rng.normal(size=(n_rows, len(loadings)))
    errors += np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
    if heavy:
        errors *= rng.lognormal(size=(n_rows, 1))
        X[:, 5:] = rng.random(X[:, 5:].shape) < 0.02
    y = effect * np.outer(X[:, 0], loadings) + errors
    y[:, :n_labels] = y[:, :n_labels] > 0.5
    return Table(X, y, {})


# Each case is a way to draw a table, and the effect that is planted in column 0.
GROUPINGS = {
    "100 firms × 10 years": (two_groupings, 0.5),
    "the same, classes": (partial(two_groupings, kind="classes"), 1),
    "the same, censored times": (partial(two_groupings, kind="times"), 1),
    "large shocks by year": (partial(two_groupings, spread=1.5), 1),
    "slopes differ by year": (partial(two_groupings, slopes=0.5), 0.5),
    "30 × 30": (partial(two_groupings, shape=(30, 30)), 0.5),
    "10 × 10": (partial(two_groupings, shape=(10, 10)), 1.5),
    "100 classes in 10 schools": (partial(two_groupings, nested=True), 0.5),
}
RESPONSES = {
    "one of three numbers": (several_responses, 0.25),
    "the difference of near-copies": (
        partial(several_responses, loadings=(1, -1, 0), correlation=0.95),
        0.05,
    ),
    "heavy tails, rare flags": (partial(several_responses, heavy=True), 0.7),
    "one of three labels": (partial(several_responses, n_labels=3), 0.35),
    "a label and two numbers": (partial(several_responses, n_labels=1), 0.35),
    "80 × 200": (partial(several_responses, shape=(80, 200)), 1),
}
CASES = GROUPINGS | RESPONSES


def replicate(case: str, planted: bool, seed: int) -> common.Record:
    """Score one draw."""
    draw, effect = CASES[case]
    X, y, extra = draw(common.generator("groupings", case, seed), planted * effect)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = HypergraphSelector().fit(X, y, **extra).rejected_sets_
    return {
        "gFDR": generalized_fdp(sets, [0] if planted else []),
        "gPower": generalized_power(sets, [0]) if planted else 0,
        "warned": common.doubted(caught),
    }


def main() -> None:
    """Print the two tables."""
    args = common.parser(__doc__, fits=100).parse_args()
    tasks = [
        {"case": case, "planted": planted, "seed": seed}
        for seed in range(2 if args.quick else args.fits)
        for case in CASES
        for planted in (False, True)
    ]
    runs = common.run_missing(common.output(args, "groupings.jsonl"), replicate, tasks, args.jobs)
    rows = {case: common.with_and_without_signal(case, part) for case, part in runs.groupby("case")}
    tables = [common.markdown([rows[case] for case in part]) for part in (GROUPINGS, RESPONSES)]
    common.report(args, "groupings", *tables)


if __name__ == "__main__":
    main()
