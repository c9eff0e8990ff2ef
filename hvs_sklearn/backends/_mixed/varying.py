"""Variances for a mixed model whose columns may act differently in each group.

Such effects show in the part of each group's score that comes from within the group: it varies
more than the model says. A contrast's variance is raised by that excess, as far as it stands out
from noise. The group means keep the model's variance, so few groups cost no power unless the
effects do differ. docs/how/corrections.md has the formulas.
Its V is ``variance`` here, w is ``share``,
C is ``added_by_tie``, and t is ``trust``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.geometry import Geometry
from ..._algebra.restrictions import Restrictions, restrictions
from ..._base.numerics import NEGLIGIBLE, SMALL
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from .._robust.cluster import cluster_by_main
from .._robust.contrasts import (
    Contrasts,
    GivenContrasts,
    Reference,
    along_directions,
    effective_contrasts,
    normal_score,
    plain_reference,
)
from .._robust.moderated import Moderator
from .layers import LayeredFit

# An excess starts to count at the first of these many standard errors, and counts in full from the
# second. They are rules of thumb, which benchmarks/calibration.py checks.
_FAINT = 0.5
_PLAIN = 2.0
# The excess of all columns together speaks for every set, so it must stand out by this much more.
_SHARED_DISCOUNT = 0.5


class _GroupExcess(NamedTuple):
    """What the groups' scores say of each hypothesis's variance, where the model's is 1."""

    # How much too low the model's variance is, on average over the contrasts, and the sum of the
    # contrasts' squares about that average.
    mean: Floats
    squares: Floats
    # The part of the whole variance that is estimated from the groups, and its degrees of freedom.
    estimated: Floats
    df: Floats
    # By how many standard errors the scores within groups vary too much.
    z: Floats


@dataclass
class VaryingEffects:
    """The groups of a fit, in coordinates where the model's covariance is the identity.

    ``within`` and ``between`` are the two parts of each group's score. ``axes``, ``starts`` and
    ``stretches`` describe the information within each group, as in `Clusters`.
    """

    coefficients: Floats
    within: Floats
    between: Floats
    axes: Floats
    starts: Ints
    stretches: Floats
    # What allows for heavy tails and unequal variances, if the residuals call for that too.
    moderator: Moderator | None
    # The evidence of all columns together, in standard errors.
    shared_z: float = 0.0

    @property
    def least_scale(self) -> float:
        """No variance is put below the model's."""
        return 1.0

    def reference(self, batches: list[Restrictions], counts: Ints) -> Reference:
        """Return the distribution of each set's statistic under the null."""
        found = plain_reference(counts)
        for whole in batches:
            for batch in whole.in_batches(len(self.axes) + self.axes.shape[1]):
                found.fill(batch.positions, self._reference(self.excess(batch), batch.df))
        if self.moderator is None:
            return found
        return _wider(found, self.moderator.reference(batches, counts))

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
        contrasts = GivenContrasts(directions)
        found = self._reference(self._excess(contrasts, directions), contrasts.counts)
        return found if self.moderator is None else _wider(found, self.moderator.along(directions))

    def _reference(self, excess: _GroupExcess, counts: Ints) -> Reference:
        z = np.maximum(excess.z, self.shared_z - _SHARED_DISCOUNT)
        trust = np.clip((z - _FAINT) / (_PLAIN - _FAINT), 0, 1)
        scale = 1 + trust * np.maximum(excess.mean, 0)
        # Satterthwaite's degrees of freedom, for a variance of which only a share is estimated.
        estimated_share = np.minimum(trust * excess.estimated / scale, 1)
        return Reference(
            scale=scale,
            df=effective_contrasts(counts, scale, trust**2 * excess.squares),
            scale_df=excess.df / np.maximum(estimated_share**2, SMALL),
        )

    def excess(self, batch: Restrictions) -> _GroupExcess:
        """Compare the groups' scores with the model's variance, for each hypothesis."""
        contrasts = Contrasts(batch, self.coefficients, self.coefficients.shape[1])
        return self._excess(contrasts, contrasts.of(self.coefficients))

    def _excess(self, contrasts: Contrasts, directions: Floats) -> _GroupExcess:
        within = along_directions(directions, self.within)
        between = along_directions(directions, self.between)
        axes = along_directions(directions, self.axes)
        observed = within @ within.transpose(0, 2, 1)
        expected = axes @ axes.transpose(0, 2, 1)
        # A group's own effect also moves its mean, which ties the two parts of its score together.
        tie = within @ between.transpose(0, 2, 1)
        tie = tie + tie.transpose(0, 2, 1)

        variance = contrasts.moments(observed).mean
        share = contrasts.moments(expected).mean
        # Only the excess can be tied, so Cauchy and Schwarz's bound keeps out mere noise.
        most_tied = 2 * np.sqrt(np.maximum(variance - share, 0) * np.maximum(1 - share, 0))
        added_by_tie = np.clip(contrasts.moments(tie).mean, 0, most_tied)

        information = contrasts.total(np.square(axes, out=axes))
        plain = np.add.reduceat(information, self.starts, axis=1)
        stretched = np.add.reduceat(information * self.stretches, self.starts, axis=1)
        # Under the model a group's variance is its information. That of an effect of its own grows
        # as the square of that.
        null_df = _effective_groups(plain, stretched) * contrasts.counts
        ratio = np.where(share > NEGLIGIBLE, variance / np.maximum(share, NEGLIGIBLE), 0)
        weights = 1 + np.maximum(ratio - 1, 0)[:, None] * _relative_sizes(plain)
        return _GroupExcess(
            mean=variance - share + added_by_tie,
            squares=contrasts.moments(observed - expected + tie).squares,
            estimated=np.maximum(variance, share) + added_by_tie,
            df=_effective_groups(plain * weights, stretched * weights),
            z=normal_score(ratio, null_df),
        )


def _wider(one: Reference, other: Reference) -> Reference:
    """Unequal variances show in the groups' scores too, so the two excesses are not added."""
    return Reference(
        scale=np.maximum(one.scale, other.scale),
        df=np.minimum(one.df, other.df),
        scale_df=np.minimum(one.scale_df, other.scale_df),
    )


def _effective_groups(variances: Floats, stretched: Floats) -> Floats:
    """Return Bell and McCaffrey's degrees of freedom, given each group's part of a variance."""
    squares = np.maximum(np.sum(variances * stretched, axis=1), SMALL)
    return np.maximum(variances.sum(axis=1) ** 2 / squares, 1)


def _relative_sizes(information: Floats) -> Floats:
    """Return each group's information over their mean, which is weighted by the same."""
    squares = np.maximum(np.sum(information**2, axis=1), SMALL)
    return information * (information.sum(axis=1) / squares)[:, None]


def varying_effects(
    sample: Sample, geometry: Geometry, fit: LayeredFit, moderator: Moderator | None
) -> VaryingEffects:
    """Gather the groups' scores."""
    layers = fit.layers
    coefficients = fit.coefficients
    design = layers.within[:, :-1]
    residuals = layers.within[:, -1:]
    clusters = cluster_by_main(sample, coefficients, design[:, None], design * residuals, residuals)
    effects = VaryingEffects(
        coefficients=coefficients,
        # The later rows are for directions that one group alone informs, and show no excess.
        within=clusters.scores[: len(layers.between)],
        between=layers.between[:, :-1] * layers.between[:, -1:],
        axes=clusters.axes,
        starts=clusters.starts,
        stretches=clusters.stretches,
        moderator=moderator,
    )
    every_column = SetList.from_sets([range(len(coefficients))])
    for batch in restrictions(geometry, every_column):
        effects.shared_z = effects.excess(batch).z.item()
    return effects


@dataclass
class LayeredContrasts:
    """The variances of any contrast of a mixed fit: for varying effects, and for few groups.

    ``between`` has the rows of the group means, of which the fit leaves ``between_df`` free.
    """

    effects: VaryingEffects
    between: Floats
    between_df: float

    def along(self, directions: Floats) -> Reference:
        """Return the null distribution of the sum of squares along each stack of directions."""
        found = self.effects.along(directions)
        between = along_directions(directions, self.between)
        share = np.linalg.eigvalsh(between @ between.transpose(0, 2, 1))[:, -1].clip(SMALL, 1)
        # The variance of the group means was estimated as if the fit had used none of them.
        inflation = 1 + share * (len(self.between) / self.between_df - 1)
        scale_df = np.minimum(found.scale_df, self.between_df / share**2)
        return Reference(found.scale * inflation, found.df, scale_df)
