"""Cross-validated prediction on real data beside Lasso and RFECV, selecting in each fold."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.linear_model import (
    LassoCV,
    LassoLarsCV,
    LinearRegression,
    LogisticRegression,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from hvs_sklearn import HypergraphSelector

from . import common, data
from .peers import l1_logistic

QUANTITIES = ["diabetes", "HIV", "Ames", "COVID", "patents", "chemical yield", "MiDAS"]
CLASSES = ["breast cancer", "wine", "iris", "digits", "Alzheimer", "tissue genes"]
METHODS = ["Lasso", "RFECV", "cv"]


def fold(folder: Path, table: str, method: str, shuffle: int, index: int) -> common.Record:
    """Return the loss and the number of columns of each model that follows from one selection."""
    X, y = data.table(folder, table)
    labels = table in CLASSES
    splitter = (StratifiedKFold if labels else KFold)(5, shuffle=True, random_state=shuffle)
    train, test = list(splitter.split(X, y))[index]
    X = StandardScaler().fit(X[train]).transform(X)
    last = LogisticRegression(max_iter=1000) if labels else RidgeCV(np.logspace(-6, 4, 21))

    def loss(fitted: Any, kept: Any = slice(None)) -> float:
        predicted = fitted.predict(X[test][:, kept])
        return float(np.mean(predicted != y[test] if labels else (predicted - y[test]) ** 2))

    losses = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == "Lasso":
            # On Tecator, coordinate descent stops far short. The exact path converges.
            lasso = (
                l1_logistic()
                if labels
                else LassoLarsCV(max_iter=5000)
                if table == "Tecator"
                else LassoCV()
            )
            losses["Lasso"] = loss(lasso.fit(X[train], y[train]))
            selector, method = (
                SelectFromModel(lasso, threshold=1e-12, prefit=True),
                "SelectFromModel",
            )
        elif method == "RFECV":
            scoring = "accuracy" if labels else "neg_mean_squared_error"
            selector = RFECV(last if labels else Ridge(), step=0.05, scoring=scoring)
        else:
            selector = HypergraphSelector(cover=method, min_features_to_select=1)
        kept = selector.fit(X[train], y[train]).get_support()
        losses[method] = loss(last.fit(X[train][:, kept], y[train]), kept)
        if method == "cv" and not labels:
            plain = LinearRegression().fit(X[train][:, kept], y[train])
            losses["cv, least squares"] = loss(plain, kept)
    return {"losses": losses, "columns": int(kept.sum())}


def rows(runs: pd.DataFrame, tables: list[str], labels: bool) -> Iterator[common.Record]:
    """Yield a row per table, then their mean. A cell is a loss, with the columns in brackets."""
    long = pd.DataFrame(
        {"table": run["table"], "model": model, "loss": loss, "columns": run["columns"]}
        for _, run in runs[runs["table"].isin(tables)].iterrows()
        for model, loss in run["losses"].items()
    )
    means = long.groupby(["table", "model"], sort=False).mean()
    losses, columns = (means[each].unstack(sort=False) for each in ("loss", "columns"))
    if not labels:
        losses = losses.div(losses["Lasso"], axis=0)
    for table in losses.index:
        cells = {m: f"{losses[m][table]:.3f} ({columns[m][table]:.0f})" for m in losses}
        yield {"table": table, **cells}
    if len(losses) > 1:
        average = losses.mean() if labels else np.exp(np.log(losses).mean())
        share = np.exp(np.log(columns.div(columns["Lasso"], axis=0)).mean())
        yield {"table": "mean", **{m: f"{average[m]:.3f} ({share[m]:.2f})" for m in losses}}


def main() -> None:
    """Print the tables."""
    options = common.parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = options.parse_args()
    tables = [*QUANTITIES, "Tecator", *CLASSES] if args.data_dir else data.BUNDLED
    if args.quick:
        tables = [name for name in tables if name in ("diabetes", "iris", "Ames", "Tecator")]
    tasks = [
        {"table": table, "method": method, "shuffle": shuffle, "index": index}
        for shuffle, index in np.ndindex((1, 2) if args.quick else (3, 5))
        for table in tables
        for method in args.methods
    ]
    log = common.output(args, "prediction.jsonl")
    runs = common.run_missing(log, partial(fold, args.data_dir), tasks, args.jobs)
    parts = [(QUANTITIES, False), (["Tecator"], False), (CLASSES, True)]
    sections = [list(rows(runs, *part)) for part in parts if set(part[0]) & set(tables)]
    common.report(args, "prediction", *map(common.markdown, sections))


if __name__ == "__main__":
    main()
