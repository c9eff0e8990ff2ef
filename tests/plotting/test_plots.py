import io
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from hvs_sklearn import HypergraphSelector, hypergraph_size
from hvs_sklearn.plotting import plot_hypergraph, plot_selection, plot_sizing

from ..oracles import Listed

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
    assert list(marked.values()) == [[0], [1, 2, 3, 4, 5, 6], [7], [8]]
    assert list(marked)[2:] == ["not found", "not tested"]
    assert len({round(bar.get_height(), 6) for each in ax.containers for bar in each}) == 1
    kept = {each.get_label(): each.get_offsets()[:, 0].tolist() for each in ax.collections}
    assert kept == {"kept": [0, 2, 5, 8], "kept for prediction, no guarantee": [4, 7]}
    assert [label.get_text() for label in ax.get_yticklabels()] == ["one", "$two"]


def test_the_matrix_shows_which_set_holds_what(selector):
    ax = plot_hypergraph(selector, Figure().subplots())
    names = [label.get_text() for label in ax.get_xticklabels()]
    held = [set() for _ in range(4)]
    for points in ax.collections:
        for x, y in points.get_offsets().astype(int):
            held[y].add(names[x])
            assert ("not kept" in points.get_label()) != (
                names[x] in selector.get_feature_names_out()
            )
    assert held == [set(features) for features in selector.summary().features]


def test_pairs_are_drawn_as_a_graph(diabetes):
    selector = HypergraphSelector(test=Listed({(0, 1): 0, (1, 2): 0}), sets="pairs").fit(*diabetes)
    lines, *points = plot_hypergraph(selector, Figure().subplots()).collections
    assert len(lines.get_segments()) == 2
    assert [len(each.get_offsets()) for each in points] == [1, 2]


def test_a_wide_table_labels_all_that_is_found(rng):
    X = rng.normal(size=(100, 1500))
    X[:, 901] = X[:, 900]
    selector = HypergraphSelector(0.001).fit(
        X, 3 * X[:, [7, 900]].sum(axis=1) + rng.normal(size=100)
    )
    labels = [label.get_text() for label in plot_selection(selector).get_xticklabels()]
    assert labels == ["(7 more)", "x7", "(892 more)", "x900", "x901", "(598 more)"]


def test_the_curve_is_the_size_under_each_cutoff(diabetes):
    selector = HypergraphSelector(sets="pairs", nonlinear=False).fit(*diabetes)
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


@pytest.mark.parametrize("plot", PLOTS[:2])
def test_the_extra_columns_of_the_cv_cover_are_marked(plot, diabetes):
    selector = HypergraphSelector(1e-9, cover="cv").fit(*diabetes)
    table = selector.summary(by="feature")
    ax = plot(selector)
    (points,) = (each for each in ax.collections if "no guarantee" in each.get_label())
    marked = {ax.get_xticklabels()[int(x)].get_text() for x, _ in points.get_offsets()}
    assert marked == set(table.feature[table.reason.str.contains("no guarantee")]) != set()
