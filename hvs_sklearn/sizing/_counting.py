"""Exact counting of a hypergraph's independent sets.

Variable elimination (Dechter, 1999) serves components that are nearly trees. The rest are counted
as propositional models are: by branching on a vertex, splitting what is left into components, and
caching their counts (Sang and others, 2004).
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.hypergraph import components, end_to_end, incidence, minimal_sets
from .._base.typing import Edge, Floats

# Up to this many sets branching is quicker than elimination: 3.7 times, on paths of three pairs.
_FEW_SETS = 8
# A set of this size is worth 1e-7, of which floating point still keeps about nine digits.
_LARGE_SET = 24
# With more equally busy vertices than this, it pays to find a central one. Never doing so puts a
# chain of 300 large sets over the budget; always doing so slows a dense graph by a quarter.
_FEW_TIES = 8
# The largest induced width. Its table of 2**14 cells stays in the processor's cache.
_WIDEST = 14
# Longer sets are rewritten as a chain of three-way constraints, to keep their tables small.
_LONGEST_TABLE = 4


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


class _Potential(NamedTuple):
    """A table with an axis for each of some sorted variables, which are 0 or 1."""

    variables: tuple[int, ...]
    table: Floats


def eliminate(edges: Collection[Edge], budget: float) -> float | None:
    """Return σ, or None if the hypergraph is too tangled or takes over ``budget`` steps."""
    potentials = _potentials(edges)
    order = _order([potential.variables for potential in potentials], budget)
    if order is None:
        return None
    # Each potential waits for the first of its variables to be summed out.
    position = {variable: index for index, variable in enumerate(order)}
    waiting: dict[int, list[_Potential]] = defaultdict(list)
    for potential in potentials:
        waiting[min(potential.variables, key=position.__getitem__)].append(potential)

    log_share = 0.0
    for variable in order:
        ready = waiting.pop(variable)
        axes = sorted({each for potential in ready for each in potential.variables})
        product = np.ones((2,) * len(axes))
        for potential in ready:
            product *= potential.table.reshape(
                [2 if axis in potential.variables else 1 for axis in axes]
            )
            # Rescaling keeps a product of thousands of tables within floating point.
            largest = product.max()
            product /= largest
            log_share += math.log2(largest)
        product = product.sum(axis=axes.index(variable))
        axes.remove(variable)
        if axes:
            waiting[min(axes, key=position.__getitem__)].append(_Potential(tuple(axes), product))
        else:
            log_share += math.log2(product)
    return -log_share


def is_tree(edges: Collection[Edge]) -> bool:
    """Tell whether connected sets have no cycle."""
    return sum(len(edge) - 1 for edge in edges) == len(set().union(*edges)) - 1


def _potentials(edges: Collection[Edge]) -> list[_Potential]:
    """Return tables whose product, summed over all variables, is the share of independent sets."""
    vertices = sorted(set().union(*edges))
    # Each vertex is in half of all subsets.
    potentials = [_Potential((vertex,), np.array([0.5, 0.5])) for vertex in vertices]
    # This is 1 where the third variable is the logical and of the first two.
    conjunction = np.array([[[1.0, 0], [1, 0]], [[1, 0], [0, 1]]])
    spare = vertices[-1]
    for edge in sorted(edges):
        while len(edge) > _LONGEST_TABLE:
            # A new variable is 1 exactly when two members are, and takes their place.
            spare += 1
            potentials.append(_Potential((*edge[-2:], spare), conjunction))
            edge = (*edge[:-2], spare)
        # An independent set may hold any of the members, but not all.
        allowed = np.ones((2,) * len(edge))
        allowed.flat[-1] = 0
        potentials.append(_Potential(edge, allowed))
    return potentials


def _order(scopes: list[tuple[int, ...]], budget: float) -> list[int] | None:
    """Return the minimum-degree order: always take the variable with the fewest neighbours."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            neighbours[variable].update(scope)
    queue = sorted((len(near), variable) for variable, near in neighbours.items())
    order = []
    while queue:
        width, variable = heapq.heappop(queue)
        if len(neighbours.get(variable, ())) != width:
            # The variable is gone, or was queued again with a new width.
            continue
        budget -= width
        if width > _WIDEST or budget < 0:
            return None
        order.append(variable)
        # Summing a variable out leaves a table over all its neighbours, which joins them.
        near = neighbours.pop(variable) - {variable}
        for other in near:
            neighbours[other] = (neighbours[other] | near) - {variable}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return order
