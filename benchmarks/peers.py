"""The methods that HypergraphSelector is compared with."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit, xlogy
from sklearn.linear_model import Lasso, LassoCV, LassoLarsCV, LogisticRegressionCV, lars_path_gram
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

Array = np.ndarray
Predictor = Callable[[Array], Array]


def lasso(X: Array, y: Array, response: str) -> tuple[Array, Predictor]:
    """Return the columns that a cross-validated Lasso keeps, and its predicted mean."""
    if response == "gaussian":
        return _standardised(LassoCV(), X, y)

    scaler = StandardScaler().fit(X)
    X = scaler.transform(X)
    mean, link = (expit, logit) if response == "logistic" else (np.exp, np.log)
    folds = list(KFold(3).split(X))
    fits = [np.r_[link(y.mean()), np.zeros(X.shape[1])]] * len(folds)
    best, rises = (np.inf, 0.0, fits[0]), 0
    for alpha in np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(0.7, 1e-3, 20):
        loss = 0.0
        for index, (train, test) in enumerate(folds):
            fits[index] = fit = glm_lasso(X[train], y[train], response, alpha, fits[index])
            predicted = mean(fit[0] + X[test] @ fit[1:])
            rest = -xlogy(1 - y[test], 1 - predicted) if response == "logistic" else predicted
            loss += np.sum(rest - xlogy(y[test], predicted))
        best, rises = ((loss, alpha, fits[0]), 0) if loss < best[0] else (best, rises + 1)
        if rises == 2:
            break
    fit = glm_lasso(X, y, response, *best[1:])
    return np.flatnonzero(fit[1:]), lambda new: mean(fit[0] + scaler.transform(new) @ fit[1:])


def exact_lasso(X: Array, y: Array) -> tuple[Array, Predictor]:
    """Cross-validate the whole LARS path, for columns too correlated for LassoCV's defaults."""
    return _standardised(LassoLarsCV(max_iter=2000), X, y)


def _standardised(model: LassoCV | LassoLarsCV, X: Array, y: Array) -> tuple[Array, Predictor]:
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    return np.flatnonzero(pipeline[-1].coef_), pipeline.predict


def glm_lasso(X: Array, y: Array, response: str, alpha: float, fit: Array) -> Array:
    """Improve an L1-penalised GLM fit, intercept first, by reweighted least squares.

    scikit-learn has no Poisson Lasso. Each step is solved exactly, because the coordinate descent
    of the GLM packages takes minutes on the most correlated scenarios.
    """
    for _ in range(50):
        eta = fit[0] + X @ fit[1:]
        mean = expit(eta) if response == "logistic" else np.exp(eta)
        weights = mean * (1 - mean) if response == "logistic" else mean
        working = weights * eta + y - mean
        centre = weights @ X / weights.sum()
        scaled = (X - centre) * np.sqrt(weights)[:, None]
        products = working @ X - working.sum() * centre
        slopes = _gram_lasso(scaled.T @ scaled / len(y), products / len(y), alpha, fit[1:])
        fit = np.r_[working.sum() / weights.sum() - centre @ slopes, slopes]
        # Newton's method squares the error, so a step this small leaves far less.
        if weights @ (fit[0] + X @ slopes - eta) ** 2 < 0.003 * weights.sum():
            break
    return fit


def _gram_lasso(gram: Array, products: Array, alpha: float, slopes: Array) -> Array:
    """Guess the signs from the last solution until they are optimal, or else run LARS."""
    signs = np.sign(slopes)
    for _ in range(20):
        active, slopes = signs != 0, np.zeros(len(signs))
        slopes[active] = np.linalg.solve(
            gram[active][:, active], (products - alpha * signs)[active]
        )
        pull = products - gram @ slopes
        wrong = np.where(active, np.sign(slopes) != signs, np.abs(pull) > alpha)
        if not wrong.any():
            return slopes
        signs[wrong] = np.where(active, 0, np.sign(pull))[wrong]
    return lars_path_gram(
        products, gram, n_samples=1, alpha_min=alpha, method="lasso", return_path=False
    )[2]


def knockoffs(X: Array, y: Array, fdr: float, rng: np.random.Generator) -> Array:
    """Return the columns chosen by knockpy's Gaussian model-X filter with Lasso statistics."""
    from knockpy import KnockoffFilter

    np.random.seed(rng.integers(2**32))  # noqa: NPY002 (knockpy takes no seed)
    chosen = KnockoffFilter(ksampler="gaussian", fstat="lasso").forward(X=X, y=y, fdr=fdr)
    return np.flatnonzero(chosen)


def data_splitting(
    X: Array, y: Array, fdr: float, rng: np.random.Generator, n_splits: int
) -> Array:
    """Return the columns chosen by the mirror method: DS for one split, MDS for more.

    The Lasso penalty is cross-validated on the first split and reused on the others.
    """
    X = StandardScaler().fit_transform(X)
    halves = [np.array_split(rng.permutation(len(y)), 2) for _ in range(n_splits)]
    penalty = LassoCV().fit(X[halves[0][0]], y[halves[0][0]]).alpha_
    chosen = np.array([_mirror_selection(X, y, fdr, penalty, *half) for half in halves])
    if n_splits == 1:
        return np.flatnonzero(chosen[0])
    rates = (chosen / np.maximum(chosen.sum(axis=1, keepdims=True), 1)).mean(axis=0)
    ascending = np.sort(rates)
    return np.flatnonzero(rates > ascending[np.cumsum(ascending) <= fdr].max(initial=0))


def _mirror_selection(
    X: Array, y: Array, fdr: float, penalty: float, first: Array, second: Array
) -> Array:
    shrunk = Lasso(alpha=penalty, precompute=True).fit(X[first], y[first]).coef_
    active = np.flatnonzero(shrunk)
    design = np.column_stack([X[np.ix_(second, active)], np.ones(len(second))])
    refitted = np.zeros_like(shrunk)
    refitted[active] = np.linalg.lstsq(design, y[second], rcond=None)[0][:-1]
    mirror = np.sign(shrunk * refitted) * (np.abs(shrunk) + np.abs(refitted))
    for threshold in np.unique(np.abs(mirror)):
        if np.sum(mirror < -threshold) <= fdr * max(np.sum(mirror > threshold), 1):
            break
    return mirror > threshold


def l1_logistic(max_iter: int = 200) -> LogisticRegressionCV:
    """Return cross-validated L1 logistic regression."""
    return LogisticRegressionCV(
        l1_ratios=[1], solver="saga", scoring="accuracy", max_iter=max_iter, random_state=0
    )
