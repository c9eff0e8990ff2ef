"""A fitted selector's findings as tables and as a graph."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np
import pandas as pd

from ._cover import ALONE, ALWAYS
from ._design import Design
from ._hypergraph import components
from ._typing import Edge, Mask

if TYPE_CHECKING:
    from ._selector import HypergraphSelector


def explain(
    n_inputs: int, varying: Design, tested: Design, rejected: list[Edge], kept: dict[int, str]
) -> tuple[Mask, list[str]]:
    """Return which input columns are kept, and why each is or is not."""
    in_a_set = {vertex for edge in rejected for vertex in edge}
    by_vertex = [
        kept.get(vertex, "represented by another" if vertex in in_a_set else "not found")
        for vertex in range(len(tested))
    ]
    reasons = np.full(n_inputs, "constant", dtype=object)
    reasons[varying.inputs.members] = "screened out"
    reasons[tested.inputs.members] = np.repeat(by_vertex, tested.inputs.sizes).tolist()
    reasons[tested.always] = ALWAYS
    support = np.zeros(n_inputs, dtype=bool)
    support[tested.always] = True
    support[tested.inputs.take(np.array(list(kept), dtype=int)).members] = True
    return support, reasons.tolist()


def _component_numbers(edges: list[Edge]) -> list[int]:
    number = {edge: index for index, part in enumerate(components(edges)) for edge in part}
    return [number[edge] for edge in edges]


def by_set(selector: HypergraphSelector) -> pd.DataFrame:
    """Return a row per minimal rejected set."""
    names, sets = selector._names, selector.rejected_sets_
    kept = [tuple(names[i] for i in columns if selector.support_[i]) for columns in sets]
    return pd.DataFrame(
        {
            "features": pd.Series([tuple(names[i] for i in each) for each in sets], dtype=object),
            "set_size": np.array([len(columns) for columns in sets], dtype=int),
            "pvalue": selector.rejected_pvalues_,
            "kept": pd.Series(kept, dtype=object),
            "component": np.array(_component_numbers(selector._rejected), dtype=int),
        }
    )


def by_feature(selector: HypergraphSelector) -> pd.DataFrame:
    """Return a row per input column."""
    names = selector._names
    owners = selector._inputs.owners(len(names))
    partners: dict[int, set[int]] = defaultdict(set)
    strongest = np.full(len(names), np.nan)
    for columns, pvalue in zip(selector.rejected_sets_, selector.rejected_pvalues_, strict=True):
        for column in columns:
            partners[column].update(columns)
            strongest[column] = np.fmin(strongest[column], pvalue)
    stand_ins = [
        tuple(names[other] for other in sorted(partners[column]) if owners[other] != owner)
        for column, owner in enumerate(owners)
    ]
    return pd.DataFrame(
        {
            "feature": names,
            "pvalue": selector.pvalues_,
            "set_pvalue": strongest,
            "kept": selector.support_,
            "reason": selector._reasons,
            "stand_ins": pd.Series(stand_ins, dtype=object),
        }
    )


def to_graph(selector: HypergraphSelector) -> nx.Graph:
    """Return the rejected hypergraph, with a node for each set of three or more."""
    graph = nx.Graph(cutoff=selector.cutoff_, n_discoveries=selector.n_discoveries_)
    taken = set(selector._names)

    def unused(name: str) -> str:
        while name in taken:
            name += "'"
        taken.add(name)
        return name

    numbers = _component_numbers(selector._rejected)
    component = {v: n for edge, n in zip(selector._rejected, numbers, strict=True) for v in edge}
    nodes = {}
    for vertex, number in sorted(component.items()):
        columns, name = selector._inputs[vertex], selector._vertex_names[vertex]
        nodes[vertex] = name if len(columns) == 1 else unused(name)
        graph.add_node(
            nodes[vertex],
            kind="feature",
            columns=", ".join(selector._names[column] for column in columns),
            pvalue=float(selector.pvalues_[columns[0]]),
            found_alone=selector._reasons[columns[0]] == ALONE,
            kept=bool(selector.support_[columns[0]]),
            reason=selector._reasons[columns[0]],
            component=number,
        )
    for row, edge in enumerate(selector._rejected):
        members, pvalue = [nodes[vertex] for vertex in edge], float(selector.rejected_pvalues_[row])
        if len(edge) == 2:
            graph.add_edge(*members, kind="pair", pvalue=pvalue)
        elif len(edge) > 2:
            hub = unused(f"set {row}")
            graph.add_node(hub, kind="set", size=len(edge), pvalue=pvalue, component=numbers[row])
            graph.add_edges_from(((hub, name) for name in members), kind="member", pvalue=pvalue)
    return graph
