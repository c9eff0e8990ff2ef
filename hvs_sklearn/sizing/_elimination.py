"""Exact counting on tree-like hypergraphs, by summing out one vertex at a time."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from .._base.typing import Edge, Floats

# A table over this many variables has 16,384 cells.
_WIDEST = 14
# Longer sets are rewritten as a chain of three-way constraints, to keep their tables small.
_LONGEST_TABLE = 4

# The variables that a table has an axis for, and its values.
_Factor = tuple[tuple[int, ...], Floats]


def eliminate(edges: Collection[Edge], budget: float) -> float | None:
    """Return σ, or None if the hypergraph is too tangled or takes over ``budget`` steps."""
    factors = _factors(edges)
    order = _order([variables for variables, _ in factors], budget)
    if order is None:
        return None
    position = {variable: index for index, variable in enumerate(order)}
    waiting: dict[int, list[_Factor]] = defaultdict(list)
    for factor in factors:
        waiting[min(factor[0], key=position.__getitem__)].append(factor)

    log_share = 0.0
    for variable in order:
        mine = waiting.pop(variable)
        axes = sorted({each for variables, _ in mine for each in variables})
        product = np.ones((2,) * len(axes))
        for variables, table in mine:
            product *= table.reshape([1 + (axis in variables) for axis in axes])
            # Rescaling keeps a product of thousands of tables within floating point.
            largest = product.max()
            product /= largest
            log_share += math.log2(largest)
        product = product.sum(axis=axes.index(variable))
        axes.remove(variable)
        if axes:
            waiting[min(axes, key=position.__getitem__)].append((tuple(axes), product))
        else:
            log_share += math.log2(product)
    return -log_share


def is_tree(edges: Collection[Edge]) -> bool:
    """Tell whether connected sets have no cycle."""
    return sum(len(edge) - 1 for edge in edges) == len(set().union(*edges)) - 1


def _factors(edges: Collection[Edge]) -> list[_Factor]:
    """Return tables whose product, summed over all variables, is the share of independent sets."""
    vertices = sorted(set().union(*edges))
    factors: list[_Factor] = [((vertex,), np.array([0.5, 0.5])) for vertex in vertices]
    conjunction = np.array([[[1.0, 0], [1, 0]], [[1, 0], [0, 1]]])
    spare = vertices[-1]
    for edge in sorted(edges):
        while len(edge) > _LONGEST_TABLE:
            # A new variable is 1 exactly when two members are, and takes their place.
            spare += 1
            factors.append(((*edge[-2:], spare), conjunction))
            edge = (*edge[:-2], spare)
        allowed = np.ones((2,) * len(edge))
        allowed.flat[-1] = 0
        factors.append((edge, allowed))
    return factors


def _order(scopes: list[tuple[int, ...]], budget: float) -> list[int] | None:
    """Order the variables by always taking the one with the fewest neighbours."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            neighbours[variable].update(scope)
    queue, order = sorted((len(near), variable) for variable, near in neighbours.items()), []
    while queue:
        width, variable = heapq.heappop(queue)
        if len(neighbours.get(variable, ())) != width:
            continue
        budget -= width
        if width > _WIDEST or budget < 0:
            return None
        order.append(variable)
        near = neighbours.pop(variable) - {variable}
        for other in near:
            neighbours[other] = (neighbours[other] | near) - {variable}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return order
