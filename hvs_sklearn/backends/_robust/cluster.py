"""Variances that allow any dependence within groups of rows, and any sampling weights.

They are Bell and McCaffrey's: each group's score is stretched to undo the group's own pull on the
fit, and the variance has as many degrees of freedom as there are groups that really inform it.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.linalg import group_sums
from ..._algebra.restrictions import Restrictions
from ..._base.typing import Floats, Ints
from ..._inputs.sample import HOW_TO_PASS_GROUPS, Sample
from ..._inputs.values import encode_labels
from .contrasts import Contrasts, Reference, effective_contrasts, plain_reference

# Along a direction that one group alone informs, the fit leaves it no residual.
_HIDDEN = 1e-6
_LARGEST_STRETCH = 10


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
        found, width = plain_reference(counts), self.scores.shape[1]
        cells = (len(self.axes) + width) * self.coefficients.shape[1] // width
        for batch in (part for whole in batches for part in whole.split(cells)):
            contrasts = Contrasts(batch, self.coefficients, width)
            directions = contrasts.of(self.coefficients)
            scores, axes = (_times(directions, rows) for rows in (self.scores, self.axes))
            mean, squares = contrasts.moments(scores @ scores.transpose(0, 2, 1))
            scale = np.maximum(mean, self.least_scale)
            # Under strong dependence a group's variance is its information times its size.
            shares = contrasts.total(np.square(axes, out=axes))
            plain, stretched = (
                np.add.reduceat(each, self.starts, axis=1) * self.sizes
                for each in (shares, shares * self.stretches)
            )
            found.scale[batch.positions] = scale
            found.df[batch.positions] = effective_contrasts(contrasts.counts, scale, squares)
            found.scale_df[batch.positions] = plain.sum(axis=1) ** 2 / np.sum(
                plain * stretched, axis=1
            )
        return found


def _times(directions: Floats, rows: Floats) -> Floats:
    return (directions.reshape(-1, rows.shape[1]) @ rows.T).reshape(*directions.shape[:2], -1)


def cluster(
    sample: Sample, coefficients: Floats, basis: Floats, scores: Floats, residuals: Floats
) -> Clusters:
    """Gather a fit's rows by group.

    For one occurrence of each row, ``basis`` (rows, predictors, parameters) is a root of its
    information, and ``scores`` (rows, parameters) and ``residuals`` (rows, predictors) are its own.
    """
    codes, weights = cluster_codes(sample), sample.frequencies
    counts, sizes = np.bincount(codes), np.bincount(codes, weights).astype(float)
    totals, order = group_sums(scores, codes, weights), np.argsort(codes, kind="stable")
    firsts = np.cumsum(counts) - counts
    parts = []
    for count in np.unique(counts):
        groups = np.flatnonzero(counts == count)
        rows = order[firsts[groups, None] + np.arange(count)]
        stack = basis[rows] * np.sqrt(weights[rows])[:, :, None, None]
        _, roots, axes = np.linalg.svd(stack.reshape(len(groups), -1, basis.shape[2]), False)
        spare = 1 - roots**2
        hidden = spare < _HIDDEN
        # Along each axis, the fit has shrunk the variance of the group's score by its leverage.
        along = np.einsum("gap,gp->ga", axes, totals[groups])
        gain = np.where(hidden, 0, np.maximum(spare, _HIDDEN) ** -0.5) - 1
        totals[groups] += np.einsum("ga,gap->gp", along * gain, axes)
        # A hidden score gets the variance that it would have if the group's rows were copies.
        unseen = axes[hidden] * np.sqrt(np.maximum(sizes[groups[hidden.nonzero()[0]]], 1))[:, None]
        scaled = (axes * roots[:, :, None]).reshape(-1, basis.shape[2])
        stretches = 1 / np.maximum(spare.ravel(), 1 / _LARGEST_STRETCH)
        parts.append(
            (unseen, scaled, stretches, np.full(len(groups), roots.shape[1]), sizes[groups])
        )
    unseen, axes, stretches, lengths, sizes = map(np.concatenate, zip(*parts, strict=True))
    starts, least_scale = np.cumsum(lengths) - lengths, _share_within(residuals, codes)
    return Clusters(
        coefficients, np.vstack([totals, unseen]), axes, starts, stretches, sizes, least_scale
    )


def _share_within(residuals: Floats, codes: Ints) -> float:
    """Return the share of the residual variance that lies within groups.

    Positive dependence cannot bring a variance below it. Ties in y can bring an estimate there.
    """
    counts = np.bincount(codes)
    means = group_sums(residuals, codes, np.ones(len(codes))) / counts[:, None]
    within, total = np.sum((residuals - means[codes]) ** 2), np.sum(residuals**2)
    if len(codes) - len(counts) < 10 or not total > 0:
        return 1.0
    return float(np.clip(within / total * len(codes) / (len(codes) - len(counts)), 0.01, 1))
