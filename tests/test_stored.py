"""Selectors pickled by any release must open in this one."""

import io
import pickle
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

from hvs_sklearn import HypergraphSelector, plotting
from hvs_sklearn._stored import FORMAT

from .stored.make import fitted_selectors, observe

STORED = Path(__file__).parent / "stored"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
@pytest.mark.parametrize("stored_again", [False, True])
def test_stored_selectors_open_whole(number, stored_again):
    table, stored = pickle.loads((STORED / f"format-{number}.pickle").read_bytes())
    for selector, expected in pickle.loads(pickle.dumps(stored)) if stored_again else stored:
        assert repr(clone(selector)) == repr(selector)
        found = observe(selector, pd.DataFrame(table))
        assert found.pop("pvalues") == pytest.approx(expected.pop("pvalues"), rel=1e-2)
        assert found == expected
        features = selector.summary(by="feature")
        assert features.qvalue[features.reason == "found alone"].le(0.05).all()
        assert features.coef.isna().all() or number > 1
        assert set(selector.summary().effect) == {"linear"} or number > 2
        for plot in (plotting.plot_hypergraph, plotting.plot_selection, plotting.plot_sizing):
            assert plot(selector, Figure().subplots()).has_data()
        (panel,) = plotting.plot_effects(selector, Figure().subplots(), features="b")
        assert panel.has_data() == (number > 2)
        assert number > 2 or "older release" in panel.texts[0].get_text()


def classes_in(data):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return {each for each in found if not each[0].startswith("numpy")}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_new_pickle_names_no_class_that_the_stored_one_does_not():
    X, selectors = fitted_selectors()
    data = pickle.dumps(selectors)
    assert classes_in(data) == classes_in((STORED / f"format-{FORMAT}.pickle").read_bytes())
    assert [observe(s, X) for s in pickle.loads(data)] == [observe(s, X) for s in selectors]


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade hvs-sklearn"):
        HypergraphSelector().__setstate__({"_format": FORMAT + 1})
