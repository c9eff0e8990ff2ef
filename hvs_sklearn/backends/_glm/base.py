"""Likelihood ratio tests by batched refits, shared by the GLM and multinomial backends."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._base.checks import check_flag
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.warning import warn
from ..._base.work import Work
from ..._inputs.sample import Sample
from .._base import BaseTest
from .._protocol import Outcome, Quadratic
from .._robust.contrasts import under_threshold
from .._robust.moderated import Moderator, moderate
from .._tails import chi2_tail, f_tail
from .dispersion import variance_ratio, working_rows
from .full import fit_full
from .likelihoods import Likelihood
from .measure import as_quadratic, expand_at_submodel
from .model import Model
from .refit import Problem, likelihood_ratios
from .separation import SeparationWarning


class RatioTest(BaseTest):
    """Turns the statistics of a GLM's refits into p-values."""

    correction: bool
    _moderator: Moderator | None = None

    @abstractmethod
    def _likelihood(self) -> Likelihood:
        """Return the likelihood that `_response` settled on."""

    @abstractmethod
    def _response(self, sample: Sample) -> tuple[Floats, bool]:
        """Return the checked response, and whether its family has a dispersion to estimate."""

    def _rescale(self, y: Floats, sample: Sample) -> tuple[Floats, float]:
        """Return y in convenient units, and what that divides the deviance by."""
        return y, 1.0

    def _can_separate(self, y: Floats) -> bool:
        return True

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        check_flag("correction", self.correction)
        y, self._dispersed = self._response(sample)
        y, deviance_unit = self._rescale(y, sample)
        intercept = np.full(len(sample.y), geometry.n_rows**-0.5)
        basis = np.ascontiguousarray(np.vstack([intercept, geometry.orthonormal(sample.X).T]))
        model = Model(self._likelihood(), basis, y, sample.frequencies, sample.offset)
        self._full, self._failure = fit_full(model, self._dispersed, self._can_separate(y))
        self.separated_ = self._full.pseudo_data is not None
        self.dispersion_, self._dispersion_df, self._moderator = 1.0, np.inf, None
        if self._failure is None:
            try:
                self._calibrate(geometry)
            except np.linalg.LinAlgError:
                self._failure = "its information matrix is singular"
        self._full = replace(self._full, unit=self._full.unit * deviance_unit)
        self.dispersion_ *= deviance_unit
        if self.separated_ and self._failure is None:
            warn(
                "Separation: some combination of columns predicts part of y perfectly (one class "
                "only, or only zero counts), so the plain fit has infinite coefficients. The "
                "tests use Firth's penalty instead, which is slower.",
                SeparationWarning,
            )

    def _calibrate(self, geometry: Geometry) -> None:
        """Estimate what divides the statistics, and that estimate's degrees of freedom."""
        model, theta = self._full.real(self._likelihood()), self._full.theta
        residual_df = geometry.residual_df
        if self._dispersed:
            ratio = max(model.pearson(theta) / residual_df, 1e-12)
            self.dispersion_, self._dispersion_df = ratio * self._full.unit, residual_df
        elif self.correction:
            ratio, df = variance_ratio(model, theta)
            # The penalty does the correction's work, unless the ratio still shows an excess.
            if ratio > 1 or not self.separated_:
                self.dispersion_, self._dispersion_df = max(ratio, 1.0), min(df, residual_df)
        if self.correction and not model.likelihood.binary:
            inverse_root = invert_upper(self._full.root)
            rows = working_rows(self._full, model.likelihood, self.dispersion_, self._dispersed)
            moderator = moderate(rows, geometry.inverse @ inverse_root[1:])
            self._moderator = moderator if moderator.contradicts else None

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        batches = restrictions(self._geometry, sets)
        n_predictors = len(self._full.data[1])
        df = degrees_of_freedom(batches, len(sets)) * n_predictors
        statistics, exact = np.full(len(sets), np.nan), None
        if self._failure is None and batches:
            problem = self._problem(threshold)
            width = len(problem.theta) * n_predictors
            parts = [part for batch in batches for part in batch.split(width, budget=400_000)]
            results = work.map(likelihood_ratios, problem, parts, prefer="threads")
            for part, result in zip(parts, results, strict=True):
                statistics[part.positions] = result
            exact = ~(statistics < problem.floors[df // n_predictors])
            statistics *= self._full.unit

        scaled = statistics / self.dispersion_
        pvalues = chi2_tail(scaled, df)
        if np.isfinite(self._dispersion_df):
            widened = f_tail(scaled, df, self._dispersion_df)
            pvalues = widened if self._dispersed else np.maximum(pvalues, widened)
        if self._moderator is not None:
            wanted, doubtful = under_threshold(self._geometry, sets, pvalues, threshold)
            reference = self._moderator.reference(doubtful, df[wanted])
            pvalues[wanted] = np.maximum(
                pvalues[wanted], reference.pvalues(scaled[wanted], df[wanted])
            )
            exact = wanted
        return Outcome(statistics, pvalues, df, exact)

    def _problem(self, threshold: float) -> Problem:
        full = self._full
        model, inverse_root = full.fitted(self._likelihood()), invert_upper(full.root)
        slopes = inverse_root.reshape(len(model.basis), -1)[1:]

        # By degrees of freedom, the statistic that a set needs to reach the threshold.
        df = np.arange(1, len(model.basis)) * len(model.y)
        critical = special.chdtri(df, threshold)
        if self._dispersed:
            # The F tail can lie under the chi-squared one, but not beyond the mean plus 2.
            critical[critical < df + 2] = 0
        floors = np.r_[0, critical] * self.dispersion_ / full.unit * (1 - 1e-6)
        coefficients = self._geometry.inverse @ slopes
        reach = None
        if model.likelihood.self_concordant and floors.any():
            reach = np.abs(coefficients @ inverse_root.T @ model.basis).max(axis=1)
        return Problem(
            full.theta, full.root, inverse_root, coefficients, floors, model, full, reach
        )

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the problem by which the cover compares columns."""
        if self._failure is not None:
            return None
        full, expansion = self._full, None
        if around is not None:
            expansion = expand_at_submodel(full, self._likelihood(), self._geometry, around)
        root, target = expansion or (full.root, full.root @ full.theta)
        target = target * np.sqrt(full.unit / self.dispersion_)
        return as_quadratic(root, target, self._geometry, len(full.data[1]))
