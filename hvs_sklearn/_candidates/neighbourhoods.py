"""The sets that ``"auto"`` tests in a wide table, from the columns' correlations alone."""

from collections.abc import Iterator

import numpy as np

from .._algebra.linalg import squared_norms
from .._algebra.wide import leading_directions
from .._base.batches import batches_within
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from .clusters import clusters

# The constants here are rules of thumb.
# A vertex is tested with this many of its nearest neighbours, itself included.
_SIZES = (2, 3, 5, 8)
# A neighbour with a weaker correlation is easily told apart from a vertex.
_CLOSE = 0.5
# The tree is thinned to clusters that differ in size by this factor.
_GROWTH = 1.5
# The most vertices that are clustered at once, as that takes memory for all their pairs.
LARGEST_TREE = 5000
# Halving more vertices than that takes this many steps of two-means.
_TWO_MEANS_STEPS = 8
# Each step puts the boundary between these quantiles, to keep the halves of like size.
_BOUNDARY_QUANTILES = (0.2, 0.8)
# If ties still leave a half with no more than this share, the vertices are halved by position.
_LEAST_SHARE = 0.1
# The correlations that are held at once.
_CELLS_PER_BATCH = 4_000_000


def wide_sets(units: Floats, encoding: SetList) -> SetList:
    """Return each vertex, its neighbourhoods, and the clusters of a thinned tree."""
    vectors = leading_directions(units, encoding)
    found: list[Edge] = [(vertex,) for vertex in range(len(encoding))]
    found += _neighbourhoods(vectors.astype(np.float32))
    for part in _parts(vectors, np.arange(len(encoding))):
        if 1 < len(part) <= LARGEST_TREE:
            tree = clusters(units, encoding.take(part), smallest=2, growth=_GROWTH)
            found += SetList(part[tree.members], tree.offsets)
        else:
            found.append(tuple(part.tolist()))
    return SetList.from_sets(dict.fromkeys(found))


def _neighbourhoods(vectors: Floats) -> Iterator[Edge]:
    """Yield each vertex with its nearest neighbours, at each size that has only close ones."""
    largest = min(max(_SIZES), len(vectors))
    for batch in batches_within(len(vectors), len(vectors), _CELLS_PER_BATCH):
        similarity = np.square(vectors[batch] @ vectors.T)
        # Each vertex comes first among its own copies.
        np.fill_diagonal(similarity[:, batch.start :], np.inf)
        # Pick out the nearest few, and sort only those.
        nearest = np.argpartition(similarity, -largest, axis=1)[:, -largest:]
        similarity = np.take_along_axis(similarity, nearest, axis=1)
        nearest = np.take_along_axis(nearest, np.argsort(-similarity, axis=1), axis=1)
        close_counts = np.sum(similarity > _CLOSE**2, axis=1)
        for neighbours, n_close in zip(nearest.tolist(), close_counts, strict=True):
            for size in _SIZES:
                if size <= n_close:
                    yield tuple(sorted(neighbours[:size]))


def _parts(vectors: Floats, part: Ints) -> Iterator[Ints]:
    """Yield the vertices, and then their halves, down to parts that can be clustered."""
    yield part
    if len(part) <= LARGEST_TREE:
        return
    in_first = _halve(vectors[part])
    yield from _parts(vectors, part[in_first])
    yield from _parts(vectors, part[~in_first])


def _halve(vectors: Floats) -> Mask:
    """Mark one of two halves, by two-means without regard to sign. Near-copies stay together."""
    least_like_first = int(np.argmin(np.abs(vectors @ vectors[0])))
    centres = vectors[[0, least_like_first]]
    for _ in range(_TWO_MEANS_STEPS):
        loadings = vectors @ centres.T
        # How much nearer each vector is to the first centre than to the second.
        margins = np.abs(loadings[:, 0]) - np.abs(loadings[:, 1])
        lowest, highest = np.quantile(margins, _BOUNDARY_QUANTILES)
        in_first = margins > np.clip(0, lowest, highest)
        # Each centre moves towards the first principal component of its half.
        centres = (loadings * np.column_stack([in_first, ~in_first])).T @ vectors
        centres /= np.sqrt(np.maximum(squared_norms(centres), TINY))[:, None]
    if _LEAST_SHARE < in_first.mean() < 1 - _LEAST_SHARE:
        return in_first
    return np.arange(len(vectors)) < len(vectors) // 2
