"""The table, the summary and the figure of the simulation study."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common
from .methods import FDR, METHODS

_DIGITS = {"gPower": 3, "gFDR": 3, "test error": 3, "columns kept": 1}
# The methods that are drawn, in Okabe and Ito's colours.
_MARKERS = {
    "auto": ("o", "#0072B2"),
    "auto, cv": ("s", "#009E73"),
    "BH": ("^", "#E69F00"),
    "Lasso": ("X", "#000000"),
}


def table(runs: pd.DataFrame, jobs: int = 1) -> pd.DataFrame:
    """Return the mean and standard error of each measure, by scenario and method."""
    pairs = zip(runs["sets"], runs["true"], strict=True)
    power, fdp = np.transpose(Parallel(jobs)(delayed(_measures)(*pair) for pair in pairs))
    runs = runs.rename(columns={"error": "test error", "columns": "columns kept"}).assign(
        gPower=power,
        gFDR=fdp,
        scenario=runs["structure"] + np.where(runs["n_true"] == 10, ", sparse", ""),
    )
    parts = runs.groupby(["response", "scenario", "method"], sort=False)
    columns = {"replicates": parts.size()}
    for measure, digits in _DIGITS.items():
        columns[measure] = parts[measure].mean().round(digits)
        columns[f"{measure} se"] = parts[measure].sem().round(digits)
    return pd.DataFrame(columns).reset_index()


def _measures(sets: list[list[int]], true: list[int]) -> list[float]:
    return [each(sets, true, random_state=0) for each in (generalized_power, generalized_fdp)]


def summary(means: pd.DataFrame) -> str:
    """Give each method's range over the scenarios of each response, beside BH and Lasso."""
    rows = []
    for response, part in means.groupby("response"):
        by = part.pivot(index="scenario", columns="method")
        for method in [each for each in METHODS if each in set(part["method"])]:
            values = {"gFDR": (by["gFDR", method], 3)}
            if ("gPower", "BH") in by:
                values["gPower less BH's"] = by["gPower", method] - by["gPower", "BH"], 3
            for name, measure in (("error", "test error"), ("columns", "columns kept")):
                if (measure, "Lasso") in by:
                    values[f"{name} / Lasso's"] = by[measure, method] / by[measure, "Lasso"], 2
            ranges = {
                name: f"{v.min():z.{d}f} to {v.max():z.{d}f}" for name, (v, d) in values.items()
            }
            rows.append({"response": response, "method": method, **ranges})
    return common.markdown(rows)


def figure(means: pd.DataFrame) -> Figure:
    """Draw the Gaussian scenarios for a few methods, with two standard errors either way."""
    part = means[(means["response"] == "gaussian") & means["method"].isin(_MARKERS)]
    by = part.pivot(index="scenario", columns="method").loc[part["scenario"].unique()]
    picture = Figure((11, 6), dpi=100, layout="constrained")
    for ax, measure in zip(picture.subplots(1, 4, sharey=True), _DIGITS, strict=True):
        for shift, method in zip(np.linspace(-0.27, 0.27, 4), _MARKERS, strict=True):
            if (measure, method) in by:
                shape, colour = _MARKERS[method]
                ax.errorbar(
                    by[measure, method],
                    np.arange(len(by)) + shift,
                    color=colour,
                    label=method,
                    xerr=2 * by[f"{measure} se", method],
                    fmt=shape,
                    ms=4,
                    lw=0.8,
                )
        for index in range(1, len(by), 2):
            ax.axhspan(index - 0.5, index + 0.5, color="#F2F2F2", zorder=0)
        ax.set_xlabel(measure)
        if measure == "gFDR":
            ax.axvline(FDR, color="black", linestyle=":")
        if measure == "test error":
            # A reciprocal scale shows a loss of 5% and a loss of 30 times together.
            ax.set_xlim(0.95, 100)
            ax.set_xscale(
                "function", functions=(lambda v: -1 / np.maximum(v, 0.5), lambda v: -1 / v)
            )
            ax.set_xticks([1, 1.3, 2, 4], ["1", "1.3", "2", "4"])
    ax.set_yticks(range(len(by)), by.index)
    ax.set_ylim(len(by) - 0.5, -0.5)
    picture.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return picture
