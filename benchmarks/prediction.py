"""Cross-validated prediction on real data, selecting in each fold.

Linear models are set beside Lasso and RFECV, and boosted trees beside the same on all columns.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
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
# Each of these has a table to itself, outside the means.
APART = ["Tecator", "concrete"]
METHODS = ["Lasso", "RFECV", "cv", "all columns"]


class Rows(NamedTuple):
    """The positions of a fold's rows."""

    train: np.ndarray
    test: np.ndarray


def trees(X: np.ndarray, y: np.ndarray, fold_rows: Rows, labels: bool) -> common.Record:
    """Return each test row's loss under boosted trees, and for classes whether it was wrong."""
    train, test = fold_rows
    if not labels:
        model = HistGradientBoostingRegressor(random_state=0).fit(X[train], y[train])
        return {"row": test.tolist(), "loss": ((model.predict(X[test]) - y[test]) ** 2).tolist()}
    model = HistGradientBoostingClassifier(random_state=0).fit(X[train], y[train])
    shares = model.predict_proba(X[test])
    losses = -np.log(shares[y[test, None] == model.classes_])
    is_wrong = model.classes_[shares.argmax(axis=1)] != y[test]
    return {"row": test.tolist(), "loss": losses.tolist(), "wrong": is_wrong.tolist()}


def fold(folder: Path, table: str, method: str, shuffle: int, index: int) -> common.Record:
    """Return the loss and the number of columns of each model that follows from one selection."""
    X, y = data.table(folder, table)
    labels = table in CLASSES
    splitter = (StratifiedKFold if labels else KFold)(5, shuffle=True, random_state=shuffle)
    train, test = list(splitter.split(X, y))[index]
    X = StandardScaler().fit(X[train]).transform(X)
    if method == "all columns":
        on_all = trees(X, y, Rows(train, test), labels)
        return {"losses": {}, "columns": X.shape[1], "trees": on_all}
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
    record: common.Record = {"losses": losses, "columns": int(kept.sum())}
    if method == "cv":
        record["trees"] = trees(X[:, kept], y, Rows(train, test), labels)
    return record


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


def tree_row(runs: pd.DataFrame, table: str) -> common.Record:
    """Compare boosted trees on the kept columns with the same on all, row by row."""

    def by_row(method: str) -> tuple[pd.DataFrame, float]:
        own = runs[(runs["table"] == table) & (runs["method"] == method)]
        # The shuffles have the same rows, so they are averaged, and do not count as more rows.
        losses = pd.concat(map(pd.DataFrame, own["trees"])).groupby("row").mean()
        return losses, own["columns"].mean()

    on_kept, n_kept = by_row("cv")
    on_all, n_all = by_row("all columns")
    baseline = on_all["loss"].mean()
    ratio = on_kept["loss"].mean() / baseline
    # The delta method, for a ratio of paired means.
    error = (on_kept["loss"] - ratio * on_all["loss"]).sem() / baseline
    row = {
        "table": table,
        "columns": f"{n_kept:.0f} of {n_all:.0f}",
        "loss on all": f"{baseline:.3g}",
        "kept / all": f"{ratio:.3f} ± {error:.3f}",
    }
    if "wrong" in on_all:
        row["error rate on all"] = f"{on_all['wrong'].mean():.3f}"
        row["kept − all"] = common.mean_and_error(on_kept["wrong"] - on_all["wrong"])
    return row


def main() -> None:
    """Print the tables."""
    options = common.parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options.add_argument("--tables", nargs="+", choices=[*QUANTITIES, *APART, *CLASSES])
    args = options.parse_args()
    tables = args.tables or ([*QUANTITIES, *APART, *CLASSES] if args.data_dir else data.BUNDLED)
    if args.quick and not args.tables:
        tables = [name for name in tables if name in ("diabetes", "iris", "Ames", "Tecator")]
    tasks = [
        {"table": table, "method": method, "shuffle": shuffle, "index": index}
        for shuffle, index in np.ndindex((1, 2) if args.quick else (3, 5))
        for table in tables
        for method in args.methods
    ]
    log = common.output(args, "prediction.jsonl")
    runs = common.run_missing(log, partial(fold, args.data_dir), tasks, args.jobs)
    sections = []
    if "Lasso" in args.methods:
        parts = [(QUANTITIES, False), *(([name], False) for name in APART), (CLASSES, True)]
        sections += [list(rows(runs, *part)) for part in parts if set(part[0]) & set(tables)]
    if {"cv", "all columns"} <= set(args.methods):
        sections.append([tree_row(runs, table) for table in tables])
    common.report(args, "prediction", *map(common.markdown, sections))


if __name__ == "__main__":
    main()
