"""Likelihood ratio tests by batched refits, shared by the GLM and multinomial backends."""

import warnings
from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._checks import check_flag
from .._family import SetFamily
from .._geometry import Geometry
from .._linalg import invert_upper, span
from .._restrictions import degrees_of_freedom, restrictions
from .._sample import Sample
from .._typing import Floats, Ints
from .._work import Work
from ._base import Backend, Outcome, Quadratic, chi2_tail, f_tail
from ._firth import PenalisedModel, pseudo_data
from ._likelihoods import Likelihood
from ._model import Fit, Model, newton
from ._refit import ExactPenalty, Problem, likelihood_ratios

# At a finite optimum Newton's last step moves no row. Under separation it never shrinks.
_DRIFT = 0.01
# Under separation, only p-values under this are worth the cost of the exact penalty.
_EXACT_BELOW = 0.25


class SeparationWarning(UserWarning):
    """The columns predict some responses perfectly, so a penalised test was used.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn.backends import SeparationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    """


class RatioTest(Backend):
    """Fits the full model, penalised if it must be, and calibrates the statistics."""

    correction: bool

    @abstractmethod
    def _likelihood(self) -> Likelihood:
        """Return the likelihood that `_response` settled on."""

    @abstractmethod
    def _response(self, sample: Sample) -> tuple[Floats, bool]:
        """Return the checked response, and whether its family has a dispersion to estimate."""

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_flag("correction", self.correction)
        y, self._dispersed = self._response(sample)
        intercept = np.full(len(sample.y), geometry.n_rows**-0.5)
        basis = np.ascontiguousarray(np.vstack([intercept, geometry.orthonormal(sample.X).T]))
        model = Model(self._likelihood(), basis, y, sample.frequencies, sample.offset)
        # Tolerances are in units of the statistic, so a scaled response is brought near them.
        self._unit = _pearson(model, model.start()) / geometry.n_rows if self._dispersed else 1.0
        model = replace(model, weights=model.weights / self._unit)

        fit = newton(model, model.start(), max_iter=200 if self._dispersed else 80)
        self.separated_ = bool(fit.drift > _DRIFT and self._can_separate(y))
        self._pseudo_data = None
        fitted = model
        if self.separated_:
            fitted, fit = pseudo_data(model)
            # The two forms share their optimum for canonical links of one predictor only. Stopping
            # short of the exact one can only lower the statistics.
            self._penalised_theta = newton(
                PenalisedModel(**vars(model)), fit.theta, max_iter=50
            ).theta
            self._pseudo_data = (fitted.y, fitted.weights)
        self._data = (basis, y, model.weights, sample.offset)
        self._theta = fit.theta
        self.dispersion_, self._dispersion_df = 1.0, np.inf
        self._failure = None if fit.converged else "it found no maximum"
        if fit.converged:
            try:
                self._root = fitted.information_root(fit.theta)
                self._calibrate(model, fit, geometry.residual_df)
            except np.linalg.LinAlgError:
                self._failure = "its information matrix is singular"
        if self.separated_ and self._failure is None:
            warnings.warn(
                "Separation: some combination of columns predicts part of y perfectly (one class "
                "only, or only zero counts), so the plain fit has infinite coefficients. The "
                "tests use Firth's penalty instead, which is slower.",
                SeparationWarning,
                stacklevel=5,
            )

    def _can_separate(self, y: Floats) -> bool:
        return True

    def _calibrate(self, model: Model, fit: Fit, residual_df: float) -> None:
        """Estimate what divides the statistics, and that estimate's degrees of freedom."""
        if self._dispersed:
            pearson = max(_pearson(model, fit.theta) / residual_df, 1e-12)
            self.dispersion_, self._dispersion_df = pearson * self._unit, residual_df
        elif self.correction:
            ratio, df = _variance_ratio(model, fit.theta)
            # The penalty does the correction's work, unless the ratio still shows an excess.
            if ratio > 1 or not self.separated_:
                self.dispersion_, self._dispersion_df = max(ratio, 1.0), min(df, residual_df)

    def _test(self, sets: SetFamily, threshold: float, work: Work) -> Outcome:
        batches = restrictions(self._geometry, sets)
        n_predictors = len(self._data[1])
        df = degrees_of_freedom(batches, len(sets)) * n_predictors
        statistics = np.full(len(sets), np.nan)
        if self._failure is None and batches:
            problem = self._problem(threshold)
            width = len(self._theta) * n_predictors
            parts = [part for batch in batches for part in batch.split(width, budget=400_000)]
            results = work.map(likelihood_ratios, problem, parts, prefer="threads")
            for part, result in zip(parts, results, strict=True):
                statistics[part.positions] = result * self._unit

        scaled = statistics / self.dispersion_
        pvalues = chi2_tail(scaled, df)
        if np.isfinite(self._dispersion_df):
            widened = f_tail(scaled, df, self._dispersion_df)
            pvalues = widened if self._dispersed else np.maximum(pvalues, widened)
        return Outcome(statistics, pvalues, df)

    def _models(self) -> tuple[Model, Model | None]:
        """Return the model that is fitted, and the real data if that holds pseudo-data."""
        model = Model(self._likelihood(), *self._data)
        if self._pseudo_data is None:
            return model, None
        return replace(model, y=self._pseudo_data[0], weights=self._pseudo_data[1]), model

    def _problem(self, threshold: float) -> Problem:
        model, unpenalised = self._models()
        inverse_root = invert_upper(self._root)
        slopes = inverse_root.reshape(len(model.basis), -1)[1:]

        df = np.arange(1, len(model.basis)) * len(model.y)
        critical = special.chdtri(df, threshold)
        if self._dispersed:
            # The F tail can lie under the chi-squared one, but not beyond the mean plus 2.
            critical[critical < df + 2] = 0
        floors = np.r_[0, critical] * self.dispersion_ / self._unit * (1 - 1e-6)
        coefficients = self._geometry.inverse @ slopes
        reach = None
        if model.likelihood.self_concordant and floors.any():
            reach = np.abs(coefficients @ inverse_root.T @ model.basis).max(axis=1)
        exact = None
        if unpenalised is not None:
            doubtful = np.r_[0, special.chdtri(df, _EXACT_BELOW)]
            exact = ExactPenalty(unpenalised, self._penalised_theta, doubtful)
        return Problem(
            model, exact, self._theta, self._root, inverse_root, coefficients, floors, reach
        )

    def _quadratic(self) -> Quadratic | None:
        if self._failure is not None:
            return None
        return self._least_squares(self._root, self._root @ self._theta)

    def _quadratic_around(self, columns: Ints) -> Quadratic | None:
        """Expand the likelihood at a submodel's fit, so that gains are score statistics.

        The full fit's expansion understates them badly when the classes are nearly separated.
        """
        if self._failure is not None:
            return None
        lift = linalg.block_diag(1, span(self._geometry.factor.T[columns]))
        # The real rows are used unless the submodel separates them too.
        for model in filter(None, reversed(self._models())):
            small = replace(model, basis=lift @ model.basis)
            fit = newton(small, small.start(), max_iter=40)
            if fit.drift <= _DRIFT:
                break
        else:
            return self._quadratic()
        theta = (lift.T @ fit.theta.reshape(len(lift), -1)).ravel()
        try:
            root = model.information_root(theta)
        except np.linalg.LinAlgError:
            return self._quadratic()
        gradient = model.evaluate(theta[None])[1][0]
        return self._least_squares(root, root @ theta - gradient @ invert_upper(root))

    def _least_squares(self, root: Floats, target: Floats) -> Quadratic:
        # The root is triangular with the intercepts first, so cutting them off refits them.
        count, factor = len(self._data[1]), self._geometry.factor
        root = root[count:, count:]
        columns = factor.T @ root.T.reshape(len(factor), count * len(root))
        columns = columns.reshape(factor.shape[1], count, len(root))
        target = target[count:] * np.sqrt(self._unit / self.dispersion_)
        return Quadratic(columns, target, self._geometry.n_rows, None)


def _pearson(model: Model, theta: Floats) -> float:
    mean = model.mean(theta)
    return float(((model.y - mean) ** 2 / model.likelihood.variance(mean)[0])[0] @ model.weights)


def _variance_ratio(model: Model, theta: Floats) -> tuple[float, float]:
    """Compare the squared scores with what the model expects of them.

    Returns their ratio, which is the factor by which null statistics are inflated, and its
    Satterthwaite degrees of freedom.
    """
    mean = model.mean(theta)
    sensitivity = model.likelihood.sensitivity(mean)
    scores = (model.y - mean) * (1 if sensitivity is None else sensitivity)
    curvature = model.curvature(mean)
    expected = curvature - np.einsum("abn,bcn->acn", model.hat_blocks(theta), curvature)
    # Adding the implied first class makes the multinomial ratio blind to the order of classes.
    observed = np.sum(scores**2, axis=0) + scores.sum(axis=0) ** 2
    total = observed @ model.weights
    ratio = total / ((np.trace(expected) + expected.sum(axis=(0, 1))) @ model.weights)
    df = 3 * total**2 / max(observed**2 @ model.weights, 1e-300)
    return float(ratio), max(float(df), 1.0)
