"""Exact counting of independent sets, by elimination or else by branching with memoisation."""

import math
from collections.abc import Generator
from dataclasses import dataclass

from .._base.hypergraph import components, end_to_end, incidence, minimal_sets
from .._base.typing import Edge
from ._elimination import eliminate

# Up to this many sets, branching is quicker than elimination. A rule of thumb.
_FEW_SETS = 8
# A set of this size is worth 1e-7, of which floating point still keeps about nine digits.
_LARGE_SET = 24
# With more equally busy vertices than this, it pays to find a central one. A rule of thumb.
_FEW_TIES = 8


@dataclass(slots=True)
class _Share:
    """The share of all subsets that are independent, as ``numerator / 2**bits``.

    Python's integers neither overflow for thousands of vertices nor lose the 2**-200 that a
    large set removes.
    """

    numerator: int
    bits: int

    @classmethod
    def lacking_one_of(cls, size: int) -> "_Share":
        """Return the share of subsets that do not hold all of ``size`` given vertices."""
        return cls(2**size - 1, size)

    def plus(self, other: "_Share") -> "_Share":
        bits = max(self.bits, other.bits)
        mine = self.numerator << (bits - self.bits)
        theirs = other.numerator << (bits - other.bits)
        return _Share(mine + theirs, bits)

    def negative_log2(self) -> float:
        if self.numerator.bit_length() < self.bits:
            return self.bits - math.log2(self.numerator)
        # From a half up, the digits are in the share's distance from 1.
        whole = 2**self.bits
        return -math.log1p((self.numerator - whole) / whole) / math.log(2)


_Component = frozenset[Edge]
# A count in progress. It yields each component that it needs, and is sent that one's share.
_Task = Generator[_Component, _Share, _Share]


def count_component(component: _Component, budget: float) -> float | None:
    """Return σ of connected minimal sets, or None if it takes over ``budget`` member visits."""
    # Floating point would lose the tiny σ of sets that are all large.
    if len(component) > _FEW_SETS and min(map(len, component)) <= _LARGE_SET:
        value = eliminate(component, budget)
        if value is not None:
            return value
    return _count_by_branching(component, budget)


def _count_by_branching(component: _Component, budget: float) -> float | None:
    known: dict[_Component, _Share] = {}
    # Generators on a list stand in for recursion, whose depth would grow with the hypergraph.
    stack: list[tuple[_Component, _Task]] = []
    wanted = component
    while True:
        share = _at_hand(wanted, known)
        if share is None:
            budget -= sum(map(len, wanted))
            if budget < 0:
                return None
            stack.append((wanted, _branch(wanted)))

        # Start the new task, or hand the share up the stack until a task wants another.
        while stack:
            counted, task = stack[-1]
            try:
                wanted = next(task) if share is None else task.send(share)
                break
            except StopIteration as finished:
                share = finished.value
                known[counted] = finished.value
                stack.pop()
        if share is not None and not stack:
            return share.negative_log2()


def _at_hand(component: _Component, known: dict[_Component, _Share]) -> _Share | None:
    """Return the share of a lone set, or of a component that was counted before."""
    if len(component) == 1:
        (edge,) = component
        return _Share.lacking_one_of(len(edge))
    return known.get(component)


def _branch(edges: _Component) -> _Task:
    """Condition on whether a subset holds all of the pivots, yielding each subproblem."""
    # The pivots are the busiest vertex, and any others that all its sets hold.
    incident = incidence(edges)
    touched = incident[_busiest(incident)]
    pivots = set(touched[0]).intersection(*touched)

    # A subset that lacks a pivot holds none of those sets.
    untouched = edges.difference(touched)
    lacking = yield from _product(components(untouched), _Share.lacking_one_of(len(pivots)))

    # In one that has them all, those sets shrink. A set that shrinks to one vertex bars it.
    shrunk = [tuple(vertex for vertex in edge if vertex not in pivots) for edge in touched]
    barred = {edge[0] for edge in shrunk if len(edge) == 1}
    left = [edge for edge in (*shrunk, *untouched) if barred.isdisjoint(edge)]
    if len(barred) < len(shrunk):
        left = minimal_sets(left)
    settled = _Share(numerator=1, bits=len(pivots) + len(barred))
    holding = yield from _product(components(left), settled)
    return lacking.plus(holding)


def _product(parts: list[_Component], share: _Share) -> _Task:
    """Multiply a share by that of each part."""
    numerator = share.numerator
    bits = share.bits
    for part in parts:
        of_part = yield part
        numerator *= of_part.numerator
        bits += of_part.bits
    return _Share(numerator, bits)


def _busiest(incident: dict[int, list[Edge]]) -> int:
    """Return a vertex of highest degree. A central one cuts a long chain in half."""
    degree = max(map(len, incident.values()))
    tied = [vertex for vertex, edges in incident.items() if len(edges) == degree]
    if len(tied) > _FEW_TIES:
        in_line = end_to_end(tied[0], incident)
        tied = [vertex for vertex in in_line if len(incident[vertex]) == degree]
    return tied[len(tied) // 2]
