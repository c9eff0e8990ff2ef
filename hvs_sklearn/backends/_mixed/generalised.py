"""The binomial and Poisson models with a random intercept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms, triangular_factor
from ..._base.numerics import LEAST_VARIANCE
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import read_counts
from ..._inputs.sample import Sample
from .._calibration import Statistics
from .._coefficients import Coefficients
from .._glm.residuals import Dispersion, satterthwaite_df
from .._protocol import Quadratic
from .._refit.newton import loss_at
from .._refit.restricted import Optimum, Ratios, optimise, ratio_statistics
from .layers import (
    USE_CLUSTERS,
    InformationSources,
    LayeredFit,
    Layers,
    NoMixedModelError,
    read_groups,
    separate_layers,
)
from .quadrature import FIRST_COEFFICIENT, GROUP_SD, QuadratureData, QuadratureModel

# The rules that are tried, each about half as long again as the last.
_NODE_COUNTS = (7, 11, 17, 25, 41)
# The error in a log-likelihood that is tolerated, for each so many groups or fewer: rules of thumb.
_QUADRATURE_ERROR = 0.005
_GROUPS_PER_ERROR = 100
# A restricted fit cannot leave a `GROUP_SD` of exactly 0, where its gradient vanishes.
_LEAST_START = 0.2
# Two classes are separated if the fit leaves less than this share of the loss, or if the groups'
# log-odds have a larger standard deviation than this: rules of thumb.
_SEPARATED_LOSS = 0.03
_SEPARATED_GROUP_SD = 12


class _AtModes(NamedTuple):
    """The fit as a linear mixed model at the modes. ``layers`` has the whitened design."""

    layers: Layers
    # Each coefficient of the basis in whitened terms, without the intercept.
    coefficients: Floats
    # One over each row's variance, given its group's intercept.
    precisions: Floats


@dataclass
class GeneralisedMixedFit:
    """A fit in plain records. The weights of ``data`` count all the ``trials``."""

    data: QuadratureData
    trials: Floats
    optimum: Optimum

    @property
    def group_sd(self) -> float:
        """The standard deviation of the intercepts, with either sign."""
        return float(self.optimum.theta[GROUP_SD])

    def ratios(self, geometry: Geometry, sets: SetList, critical: Floats, work: Work) -> Statistics:
        """Return the likelihood ratio statistics."""
        # The modes of a restricted fit are near those of the full one.
        full_modes = QuadratureModel(self.data).modes(self.optimum.theta)
        model = QuadratureModel(self.data, start_z=full_modes.z)
        start = self.optimum.theta.copy()
        start[GROUP_SD] = max(abs(self.group_sd), _LEAST_START)
        problem = replace(Ratios.at(self.optimum, model, geometry, critical), start=start)
        return ratio_statistics(problem, geometry, sets, work)

    @cached_property
    def _working(self) -> _AtModes:
        data = self.data
        model = QuadratureModel(data)
        modes = model.modes(self.optimum.theta)
        means = modes.means[np.argsort(model.order)]
        variances = np.maximum(model.variances(means), LEAST_VARIANCE)
        precisions = variances * self.trials
        frequencies = data.weights / self.trials

        # The residuals are on the scale of the predictor, and include the group's intercept.
        intercepts = self.group_sd * modes.z[data.codes]
        residuals = (data.y - means) / variances + intercepts
        table = np.column_stack([data.basis, residuals])
        layers = separate_layers(table, data.codes, frequencies, precisions, self.group_sd**2)

        stacked = np.vstack([layers.within * np.sqrt(frequencies)[:, None], layers.between])
        whitening = invert_upper(triangular_factor(stacked[:, :-1]))
        for layer in (layers.within, layers.between):
            layer[:, :-1] = layer[:, :-1] @ whitening
        return _AtModes(layers, whitening[1:], precisions)

    def layers(self, sample: Sample, geometry: Geometry, columns: Ints) -> Layers:
        """Return the layers of these columns' contrasts."""
        layers = self._working.layers
        contrasts = geometry.inverse[columns] @ self._working.coefficients
        mixing = linalg.block_diag(contrasts.T, 1)
        return layers._replace(within=layers.within @ mixing, between=layers.between @ mixing)

    def sources(self, geometry: Geometry) -> InformationSources:
        """Return where the fit's information comes from."""
        between = self._working.layers.between[:, :-1]
        coefficients = geometry.inverse @ self._working.coefficients
        return InformationSources(between, coefficients, len(between), geometry.n_rows)

    def dispersion(self, weights: Floats) -> Dispersion:
        """Compare the squared residuals within groups with what the model expects of them."""
        layers = self._working.layers
        precisions = self._working.precisions
        spare = np.maximum(1 - layers.leverage - squared_norms(layers.within[:, :-1]), 0)
        residual_df = weights @ spare
        if residual_df < 1:
            return Dispersion(1.0, np.inf)
        squares = precisions * layers.within[:, -1] ** 2
        observed = float(weights @ squares)
        expected = weights @ (precisions * spare)
        df = satterthwaite_df(observed, float(weights @ squares**2))
        return Dispersion(float(observed / expected), float(np.clip(df, 1, residual_df)))

    def linearised(self, sample: Sample, geometry: Geometry, dispersion: float) -> LayeredFit:
        """Return the rows of the fit, for the study of its residuals."""
        working = self._working
        within = working.layers.within.copy()
        within[:, -1] /= np.sqrt(dispersion)
        return LayeredFit(
            layers=working.layers._replace(within=within),
            coefficients=geometry.inverse @ working.coefficients,
            kurtosis=dispersion / working.precisions,
            are_labels=self.data.binomial and bool(np.all(self.trials == 1)),
        )

    def as_coefficients(self, geometry: Geometry) -> Coefficients:
        """Describe the coefficients."""
        return self.optimum.as_coefficients(geometry)

    def quadratic(self, geometry: Geometry, dispersion: float) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        return self.optimum.quadratic(geometry, dispersion)

    def loglikelihood(self, frequencies: Floats) -> float:
        """Return the log-likelihood, with the constants that the loss leaves out."""
        counts = self.trials * self.data.y
        constants = -special.gammaln(counts + 1)
        if self.data.binomial:
            failures = self.trials - counts
            constants += special.gammaln(self.trials + 1) - special.gammaln(failures + 1)
        saturated = QuadratureModel(self.data).saturated
        return float(saturated + frequencies @ constants - self.optimum.loss)


def fit_generalised_mixed(
    sample: Sample, geometry: Geometry, binomial: bool
) -> GeneralisedMixedFit:
    """Fit the model, with as few nodes as give the same likelihood as more."""
    codes = read_groups(sample).codes
    y, trials = sample.successes() if binomial else (read_counts(sample.y), None)
    trials = np.ones(len(y)) if trials is None else trials
    intercept = np.full(len(y), geometry.n_rows**-0.5)
    data = QuadratureData(
        binomial=binomial,
        n_nodes=min(_NODE_COUNTS),
        basis=np.column_stack([intercept, geometry.orthonormal(sample.X)]),
        y=y,
        weights=sample.frequencies * trials,
        offset=np.zeros(len(y)) if sample.offset is None else sample.offset,
        codes=codes,
    )
    models = {count: QuadratureModel(data._replace(n_nodes=count)) for count in _NODE_COUNTS}
    tolerance = _QUADRATURE_ERROR * max(1, (codes.max() + 1) / _GROUPS_PER_ERROR)

    n_nodes = data.n_nodes
    theta = models[n_nodes].start()
    null_loss = loss_at(models[n_nodes], theta)
    while optimum := optimise(models[n_nodes], theta, FIRST_COEFFICIENT, geometry.n_rows):
        theta = optimum.theta
        needed = _nodes_needed(models, theta, n_nodes, tolerance)
        if needed == n_nodes:
            break
        n_nodes = needed
    if optimum is None or (binomial and _is_separated(optimum, null_loss)):
        raise NoMixedModelError(
            "The mixed model has no finite fit: the groups or the columns predict y almost "
            f"perfectly. {USE_CLUSTERS}"
        )
    return GeneralisedMixedFit(data._replace(n_nodes=n_nodes), trials, optimum)


def _nodes_needed(
    models: dict[int, QuadratureModel], theta: Floats, least: int, tolerance: float
) -> int:
    """Return the fewest nodes from which on every rule agrees with the longest."""
    needed, *shorter = sorted((count for count in models if count >= least), reverse=True)
    best = loss_at(models[needed], theta)
    for count in shorter:
        if abs(loss_at(models[count], theta) - best) > tolerance:
            break
        needed = count
    return needed


def _is_separated(optimum: Optimum, null_loss: float) -> bool:
    by_columns = optimum.loss < _SEPARATED_LOSS * null_loss
    by_groups = abs(optimum.theta[GROUP_SD]) > _SEPARATED_GROUP_SD
    return bool(by_columns or by_groups)
