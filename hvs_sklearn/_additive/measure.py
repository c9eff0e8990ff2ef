"""The additive model as a least-squares problem, by which a cover compares columns."""

from dataclasses import replace

import numpy as np

from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Ints
from .._inputs.design import Design
from ..backends._protocol import Quadratic
from .hypotheses import TESTED_KINDS, coefficients_of
from .working import WorkingFit


class AdditiveMeasure:
    """The `FitMeasure` of the lines and of the terms that plainly matter.

    In ``design``, each vertex has those terms as further columns. Two may share a product.
    """

    is_own = True
    is_local = False

    def __init__(self, fit: WorkingFit, design: Design) -> None:
        terms = _plain_terms(fit)
        self.overall = _quadratic(fit, terms)
        numbers = len(fit.geometry.shift) + np.arange(len(terms))
        touching = fit.basis.touching(design.encoding)[:, terms]
        encoding = SetList.from_sets(
            [*own, *numbers[touched]]
            for own, touched in zip(design.encoding, touching, strict=True)
        )
        # The terms of the covariates alone are in every model.
        forced = np.r_[design.forced, numbers[~touching.any(axis=0)]]
        self.design = replace(design, encoding=encoding, forced=forced)

    def around(self, columns: Ints) -> Quadratic:
        """Return the one problem that serves every submodel."""
        return self.overall


def _plain_terms(fit: WorkingFit) -> Ints:
    """Return the terms that can be evidence, and whose coefficients would pay BIC's price."""
    by_term = fit.term_statistics().reshape(-1, fit.moments.n_predictors).mean(axis=1)
    is_tested = np.array([block.kind in TESTED_KINDS for block in fit.basis.blocks])
    return np.flatnonzero(is_tested[fit.basis.block_of] & (by_term > np.log(fit.geometry.n_rows)))


def _quadratic(fit: WorkingFit, terms: Ints) -> Quadratic:
    moments = fit.moments
    n_predictors = moments.n_predictors
    variables = np.r_[coefficients_of(terms, n_predictors), -1]
    # Each variable's coordinates: along the lines less the intercepts, and then beyond them.
    squares, axes = np.linalg.eigh(moments.left[np.ix_(variables, variables)])
    beyond = axes * np.sqrt(np.maximum(squares, TINY))
    coordinates = np.hstack([moments.along[n_predictors:, variables].T, beyond])
    lines = np.pad(fit.line_coordinates(), ((0, 0), (0, 0), (0, len(variables))))
    of_terms = coordinates[:-1].reshape(len(terms), n_predictors, coordinates.shape[1])
    target = coordinates[-1] / fit.dispersion**0.5
    return Quadratic(np.vstack([lines, of_terms]), target, fit.geometry.n_rows, residual=None)
