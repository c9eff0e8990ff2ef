"""Time of a whole fit as a ratio to a baseline, both the best of several in one run."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import LinearTest, MixedTest
from hvs_sklearn.datasets import make_correlated_regression

from . import common, data, large_tables, rows
from .peers import l1_logistic

_LINES = {"nonlinear": False}
_GAUSSIAN_FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "lines": _LINES,
    "lines, pairs": _LINES | {"sets": "pairs"},
    'cover="cv"': {"cover": "cv"},
    'lines, cover="cv"': _LINES | {"cover": "cv"},
}


def best_times(repeats: int, *functions: Callable[[], Any]) -> list[float]:
    """Time the functions in turn, so that a slow spell hits them alike."""
    times = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index]()
        times[repeat, index] = time.perf_counter() - start
    return list(times.min(axis=0))


def peak_bytes(function: Callable[[], Any]) -> int:
    """Return the most that the function had allocated at once."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(case: str, baseline: str, ours: float, theirs: float) -> common.Record:
    """Format one comparison."""
    times = {"fit (s)": f"{ours:.3f}", "baseline (s)": f"{theirs:.3f}"}
    return {"case": case, "baseline": baseline, **times, "ratio": f"{ours / theirs:.2f}"}


def fit(X: Any, y: np.ndarray, **parameters: Any) -> Callable[[], Any]:
    """Return a function that fits a selector."""
    return partial(HypergraphSelector(**parameters).fit, X, y)


def gaussian(args: argparse.Namespace) -> Iterator[common.Record]:
    """The paper's Gaussian size."""
    n, p = (200, 20) if args.quick else (1000, 300)
    for rho in (0.6, 0.9):
        X, y, _ = make_correlated_regression(n, p, rho=rho, random_state=0)
        exog = sm.add_constant(X)
        ols, lasso, *ours = best_times(
            1 if args.quick else 15,
            lambda exog=exog, y=y: sm.OLS(y, exog).fit().pvalues,
            partial(LassoCV().fit, X, y),
            *(fit(X, y, **options) for options in _GAUSSIAN_FITS.values()),
        )
        for name, seconds in zip(_GAUSSIAN_FITS, ours, strict=True):
            case = f"Gaussian {n} × {p}, AR(1) {rho}, {name}"
            yield row(case, "OLS", seconds, ols)
            yield row(case, "LassoCV", seconds, lasso)


def glm(args: argparse.Namespace) -> Iterator[common.Record]:
    """The paper's logistic and Poisson size."""
    n, p = (400, 10) if args.quick else (5000, 200)
    families = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    for test, family in families.items():
        for rho in (0.6, 0.9):
            X, y, _ = make_correlated_regression(
                n, p, p // 2, rho=rho, response=test, random_state=0
            )
            exog = sm.add_constant(X)
            theirs, curves, lines, pairs = best_times(
                1 if args.quick else 4,
                lambda exog=exog, y=y, family=family: sm.GLM(y, exog, family).fit(),
                fit(X, y, test=test, nonlinear=True),
                fit(X, y, test=test, nonlinear=False),
                fit(X, y, test=test, nonlinear=False, sets="pairs"),
            )
            case = f"{test} {n} × {p}, AR(1) {rho}"
            yield row(f"{case}, curves", "GLM", curves, theirs)
            yield row(f"{case}, lines", "GLM", lines, theirs)
            yield row(f"{case}, lines, pairs", "GLM", pairs, theirs)


def large(args: argparse.Namespace) -> Iterator[common.Record]:
    """Thousands of columns, with the peak of memory allocated."""
    n, p = (300, 30) if args.quick else (10_000, 3000)
    X, y, _ = make_correlated_regression(n, p, p // 30, rho=0.9, random_state=0)
    fits = {
        name: fit(X, y, **_GAUSSIAN_FITS[name]) for name in ("default", "lines", "lines, pairs")
    }
    theirs, *ours = best_times(1, partial(np.linalg.lstsq, X, y, rcond=None), *fits.values())
    for (sets, function), seconds in zip(fits.items(), ours, strict=True):
        case = f"Gaussian {n} × {p}, AR(1) 0.9, {sets}; peak {peak_bytes(function) / 1e9:.2f} GB"
        yield row(case, "lstsq", seconds, theirs)


def mixed(args: argparse.Namespace) -> Iterator[common.Record]:
    """All 780 tests of the COVID case."""
    if args.data_dir is None:
        return
    X, y, country = data.covid(args.data_dir, args.quick)
    exog = sm.add_constant(X.to_numpy())
    sets = [*combinations(range(X.shape[1]), 1), *combinations(range(X.shape[1]), 2)]
    theirs, ours = best_times(
        1 if args.quick else 5,
        lambda: sm.MixedLM(y, exog, country).fit(reml=False),
        # The selector would skip the pairs that hold a rejected column; the backend does all.
        lambda: MixedTest().fit(X, y, groups=country).pvalues(sets),
    )
    yield row("COVID, all 780 tests", "MixedLM", ours, theirs)


def cox(args: argparse.Namespace) -> Iterator[common.Record]:
    """Censored times."""
    n, p = (200, 10) if args.quick else (2000, 100)
    X, eta, _ = make_correlated_regression(n, p, noise=0, random_state=0)
    y = rows.respond(np.random.default_rng(0), eta / eta.std(), "times")
    theirs, default, lines = best_times(
        3,
        lambda: sm.PHReg(y["time"], X, y["event"], ties="efron").fit(),
        fit(X, y),
        fit(X, y, **_LINES),
    )
    yield row(f"Cox {n} × {p}, default", "PHReg", default, theirs)
    yield row(f"Cox {n} × {p}, lines", "PHReg", lines, theirs)


def mixed_logistic(args: argparse.Namespace) -> Iterator[common.Record]:
    """Classes in groups of ten rows."""
    n, p = (300, 5) if args.quick else (5000, 50)
    X, eta, _ = make_correlated_regression(n, p, noise=0, random_state=0)
    rng, groups = np.random.default_rng(0), np.arange(n) // 10
    y = rows.respond(rng, 1.5 * eta / eta.std() + rng.normal(size=n // 10)[groups], "classes")
    theirs, ours = best_times(
        5,
        fit(X, y, test="binomial", **_LINES),
        partial(fit(X, y, test="mixed", **_LINES), groups=groups),
    )
    yield row(f"mixed logistic {n} × {p}, {n // 10} groups", 'test="binomial"', ours, theirs)


def checks(args: argparse.Namespace) -> Iterator[common.Record]:
    """What the checks behind the AssumptionWarnings add."""
    for test, n, p in (
        ("auto", 1000, 300),
        ("gaussian", 1000, 300),
        ("auto", 100_000, 50),
        ("binomial", 5000, 50),
    ):
        n, p = (200, 5) if args.quick else (n, p)
        response = "logistic" if test == "binomial" else "gaussian"
        X, y, _ = make_correlated_regression(n, p, response=response, random_state=0)
        whole = fit(X, y, test=test)

        def unchecked(whole: Callable[[], Any] = whole) -> None:
            with mock.patch("hvs_sklearn._engines.pvalues.engine.diagnose_model", return_value=[]):
                whole()

        yield row(f"{test} {n} × {p}", "the fit without checks", *best_times(15, whole, unchecked))


def wide(args: argparse.Namespace) -> Iterator[common.Record]:
    """Far more columns than rows, with the peak of memory allocated."""
    for p in (100,) if args.quick else (2000, 20_000):
        rng = np.random.default_rng(0)
        X = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(60 if args.quick else 200, p)))
        y = X[:, :: p // 5] @ np.full(5, 0.6) + rng.normal(size=len(X))
        times = best_times(2 if p < 5000 else 1, fit(X, y), partial(LassoCV().fit, X, y))
        peak = peak_bytes(fit(X, y)) / 1e9
        yield row(f"Gaussian {len(X)} × {p}, AR(1) 0.9; peak {peak:.2f} GB", "LassoCV", *times)


def digits(args: argparse.Namespace) -> Iterator[common.Record]:
    """Ten separable classes."""
    X, y = data.table(args.data_dir, "iris" if args.quick else "digits")
    lasso = partial(l1_logistic(max_iter=100).fit, data.standardised(X), y)
    theirs, *ours = best_times(1, lasso, fit(X, y), fit(X, y, screening=None, **_LINES))
    for name, seconds in zip(("default", "full model, lines"), ours, strict=True):
        yield row(f"digits, {name}", "L1 LogisticRegressionCV", seconds, theirs)


def beside_limit(
    case: str, peer: str, X: Any, *fits: Callable[[], Any], repeats: int
) -> common.Record:
    """Time our fit and a peer's, and one pass of X'X, which no method of all the columns avoids."""
    ours, theirs, limit = best_times(repeats, *fits, lambda: X.T @ X)
    return row(case, peer, ours, theirs) | {"X′X (s)": f"{limit:.4f}"}


def long(args: argparse.Namespace) -> Iterator[common.Record]:
    """Many rows."""
    n, p = (2000, 8) if args.quick else (150_000, 80)
    # A chance sign of a curve costs one more pass, so the time depends on the draw.
    for draw in range(3):
        X, y, _ = make_correlated_regression(n, p, response="logistic", random_state=draw)
        peer = partial(LogisticRegression(solver="newton-cholesky").fit, X, y)
        for cover in ("greedy", "cv"):
            case = f'two classes, {n:,} × {p}, cover="{cover}", draw {draw}'
            fits = fit(X, y, cover=cover), peer
            yield beside_limit(case, "LogisticRegression", X, *fits, repeats=3)
    X, y, _ = make_correlated_regression(n, p, random_state=0)
    fits = fit(X, y, cover="cv"), partial(LassoCV().fit, X, y)
    yield beside_limit(f'a number, {n:,} × {p}, cover="cv"', "LassoCV", X, *fits, repeats=3)


def small(args: argparse.Namespace) -> Iterator[common.Record]:
    """Small tables of classes."""
    names = ["iris", "wine", "breast cancer", *(["Alzheimer"] if args.data_dir else [])]
    for name in names[: 1 if args.quick else None]:
        X, y = data.table(args.data_dir, name)
        X = data.standardised(X)
        fits = fit(X, y, cover="cv"), partial(l1_logistic().fit, X, y)
        yield beside_limit(f'{name}, cover="cv"', "L1 LogisticRegressionCV", X, *fits, repeats=3)


def category(args: argparse.Namespace) -> Iterator[common.Record]:
    """Ten numbers and a large category."""
    for n, n_levels in (
        [(1200, 400)] if args.quick else [(8000, 2000), (8000, 3000), (100_000, 40_000)]
    ):
        frame, y = large_tables.with_category(n, n_levels)
        X = large_tables.sparse_encoding(frame)
        # The whole path of LassoCV takes many minutes on the largest.
        peer, lasso = ("LassoCV", LassoCV()) if n < 10_000 else ("one Lasso", Lasso(alpha=2 / n))
        case = f"{n:,} rows, {n_levels:,} levels; peak {peak_bytes(fit(frame, y)) / 1e9:.2f} GB"
        yield beside_limit(case, peer, X, fit(frame, y), partial(lasso.fit, X, y), repeats=1)


def text(args: argparse.Namespace) -> Iterator[common.Record]:
    """A sparse table that is too large to make dense."""
    n, p, density = (500, 100, 0.05) if args.quick else (20_000, 30_000, 0.002)
    X, y = large_tables.sparse_text(n, p, density)
    selector = HypergraphSelector()
    peak = peak_bytes(partial(selector.fit, X, y)) / 1e9
    found = selector.support_[:5].sum()
    case = f"sparse, {n:,} × {p:,}, {found} of 5 found; peak {peak:.2f} GB"
    # Its smallest penalties would fit the noise, and take many minutes.
    lasso = partial(LassoCV(eps=0.1).fit, X, y)
    yield beside_limit(case, "LassoCV, a tenth of its path", X, fit(X, y), lasso, repeats=1)


def series(args: argparse.Namespace) -> Iterator[common.Record]:
    """Autoregressive errors, with a daily and a weekly category."""
    n = 400 if args.quick else 15_000
    rng = np.random.default_rng(0)
    hours = np.arange(n)
    numbers = lfilter([1], [1, -0.9], rng.normal(size=(11, n))).T
    X = pd.DataFrame(numbers[:, 1:]).add_prefix("x")
    X = X.assign(hour=pd.Categorical(hours % 24), week=pd.Categorical(hours // 168))
    y = X["x0"] + np.sin(hours % 24) + lfilter([1], np.r_[1, np.zeros(23), -0.5], numbers[:, 0])
    fits = [fit(X, y, test=LinearTest("moderated", ar)) for ar in ("auto", None)]
    yield row(f'ar="auto", {n:,} rows', "the fit without ar", *best_times(1, *fits))


def summary(args: argparse.Namespace) -> Iterator[common.Record]:
    """The first summary, which runs tests that the fit could skip."""
    for response, sets, n, p in (
        ("gaussian", "auto", 1000, 300),
        ("logistic", "auto", 5000, 200),
        ("logistic", "pairs", 5000, 200),
        ("logistic", "auto", 150_000, 80),
    ):
        n, p = (400, 10) if args.quick else (n, p)
        X, y, _ = make_correlated_regression(n, p, rho=0.9, response=response, random_state=0)
        selector = HypergraphSelector(sets=sets)
        fitting, summing = best_times(2, partial(selector.fit, X, y), selector.summary)
        yield row(f"first summary(), {response} {n:,} × {p}, {sets}", "its fit", summing, fitting)


def main() -> None:
    """Print the table."""
    of_paper = (gaussian, glm, large, mixed, cox, mixed_logistic, checks, wide, digits)
    brought = (long, small, category, text, series, summary)
    cases = {function.__name__: function for function in (*of_paper, *brought)}
    options = common.parser(__doc__)
    options.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    args = options.parse_args()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = [each for name in args.cases for each in cases[name](args)]
    common.report(args, "speed", common.markdown(table))


if __name__ == "__main__":
    main()
