"""Exact counting of independent sets, by elimination or else by branching with memoisation."""

import math
from collections.abc import Generator

from .._base.hypergraph import breadth_first, components, incidence, minimal_sets
from .._base.typing import Edge
from ._elimination import eliminate

_FEW_SETS = 8
_LARGE_SET = 24

# The share of all subsets that are independent, as (a, b) for a / 2**b. Python's integers
# neither overflow for thousands of vertices nor lose the 2**-200 that a large set removes.
_Share = tuple[int, int]
_Component = frozenset[Edge]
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
    wanted: _Component | None = component
    share = (1, 0)
    while wanted is not None or stack:
        try:
            if wanted is None:
                wanted = stack[-1][1].send(share)
            elif len(wanted) == 1:
                size = len(next(iter(wanted)))
                share, wanted = (2**size - 1, size), None
            elif wanted in known:
                share, wanted = known[wanted], None
            else:
                budget -= sum(map(len, wanted))
                if budget < 0:
                    return None
                stack.append((wanted, _branch(wanted)))
                wanted = next(stack[-1][1])
        except StopIteration as finished:
            share = known[stack.pop()[0]] = finished.value
            wanted = None
    return _negative_log2(share)


def _branch(edges: _Component) -> _Task:
    """Condition on whether a subset holds all of the pivots, yielding each subproblem."""
    incident = incidence(edges)
    touched = incident[_busiest(incident)]
    pivots = set(touched[0]).intersection(*touched)
    rest = edges.difference(touched)

    shrunk = [tuple(v for v in edge if v not in pivots) for edge in touched]
    barred = {edge[0] for edge in shrunk if len(edge) == 1}
    left = [edge for edge in (*shrunk, *rest) if barred.isdisjoint(edge)]
    if len(barred) < len(shrunk):
        left = minimal_sets(left)

    a, a_bits = yield from _product(components(rest), (2 ** len(pivots) - 1, len(pivots)))
    b, b_bits = yield from _product(components(left), (1, len(pivots) + len(barred)))
    bits = max(a_bits, b_bits)
    return (a << (bits - a_bits)) + (b << (bits - b_bits)), bits


def _product(parts: list[_Component], share: _Share) -> _Task:
    for part in parts:
        count, bits = yield part
        share = share[0] * count, share[1] + bits
    return share


def _busiest(incident: dict[int, list[Edge]]) -> int:
    """Return a vertex of highest degree. A central one cuts a long chain in half."""
    degree = max(map(len, incident.values()))
    tied = [vertex for vertex, edges in incident.items() if len(edges) == degree]
    if len(tied) > 8:
        far_end = breadth_first(tied[0], incident)[0][-1]
        tied = [v for v in breadth_first(far_end, incident)[0] if len(incident[v]) == degree]
    return tied[len(tied) // 2]


def _negative_log2(share: _Share) -> float:
    count, bits = share
    if count.bit_length() < bits:
        return bits - math.log2(count)
    return -math.log1p((count - 2**bits) / 2**bits) / math.log(2)
