"""The binomial and Poisson models with a random intercept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms, triangular_factor
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import read_counts
from ..._inputs.sample import Sample
from .._base import Coefficients
from .._protocol import Outcome, Quadratic
from .._refit.ratios import Optimum, optimise, ratio_statistics
from .._robust.moderated import Moderator, moderate
from .few_groups import Sources
from .groups import USE_CLUSTERS, NoMixedModelError, read_groups
from .quadrature import QuadratureData, QuadratureModel
from .rows import Split, as_rows, split_rows

_NODE_COUNTS = (7, 11, 17, 25, 41)
# The error in a log-likelihood that is tolerated, for each 100 groups or fewer.
_QUADRATURE_ERROR = 0.005
# A restricted fit cannot leave a spread of exactly 0, where its gradient vanishes.
_LEAST_START = 0.2


@dataclass
class GeneralisedMixedFit:
    """``data`` are the arguments of a `QuadratureModel`. Its weights count all the ``trials``."""

    data: QuadratureData
    trials: Floats
    optimum: Optimum

    def _model(self) -> QuadratureModel:
        model = QuadratureModel(*self.data)
        model.first_modes = model.modes(self.optimum.theta)[1]
        return model

    def ratios(self, geometry: Geometry, sets: SetList, floors: Floats, work: Work) -> Outcome:
        """Return the likelihood ratio statistics and their chi-squared tests."""
        start = self.optimum.theta.copy()
        start[0] = max(abs(start[0]), _LEAST_START)
        return ratio_statistics(self._model(), self.optimum, start, geometry, sets, floors, work)

    @cached_property
    def _working(self) -> tuple[Split, Floats, Floats]:
        """Linearise at the modes. Return the whitened split, the whitening and the variances."""
        model, theta = self._model(), self.optimum.theta
        basis, y, weights, _, codes = self.data[2:]
        means = model.modes(theta)[2][np.argsort(model.order)]
        variances = np.maximum(model.variances(means), 1e-12)
        residuals = (y - means) / variances + theta[0] * model.first_modes[codes]
        table, precisions = np.column_stack([basis, residuals]), variances * self.trials
        split = split_rows(table, codes, weights / self.trials, precisions, theta[0] ** 2)
        within = split.within * np.sqrt(weights / self.trials)[:, None]
        whitening = invert_upper(triangular_factor(np.vstack([within, split.between])[:, :-1]))
        for part in split[:2]:
            part[:, :-1] = part[:, :-1] @ whitening
        return split, whitening, precisions

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_working"}

    def split(self, sample: Sample, geometry: Geometry, columns: Ints) -> Split:
        """Split these columns' contrasts, and then the residuals."""
        split, whitening, _ = self._working
        mixing = linalg.block_diag((geometry.inverse[columns] @ whitening[1:]).T, 1)
        return split._replace(within=split.within @ mixing, between=split.between @ mixing)

    def sources(self, geometry: Geometry) -> Sources:
        """Return where the fit's information comes from."""
        split, whitening, _ = self._working
        coefficients = geometry.inverse @ whitening[1:]
        return Sources(split.between[:, :-1], coefficients, len(split.between), geometry.n_rows)

    def dispersion(self, weights: Floats) -> tuple[float, float]:
        """Return observed over expected squared residuals within groups, and its precision."""
        split, _, precisions = self._working
        spare = np.maximum(1 - split.leverage - squared_norms(split.within[:, :-1]), 0)
        if weights @ spare < 1:
            return 1.0, np.inf
        squares = precisions * split.within[:, -1] ** 2
        total = weights @ squares
        df = 3 * total**2 / max(float(weights @ squares**2), 1e-300)
        return float(total / (weights @ (precisions * spare))), float(
            np.clip(df, 1, weights @ spare)
        )

    def moderator(self, sample: Sample, geometry: Geometry, dispersion: float) -> Moderator | None:
        """Study the residuals of counts. Those of single trials have nothing to show."""
        if self.data.binomial and np.all(self.trials == 1):
            return None
        split, whitening, precisions = self._working
        within = split.within.copy()
        within[:, -1] /= np.sqrt(dispersion)
        rows = as_rows(split._replace(within=within), sample.frequencies, dispersion / precisions)
        return moderate(rows, geometry.inverse @ whitening[1:])

    def as_coefficients(self, geometry: Geometry) -> Coefficients:
        """Describe the coefficients."""
        return self.optimum.as_coefficients(geometry)

    def quadratic(self, geometry: Geometry, dispersion: float) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        return self.optimum.quadratic(geometry, dispersion)


def fit_generalised_mixed(
    sample: Sample, geometry: Geometry, binomial: bool
) -> tuple[GeneralisedMixedFit, float]:
    """Return the fit and its log-likelihood, with as few nodes as give the same likelihood."""
    codes = read_groups(sample)[0]
    y, trials = sample.successes() if binomial else (read_counts(sample.y), None)
    trials = np.ones(len(y)) if trials is None else trials
    basis = np.column_stack(
        [np.full(len(y), geometry.n_rows**-0.5), geometry.orthonormal(sample.X)]
    )
    offset = np.zeros(len(y)) if sample.offset is None else sample.offset
    rows = (basis, y, sample.frequencies * trials, offset, codes)

    models = [QuadratureModel(binomial, count, *rows) for count in _NODE_COUNTS]
    tolerance = _QUADRATURE_ERROR * max(1, (codes.max() + 1) / 100)
    index, theta = 0, models[0].start()
    while optimum := optimise(models[index], theta, 2, geometry.n_rows):
        theta = optimum.theta
        losses = np.array([model.evaluate(theta[None])[0][0] for model in models[index:]])
        needed = index + np.flatnonzero(np.abs(losses - losses[-1]) > tolerance).max(initial=-1) + 1
        if needed == index:
            break
        index = needed
    null_loss = models[0].evaluate(models[0].start()[None])[0][0]
    if optimum is None or (binomial and (optimum.loss < 0.03 * null_loss or abs(theta[0]) > 12)):
        raise NoMixedModelError(
            "The mixed model has no finite fit: the groups or the columns predict y almost "
            f"perfectly. {USE_CLUSTERS}"
        )
    # What the loss leaves out: the saturated fit and the factorials, or the binomial coefficients.
    counts = trials * y
    constants = -special.gammaln(counts + 1)
    if binomial:
        constants += special.gammaln(trials + 1) - special.gammaln(trials - counts + 1)
    loglikelihood = models[index].saturated + sample.frequencies @ constants - optimum.loss
    fit = GeneralisedMixedFit(QuadratureData(binomial, _NODE_COUNTS[index], *rows), trials, optimum)
    return fit, float(loglikelihood)
