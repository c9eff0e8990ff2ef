"""Every compared method, as a function from training data to a selection."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, RidgeCV

from hvs_sklearn import HypergraphSelector

from . import peers
from .peers import Array, Predictor
from .remembering import remembering_test

SELECTORS: dict[str, dict[str, Any]] = {
    "auto": {},
    "auto, cv": {"cover": "cv"},
    "auto, F test": {},
    "pairs": {"sets": "pairs"},
    "pairs, arbitrary": {"sets": "pairs", "dependence": "arbitrary"},
    "BH": {"sets": "singletons"},
    "BY": {"sets": "singletons", "dependence": "arbitrary"},
    "SHRED": {"sets": "tree"},
    "SHREDDER": {"sets": "tree", "dependence": "pprds"},
}
# The paper's case studies report this one too.
CASE_STUDY_SELECTORS = {name: each for name, each in SELECTORS.items() if "auto, " not in name}
CASE_STUDY_SELECTORS["SHRED, arbitrary"] = {"sets": "tree", "dependence": "arbitrary"}
SLOW_PEERS = ["DS", "MDS", "knockoffs"]
GAUSSIAN_ONLY = ["auto, cv", "auto, F test", "exact Lasso", *SLOW_PEERS]
METHODS = [*SELECTORS, "Lasso", "exact Lasso", *SLOW_PEERS]
FDR = 0.05


class Selection(NamedTuple):
    """What a method claims, what it keeps, and its predicted mean for new rows."""

    sets: list[tuple[int, ...]]
    columns: Array
    predict: Predictor


class Contest:
    """One training set, on which the methods share what they have in common."""

    def __init__(self, X: Array, y: Array, response: str) -> None:
        self.X, self.y, self.response = X, y, response
        self._test = "gaussian" if response == "gaussian" else remembering_test(response)
        self._refits: dict[bytes, Predictor] = {}

    def select(self, method: str, rng: np.random.Generator) -> Selection:
        """Run a method. Lasso keeps its own fit, "cv" feeds a ridge, and the rest no penalty."""
        X, y, sets, predict = self.X, self.y, None, None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if (options := (SELECTORS | CASE_STUDY_SELECTORS).get(method)) is not None:
                default = self.response == "gaussian" and method in ("auto", "auto, cv")
                test = "auto" if default else self._test
                selector = HypergraphSelector(
                    FDR, test=test, nonlinear=False, random_state=0, **options
                )
                columns = selector.fit(X, y).get_support(indices=True)
                sets = selector.rejected_sets_
                if method == "auto, cv" and len(columns):
                    predict = _on_columns(RidgeCV(), X, y, columns)
            elif method == "Lasso":
                columns, predict = peers.lasso(X, y, self.response)
            elif method == "exact Lasso":
                columns, predict = peers.exact_lasso(X, y)
            elif method == "knockoffs":
                columns = peers.knockoffs(X, y, FDR, rng)
            else:
                columns = peers.data_splitting(X, y, FDR, rng, {"DS": 1, "MDS": 50}[method])
            predict = predict or self._refit(columns)
        return Selection(sets or [(int(column),) for column in columns], columns, predict)

    def _refit(self, columns: Array) -> Predictor:
        if columns.tobytes() not in self._refits:
            self._refits[columns.tobytes()] = refit(self.X, self.y, columns, self.response)
        return self._refits[columns.tobytes()]


def _on_columns(model: Any, X: Array, y: Array, columns: Array) -> Predictor:
    model.fit(X[:, columns], y)
    return lambda new: model.predict(new[:, columns])


def refit(X: Array, y: Array, columns: Array, response: str) -> Predictor:
    """Return the predicted mean of an unpenalised model on the columns."""
    if len(columns) == 0:
        return DummyRegressor().fit(X, y).predict
    model = {
        "gaussian": LinearRegression(),
        "logistic": LogisticRegression(C=1e8, solver="newton-cholesky"),
        "poisson": PoissonRegressor(alpha=0, solver="newton-cholesky"),
    }[response].fit(X[:, columns], y)
    if response == "logistic":
        return lambda new: model.predict_proba(new[:, columns])[:, 1]
    return lambda new: model.predict(new[:, columns])


def least_squares_errors(X: Array, y: Array, folds: list[tuple[Array, Array]]) -> list[float]:
    """Return the test MSE of least squares in each fold."""
    X = np.column_stack([np.ones(len(y)), X - X.mean(axis=0)])
    gram, products, errors = X.T @ X, y @ X, []
    for _, test in folds:
        fit = np.linalg.solve(gram - X[test].T @ X[test], products - y[test] @ X[test])
        errors.append(float(np.mean((y[test] - X[test] @ fit) ** 2)))
    return errors
