"""The public data sets, read from ``--data-dir``. docs/how/benchmarks.md credits them."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

BUNDLED = ["diabetes", "breast cancer", "wine", "iris", "digits"]
_DRUGS = ["APV", "ATV", "IDV", "LPV", "NFV", "RTV", "SQV"]


def covid(folder: Path, quick: bool = False) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return 39 days of log cases, the next day's, and the country.

    Windows start every 20 days, and are used if all 40 counts are positive.
    """
    cases = pd.read_csv(folder / "covid_daily_cases.csv.gz").iloc[:, 1 : 40 if quick else None]
    windows = np.lib.stride_tricks.sliding_window_view(cases.to_numpy().T, 40, axis=1)[:, ::20]
    usable = (windows > 0).all(axis=2)
    logs = np.log(windows[usable])[:, ::-1]
    X = pd.DataFrame(logs[:, 1:], columns=[f"day {lag}" for lag in range(1, 40)])
    return X, logs[:, 0], cases.columns.to_numpy()[usable.nonzero()[0]]


def midas(folder: Path, n_genera: int | None = None) -> pd.DataFrame:
    """Return the proportions of the genera found in most samples, with 1e-6 added to each count."""
    counts = pd.read_csv(folder / "midas_genus_counts.csv.gz").drop(columns=["sample", "plant"])
    order = np.lexsort((-counts.sum(), -(counts > 0).sum()))
    counts = counts.iloc[:, np.sort(order[:n_genera])] + 1e-6
    return counts.div(counts.sum(axis=1), axis=0)


def centred_log_ratio(proportions: pd.DataFrame) -> pd.DataFrame:
    """Return log proportions less each sample's mean, so that rows sum to zero."""
    logs = np.log(proportions)
    return logs.sub(logs.mean(axis=1), axis=0)


@lru_cache
def abundances(folder: Path, n_genera: int) -> np.ndarray:
    """Transform all genera, then keep the commonest, which leaves the design of full rank."""
    return centred_log_ratio(midas(folder))[midas(folder, n_genera).columns].values


def tecator(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return the spectra and the fat content."""
    table = pd.read_csv(folder / "tecator.csv.gz")
    return table.filter(like="x_"), table["fat"]


def concrete(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return the mix and its age, and the strength."""
    table = pd.read_csv(folder / "concrete.csv.gz")
    return table.drop(columns="compressive_strength"), table["compressive_strength"]


def ames(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return the raw table and the log price."""
    table = pd.read_csv(folder / "ames.csv.gz", keep_default_na=False)
    return table.drop(columns="Sale_Price"), np.log(table["Sale_Price"])


def hiv(folder: Path, drug: str = "NFV") -> tuple[pd.DataFrame, pd.Series]:
    """Return all mutations and the log resistance, where that was measured."""
    table = pd.read_csv(folder / "hiv_pi.csv.gz").dropna(subset=drug)
    return table.drop(columns=_DRUGS), np.log(table[drug])


def patents(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Return log capital and log R&D with its lags, the patent counts, and the firm."""
    table = pd.read_csv(folder / "patents_panel.csv.gz")
    return table.filter(like="log_"), table["patents"], table["firm"]


def labelled(folder: Path, name: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return the columns of a table, with categories spread out, and its response."""
    response = {"alzheimer": "Class", "tissue_genes": "tissue", "chemical_yield": "yield"}[name]
    table = pd.read_csv(folder / f"{name}.csv.gz")
    return one_hot(table.drop(columns=response)), table[response]


def one_hot(table: pd.DataFrame) -> pd.DataFrame:
    """Replace each text column by indicators of all its levels but the first."""
    return pd.get_dummies(table, drop_first=True).astype(float)


def wide_midas(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return the log shares of all genera but the commonest, and that one's as the response."""
    shares = midas(folder)
    y = np.log(shares.pop(shares.mean().idxmax()) + 1e-4)
    # Rounding makes an absent genus constant. Otherwise scaling would blow up its pseudo-count.
    return np.log(shares.div(shares.sum(axis=1), axis=0) + 1e-4).round(4), y


def standardised(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    """Return the columns that vary, with mean 0 and variance 1."""
    X = np.asarray(X, dtype=float)
    X = X[:, np.ptp(X, axis=0) > 0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def table(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return any of the tables as numbers, and its response. Classes are strings."""
    if name in BUNDLED:
        X, y = getattr(datasets, f"load_{name.replace(' ', '_')}")(return_X_y=True)
        y = y if name == "diabetes" else y.astype(str)
    elif name == "patents":
        X, counts, _ = patents(folder)
        y = np.log1p(counts)
    elif name in ("chemical yield", "Alzheimer", "tissue genes"):
        X, y = labelled(folder, name.lower().replace(" ", "_"))
    else:
        readers = {
            "Ames": ames,
            "concrete": concrete,
            "COVID": covid,
            "HIV": hiv,
            "MiDAS": wide_midas,
            "Tecator": tecator,
        }
        X, y = readers[name](folder)[:2]
    return one_hot(pd.DataFrame(X)).to_numpy(), np.asarray(y)


def respiratory(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Return the columns of the trial, whether the status was good, and the subject."""
    table = pd.read_csv(folder / "respiratory.csv.gz")
    return table.drop(columns=["status", "subject"]), table["status"] == "good", table["subject"]


def pbc(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the columns of the trial, and the censored times."""
    table = pd.read_csv(folder / "pbc.csv.gz")
    y = np.rec.fromarrays([table.pop("death") == 1, table.pop("time")], names=["death", "time"])
    return table, y
