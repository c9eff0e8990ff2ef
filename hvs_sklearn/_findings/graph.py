"""The findings as a graph."""

import networkx as nx

from .._covers.cover import ALONE
from .record import Findings


def to_graph(findings: Findings) -> nx.Graph:
    """Return the rejected hypergraph, with a node for each set of three or more."""
    result = findings.result
    pvalues = findings.column_pvalues
    graph = nx.Graph(cutoff=result.cutoff, n_discoveries=result.n_discoveries)
    taken = set(findings.names)

    def unused(name: str) -> str:
        while name in taken:
            name += "'"
        taken.add(name)
        return name

    numbers = findings.component_numbers
    component = {v: n for edge, n in zip(result.rejected_sets, numbers, strict=True) for v in edge}
    nodes = {}
    for vertex, number in sorted(component.items()):
        columns = findings.design.inputs[vertex]
        name = findings.design.names[vertex]
        nodes[vertex] = name if len(columns) == 1 else unused(name)
        graph.add_node(
            nodes[vertex],
            kind="feature",
            columns=", ".join(findings.names[column] for column in columns),
            pvalue=float(pvalues[columns[0]]),
            found_alone=findings.reasons[columns[0]] == ALONE,
            kept=bool(findings.support[columns[0]]),
            reason=findings.reasons[columns[0]],
            component=number,
        )
    for row, edge in enumerate(result.rejected_sets):
        members = [nodes[vertex] for vertex in edge]
        pvalue = float(result.rejected_pvalues[row])
        if len(edge) == 2:
            graph.add_edge(*members, kind="pair", pvalue=pvalue)
        elif len(edge) > 2:
            hub = unused(f"set {row}")
            graph.add_node(hub, kind="set", size=len(edge), pvalue=pvalue, component=numbers[row])
            graph.add_edges_from(((hub, name) for name in members), kind="member", pvalue=pvalue)
    return graph
