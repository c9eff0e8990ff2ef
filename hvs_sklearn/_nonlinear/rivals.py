"""Terms that could take the place of a set's straight lines.

A column that follows another's curve explains most of that curve by its own straight line. Too
little is then left for the curve to be chosen, and the follower would be found in its place.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._algebra.linalg import invert_upper, squared_norms
from .._algebra.restrictions import Restrictions
from .._base.typing import Floats, Ints, Mask
from .moments import Controlled, Moments

# Without a set, a rival explains at least this share of what the set does. Weaker ones are chosen
# anyway if they are real, and as controls would only cost a true line its power.
_RIVALRY = 0.7
# It must also pass this many times the level at which it would be chosen.
_LENIENCY = 3
NO_RIVAL = -1


class _Alone(NamedTuple):
    """Each candidate's features, made orthonormal among themselves, given the chosen terms."""

    # Turns a row with a value for each feature into one for each of the new ones.
    whitening: Floats
    scores: Floats


def line_rivals(
    moments: Moments, levels: Floats, chosen: Ints, hypotheses: list[Restrictions], barred: Mask
) -> Ints:
    """Return each set's best rival among the terms of ``moments``, or `NO_RIVAL`.

    ``barred`` has a row for each set, which marks the terms that it touches.
    """
    rivals = np.full(len(barred), NO_RIVAL)
    features = moments.terms.features
    if len(features) == 0:
        return rivals
    starts = features.offsets[:-1]
    df = features.sizes * len(moments.targets)
    needed = special.chdtri(df, _LENIENCY * levels)
    alone = _whiten_each(moments, chosen)
    controls = moments.controlled(moments.features_of(chosen), np.arange(len(moments.left)))
    for batch in (part for whole in hypotheses for part in whole.in_batches(len(moments.left))):
        along = _along_effects(moments, controls, batch)
        estimates = along[:, moments.targets]
        overlaps = along[:, : moments.terms.n_features] @ alone.whitening
        # Without the set, a term also takes up what it overlaps of the set's estimate. Its Gram
        # matrix gains that overlap too, which Sherman and Morrison's formula takes out again.
        scores = alone.scores + overlaps[:, :, None] * estimates[:, None]
        lengths = 1 + np.add.reduceat(overlaps**2, starts, axis=1)
        crossed = np.add.reduceat(overlaps[:, :, None] * scores, starts, axis=1)
        gains = np.add.reduceat(squared_norms(scores), starts, axis=1)
        gains -= squared_norms(crossed) / lengths

        is_rival = (gains > needed) & (gains - df > _RIVALRY * squared_norms(estimates)[:, None])
        is_rival &= ~barred[batch.positions]
        is_rival[:, chosen] = False
        best = np.where(is_rival, gains - needed, 0).argmax(axis=1)
        rivals[batch.positions] = np.where(is_rival.any(axis=1), best, NO_RIVAL)
    return rivals


def _whiten_each(moments: Moments, chosen: Ints) -> _Alone:
    left = moments.given(chosen)
    n_features = moments.terms.n_features
    owners = moments.terms.features.owners(n_features)
    blocks = left[:n_features, :n_features] * (owners[:, None] == owners)
    blocks += moments.negligible * np.eye(n_features)
    whitening = invert_upper(np.linalg.cholesky(blocks).T)
    return _Alone(whitening, whitening.T @ left[:n_features, moments.targets])


def _along_effects(moments: Moments, controls: Controlled, batch: Restrictions) -> Floats:
    """Return every variable's coordinate along each set's fitted effect."""
    along = moments.along_sets(batch, controls)
    directions, *_ = np.linalg.svd(along[:, :, moments.targets], full_matrices=False)
    return np.einsum("sd,sdv->sv", directions[:, :, 0], along)
