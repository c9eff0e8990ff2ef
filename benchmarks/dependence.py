"""The gFDR, and how often the fit warns, on dependent, weighted and merely sorted rows."""

import warnings
from functools import partial

import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import CoxTest, GLMTest, LinearTest, MixedTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .rows import clean, grouped, imbalanced, series, surveyed, trials

FEW = {"sizes": (30,) * 12, "p": 6}
UNEQUAL = {"sizes": np.geomspace(1, 120, 40).astype(int)}
CLUSTER, AR = LinearTest("cluster"), LinearTest("moderated", ar="auto")
LOGISTIC, POISSON = GLMTest(cov_type="cluster"), GLMTest("poisson", cov_type="cluster")
COUNTS = MixedTest(family="poisson")

# Each case is a way to draw a table, and the test.
VALID = {
    "60 groups, quantity": (partial(grouped, kind="quantity"), "auto"),
    "60 groups, classes": (partial(grouped, kind="classes"), "auto"),
    "60 groups, three classes": (partial(grouped, kind="three classes"), "auto"),
    "60 groups, censored times": (partial(grouped, kind="times"), "auto"),
    "60 groups, overdispersed counts": (partial(grouped, kind="overdispersed counts"), COUNTS),
    "12 groups, quantity": (partial(grouped, kind="quantity", **FEW), "auto"),
    "12 groups, classes": (partial(grouped, kind="classes", **FEW), "auto"),
    "12 groups, counts": (partial(grouped, kind="counts", **FEW), COUNTS),
    "12 groups, quantity, clustered": (partial(grouped, kind="quantity", **FEW), CLUSTER),
    "12 groups, classes, clustered": (partial(grouped, kind="classes", **FEW), LOGISTIC),
    "groups of 1 to 120, quantity": (partial(grouped, kind="quantity", **UNEQUAL), "auto"),
    "groups of 1 to 120, classes": (partial(grouped, kind="classes", **UNEQUAL), "auto"),
    "groups of 1 to 120, clustered": (partial(grouped, kind="quantity", **UNEQUAL), CLUSTER),
    "random slopes, under the default": (partial(grouped, kind="quantity", slopes=0.5), "auto"),
    "random slopes, classes, default": (partial(grouped, kind="classes", slopes=0.5), "auto"),
    "random slopes, quantity": (partial(grouped, kind="quantity", slopes=0.5), CLUSTER),
    "random slopes, classes": (partial(grouped, kind="classes", slopes=0.5), LOGISTIC),
    "random slopes, counts": (partial(grouped, kind="counts", slopes=0.5), POISSON),
    "AR(1) 0.9 series": (series, AR),
    "AR(1) 0.9 series of 60 rows": (partial(series, n=60), AR),
    "AR(2) series": (partial(series, lags=(1.2, -0.5)), AR),
    "random walks": (partial(series, lags=(1,)), AR),
    "30 series of 10 rows": (partial(series, length=10), AR),
    "class-balancing weights": (partial(imbalanced, balance="weights"), "auto"),
    "oversampled, copies as groups": (partial(imbalanced, balance="groups"), LOGISTIC),
    "sampling weights, quantity": (partial(surveyed, kind="quantity"), "auto"),
    "sampling weights, censored times": (partial(surveyed, kind="times"), "auto"),
    "successes and failures": (partial(trials, form="counts"), "binomial"),
    "proportions with their trials": (partial(trials, form="weights"), "binomial"),
    "proportions alone": (partial(trials, form="shares"), "binomial"),
}
WARNED = {
    "groups, under the F test": (partial(grouped, kind="quantity"), "gaussian"),
    "groups, under the Cox test": (partial(grouped, kind="times"), CoxTest()),
    "random slopes, under intercepts": (partial(grouped, kind="quantity", slopes=0.5), "mixed"),
    "series, under the default": (series, "auto"),
    "series of classes": (partial(series, kind="classes", n=1000), "auto"),
    "oversampled": (partial(imbalanced, balance="copies"), "auto"),
    "proportions with trials, under the default": (partial(trials, form="weights"), "auto"),
    "sampling weights, under the F test": (partial(surveyed, kind="quantity"), "gaussian"),
}
CLEAN = {
    "quantity, F test": (partial(clean, kind="quantity"), "gaussian"),
    "quantity, sorted by y": (partial(clean, kind="quantity", order="y"), "auto"),
    "quantity, sorted by a column": (partial(clean, kind="quantity", order="x"), "auto"),
    "classes, sorted by y": (partial(clean, kind="classes", order="y"), "auto"),
    "counts, sorted by y": (partial(clean, kind="counts", order="y"), "poisson"),
    "censored times, sorted by y": (partial(clean, kind="times", order="y"), "auto"),
    "discrete columns, classes": (partial(clean, kind="classes", discrete=True), "auto"),
    "discrete columns, sorted by y": (
        partial(clean, kind="three classes", order="y", discrete=True),
        "auto",
    ),
    "groups that mean nothing, F test": (partial(clean, kind="quantity", groups=8), "gaussian"),
}
CASES = VALID | WARNED | CLEAN


def replicate(case: str, seed: int) -> common.Record:
    """Score one draw."""
    draw, test = CASES[case]
    X, y, extra = draw(common.generator("dependence", case, seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = HypergraphSelector(test=test).fit(X, y, **extra).rejected_sets_
    scores = {"gFDR": generalized_fdp(sets, [0]), "gPower": generalized_power(sets, [0])}
    return scores | {"warned": common.doubted(caught)}


def main() -> None:
    """Print the three tables."""
    args = common.parser(__doc__, fits=400).parse_args()
    seeds = range(2 if args.quick else args.fits)
    tasks = [{"case": case, "seed": seed} for case in CASES for seed in seeds]
    runs = common.run_missing(common.output(args, "dependence.jsonl"), replicate, tasks, args.jobs)
    rows = {
        case: {
            "case": case,
            "gFDR": common.mean_and_error(part["gFDR"]),
            "gPower": f"{part['gPower'].mean():.2f}",
            "warned": f"{part['warned'].mean():.1%}",
        }
        for case, part in runs.groupby("case")
    }
    tables = [common.markdown([rows[case] for case in part]) for part in (VALID, WARNED, CLEAN)]
    common.report(args, "dependence", *tables)


if __name__ == "__main__":
    main()
