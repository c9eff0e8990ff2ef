"""The findings as tables, as a graph, and as the HTML that a notebook shows."""

from collections import defaultdict
from html import escape

import networkx as nx
import numpy as np
import pandas as pd

from .._covers.cover import ALONE
from .effects import partners_of
from .record import Findings

# More findings than this, and more names in one cell, are counted and not listed on the page.
_MOST_ROWS = 20
_MOST_NAMES = 8
_CELL = "text-align: left; padding: 0.15em 0.8em 0.15em 0"


def by_set(findings: Findings) -> pd.DataFrame:
    """Return a row per minimal rejected set."""
    names = findings.names
    sets = findings.rejected_columns
    kept = [tuple(names[i] for i in columns if findings.support[i]) for columns in sets]
    partners = [_named(names, partners_of(roles.values())) for roles in findings.roles_by_set]
    return pd.DataFrame(
        {
            "features": pd.Series([_named(names, each) for each in sets], dtype=object),
            "set_size": np.array([len(columns) for columns in sets], dtype=int),
            "pvalue": findings.result.rejected_pvalues,
            "kept": pd.Series(kept, dtype=object),
            "component": np.array(findings.component_numbers, dtype=int),
            "qvalue": findings.qvalues.of_sets,
            "effect": pd.Series([effect.kind for effect in findings.effects], dtype=object),
            "interacts_with": pd.Series(partners, dtype=object),
            "probability": findings.probabilities.of_sets,
        }
    )


def by_feature(findings: Findings) -> pd.DataFrame:
    """Return a row per input column."""
    names = findings.names
    result = findings.result
    owners = findings.owners
    partners: dict[int, set[int]] = defaultdict(set)
    strongest = np.full(len(names), np.nan)
    for columns, pvalue in zip(findings.rejected_columns, result.rejected_pvalues, strict=True):
        for column in columns:
            partners[column].update(columns)
            strongest[column] = np.fmin(strongest[column], pvalue)
    stand_ins = [
        tuple(names[other] for other in sorted(partners[column]) if owners[other] != owner)
        for column, owner in enumerate(owners)
    ]
    roles = [findings.roles.get(column) for column in range(len(names))]
    interacts_with = [_named(names, role.partners) if role else () for role in roles]
    return pd.DataFrame(
        {
            "feature": names,
            "pvalue": findings.column_pvalues,
            "set_pvalue": strongest,
            "kept": findings.support,
            "reason": findings.reasons,
            "stand_ins": pd.Series(stand_ins, dtype=object),
            "qvalue": findings.by_column(findings.qvalues.of_vertices),
            "coef": findings.estimates.coefficients,
            "std_err": findings.estimates.errors,
            "effect": pd.Series([role.kind if role else np.nan for role in roles], dtype=object),
            "interacts_with": pd.Series(interacts_with, dtype=object),
            "probability": findings.by_column(findings.probabilities.of_vertices),
        }
    )


def _named(names: list[str], columns: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(names[column] for column in columns)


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


def as_html(findings: Findings) -> str:
    """Return a headline, a table of the strongest findings, and the guarantee."""
    table = by_set(findings)
    n_kept = int(findings.support.sum())
    headline = (
        f"{len(table):,} finding{'' if len(table) == 1 else 's'} at fdr={findings.fdr:g}; "
        f"{n_kept:,} of {len(findings.names):,} columns kept"
    )
    rows = [_row("th", ["at least one of these matters", "qvalue", "effect", "kept"])]
    for each in table.head(_MOST_ROWS).itertuples():
        cells = [_names(each.features), f"{each.qvalue:.2g}", each.effect, _names(each.kept)]
        rows.append(_row("td", cells))
    parts = [f"<p><strong>{headline}</strong></p>"]
    parts += [f"<p><strong>Warning.</strong> {_text(each)}</p>" for each in findings.warnings]
    if len(table):
        parts.append(f'<div style="overflow-x: auto"><table>{"".join(rows)}</table></div>')
    if len(table) > _MOST_ROWS:
        parts.append(f"<p>summary() lists the other {len(table) - _MOST_ROWS:,}.</p>")
    parts.append(f"<p><strong>Guarantee.</strong> {_text(findings.guarantee)}</p>")
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="hvs-findings tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _names(names: tuple[str, ...]) -> str:
    n_more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {n_more:,} more" if n_more > 0 else "")


def _row(tag: str, texts: list[str]) -> str:
    cells = (f'<{tag} style="{_CELL}">{_text(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"


def _text(text: str) -> str:
    # Jupyter looks for formulas in the page's text, and finds no pair of signs across elements.
    return escape(text).replace("$", "<span>$</span>")
