"""The loans table as it loads: our Pipeline beside an imputer, an encoder and LassoCV."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from skrub import tabular_pipeline

from hvs_sklearn import HypergraphSelector

from . import common

# With these, the interest rate is all but a table look-up.
_GRADES = ["grade", "sub_grade"]


def encoder(min_frequency: int | None) -> ColumnTransformer:
    """Return an imputer and a scaler for numbers, and a one-hot encoder for the rest."""
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    return make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", min_frequency=min_frequency),
    )


def compare(folder: Path, dropped: list[str], quick: bool) -> list[common.Record]:
    """Cross-validate each Pipeline on the same folds."""
    X = pd.read_csv(folder / "loans.csv.gz").drop(columns=dropped)
    y = X.pop("interest_rate")
    selector = HypergraphSelector(cover="cv").set_output(transform="pandas")
    models = {
        "LassoCV": make_pipeline(encoder(None), LassoCV()),
        "LassoCV, levels under 10 rows merged": make_pipeline(encoder(10), LassoCV()),
        "ours": make_pipeline(selector, tabular_pipeline(RidgeCV())),
    }
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))[: 1 if quick else None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scores = {
            name: cross_validate(model, X, y, cv=folds, scoring="neg_mean_squared_error")
            for name, model in models.items()
        }
    baseline = scores["LassoCV"]
    return [
        {
            "columns": "without the grades" if dropped else "all",
            "pipeline": name,
            "MSE": f"{-np.mean(own['test_score']):.4g}",
            "over LassoCV's": f"{own['test_score'].mean() / baseline['test_score'].mean():.3f}",
            "fit (s)": f"{own['fit_time'].mean():.1f}",
            "time over LassoCV's": f"{own['fit_time'].mean() / baseline['fit_time'].mean():.2f}",
        }
        for name, own in scores.items()
    ]


def main() -> None:
    """Print the table."""
    args = common.needs_data(__doc__)
    rows = [row for dropped in ([], _GRADES) for row in compare(args.data_dir, dropped, args.quick)]
    common.report(args, "loans", common.markdown(rows))


if __name__ == "__main__":
    main()
