"""Tables and figures for the records of the simulation study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .methods import FDR, METHODS

_DIGITS = {"gPower": 3, "gFDR": 3, "test error": 3, "columns kept": 1}
# Okabe and Ito's colours for the families of methods; a hollow marker for the second variant.
_MARKERS = {
    "auto": ("o", "#0072B2", True),
    "auto, predictive": ("o", "#0072B2", False),
    "pairs": ("s", "#56B4E9", True),
    "pairs, arbitrary": ("s", "#56B4E9", False),
    "BH": ("^", "#E69F00", True),
    "BY": ("^", "#E69F00", False),
    "SHRED": ("D", "#009E73", True),
    "SHREDDER": ("D", "#009E73", False),
    "Lasso": ("X", "#000000", True),
    "exact Lasso": ("X", "#000000", False),
    "DS": ("v", "#CC79A7", False),
    "MDS": ("v", "#CC79A7", True),
    "knockoffs": ("P", "#D55E00", True),
}


def score(runs: pd.DataFrame, jobs: int = 1) -> pd.DataFrame:
    """Add each run's measures and the name of its scenario."""
    pairs = zip(runs["sets"], runs["true"], strict=True)
    power, fdp = np.transpose(Parallel(jobs)(delayed(_measures)(*pair) for pair in pairs))
    return runs.rename(columns={"error": "test error", "columns": "columns kept"}).assign(
        gPower=power,
        gFDR=fdp,
        scenario=runs["structure"] + np.where(runs["n_true"] == 10, ", sparse", ""),
    )


def _measures(sets: list[list[int]], true: list[int]) -> list[float]:
    return [each(sets, true, random_state=0) for each in (generalized_power, generalized_fdp)]


def _by_scenario(runs: pd.DataFrame, measure: str, how: object) -> pd.DataFrame:
    table = runs.groupby(["scenario", "method"])[measure].agg(how).unstack()
    return table.loc[runs["scenario"].unique(), [m for m in METHODS if m in table]]


def sections(runs: pd.DataFrame) -> Iterator[str]:
    """Yield the comparison with the targets, then a table per response and measure."""
    if {"auto", "auto, predictive", "BH", "Lasso"} <= set(runs["method"]):
        yield "## The default beside BH and Lasso\n"
        yield common.markdown(list(_comparison(runs)))
    for response, part in runs.groupby("response"):
        yield f"## {str(response).capitalize()} response\n"
        yield f"![The tables below, as dots with error bars](images/simulation-{response}.png)\n"
        for measure, digits in _DIGITS.items():
            table = _by_scenario(part, measure, lambda v, d=digits: common.mean_and_error(v, d))
            yield f"### {measure}\n"
            yield common.markdown(table.reset_index())


def _comparison(runs: pd.DataFrame) -> Iterator[common.Record]:
    runs = runs.sort_values("response", kind="stable")
    for (response, scenario), part in runs.groupby(["response", "scenario"], sort=False):
        by = part.pivot(index="seed", columns="method")
        record = {
            "response": response,
            "scenario": scenario,
            "gPower less BH's": common.mean_and_error(by["gPower", "auto"] - by["gPower", "BH"]),
        }
        for cover, method in (("greedy", "auto"), ("predictive", "auto, predictive")):
            for name, measure in (("error", "test error"), ("columns", "columns kept")):
                ratio = common.ratio_and_error(by[measure, method], by[measure, "Lasso"])
                record[f"{cover}: {name} / Lasso's"] = ratio
        if "exact Lasso" in set(part["method"]):
            errors = by["test error"]
            ratio = common.ratio_and_error(errors["auto, predictive"], errors["exact Lasso"])
            record["predictive: error / exact Lasso's"] = ratio
        yield record


def figure(runs: pd.DataFrame) -> Figure:
    """Draw the four measures of one response, with two standard errors either way."""
    picture = Figure((13, 10), dpi=100, layout="constrained")
    for ax, measure in zip(picture.subplots(4, sharex=True), _DIGITS, strict=True):
        means, errors = (_by_scenario(runs, measure, how) for how in ("mean", "sem"))
        if measure == "test error":
            best = means.min(axis=1)
            means, errors = means.div(best, axis=0), errors.div(best, axis=0)
        for shift, method in zip(np.linspace(-0.4, 0.4, means.shape[1]), means, strict=True):
            shape, colour, filled = _MARKERS[method]
            ax.errorbar(
                np.arange(len(means)) + shift, means[method], 2 * errors[method], fmt=shape, ms=4.5,
                color=colour, mfc=colour if filled else "white", lw=0.8, label=method,
            )  # fmt: skip
        for index in range(1, len(means), 2):
            ax.axvspan(index - 0.5, index + 0.5, color="#F2F2F2", zorder=0)
        ax.set(ylabel=measure, xlim=(-0.5, len(means) - 0.5))
        if measure == "gFDR":
            ax.axhline(FDR, color="black", linestyle=":")
            ax.set_yscale("function", functions=(lambda v: np.sqrt(np.abs(v)), np.square))
            ax.set(ylim=(0, 0.9), yticks=[0, 0.01, FDR, 0.1, 0.2, 0.4, 0.8])
        if measure == "test error":
            # A reciprocal scale shows a loss of 5% and a loss of 30 times together.
            ax.set(ylim=(0.9, 100), ylabel="test error / the best")
            there_and_back = (lambda v: -1 / np.maximum(v, 0.5), lambda v: -1 / v)
            ax.set_yscale("function", functions=there_and_back)
            ax.set_yticks([1, 1.1, 1.25, 1.5, 2, 4, 10])
            ax.yaxis.set_major_formatter("{x:g}")
    ax.set_xticks(range(len(means)), means.index, rotation=30, ha="right")
    picture.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    return picture
