"""Findings against truths from outside the data: HIV mutations, and a light chamber's wiring."""

import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common

DRUGS = {
    "PI": ["APV", "ATV", "IDV", "LPV", "NFV", "RTV", "SQV"],
    "NRTI": ["X3TC", "ABC", "AZT", "D4T", "DDI", "TDF"],
    "NNRTI": ["DLV", "EFV", "NVP"],
}
METHODS = {"default": {}, "as BH": {"sets": "singletons", "test": "gaussian"}}
# Means over the drugs at 0.05, inside and outside the list, from GitHub yixiangLuo/cknockoff_expr.
PUBLISHED = {"BH": (16.2, 6.4), "cKnockoff*": (12.7, 2.4), "knockoffs": (0.9, 0.4)}
_MIN_CARRIERS = 3
_N_ACTUATORS = 11


@lru_cache
def _read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / name)


def score(X: pd.DataFrame, y: pd.Series, truth: pd.Series, method: str) -> common.Record:
    """Count the findings that meet the truth and the others, and say what each lot is worth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = HypergraphSelector(random_state=0, **METHODS[method]).fit(X, y)
    sets, true = selector.rejected_sets_, np.flatnonzero(X.columns.isin(truth))
    inside = sum(not set(true).isdisjoint(members) for members in sets)
    return {
        "inside": inside,
        "outside": len(sets) - inside,
        "σ inside": len(true) * generalized_power(sets, true, random_state=0),
        "σ outside": selector.n_discoveries_ * generalized_fdp(sets, true, random_state=0),
        "listed": len(true),
        "warned": common.doubted(caught),
        "findings": [X.columns[list(members)].tolist() for members in sets],
    }


def resistance(folder: Path, drug_class: str, drug: str, method: str) -> common.Record:
    """Score the mutations found for one drug against those that its class selects in patients."""
    measured = _read(folder, f"hiv_{drug_class.lower()}.csv.gz").dropna(subset=drug)
    X = measured.drop(columns=DRUGS[drug_class])
    X = X.loc[:, X.sum() >= _MIN_CARRIERS]
    X = X.loc[:, ~X.T.duplicated(keep=False)]
    listed = _read(folder, "hiv_truth.csv")
    # Two names in the list have a stray backspace.
    truth = listed.loc[listed["drug_class"] == drug_class, "column"].str.replace("\b", "")
    return score(X, np.log(measured[drug]), truth, method)


def sensor_reading(folder: Path, sensor: str) -> common.Record:
    """Score the actuators found for one sensor against those that are wired to it."""
    table, edges = _read(folder, "chamber_light.csv.gz"), _read(folder, "chamber_light_truth.csv")
    truth = edges.loc[edges["response"] == sensor, "column"]
    return score(table.iloc[:, :_N_ACTUATORS], table[sensor], truth, "default")


def drug_rows(runs: pd.DataFrame) -> list[common.Record]:
    """Return a row per drug. A cell is the findings inside the list / those outside."""
    return [
        {"drug": drug} | {run.method: f"{run.inside} / {run.outside}" for run in own.itertuples()}
        for drug, own in runs.groupby("drug", sort=False)
    ]


def mean_rows(runs: pd.DataFrame) -> list[common.Record]:
    """Return each method's means over the drugs, then the published ones."""
    measured = [
        {
            "method": method,
            "inside the list": f"{own['inside'].mean():.1f}",
            "outside": f"{own['outside'].mean():.1f}",
            "σ inside": f"{own['σ inside'].mean():.1f}",
            "σ outside": f"{own['σ outside'].mean():.1f}",
            "warned": f"{own['warned'].sum()} of {len(own)}",
        }
        for method, own in runs.groupby("method", sort=False)
    ]
    published = [
        {"method": f"{method}, published", "inside the list": inside, "outside": outside}
        for method, (inside, outside) in PUBLISHED.items()
    ]
    return measured + published


def sensor_rows(runs: pd.DataFrame) -> list[common.Record]:
    """Return a row per sensor, then their sum."""
    return [
        {
            "sensor": sensor,
            "edges": own["listed"].sum(),
            "true findings": own["inside"].sum(),
            "false": own["outside"].sum(),
            "warned": own["warned"].sum(),
        }
        for sensor, own in [*runs.groupby("sensor", sort=False), ("all", runs)]
    ]


def main() -> None:
    """Print the tables."""
    args = common.needs_data(__doc__)
    folder, count = args.data_dir, 1 if args.quick else None

    tasks = [
        {"drug_class": drug_class, "drug": drug, "method": method}
        for drug_class in list(DRUGS)[:count]
        for drug in DRUGS[drug_class][:count]
        for method in METHODS
    ]
    log = common.output(args, "outside_hiv.jsonl")
    drugs = common.run_missing(log, partial(resistance, folder), tasks, args.jobs)

    names = _read(folder, "chamber_light.csv.gz").columns[_N_ACTUATORS:]
    tasks = [{"sensor": sensor} for sensor in names[:count]]
    log = common.output(args, "outside_chamber.jsonl")
    sensors = common.run_missing(log, partial(sensor_reading, folder), tasks, args.jobs)

    tables = [mean_rows(drugs), drug_rows(drugs), sensor_rows(sensors)]
    common.report(args, "outside", *map(common.markdown, tables))


if __name__ == "__main__":
    main()
