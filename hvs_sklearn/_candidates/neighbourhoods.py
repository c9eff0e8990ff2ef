"""The sets that ``"auto"`` tests in a wide table, from the columns' correlations alone."""

from collections.abc import Iterator

import numpy as np

from .._algebra.linalg import squared_norms
from .._algebra.wide import leading_directions
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints
from .clusters import clusters

# A vertex is tested with this many of its nearest neighbours, itself included.
_SIZES = (2, 3, 5, 8)
# A neighbour with a weaker correlation is easily told apart from a vertex.
_CLOSE = 0.5
_GROWTH = 1.5
# The most vertices that are clustered at once, as that takes memory for all their pairs.
LARGEST_TREE = 5000


def wide_sets(units: Floats, encoding: SetList) -> SetList:
    """Return each vertex, its neighbourhoods, and the clusters of a thinned tree."""
    vectors = leading_directions(units, encoding)
    found = [*zip(range(len(encoding))), *_neighbourhoods(vectors.astype(np.float32))]
    for part in _parts(vectors, np.arange(len(encoding))):
        if 1 < len(part) <= LARGEST_TREE:
            tree = clusters(units, encoding.take(part), 2, _GROWTH)
            found += SetList(part[tree.members], tree.offsets)
        else:
            found.append(tuple(part.tolist()))
    return SetList.from_sets(dict.fromkeys(found))


def _neighbourhoods(vectors: Floats) -> Iterator[Edge]:
    largest, step = min(_SIZES[-1], len(vectors)), max(1, 4_000_000 // len(vectors))
    for start in range(0, len(vectors), step):
        shared = np.square(vectors[start : start + step] @ vectors.T)
        # Each vertex comes first among its own copies.
        np.fill_diagonal(shared[:, start:], 2)
        nearest = np.argpartition(shared, -largest, axis=1)[:, -largest:]
        shared = np.take_along_axis(shared, nearest, axis=1)
        nearest = np.take_along_axis(nearest, np.argsort(-shared, axis=1), axis=1)
        for row, n_close in zip(nearest.tolist(), np.sum(shared > _CLOSE**2, axis=1), strict=True):
            yield from (tuple(sorted(row[:size])) for size in _SIZES if size <= n_close)


def _parts(vectors: Floats, part: Ints) -> Iterator[Ints]:
    """Yield the vertices, and then their halves, down to parts that can be clustered."""
    yield part
    if len(part) <= LARGEST_TREE:
        return
    # Two-means without regard to sign, from two vertices far apart. Near-copies stay together.
    mine = vectors[part]
    centres = mine[[0, int(np.argmin(np.abs(mine @ mine[0])))]]
    for _ in range(8):
        loadings = mine @ centres.T
        margins = np.abs(loadings) @ [1, -1]
        first = margins > np.clip(0, *np.quantile(margins, [0.2, 0.8]))
        centres = (loadings * np.column_stack([first, ~first])).T @ mine
        centres /= np.sqrt(np.maximum(squared_norms(centres), 1e-300))[:, None]
    if not 0.1 < first.mean() < 0.9:
        first = np.arange(len(part)) < len(part) // 2
    yield from _parts(vectors, part[first])
    yield from _parts(vectors, part[~first])
