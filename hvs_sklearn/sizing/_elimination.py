"""Exact counting on tree-like hypergraphs, by summing out one vertex at a time."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._base.typing import Edge, Floats

# A table over this many variables has 16,384 cells. Stopping there is a rule of thumb.
_WIDEST = 14
# Longer sets are rewritten as a chain of three-way constraints, to keep their tables small.
_LONGEST_TABLE = 4


class _Factor(NamedTuple):
    """A table with an axis for each of some sorted variables, which are 0 or 1."""

    variables: tuple[int, ...]
    table: Floats


def eliminate(edges: Collection[Edge], budget: float) -> float | None:
    """Return σ, or None if the hypergraph is too tangled or takes over ``budget`` steps."""
    factors = _factors(edges)
    order = _order([factor.variables for factor in factors], budget)
    if order is None:
        return None
    # Each factor waits for the first of its variables to be summed out.
    position = {variable: index for index, variable in enumerate(order)}
    waiting: dict[int, list[_Factor]] = defaultdict(list)
    for factor in factors:
        waiting[min(factor.variables, key=position.__getitem__)].append(factor)

    log_share = 0.0
    for variable in order:
        ready = waiting.pop(variable)
        axes = sorted({each for factor in ready for each in factor.variables})
        product = np.ones((2,) * len(axes))
        for factor in ready:
            product *= factor.table.reshape([2 if axis in factor.variables else 1 for axis in axes])
            # Rescaling keeps a product of thousands of tables within floating point.
            largest = product.max()
            product /= largest
            log_share += math.log2(largest)
        product = product.sum(axis=axes.index(variable))
        axes.remove(variable)
        if axes:
            waiting[min(axes, key=position.__getitem__)].append(_Factor(tuple(axes), product))
        else:
            log_share += math.log2(product)
    return -log_share


def is_tree(edges: Collection[Edge]) -> bool:
    """Tell whether connected sets have no cycle."""
    return sum(len(edge) - 1 for edge in edges) == len(set().union(*edges)) - 1


def _factors(edges: Collection[Edge]) -> list[_Factor]:
    """Return tables whose product, summed over all variables, is the share of independent sets."""
    vertices = sorted(set().union(*edges))
    # Each vertex is in half of all subsets.
    factors = [_Factor((vertex,), np.array([0.5, 0.5])) for vertex in vertices]
    # This is 1 where the third variable is the logical and of the first two.
    conjunction = np.array([[[1.0, 0], [1, 0]], [[1, 0], [0, 1]]])
    spare = vertices[-1]
    for edge in sorted(edges):
        while len(edge) > _LONGEST_TABLE:
            # A new variable is 1 exactly when two members are, and takes their place.
            spare += 1
            factors.append(_Factor((*edge[-2:], spare), conjunction))
            edge = (*edge[:-2], spare)
        # An independent set may hold any of the members, but not all.
        allowed = np.ones((2,) * len(edge))
        allowed.flat[-1] = 0
        factors.append(_Factor(edge, allowed))
    return factors


def _order(scopes: list[tuple[int, ...]], budget: float) -> list[int] | None:
    """Order the variables by always taking the one with the fewest neighbours."""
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
