import io
import sys

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hvs_sklearn import HypergraphSelector, hypergraph_size
from hvs_sklearn.plotting import plot_hypergraph, plot_selection, plot_sizing

from .oracles import Listed

NAMES = ["$a_b$", "<b>&", "жир", r"$\x$", "set 3", "f", "g", "h", "i"]
PLOTS = [plot_selection, plot_hypergraph, plot_sizing]


@pytest.fixture
def selector(rng):
    X = pd.DataFrame(rng.normal(size=(100, 9)), columns=NAMES)
    y = 3 * X.f + 2 * X["set 3"] + X.h + 0.1 * rng.normal(size=100)
    known = {(0,): 1e-9, (1, 2): 1e-8, (2, 3): 1e-7, (4, 5, 6): 1e-6, (5,): 0.5}
    return HypergraphSelector(
        test=Listed(known), sets=3, cover="predictive", always_include="i", min_features_to_select=6
    ).fit(X, y)


@pytest.fixture
def empty(diabetes):
    with pytest.warns(UserWarning, match="No features"):
        return HypergraphSelector(test=Listed({})).fit(*diabetes)


def test_summary_by_set(selector):
    assert selector.summary().to_dict("list") == {
        "features": [("$a_b$",), ("<b>&", "жир"), ("жир", r"$\x$"), ("set 3", "f", "g")],
        "set_size": [1, 2, 2, 3],
        "pvalue": [1e-9, 1e-8, 1e-7, 1e-6],
        "kept": [("$a_b$",), ("жир",), ("жир",), ("set 3", "f")],
        "component": [0, 1, 1, 2],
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


def test_nothing_rejected(empty, selector):
    assert list(empty.summary()) == list(selector.summary())
    assert len(empty.summary()) == len(empty.to_networkx()) == 0
    for plot in PLOTS:
        ax = Figure().subplots()
        assert plot(empty, ax) is ax
        ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("plot", PLOTS[:2])
def test_names_stay_text(plot, selector):
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(selector, Figure().subplots()).figure.savefig(file, format="svg")
    for text in ("$a_b$", "&lt;b&gt;&amp;", "жир", r"$\x$"):
        assert f">{text}</text>" in file.getvalue()


def test_the_strips_mark_the_right_columns(selector):
    ax = plot_selection({"one": selector, "$two": selector}, Figure().subplots())
    marked = {c.get_label(): [round(bar.get_center()[0]) for bar in c] for c in ax.containers}
    assert marked == {"found alone": [0], "within a set": [1, 2, 3, 4, 5, 6], "not found": [7, 8]}
    assert ax.collections[0].get_offsets()[:, 0].tolist() == [0, 2, 4, 5, 7, 8]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["one", "$two"]


def test_the_graph_highlights_the_cover(selector):
    drawn = plot_hypergraph(selector, Figure().subplots()).collections
    counts = {points.get_label(): len(points.get_offsets()) for points in drawn}
    assert (counts["in a set, kept"], counts["in a set, not kept"]) == (3, 3)


def test_the_curve_is_the_size_under_each_cutoff(diabetes):
    selector = HypergraphSelector(sets="pairs").fit(*diabetes)
    pvalues = selector.test_.pvalues(selector.tested_sets_) * (1 - 1e-9)
    curve, line, cutoff = plot_sizing(selector, Figure().subplots()).lines
    for value, size in curve.get_xydata():
        under = [s for s, p in zip(selector.tested_sets_, pvalues, strict=True) if p <= value]
        assert size == pytest.approx(hypergraph_size(under))
    assert np.divide(*line.get_xydata()[-1, ::-1]) == pytest.approx(selector.slope_)
    assert cutoff.get_xdata()[0] == selector.cutoff_


@pytest.mark.parametrize("plot", PLOTS)
def test_errors_name_the_way_out(plot, selector, monkeypatch):
    with pytest.raises(TypeError, match="its step"):
        plot("a pipeline")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot(selector)
