"""A compact sequence of sets, which can hold millions without making a tuple of each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, overload

import numpy as np
from scipy import sparse

from .batches import batches
from .typing import Edge, Ints, Mask

# Iteration turns this many sets at a time into Python numbers. A rule of thumb for speed.
_SETS_PER_BATCH = 1000
_SETS_IN_REPR = 3


class SetList(Sequence[Edge]):
    """Non-empty sets of indices, read as sorted tuples.

    Set ``i`` is ``members[offsets[i]:offsets[i + 1]]``.
    """

    def __init__(self, members: Ints, offsets: Ints) -> None:
        self.members = members.astype(np.int32, copy=False)
        self.offsets = offsets

    @classmethod
    def from_sizes(cls, members: Ints, sizes: Any) -> SetList:
        """Cut ``members`` into consecutive sets."""
        offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
        np.cumsum(sizes, out=offsets[1:], dtype=np.int64)
        return cls(members, offsets)

    @classmethod
    def from_sets(cls, sets: Iterable[Iterable[int]]) -> SetList:
        """Pack the sets in their given order, repeats included."""
        if isinstance(sets, SetList):
            return sets
        rows = [sorted(set(members)) for members in sets]
        members = np.fromiter(chain.from_iterable(rows), dtype=np.int32)
        return cls.from_sizes(members, [len(row) for row in rows])

    @classmethod
    def combinations(cls, items: Ints, size: int) -> SetList:
        """Return every set of ``size`` of the sorted ``items``."""
        rows = np.arange(max(len(items) - size + 1, 0), dtype=np.int32)[:, None]
        # Each pass extends every row by each later item that leaves room for the rest.
        for still_to_add in range(size - 2, -1, -1):
            starts = rows[:, -1] + 1
            counts = len(items) - still_to_add - starts
            following = _ranges(starts, counts).astype(np.int32)
            rows = np.column_stack([np.repeat(rows, counts, axis=0), following])
        return cls(items.astype(np.int32)[rows.ravel()], np.arange(0, rows.size + 1, size))

    @classmethod
    def concatenate(cls, lists: Iterable[SetList]) -> SetList:
        """Join lists end to end."""
        parts = [cls.from_sets([]), *lists]
        members = np.concatenate([part.members for part in parts])
        return cls.from_sizes(members, np.concatenate([part.sizes for part in parts]))

    @property
    def sizes(self) -> Ints:
        """The number of members of each set."""
        return np.diff(self.offsets)

    @property
    def n_vertices(self) -> int:
        """The number of distinct members of all the sets."""
        return int(np.count_nonzero(np.bincount(self.members)))

    @property
    def width(self) -> int:
        """The length of an array that every member can index."""
        return int(self.members.max(initial=-1)) + 1

    def first(self, count: int) -> SetList:
        """Return the first ``count`` sets."""
        return self.take(np.arange(count))

    def take(self, which: Ints | Mask) -> SetList:
        """Return the sets at some positions, or under a mask."""
        if which.dtype == bool and which.all():
            return self
        starts = self.offsets[:-1][which]
        sizes = self.offsets[1:][which] - starts
        return self.from_sizes(self.members[_ranges(starts, sizes)], sizes)

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine the ``values`` of each set's members."""
        return operation.reduceat(values[self.members], self.offsets[:-1])

    def incidence(self, width: int) -> sparse.csr_array:
        """Return a matrix with a row for each set, and a 1 in the column of each member."""
        entries = np.ones(len(self.members)), self.members, self.offsets
        return sparse.csr_array(entries, (len(self), width))

    def owners(self, n_members: int) -> Ints:
        """Return which of these disjoint sets holds each index below ``n_members``, or -1."""
        found = np.full(n_members, -1)
        found[self.members] = np.repeat(np.arange(len(self)), self.sizes)
        return found

    def expand(self, parts: SetList) -> SetList:
        """Replace each member ``i`` by the members of ``parts[i]``, which are disjoint."""
        if np.array_equal(parts.members, np.arange(len(parts))):
            return self
        pieces = parts.take(self.members)
        expanded = SetList(pieces.members, pieces.offsets[self.offsets])
        if np.any(np.diff(parts.members) < 0):
            # The parts interleave, so each set's members need sorting again.
            owners = np.repeat(np.arange(len(self)), expanded.sizes)
            expanded.members = expanded.members[np.lexsort((expanded.members, owners))]
        return expanded

    def by_size(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the sets of each size, and their members as a matrix."""
        sizes = self.sizes
        order = np.argsort(sizes, kind="stable")
        start = 0
        for size, count in enumerate(np.bincount(sizes)):
            if count:
                positions = order[start : start + count]
                yield positions, self.members[self.offsets[positions, None] + np.arange(size)]
                start += count

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[Edge]:
        for batch in batches(len(self), _SETS_PER_BATCH):
            offsets = self.offsets[batch.start : batch.stop + 1]
            members = self.members[offsets[0] : offsets[-1]].tolist()
            for start, stop in pairwise((offsets - offsets[0]).tolist()):
                yield tuple(members[start:stop])

    @overload
    def __getitem__(self, index: int) -> Edge: ...
    @overload
    def __getitem__(self, index: slice) -> list[Edge]: ...
    def __getitem__(self, index: int | slice) -> Edge | list[Edge]:
        positions = range(len(self))[index]
        if isinstance(positions, range):
            return list(self.take(np.arange(positions.start, positions.stop, positions.step)))
        return tuple(self.members[self.offsets[positions] : self.offsets[positions + 1]].tolist())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __repr__(self) -> str:
        shown = ", ".join(map(str, self[:_SETS_IN_REPR]))
        more = ", ..." if len(self) > _SETS_IN_REPR else ""
        return f"<{len(self):,} sets: {shown}{more}>"


def _ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate ``range(start, start + count)`` over the pairs."""
    ends = np.cumsum(counts, dtype=np.int64)
    # Each index is its position in the result, shifted by an amount common to its range.
    indices = np.repeat(starts - ends + counts, counts)
    indices += np.arange(len(indices))
    return indices
