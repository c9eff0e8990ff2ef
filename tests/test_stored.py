"""Selectors pickled by any release must open in this one."""

import copy
import io
import pickle
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

from hvs_sklearn import HypergraphSelector, backends, plotting
from hvs_sklearn._stored import FORMAT, KINDS, restore

from .stored.make import details, fitted_selectors, observe

STORED = Path(__file__).parent / "stored"

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def read(name, number):
    return (STORED / f"{name}-{number}.pickle").read_bytes()


def stored_selectors(number):
    return [selector for selector, _ in pickle.loads(read("format", number))[1]]


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
@pytest.mark.parametrize("stored_again", [False, True])
def test_stored_selectors_open_whole(number, stored_again):
    table, stored = pickle.loads(read("format", number))
    for selector, expected in pickle.loads(pickle.dumps(stored)) if stored_again else stored:
        assert repr(clone(selector)) == repr(selector)
        found = observe(selector, pd.DataFrame(table))
        # Under separation, format 1 only approximated the p-values above 0.25.
        new, old = (
            np.minimum(each.pop("pvalues"), 1 if number > 1 else 0.25) for each in (found, expected)
        )
        assert new == pytest.approx(old, rel=1e-2)
        assert found == expected
        features = selector.summary(by="feature")
        assert features.qvalue[features.reason == "found alone"].le(0.05).all()
        assert features.coef.isna().all() or number > 1
        assert set(selector.summary().effect) == {"linear"} or number > 2
        if not stored_again:
            # A plot reads the same records either way, and is slow.
            continue
        for plot in (plotting.plot_hypergraph, plotting.plot_selection, plotting.plot_sizing):
            assert plot(selector, Figure().subplots()).has_data()
        (panel,) = plotting.plot_effects(selector, Figure().subplots(), features="b")
        assert panel.has_data() == (number > 2)
        assert number > 2 or "older release" in panel.texts[0].get_text()


def assert_same_details(selector, expected):
    found = details(selector)
    assert found.pop("effects") == expected["effects"]
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("number", range(3, FORMAT + 1))
def test_stored_selectors_work_out_what_their_own_release_did(number):
    """Each file of details was written by the release that wrote the format."""
    selectors = pickle.loads(pickle.dumps(stored_selectors(number)))
    recorded = pickle.loads(read("details", number))
    for selector, expected in zip(selectors, recorded, strict=True):
        assert_same_details(selector, expected)


def test_an_old_fit_with_curves_keeps_its_check():
    """Format 4's release recorded these. Without its last check, effects and q-values differ."""
    selector, expected = pickle.loads(read("curves", 4))
    assert "interaction" in expected["effects"]
    assert_same_details(selector, expected)
    assert_same_details(pickle.loads(pickle.dumps(selector)), expected)


def layout(data):
    """Return the package's names that a pickle uses, and the field names of each kind in it."""
    names = set()
    kinds = defaultdict(set)

    class Record(list):
        def __init__(self, number, kind, fields):
            self.kind = kind
            self.__setstate__(fields)

        def __setstate__(self, fields):
            kinds[self.kind].update(fields)

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("hvs_sklearn"):
                names.add(f"{module}.{name}")
            return Record if found is restore else found

    Recorder(io.BytesIO(data)).load()
    return names, kinds


def test_a_new_pickle_has_the_kinds_and_fields_of_the_stored_one():
    X, selectors = fitted_selectors()
    # What these work out and cache must not be stored.
    expected = [(observe(each, X), details(each)) for each in selectors]
    data = pickle.dumps(selectors)
    names, kinds = layout(data)
    assert names == {"hvs_sklearn._stored.restore"}
    assert kinds == layout(read("format", FORMAT))[1]
    assert set(KINDS) - set(kinds) == {"Size", "user backend", "old tester", "old check", "outcome"}
    for selector, (observed, detailed) in zip(pickle.loads(data), expected, strict=True):
        assert observe(selector, X) == observed
        assert_same_details(selector, detailed)


@pytest.mark.parametrize("number", range(1, FORMAT))
def test_an_old_pickle_is_stored_again_with_todays_fields(number):
    names, kinds = layout(pickle.dumps(stored_selectors(number)))
    assert names == {"hvs_sklearn._stored.restore"}
    today = layout(read("format", FORMAT))[1]
    for kind in kinds.keys() & today.keys():
        assert kinds[kind] <= today[kind], kind


@pytest.mark.slow
def test_old_names_resolve_before_the_package_is_imported():
    # A pickle of one class, in a folder that has since become a file.
    data = b"chvs_sklearn.backends._linear.backend\nLinearTest\n."
    subprocess.run([sys.executable, "-c", f"import pickle; pickle.loads({data})"], check=True)


class OwnLinearTest(backends.LinearTest):
    pass


class OwnBackend:
    def fit(self, X, y):
        self.inner = backends.LinearTest().fit(X, y)

    def pvalues(self, sets):
        return self.inner.pvalues(sets)


def through_memory_map(value, path):
    joblib.dump(value, path / "fit")
    return joblib.load(path / "fit", mmap_mode="r")


@pytest.mark.parametrize(
    "test", ["auto", OwnLinearTest(), OwnBackend()], ids=["auto", "subclass", "own"]
)
@pytest.mark.parametrize(
    "copied",
    [
        lambda value, _: pickle.loads(pickle.dumps(value, protocol=0)),
        lambda value, _: pickle.loads(pickle.dumps(value, protocol=5)),
        lambda value, _: copy.deepcopy(value),
        through_memory_map,
    ],
    ids=["protocol 0", "protocol 5", "deepcopy", "joblib"],
)
def test_copies_are_whole_and_keep_what_was_shared(test, copied, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y = X[:, 0] + X[:, 1] + (test == "auto") * X[:, 2] ** 2 + rng.normal(size=200)
    selector = HypergraphSelector(test=test, feature_groups={"pair": [0, 4]}).fit(X, y)
    selector.test_.owner = selector
    other = copied(selector, tmp_path)
    assert other.test_ is other.findings_.evidence.test is not selector.test_
    assert other.test_.owner is other
    assert type(other.test_) is type(selector.test_)
    assert_same_details(other, details(selector))

    del selector.test_.owner, other
    parts = selector.test_, selector.rejected_sets_, selector.findings_
    backend, sets, findings = (pickle.loads(pickle.dumps(part)) for part in parts)
    assert backend.pvalues([(0, 3)]) == selector.test_.pvalues([(0, 3)])
    assert sets == findings.rejected_columns == selector.rejected_sets_
    assert sets.firsts.tolist() == [0, 1, 2, 3, 0]


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade hvs-sklearn"):
        HypergraphSelector().__setstate__({"_format": FORMAT + 1})
    with pytest.raises(ValueError, match="Upgrade hvs-sklearn"):
        restore(FORMAT + 1, "a later kind", {})
