import io

import networkx as nx
import pytest

from hvs_sklearn import HypergraphSelector


def test_summary_by_set(selector):
    assert selector.summary().drop(columns=["qvalue", "probability"]).to_dict("list") == {
        "features": [("$a_b$",), ("<b>&", "жир"), ("жир", r"$\x$"), ("set 3", "f", "g")],
        "set_size": [1, 2, 2, 3],
        "pvalue": [1e-9, 1e-8, 1e-7, 1e-6],
        "kept": [("$a_b$",), ("жир",), ("жир",), ("set 3", "f")],
        "component": [0, 1, 1, 2],
        "effect": ["linear"] * 4,
        "interacts_with": [()] * 4,
    }


def test_summary_by_feature(selector):
    table = selector.summary(by="feature").set_index("feature")
    assert table.reason[table.kept].to_dict() == {
        "$a_b$": "found alone",
        "жир": "represents a set",
        "set 3": "added for prediction",
        "f": "represents a set",
        "h": "filled in to reach the minimum",
        "i": "always included",
    }
    assert table.stand_ins["жир"] == ("<b>&", r"$\x$")
    assert table.loc["f", ["pvalue", "set_pvalue"]].tolist() == [0.5, 1e-6]
    assert table.set_pvalue["жир"] == 1e-8
    with pytest.raises(ValueError, match="'set', 'feature'"):
        selector.summary("column")


def test_the_graph_survives_graphml(selector):
    graph, file = selector.to_networkx(), io.BytesIO()
    nx.write_graphml(graph, file)
    read = nx.read_graphml(io.BytesIO(file.getvalue()))
    assert dict(read.nodes(data=True)) == dict(graph.nodes(data=True))
    assert read.edges["<b>&", "жир"]["pvalue"] == 1e-8
    (hub,) = (node for node, kind in read.nodes(data="kind") if kind == "set")
    assert set(read[hub]) == {"set 3", "f", "g"}


def test_a_group_is_one_node(diabetes):
    selector = HypergraphSelector(feature_groups={"bp": ["age", "bmi"]}).fit(*diabetes)
    assert selector.to_networkx().nodes["bp'"]["columns"] == "age, bmi"
    assert selector.summary(by="feature").stand_ins[0] == ()
