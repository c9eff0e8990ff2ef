import io
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from hvs_sklearn import HypergraphSelector, hypergraph_size
from hvs_sklearn.plotting import plot_hypergraph, plot_selection, plot_sizing

PLOTS = [plot_selection, plot_hypergraph, plot_sizing]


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
