"""The linear model with a random intercept, profiled over the ratio of its two variances."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import (
    group_means,
    invert_upper,
    squared_norms,
    triangular_factor,
)
from ..._algebra.restrictions import degrees_of_freedom, restrictions, wald_statistics
from ..._base.batches import batches
from ..._base.numerics import ROUNDING
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import numeric_response
from ..._inputs.sample import Centred, Sample, centred_response
from .._calibration import Statistics
from .._coefficients import Coefficients
from .._protocol import Quadratic
from .layers import (
    USE_CLUSTERS,
    Groups,
    InformationSources,
    LayeredFit,
    Layers,
    NoMixedModelError,
    read_groups,
    separate_layers,
)

# Each set has a value at every node of the profile, so this bounds the memory: a rule of thumb.
_SETS_PER_BATCH = 100_000
# The variance ratio is sought up to this many times a rough bound of it: a rule of thumb.
_RATIO_MARGIN = 1e4
# The natural logarithm of 10**10, for ten digits.
_LOG_ACCURACY = 23
# A grid this much finer than the nodes brackets the minimum, and this many of Newton's steps polish
# it: rules of thumb.
_GRID_PER_NODE = 4
_POLISHING_STEPS = 4
# Stands in for a curvature that is not positive. The step then ends at the bracket.
_LEAST_CURVATURE = 1e-9


class Decomposition(NamedTuple):
    """The triangular factor of [1, Q, y] at some variance ratio, and the deviance there."""

    root: Floats
    deviance: float

    @property
    def whitening(self) -> Floats:
        """What makes [1, Q] orthonormal. Its rows are the coefficients in whitened terms."""
        return invert_upper(self.root[:-1, :-1])

    @property
    def design_root(self) -> Floats:
        """The factor of Q, once the intercept is fitted."""
        return self.root[1:-1, 1:-1]

    @property
    def explained(self) -> Floats:
        """y's coordinates along the whitened Q."""
        return self.root[1:-1, -1]

    @property
    def residual_norm(self) -> float:
        """The length of what the columns leave of y."""
        return abs(self.root[-1, -1])


@dataclass
class LinearMixedFit:
    """All that any variance ratio needs of the table [1, Q, y].

    That is its scatter ``within`` groups and, for each distinct group size, the scatter of the
    group means. Ratios are indexed by a point in [-1, 1], and ``point`` is the full model's.
    """

    within: Floats
    between: Floats
    between_sizes: Floats
    sizes: Floats
    counts: Ints
    span: float
    point: float = 0.0

    def ratio(self, point: float) -> float:
        """Map [-1, 1] to variance ratios, on a logarithmic scale that starts at exactly 0."""
        return float(np.expm1((point + 1) / 2 * self.span) / self.sizes[-1])

    def _scaled_between(self, point: float) -> Floats:
        return self.between / np.sqrt(1 / self.between_sizes + self.ratio(point))[:, None]

    def decompose(self, point: float, n_rows: float) -> Decomposition:
        """Factorise the table at a variance ratio."""
        root = triangular_factor(np.vstack([self.within, self._scaled_between(point)]))
        log_determinant = self.counts @ np.log1p(self.sizes * self.ratio(point))
        return Decomposition(root, float(n_rows * np.log(root[-1, -1] ** 2) + log_determinant))

    def _at_fit(self, geometry: Geometry) -> Decomposition:
        return self.decompose(self.point, geometry.n_rows)

    def sources(self, geometry: Geometry) -> InformationSources:
        """Return where the fit's information comes from."""
        whitening = self._at_fit(geometry).whitening
        between = self._scaled_between(self.point)[:, :-1] @ whitening
        coefficients = geometry.inverse @ whitening[1:]
        return InformationSources(between, coefficients, self.counts.sum(), geometry.n_rows)

    def ratios(self, geometry: Geometry, sets: SetList, critical: Floats, work: Work) -> Statistics:
        """Return the likelihood ratio statistics, which are all exact."""
        statistics = np.zeros(len(sets))
        df = np.zeros(len(sets), dtype=int)
        parts = batches(len(sets), _SETS_PER_BATCH)
        for part in work.progress(parts, len(parts), "Testing"):
            some = sets.take(np.arange(part.start, part.stop))
            found = self._profile(geometry, some)
            statistics[part] = found.values
            df[part] = found.df
        return Statistics(np.where(df > 0, statistics, np.nan), df)

    def _profile(self, geometry: Geometry, sets: SetList) -> Statistics:
        """At a given ratio every set is a least-squares test, so all share each factorisation."""
        points = profile_nodes(self.span)
        hypotheses = restrictions(geometry, sets)
        # The first column is the full model's deviance, and the others are the sets'.
        profiles = np.zeros((len(points), len(sets) + 1))
        for profile, point in zip(profiles, points, strict=True):
            at = self.decompose(point, geometry.n_rows)
            inverse = geometry.inverse @ invert_upper(at.design_root)
            rises = wald_statistics(hypotheses, len(sets), inverse, at.explained / at.residual_norm)
            profile[:] = at.deviance + geometry.n_rows * np.log1p(np.r_[0, rises])
        least = minimise_profiles(points, profiles).values
        ratios = np.maximum(least[1:] - least[0], 0)
        return Statistics(ratios, degrees_of_freedom(hypotheses, len(sets)))

    def layers(self, sample: Sample, geometry: Geometry, columns: Ints | None) -> Layers:
        """Return the layers of the whitened design, or of these columns' contrasts."""
        fit = self._at_fit(geometry)
        whitening = fit.whitening
        directions = whitening
        if columns is not None:
            directions = whitening @ (geometry.inverse[columns] @ whitening[1:]).T
        # One pass over X gives the design and, as a last column, the fitted values.
        theta = whitening @ fit.root[:-1, -1]
        directions = np.column_stack([directions, theta])
        table = geometry.project(sample.X, geometry.inverse @ directions[1:])
        table += directions[0] / np.sqrt(geometry.n_rows)
        y = centred_response(sample, sample.y.astype(float)).y
        table[:, -1] = (y - table[:, -1]) * np.sqrt(geometry.n_rows) / fit.residual_norm
        codes = read_groups(sample).codes
        return separate_layers(
            table, codes, sample.frequencies, np.ones(len(y)), self.ratio(self.point)
        )

    def linearised(self, sample: Sample, geometry: Geometry, dispersion: float) -> LayeredFit:
        """Return the rows of the fit, for the study of its residuals."""
        coefficients = geometry.inverse @ self._at_fit(geometry).whitening[1:]
        return LayeredFit(self.layers(sample, geometry, None), coefficients, kurtosis=0.0)

    def as_coefficients(self, geometry: Geometry) -> Coefficients:
        """Describe the coefficients, in units of the errors' standard deviation."""
        fit = self._at_fit(geometry)
        estimate = fit.explained * np.sqrt(geometry.n_rows) / fit.residual_norm
        return Coefficients(geometry.inverse @ invert_upper(fit.design_root), estimate)

    def quadratic(self, geometry: Geometry, dispersion: float) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        fit = self._at_fit(geometry)
        columns = (fit.design_root @ geometry.factor).T[:, None]
        return Quadratic(columns, fit.explained, geometry.n_rows, fit.residual_norm**2)


class LinearMixedResult(NamedTuple):
    """A fit, with its variances and log-likelihood in the units of y."""

    fit: LinearMixedFit
    group_variance: float
    residual_variance: float
    loglikelihood: float


def fit_linear_mixed(sample: Sample, geometry: Geometry) -> LinearMixedResult:
    """Fit the model by maximum likelihood."""
    groups = read_groups(sample)
    centred = centred_response(sample, numeric_response(sample.y, "The mixed model"))
    n_rows = geometry.n_rows
    fit = _gather_scatter(sample, geometry, groups, centred)

    points = profile_nodes(fit.span)
    profile = np.array([fit.decompose(point, n_rows).deviance for point in points])
    fit.point = minimise_profiles(points, profile[:, None]).points.item()

    best = fit.decompose(fit.point, n_rows)
    variance = float(best.residual_norm**2 / n_rows) * centred.scale * centred.scale
    constant = n_rows * (np.log(2 * np.pi / n_rows) + 1)
    loglikelihood = -(best.deviance + constant) / 2 - n_rows * np.log(centred.scale)
    return LinearMixedResult(fit, fit.ratio(fit.point) * variance, variance, float(loglikelihood))


def _gather_scatter(
    sample: Sample, geometry: Geometry, groups: Groups, centred: Centred
) -> LinearMixedFit:
    """Reduce the rows to their scatter within and between groups. The ratio is yet to be fitted."""
    codes, sizes = groups
    n_rows = geometry.n_rows
    weights = sample.frequencies
    intercept = np.full(len(codes), n_rows**-0.5)
    table = np.column_stack([intercept, geometry.orthonormal(sample.X), centred.y])
    means = group_means(table, codes, weights)
    scatter = triangular_factor((table - means[codes]) * np.sqrt(weights)[:, None])

    design = scatter[:, :-1]
    response = scatter[:, -1]
    coefficients, _, within_rank, _ = np.linalg.lstsq(design, response, rcond=ROUNDING)
    if n_rows - len(sizes) - within_rank < 1:
        raise NoMixedModelError(
            f"Too few rows: {n_rows:g} rows in {len(sizes)} groups leave nothing to estimate the "
            f"error variance once {within_rank} columns are fitted within groups. {USE_CLUSTERS}"
        )
    # The ratio cannot be much above the whole variance, which is 1, over that within groups.
    within_variance = squared_norms(response - design @ coefficients) / n_rows + centred.noise**2
    span = np.log1p(sizes.max() * _RATIO_MARGIN / min(within_variance, 1))

    # One more row keeps the residuals from going under y's rounding error.
    rounding_row = np.zeros(table.shape[1])
    rounding_row[-1] = centred.noise * np.sqrt(n_rows)
    distinct, size_of, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    factors = [triangular_factor(means[size_of == index]) for index in range(len(distinct))]
    return LinearMixedFit(
        within=np.vstack([scatter, rounding_row]),
        between=np.vstack(factors),
        between_sizes=np.repeat(distinct, [len(factor) for factor in factors]),
        sizes=distinct,
        counts=counts,
        span=float(span),
    )


class ProfileMinima(NamedTuple):
    """Where each function is least, and its value there."""

    points: Floats
    values: Floats


def profile_nodes(length: float) -> Floats:
    """Return Chebyshev points in [-1, 1] that give ten digits for a log-variance-ratio range.

    A profile deviance is singular only at negative ratios. In the logarithm those lie π from
    the real line, which fixes how fast its Chebyshev series converges.
    """
    decay_per_node = np.arcsinh(2 * np.pi / length)
    return chebyshev.chebpts2(int(_LOG_ACCURACY / decay_per_node) + 2)


def minimise_profiles(points: Floats, values: Floats) -> ProfileMinima:
    """Minimise each column's interpolant on [-1, 1]."""
    degree = len(points) - 1
    # Interpolate, take the best point of a fine grid, and polish it by Newton's method.
    series = np.linalg.solve(chebyshev.chebvander(points, degree), values)
    grid, spacing = np.linspace(-1, 1, _GRID_PER_NODE * degree, retstep=True)
    best = grid[np.argmin(chebyshev.chebvander(grid, degree) @ series, axis=0)]
    low = np.maximum(best - spacing, -1)
    high = np.minimum(best + spacing, 1)
    first = chebyshev.chebder(series)
    second = chebyshev.chebder(first)
    for _ in range(_POLISHING_STEPS):
        gradient = chebyshev.chebval(best, first, tensor=False)
        curvature = chebyshev.chebval(best, second, tensor=False)
        best = np.clip(best - gradient / np.maximum(curvature, _LEAST_CURVATURE), low, high)
    return ProfileMinima(best, chebyshev.chebval(best, series, tensor=False))
