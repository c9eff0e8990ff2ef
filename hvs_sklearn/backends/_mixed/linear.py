"""The linear model with a random intercept, profiled over the ratio of its two variances."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import group_sums, invert_upper, squared_norms, triangular_factor
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.fields import numeric_response
from ..._inputs.sample import Sample, centred_response
from .._base import Coefficients
from .._protocol import Outcome, Quadratic
from .._robust.moderated import Moderator, moderate
from .._tails import chi2_tail
from .few_groups import Sources
from .groups import USE_CLUSTERS, NoMixedModelError, read_groups
from .profile import minimise_profiles, profile_nodes
from .rows import Split, as_rows, split_rows

_SETS_PER_PASS = 100_000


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

    def decompose(self, point: float, n_rows: float) -> tuple[Floats, float]:
        """Return the triangular factor of [1, Q, y] at a variance ratio, and the deviance."""
        root = triangular_factor(np.vstack([self.within, self._scaled_between(point)]))
        log_determinant = self.counts @ np.log1p(self.sizes * self.ratio(point))
        return root, float(n_rows * np.log(root[-1, -1] ** 2) + log_determinant)

    def sources(self, geometry: Geometry) -> Sources:
        """Return where the fit's information comes from."""
        whitening = invert_upper(self.decompose(self.point, geometry.n_rows)[0][:-1, :-1])
        between = self._scaled_between(self.point)[:, :-1] @ whitening
        coefficients = geometry.inverse @ whitening[1:]
        return Sources(between, coefficients, self.counts.sum(), geometry.n_rows)

    def ratios(self, geometry: Geometry, sets: SetList, floors: Floats, work: Work) -> Outcome:
        """Return the likelihood ratio statistics, all exact, and their chi-squared tests."""
        statistics, df = np.zeros(len(sets)), np.zeros(len(sets), dtype=int)
        starts = range(0, len(sets), _SETS_PER_PASS)
        for start in work.progress(starts, len(starts), "Testing"):
            part = np.arange(start, min(start + _SETS_PER_PASS, len(sets)))
            statistics[part], df[part] = self._profile(geometry, sets.take(part))
        return Outcome(np.where(df > 0, statistics, np.nan), chi2_tail(statistics, df), df)

    def _profile(self, geometry: Geometry, sets: SetList) -> tuple[Floats, Ints]:
        """At a given ratio every set is a least-squares test, so all share each factorisation."""
        points, batches = profile_nodes(self.span), restrictions(geometry, sets)
        profiles = np.zeros((len(points), len(sets) + 1))
        for profile, point in zip(profiles, points, strict=True):
            root, deviance = self.decompose(point, geometry.n_rows)
            inverse = geometry.inverse @ invert_upper(root[1:-1, 1:-1])
            rises = wald_statistics(batches, len(sets), inverse, root[1:-1, -1] / root[-1, -1])
            profile[:] = deviance + geometry.n_rows * np.log1p(np.r_[0, rises])
        least = minimise_profiles(points, profiles)[1]
        return np.maximum(least[1:] - least[0], 0), degrees_of_freedom(batches, len(sets))

    def split(self, sample: Sample, geometry: Geometry, columns: Ints | None) -> Split:
        """Split the whitened design, or these columns' contrasts, and then the residuals."""
        root = self.decompose(self.point, geometry.n_rows)[0]
        whitening = invert_upper(root[:-1, :-1])
        directions = whitening
        if columns is not None:
            directions = whitening @ (geometry.inverse[columns] @ whitening[1:]).T
        directions = np.column_stack([directions, whitening @ root[:-1, -1]])
        table = geometry.project(sample.X, geometry.inverse @ directions[1:])
        table += directions[0] / np.sqrt(geometry.n_rows)
        y = centred_response(sample, sample.y.astype(float))[0]
        table[:, -1] = (y - table[:, -1]) * np.sqrt(geometry.n_rows) / abs(root[-1, -1])
        codes, ones = read_groups(sample)[0], np.ones(len(y))
        return split_rows(table, codes, sample.frequencies, ones, self.ratio(self.point))

    def moderator(self, sample: Sample, geometry: Geometry, dispersion: float) -> Moderator:
        """Study the residuals within and between the groups."""
        whitening = invert_upper(self.decompose(self.point, geometry.n_rows)[0][:-1, :-1])
        rows = as_rows(self.split(sample, geometry, None), sample.frequencies, 0.0)
        return moderate(rows, geometry.inverse @ whitening[1:])

    def as_coefficients(self, geometry: Geometry) -> Coefficients:
        """Describe the coefficients, in units of the errors' standard deviation."""
        root = self.decompose(self.point, geometry.n_rows)[0]
        estimate = root[1:-1, -1] * np.sqrt(geometry.n_rows) / abs(root[-1, -1])
        return Coefficients(geometry.inverse @ invert_upper(root[1:-1, 1:-1]), estimate)

    def quadratic(self, geometry: Geometry, dispersion: float) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        root = self.decompose(self.point, geometry.n_rows)[0]
        columns = (root[1:-1, 1:-1] @ geometry.factor).T[:, None]
        return Quadratic(columns, root[1:-1, -1], geometry.n_rows, root[-1, -1] ** 2)


def fit_linear_mixed(
    sample: Sample, geometry: Geometry
) -> tuple[LinearMixedFit, float, float, float]:
    """Return the fit, the variances of the intercepts and of the errors, and the log-likelihood."""
    codes, sizes = read_groups(sample)
    y, scale, noise = centred_response(sample, numeric_response(sample.y, "The mixed model"))
    n, weights = geometry.n_rows, sample.frequencies
    table = np.column_stack([np.full(len(y), n**-0.5), geometry.orthonormal(sample.X), y])

    means = group_sums(table, codes, weights) / sizes[:, None]
    scatter = triangular_factor((table - means[codes]) * np.sqrt(weights)[:, None])
    slopes, _, within_rank, _ = np.linalg.lstsq(scatter[:, :-1], scatter[:, -1], rcond=1e-9)
    if n - len(sizes) - within_rank < 1:
        raise NoMixedModelError(
            f"Too few rows: {n:g} rows in {len(sizes)} groups leave nothing to estimate the "
            f"error variance once {within_rank} columns are fitted within groups. {USE_CLUSTERS}"
        )
    within = np.vstack([scatter, np.eye(table.shape[1])[-1] * noise * np.sqrt(n)])
    distinct, size_of, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    factors = [triangular_factor(means[size_of == k]) for k in range(len(distinct))]
    between_sizes = np.repeat(distinct, [len(factor) for factor in factors])

    # The ratio cannot be much above the whole variance, which is 1, over that within groups.
    within_variance = squared_norms(scatter[:, -1] - scatter[:, :-1] @ slopes) / n + noise**2
    span_ = float(np.log1p(sizes.max() * 1e4 / min(within_variance, 1)))
    fit = LinearMixedFit(within, np.vstack(factors), between_sizes, distinct, counts, span_)
    points = profile_nodes(span_)
    profile = np.array([fit.decompose(point, n)[1] for point in points])
    fit.point = float(minimise_profiles(points, profile[:, None])[0][0])
    root, deviance = fit.decompose(fit.point, n)
    variance = float(root[-1, -1] ** 2 / n) * scale * scale
    loglikelihood = -(deviance + n * (np.log(2 * np.pi / n) + 1)) / 2 - n * np.log(scale)
    return fit, fit.ratio(fit.point) * variance, variance, float(loglikelihood)
