"""Forward selection of terms, on their cross-products."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.typing import Floats, Ints
from .moments import Moments


class Gains(NamedTuple):
    """Each term's chi-squared statistic, and how many of its directions are new."""

    statistics: Floats
    ranks: Ints


def gains(moments: Moments, left: Floats, terms: Ints) -> Gains:
    """Test each of these terms alone, given the cross-products of what a model has ``left``."""
    features = moments.terms.features
    # Every term is padded with zeros to the largest one's size, so that all are solved at once.
    places = np.arange(features.sizes[terms].max(initial=1))
    present = places < features.sizes[terms, None]
    index = features.offsets[terms, None] + places * present
    blocks = left[index[:, :, None], index[:, None]] * present[:, None] * present[:, :, None]
    scores = left[index[:, :, None], moments.targets] * present[:, :, None]
    variances, axes = np.linalg.eigh(blocks)
    new = variances > moments.least_new
    squares = np.sum((axes.transpose(0, 2, 1) @ scores) ** 2, axis=2)
    return Gains(np.sum(squares / np.where(new, variances, np.inf), axis=1), new.sum(axis=1))


def gains_given_the_rest(moments: Moments, chosen: Ints) -> Gains:
    """Test each chosen term given the others."""
    own = moments.take(chosen)
    everything = np.arange(len(chosen))
    found = Gains(np.zeros(len(chosen)), np.zeros(len(chosen), dtype=int))
    for term in everything:
        alone = gains(own, own.given(np.delete(everything, term)), everything[[term]])
        found.statistics[term] = alone.statistics.item()
        found.ranks[term] = alone.ranks.item()
    return found


def select_forward(
    moments: Moments, start: Ints, candidates: Ints, levels: Floats, room: int
) -> Ints:
    """Add to ``start`` the candidate that most clearly passes its level, again and again.

    ``levels`` has a p-value for each term. Up to ``room`` directions are added.
    """
    chosen = start
    candidates = np.setdiff1d(candidates, start)
    while len(candidates):
        found = gains(moments, moments.given(chosen), candidates)
        margins = _margins(moments, found, levels[candidates])
        margins[(found.ranks > room) | (found.ranks == 0)] = 0
        best = int(margins.argmax())
        if margins[best] <= 0:
            break
        chosen = np.append(chosen, candidates[best])
        room -= found.ranks[best]
        candidates = np.delete(candidates, best)
    return chosen


def prune(moments: Moments, chosen: Ints, levels: Floats, settled: Ints) -> Ints:
    """Drop the terms that later ones made needless, but none that is ``settled``."""
    while len(chosen) > 1:
        margins = margins_given_the_rest(moments, chosen, levels)
        margins[np.isin(chosen, settled)] = np.inf
        if margins.min() > 0:
            break
        chosen = np.delete(chosen, margins.argmin())
    return chosen


def margins_given_the_rest(moments: Moments, chosen: Ints, levels: Floats) -> Floats:
    """Return by how much each chosen term passes its level, given the others."""
    return _margins(moments, gains_given_the_rest(moments, chosen), levels[chosen])


def _margins(moments: Moments, found: Gains, levels: Floats) -> Floats:
    """Return by how much each statistic passes the one that reaches its level."""
    df = np.maximum(found.ranks, 1) * len(moments.targets)
    return found.statistics - special.chdtri(df, levels)
