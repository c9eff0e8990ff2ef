"""Cross-validated prediction on real data beside a standardised Lasso, selecting in each fold."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer, mean_squared_error, median_absolute_error, zero_one_loss
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from hvs_sklearn import HypergraphSelector

from . import common, data

_LOSSES = {
    "MSE": mean_squared_error,
    "median absolute error": median_absolute_error,
    "error rate": zero_one_loss,
}
_SELECTORS: dict[str, dict[str, str]] = {
    "BH": {"sets": "singletons"},
    "greedy": {},
    "predictive": {"cover": "predictive"},
}


class Case(NamedTuple):
    """A data set, the losses to report, and any screening that it needs."""

    name: str
    X: pd.DataFrame
    y: Any
    losses: tuple[str, ...] = ("MSE",)
    screening: str | None = None


def cases(args: argparse.Namespace) -> Iterator[Case]:
    """Yield the bundled data sets, then the public ones if they are at hand."""
    yield Case("diabetes", *datasets.load_diabetes(return_X_y=True, as_frame=True))
    for name in ["iris"] if args.quick else ["breast_cancer", "wine", "iris"]:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True, as_frame=True)
        yield Case(name.replace("_", " "), X, y, ("error rate",))
    if (folder := args.data_dir) is None:
        return
    yield Case("Tecator, fat", *data.tecator(folder))
    yield Case("COVID windows, pooled", *data.covid(folder, args.quick)[:2])
    yield Case("HIV, log NFV", *data.hiv(folder))
    yield Case("Ames, log price", *data.ames(folder), ("MSE", "median absolute error"))
    X, counts, _ = data.patents(folder)
    yield Case("patents, log(1 + count)", X, np.log1p(counts))

    # The commonest genus is the response, and the others are rescaled to sum to one without it.
    everything = data.midas(folder)
    y = np.log(everything.pop(everything.mean().idxmax()) + 1e-4)
    # Rounding makes an absent genus constant. Otherwise scaling would blow up its pseudo-count.
    logs = np.log(everything.div(everything.sum(axis=1), axis=0) + 1e-4).round(4)
    yield Case("MiDAS, all genera, screened", logs, y, screening="split")
    shares = everything[everything.mean().nlargest(60).index]
    shares = shares.div(shares.sum(axis=1), axis=0)
    yield Case("MiDAS, 60 proportions", shares, y)
    yield Case("the same, less the commonest", shares.iloc[:, 1:], y)
    ratios = data.centred_log_ratio(shares + 1e-4)
    yield Case("MiDAS, 60 centred log-ratios", ratios, y)
    yield Case("the same log-ratios, less the commonest", ratios.iloc[:, 1:], y)


def model(case: Case, method: str) -> Pipeline:
    """Return selection, one-hot coding, scaling and a linear model."""
    labels = "error rate" in case.losses
    text = make_column_selector(dtype_exclude="number")
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    steps = [make_column_transformer((encoder, text), remainder="passthrough"), StandardScaler()]
    if method != "Lasso":
        selector = HypergraphSelector(
            test="multinomial" if labels and case.y.nunique() > 2 else "auto",
            min_features_to_select=1,
            screening=case.screening,
            random_state=0,
            **_SELECTORS[method],
        ).set_output(transform="pandas")
        return make_pipeline(
            selector, *steps, LogisticRegression() if labels else LinearRegression()
        )
    if not labels:
        return make_pipeline(*steps, LassoCV())
    lasso = LogisticRegression(solver="saga", l1_ratio=1, max_iter=300, random_state=0)
    return make_pipeline(*steps, GridSearchCV(lasso, {"C": np.geomspace(0.01, 100, 9)}, cv=5))


def _columns_kept(fitted: Pipeline) -> int:
    """Count input columns: a categorical one is kept if any of its levels is."""
    if isinstance(fitted[0], HypergraphSelector):
        return int(fitted[0].support_.sum())
    used = np.atleast_2d(getattr(fitted[-1], "best_estimator_", fitted[-1]).coef_).any(axis=0)
    levels = getattr(fitted[0].named_transformers_["onehotencoder"], "categories_", [])
    sizes = [len(each) for each in levels] + [1] * (fitted[0].n_features_in_ - len(levels))
    return len(np.unique(np.repeat(np.arange(len(sizes)), sizes)[used]))


def evaluate(case: Case, method: str, n_folds: int, shuffle: int = 0) -> pd.DataFrame:
    """Return each fold's losses and number of columns."""
    splitter = StratifiedKFold if "error rate" in case.losses else KFold
    result = cross_validate(
        model(case, method),
        case.X,
        case.y,
        cv=splitter(n_folds, shuffle=True, random_state=shuffle),
        scoring={loss: make_scorer(_LOSSES[loss]) for loss in case.losses},
        return_estimator=True,
        error_score="raise",
    )
    losses = {loss: result[f"test_{loss}"] for loss in case.losses}
    return pd.DataFrame(losses | {"columns": [_columns_kept(each) for each in result["estimator"]]})


def rows(case: Case, n_folds: int) -> Iterator[common.Record]:
    """Yield a row per loss, with the mean number of columns in brackets."""
    folds = {method: evaluate(case, method, n_folds) for method in [*_SELECTORS, "Lasso"]}
    for loss in case.losses:
        theirs = folds["Lasso"][loss]
        digits = max(0, 2 - int(np.floor(np.log10(theirs.mean()))))
        cells = {
            method: f"{common.mean_and_error(each[loss], digits)} ({each['columns'].mean():.0f})"
            for method, each in folds.items()
        }
        ratio = f"{folds['predictive'][loss].mean() / theirs.mean():.2f}"
        name = f"{case.name} ({len(case.X)} × {case.X.shape[1]})"
        yield {"data": name, "loss": loss, **cells, "predictive / Lasso": ratio}


def over_shuffles(case: Case, method: str, n_shuffles: int) -> common.Record:
    """Repeat the 5-fold estimate, which on a small data set depends much on the shuffle."""
    means = pd.DataFrame([evaluate(case, method, 5, seed).mean() for seed in range(n_shuffles)])
    loss = means[case.losses[0]]
    return {
        "data": case.name,
        "cover": method,
        "shuffles": n_shuffles,
        "loss": case.losses[0],
        "mean (range)": f"{common.mean_and_error(loss)} ({loss.min():.3f} to {loss.max():.3f})",
        "columns": f"{means['columns'].mean():.1f}",
    }


def main() -> None:
    """Print the tables."""
    args = common.parser(__doc__).parse_args()
    repeated = {"Tecator, fat": {"predictive": 20}, "breast cancer": {"greedy": 5, "predictive": 5}}
    table, shuffled = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in cases(args):
            table += rows(case, 2 if args.quick and len(case.X) > 300 else 5)
            for method, count in repeated.get(case.name, {}).items():
                shuffled.append(over_shuffles(case, method, 2 if args.quick else count))
    sections = [common.markdown(table), common.markdown(shuffled)]
    if args.data_dir is not None:
        patents = HypergraphSelector(test="poisson").fit(*data.patents(args.data_dir)[:2])
        sections.append(
            f"Patents with the Poisson test: dispersion {patents.test_.dispersion_:.1f}, "
            f"rejected {patents.summary()['features'].tolist()}\n"
        )
    common.report(args, "prediction", *sections)


if __name__ == "__main__":
    main()
