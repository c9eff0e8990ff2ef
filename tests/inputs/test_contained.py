"""A column that cannot be tested alone is told which others contain it."""

import numpy as np
import pandas as pd
import pytest

from hvs_sklearn import HypergraphSelector

N = 300


@pytest.fixture
def homes(rng):
    codes = rng.integers(12, size=N)
    X = pd.DataFrame(rng.normal(size=(N, 4)), columns=["area", "rent", "fees", "noise"]).assign(
        postcode=[f"p{code}" for code in codes],
        district=[f"d{code // 2}" for code in codes],
        region=[f"r{code // 4}" for code in codes],
        altitude=rng.normal(size=12)[codes],
    )
    return X, X.area + 2 * (codes % 2) + rng.normal(size=N)


def reasons(X, y, **options):
    table = HypergraphSelector(1e-4, **options).fit(X, y).summary(by="feature")
    return dict(zip(table.feature, table.reason, strict=True))


@pytest.mark.parametrize(
    "options", [{}, {"screening": "double"}, {"always_include": "postcode"}], ids=str
)
def test_functions_of_a_category_name_the_coarsest(options, homes):
    found = reasons(*homes, **options)
    assert found["district"] == found["altitude"] == "contained in postcode"
    assert found["region"] == "contained in district"
    assert found["noise"] == "not found"


def test_sums_and_copies(homes):
    X, y = homes
    found = reasons(X.assign(cost=X.rent + X.fees, twice=2 * X.noise + 1), y)
    assert found["cost"] == "contained in rent and fees together"
    assert found["twice"] == "contained in noise"
    assert found["noise"] == "contained in twice"


def test_a_long_list_is_cut_short(rng):
    X = np.c_[np.eye(9)[rng.integers(9, size=N)], rng.normal(size=N)]
    found = reasons(X, X[:, 9] + rng.normal(size=N))
    assert found["x0"] == "contained in x1, x2, x3, x4 and 4 others together"


def test_a_group_is_contained_only_if_all_of_it_is(homes):
    groups = {"place": ["region", "altitude"], "mixed": ["district", "noise"]}
    found = reasons(*homes, feature_groups=groups)
    assert found["region"] == found["altitude"] == "contained in postcode"
    assert found["district"] == "not found"


def test_a_column_that_was_only_left_out_of_the_sets_is_not_contained(homes):
    assert reasons(*homes, sets=[["area"], ["rent", "fees"]])["rent"] == "not found"


def test_the_plots_take_the_reason(homes):
    figure = pytest.importorskip("matplotlib.figure")
    from hvs_sklearn import plotting

    selector = HypergraphSelector().fit(*homes)
    ax = plotting.plot_selection(selector, ax=figure.Figure().subplots())
    assert "region" in [label.get_text() for label in ax.get_xticklabels()]
