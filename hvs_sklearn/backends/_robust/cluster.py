"""Variances that allow any dependence within groups of rows, and any sampling weights.

They are Bell and McCaffrey's: each group's score is stretched to undo the group's own leverage,
and the variance has as many degrees of freedom as there are groups that inform it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.linalg import group_means, group_sums
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints
from ..._inputs.sample import HOW_TO_PASS_GROUPS, Sample
from ..._inputs.vectors import encode_labels
from .contrasts import (
    Contrasts,
    GivenContrasts,
    Reference,
    along_directions,
    effective_contrasts,
    plain_reference,
)
from .moderated import NO_RESIDUAL

# A group of high leverage lowers the degrees of freedom by this factor at most: a rule of thumb.
_LARGEST_STRETCH = 10
# The variance within groups is trusted from this many degrees of freedom, and is put at no less
# than this share of the whole: rules of thumb.
_FEWEST_WITHIN_DF = 10
_LEAST_SHARE_WITHIN = 0.01
# Of the limits by which two groupings share the degrees of freedom: a rule of thumb, which
# benchmarks/groupings.py checks.
_CONFIDENCE = 0.99


def cluster_codes(sample: Sample) -> Ints:
    """Return each row's group, of which there must be two or more."""
    if sample.groups is None:
        raise ValueError(f'cov_type="cluster" needs groups: {HOW_TO_PASS_GROUPS}')
    codes = encode_labels(sample.groups).codes
    if codes.max() == 0:
        raise ValueError(
            'cov_type="cluster" compares groups, but groups has a single group. Check groups, or '
            'use test="auto" without them.'
        )
    return codes


@dataclass
class Clusters:
    """The groups of a fit, in coordinates where the model's covariance is the identity.

    ``scores`` has a row per group, then one for each direction in which a group hides its score.
    ``axes`` are the principal axes of each group's information, and ``starts`` marks each group's
    first. No variance is put below ``least_scale`` times the model's.
    """

    coefficients: Floats
    scores: Floats
    axes: Floats
    starts: Ints
    stretches: Floats
    sizes: Floats
    least_scale: float

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""
        found = plain_reference(counts)
        width = self.scores.shape[1]
        cells_per_column = (len(self.axes) + width) * self.coefficients.shape[1] // width
        for whole in batches:
            for batch in whole.in_batches(cells_per_column):
                contrasts = Contrasts(batch, self.coefficients, width)
                found.fill(batch.positions, self._read(contrasts, contrasts.of(self.coefficients)))
        return found

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
        return self._read(GivenContrasts(directions), directions)

    def _read(self, contrasts: Contrasts, directions: Floats) -> Reference:
        scores = along_directions(directions, self.scores)
        moments = contrasts.moments(scores @ scores.transpose(0, 2, 1))
        scale = np.maximum(moments.mean, self.least_scale)

        axes = along_directions(directions, self.axes)
        information = contrasts.total(np.square(axes, out=axes))
        # Under strong dependence a group's variance is its information times its size.
        plain = np.add.reduceat(information, self.starts, axis=1) * self.sizes
        stretched = np.add.reduceat(information * self.stretches, self.starts, axis=1) * self.sizes
        return Reference(
            scale=scale,
            df=effective_contrasts(contrasts.counts, scale, moments.squares),
            scale_df=plain.sum(axis=1) ** 2 / np.sum(plain * stretched, axis=1),
        )


@dataclass
class CrossedClusters:
    """Two groupings that cross, with any dependence within the groups of each."""

    main: Clusters
    crossing: Clusters

    @property
    def least_scale(self) -> float:
        """The least that a variance can be, over the model's."""
        return max(self.main.least_scale, self.crossing.least_scale)

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""
        return self._join(
            self.main.reference(batches, counts), self.crossing.reference(batches, counts)
        )

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
        return self._join(self.main.along(directions), self.crossing.along(directions))

    @staticmethod
    def _join(one: Reference, other: Reference) -> Reference:
        # Each grouping's variance holds that of the rows alone, which is taken to be the model's,
        # and so 1. No more is taken out than either holds.
        counted_twice = np.minimum(np.minimum(one.scale, other.scale), 1)
        # Satterthwaite's degrees of freedom. Few groups can understate their variance, and so their
        # share in those. So the shares are of upper confidence limits.
        dfs = np.array([one.scale_df, other.scale_df])
        limits = np.array([one.scale, other.scale]) * dfs / special.chdtri(dfs, _CONFIDENCE)
        shares = limits / limits.sum(axis=0)
        return Reference(
            scale=one.scale + other.scale - counted_twice,
            df=np.minimum(one.df, other.df),
            scale_df=np.minimum(1 / np.sum(shares**2 / dfs, axis=0), dfs.max(axis=0)),
        )


class _Stretched(NamedTuple):
    """Some groups' part of `Clusters`. ``n_axes`` counts each group's axes."""

    scores: Floats
    hidden_scores: Floats
    axes: Floats
    n_axes: Ints
    stretches: Floats
    sizes: Floats


def cluster(
    sample: Sample, coefficients: Floats, basis: Floats, scores: Floats, residuals: Floats
) -> Clusters | CrossedClusters:
    """Gather a fit's rows by each of the sample's groupings. See `cluster_by_main`."""
    main = cluster_by_main(sample, coefficients, basis, scores, residuals)
    if sample.crossing is None:
        return main
    crossing = cluster_by_main(sample.by_crossing(), coefficients, basis, scores, residuals)
    return CrossedClusters(main, crossing)


def cluster_by_main(
    sample: Sample, coefficients: Floats, basis: Floats, scores: Floats, residuals: Floats
) -> Clusters:
    """Gather a fit's rows by their main group.

    For one occurrence of each row, ``basis`` (rows, predictors, parameters) is a root of its
    information, and ``scores`` (rows, parameters) and ``residuals`` (rows, predictors) are its own.
    """
    codes = cluster_codes(sample)
    weights = sample.frequencies
    counts = np.bincount(codes)
    sizes = np.bincount(codes, weights).astype(float)
    totals = group_sums(scores, codes, weights)
    order = np.argsort(codes, kind="stable")
    firsts = np.cumsum(counts) - counts
    parts = []
    # Groups with the same number of rows are factorised as one stack.
    for count in np.unique(counts):
        groups = np.flatnonzero(counts == count)
        rows = order[firsts[groups, None] + np.arange(count)]
        stack = basis[rows] * np.sqrt(weights[rows])[:, :, None, None]
        stack = stack.reshape(len(groups), -1, basis.shape[2])
        part = _stretch(stack, totals[groups], sizes[groups])
        totals[groups] = part.scores
        parts.append(part)
    n_axes = np.concatenate([part.n_axes for part in parts])
    return Clusters(
        coefficients=coefficients,
        scores=np.vstack([totals, *(part.hidden_scores for part in parts)]),
        axes=np.concatenate([part.axes for part in parts]),
        starts=np.cumsum(n_axes) - n_axes,
        stretches=np.concatenate([part.stretches for part in parts]),
        sizes=np.concatenate([part.sizes for part in parts]),
        least_scale=_share_within(residuals, codes),
    )


def _stretch(stack: Floats, scores: Floats, sizes: Floats) -> _Stretched:
    """Undo each group's leverage, given a root of its information, its score and its size."""
    factors = np.linalg.svd(stack, full_matrices=False)
    axes = factors.Vh
    # Along each axis, the fit has shrunk the variance of the group's score to this share.
    spare = 1 - factors.S**2
    # Along a direction that one group alone informs, the fit leaves it no residual.
    hidden = spare < NO_RESIDUAL
    along = np.einsum("gap,gp->ga", axes, scores)
    gain = np.where(hidden, 0, np.maximum(spare, NO_RESIDUAL) ** -0.5) - 1
    # A hidden score gets the variance that it would have if the group's rows were copies.
    hiding_sizes = np.repeat(np.maximum(sizes, 1), hidden.sum(axis=1))
    return _Stretched(
        scores=scores + np.einsum("ga,gap->gp", along * gain, axes),
        hidden_scores=axes[hidden] * np.sqrt(hiding_sizes)[:, None],
        axes=(axes * factors.S[:, :, None]).reshape(-1, stack.shape[2]),
        n_axes=np.full(len(stack), axes.shape[1]),
        stretches=1 / np.maximum(spare.ravel(), 1 / _LARGEST_STRETCH),
        sizes=sizes,
    )


def _share_within(residuals: Floats, codes: Ints) -> float:
    """Return the share of the residual variance that lies within groups.

    Positive dependence cannot bring a variance below it. Ties in y can bring an estimate there.
    """
    means = group_means(residuals, codes, np.ones(len(codes)))
    within = np.sum((residuals - means[codes]) ** 2)
    total = np.sum(residuals**2)
    within_df = len(codes) - len(means)
    if within_df < _FEWEST_WITHIN_DF or not total > 0:
        return 1.0
    return float(np.clip(within / total * len(codes) / within_df, _LEAST_SHARE_WITHIN, 1))
