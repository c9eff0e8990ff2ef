"""Likelihood ratio tests in the linear model with a random intercept."""

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.linalg import invert_upper, squared_norms, triangular_factor
from ..._algebra.restrictions import degrees_of_freedom, restrictions
from ..._algebra.wald import wald_statistics
from ..._base.checks import check_option
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._base.work import Work
from ..._inputs.response import encode_labels, numeric_response
from ..._inputs.sample import Sample, centred_response
from .._base import BaseTest
from .._protocol import Offers, Outcome, Quadratic
from .._robust.contrasts import under_threshold
from .._robust.moderated import Moderator, moderate
from .._tails import chi2_tail
from .few_groups import Sources, corrected_pvalues
from .profile import minimise_profiles, profile_nodes
from .rows import as_rows, group_sums, split_rows

_SETS_PER_PASS = 100_000


class MixedTest(BaseTest):
    """Likelihood ratio tests with a random intercept per group. This is ``test="mixed"``.

    Models are fitted by maximum likelihood, and the ratio of the two variances is
    estimated anew for every set. `fit` needs ``groups``.

    Parameters
    ----------
    correction : "auto" or bool, default="auto"
        False gives the chi-squared test of the paper and of lme4, which is liberal
        when groups or rows are few for the columns. True reads the statistics
        against an F distribution, and never lowers a p-value. ``"auto"`` does so
        if some statistic may be over 8% too large. Unless it is False, the tests
        are also moderated if the residuals have heavy tails or unequal variances.

    Attributes
    ----------
    group_variance_ : float
        Variance of the random intercept. It can be exactly zero.
    residual_variance_ : float
        Variance of the errors.
    loglikelihood_ : float
        Log-likelihood of the full model.
    corrected_ : bool
        Whether the p-values are corrected.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from hvs_sklearn.backends import MixedTest
    >>> rng = np.random.default_rng(0)
    >>> groups, X = np.arange(400) % 40, rng.normal(size=(400, 2))
    >>> y = X[:, 0] + rng.normal(size=40)[groups] + rng.normal(size=400)
    >>> (MixedTest().fit(X, y, groups=groups).pvalues([(0,), (1,)]) < 0.001).tolist()
    [True, False]
    """

    _moderator: Moderator | None = None

    def __init__(self, correction: bool | str = "auto") -> None:
        self.correction = correction

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        return Offers("numbers", groups="required", measure="global")

    def _fit(self, sample: Sample, geometry: Geometry) -> None:
        if not isinstance(self.correction, bool | np.bool_):
            check_option("correction", self.correction, ("auto",), "True or False")
        codes, sizes = _read_groups(sample)
        y, scale, noise = centred_response(sample, numeric_response(sample.y, "The mixed model"))
        n, weights = geometry.n_rows, sample.frequencies
        table = np.column_stack([np.full(len(y), n**-0.5), geometry.orthonormal(sample.X), y])

        # Every variance ratio needs only the scatter within groups and the group means.
        means = group_sums(table, codes, weights) / sizes[:, None]
        scatter = triangular_factor((table - means[codes]) * np.sqrt(weights)[:, None])
        fit, _, within_rank, _ = np.linalg.lstsq(scatter[:, :-1], scatter[:, -1], rcond=1e-9)
        if n - len(sizes) - within_rank < 1:
            raise ValueError(
                f"Too few rows: {n:g} rows in {len(sizes)} groups leave nothing to estimate the "
                f"error variance once {within_rank} columns are fitted within groups. Use fewer "
                'columns, coarser groups or screening="split".'
            )
        self._within = np.vstack([scatter, np.eye(table.shape[1])[-1] * noise * np.sqrt(n)])
        self._sizes, size_of, self._counts = np.unique(
            sizes, return_inverse=True, return_counts=True
        )
        factors = [triangular_factor(means[size_of == k]) for k in range(len(self._sizes))]
        self._between = np.vstack(factors)
        self._between_sizes = np.repeat(self._sizes, [len(factor) for factor in factors])

        within_variance = squared_norms(scatter[:, -1] - scatter[:, :-1] @ fit) / n + noise**2
        self._span = float(np.log1p(sizes.max() * 1e4 / min(within_variance, 1)))
        points = profile_nodes(self._span)
        profile = np.array([self._decompose(point, n)[1] for point in points])
        self._point = float(minimise_profiles(points, profile[:, None])[0][0])
        root, deviance = self._decompose(self._point, n)
        self.residual_variance_ = float(root[-1, -1] ** 2 / n) * scale * scale
        self.group_variance_ = self._ratio(self._point) * self.residual_variance_
        self.loglikelihood_ = float(-(deviance + n * (np.log(2 * np.pi / n) + 1)) / 2)
        self.loglikelihood_ -= n * float(np.log(scale))

        automatic = self.correction == "auto"
        self.corrected_ = self._sources(geometry).are_few if automatic else bool(self.correction)
        self._moderator = None
        if self.correction:
            whitening = invert_upper(root[:-1, :-1])
            table[:, -1] -= table[:, :-1] @ (whitening @ root[:-1, -1])
            table[:, -1] *= np.sqrt(n) / abs(root[-1, -1])
            split = split_rows(table, codes, weights, np.ones(len(y)), self._ratio(self._point))
            rows = as_rows(split, weights, whitening, 0.0)
            moderator = moderate(rows, geometry.inverse @ whitening[1:])
            self._moderator = moderator if moderator.contradicts else None

    def _ratio(self, point: float) -> float:
        """Map [-1, 1] to variance ratios, on a logarithmic scale that starts at exactly 0."""
        return float(np.expm1((point + 1) / 2 * self._span) / self._sizes[-1])

    def _scaled_between(self, point: float) -> Floats:
        return self._between / np.sqrt(1 / self._between_sizes + self._ratio(point))[:, None]

    def _decompose(self, point: float, n_rows: float) -> tuple[Floats, float]:
        """Return the triangular factor of [1, Q, y] at a variance ratio, and the deviance."""
        root = triangular_factor(np.vstack([self._within, self._scaled_between(point)]))
        log_determinant = self._counts @ np.log1p(self._sizes * self._ratio(point))
        return root, float(n_rows * np.log(root[-1, -1] ** 2) + log_determinant)

    def _sources(self, geometry: Geometry) -> Sources:
        whitening = invert_upper(self._decompose(self._point, geometry.n_rows)[0][:-1, :-1])
        between = self._scaled_between(self._point)[:, :-1] @ whitening
        coefficients = geometry.inverse @ whitening[1:]
        return Sources(between, coefficients, self._counts.sum(), geometry.n_rows)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test the sets. A p-value above ``threshold`` may be a lower bound."""
        statistics, df = np.zeros(len(sets)), np.zeros(len(sets), dtype=int)
        starts = range(0, len(sets), _SETS_PER_PASS)
        for start in work.progress(starts, len(starts), "Testing"):
            part = np.arange(start, min(start + _SETS_PER_PASS, len(sets)))
            statistics[part], df[part] = self._likelihood_ratios(sets.take(part))
        pvalues = chi2_tail(statistics, df)
        exact = None
        if self.corrected_ or self._moderator is not None:
            exact, doubtful = under_threshold(self._geometry, sets, pvalues, threshold)
            sources = self._sources(self._geometry) if self.corrected_ else None
            corrected = corrected_pvalues(
                statistics[exact], df[exact], doubtful, sources, self._moderator
            )
            pvalues[exact] = np.maximum(pvalues[exact], corrected)
        return Outcome(np.where(df > 0, statistics, np.nan), pvalues, df, exact)

    def _likelihood_ratios(self, sets: SetList) -> tuple[Floats, Ints]:
        """At a given ratio every set is a least-squares test, so all share each factorisation."""
        geometry, points = self._geometry, profile_nodes(self._span)
        batches = restrictions(geometry, sets)
        profiles = np.zeros((len(points), len(sets) + 1))
        for profile, point in zip(profiles, points, strict=True):
            root, deviance = self._decompose(point, geometry.n_rows)
            inverse = geometry.inverse @ invert_upper(root[1:-1, 1:-1])
            rises = wald_statistics(batches, len(sets), inverse, root[1:-1, -1] / root[-1, -1])
            profile[:] = deviance + geometry.n_rows * np.log1p(np.r_[0, rises])
        least = minimise_profiles(points, profiles)[1]
        return np.maximum(least[1:] - least[0], 0), degrees_of_freedom(batches, len(sets))

    def quadratic(self, around: Ints | None = None) -> Quadratic:
        """Return the problem by which the cover compares columns."""
        geometry = self._geometry
        root = self._decompose(self._point, geometry.n_rows)[0]
        columns = (root[1:-1, 1:-1] @ geometry.factor).T[:, None]
        return Quadratic(columns, root[1:-1, -1], geometry.n_rows, root[-1, -1] ** 2)


def _read_groups(sample: Sample) -> tuple[Ints, Floats]:
    if sample.groups is None:
        raise ValueError(
            "The mixed test needs groups: call fit(X, y, groups=...), or pass <step>__groups to "
            "a Pipeline. GridSearchCV and cross_validate hand groups to the selector only after "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    codes = encode_labels(sample.groups)[0]
    sizes = np.bincount(codes, sample.frequencies).astype(float)
    if len(sizes) == 1 or sizes.max() <= 1:
        problem = "a single group" if len(sizes) == 1 else "only one row per group"
        raise ValueError(
            f"groups has {problem}, so the group effect cannot be told from the intercept or "
            'the errors. Check groups, or use test="gaussian".'
        )
    return codes, sizes
