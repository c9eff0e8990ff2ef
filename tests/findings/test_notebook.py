"""A fitted selector shows its findings in a notebook, and names stay text there."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn.plotting import plot_selection


class Page(HTMLParser):
    """The tags of some HTML, and its text."""

    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_the_findings_their_qvalues_and_the_guarantee_are_shown(diabetes):
    selector = HypergraphSelector().fit(*diabetes)
    for html in (selector._repr_html_(), selector._repr_mimebundle_()["text/html"]):
        text = Page(html).text
        assert text.count("6 findings at fdr=0.05; 5 of 10 columns kept") == 1
        assert f"s2, s3, s4{selector.summary().qvalue.max():.2g}linears3" in text
        assert selector.guarantee_ in text


def test_names_are_escaped_alone_and_in_a_pipeline(rng):
    names = ["<blink>x</blink>", "$a$ & b", '"><marquee>']
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=names)
    model = make_pipeline(HypergraphSelector(), Ridge()).fit(
        X, X.sum(axis=1) + rng.normal(size=200)
    )
    alone = Page(model[0]._repr_html_())
    assert all(name in alone.text for name in names)
    whole = Page(estimator_html_repr(model))
    assert not {"blink", "marquee"} & {*alone.tags, *whole.tags}
    assert "HypergraphSelector" in whole.text
    assert "Guarantee." not in whole.text


def test_an_unfitted_or_empty_selector_and_the_text_display(empty):
    assert "Guarantee." not in HypergraphSelector()._repr_html_()
    assert "0 findings" in empty._repr_html_()
    with config_context(display="text"):
        assert not hasattr(empty, "_repr_html_")
        assert list(empty._repr_mimebundle_()) == ["text/plain"]


def test_a_long_list_is_cut(rng):
    X = rng.normal(size=(300, 25))
    selector = HypergraphSelector().fit(X, X.sum(axis=1) + rng.normal(size=300))
    assert "summary() lists the other 5." in selector._repr_html_()


def test_overlapping_sets_have_lines_of_their_own(selector):
    lines = plot_selection(selector, Figure().subplots()).lines
    drawn = {tuple(line.get_xdata()): line.get_ydata()[0] for line in lines}
    assert set(drawn) == {(1, 2), (2, 3), (4, 5, 6)}
    assert drawn[1, 2] != pytest.approx(drawn[2, 3])
    assert np.ptp(list(drawn.values())) < 1


def test_a_doubt_is_shown_beside_the_findings(rng):
    walks = np.cumsum(rng.normal(size=(300, 4)), axis=0)
    with pytest.warns(AssumptionWarning):
        selector = HypergraphSelector().fit(walks[:, 1:], walks[:, 0])
    assert "Warning. Neighbouring rows are dependent" in Page(selector._repr_html_()).text
    assert "as the fit warned: Neighbouring rows are dependent" in selector.guarantee_
