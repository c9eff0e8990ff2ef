"""Curves and interactions in the covers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import TimeSeriesSplit

from benchmarks import rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn._covers import terms

pytestmark = pytest.mark.filterwarnings(
    "ignore::hvs_sklearn.AssumptionWarning", "ignore:No features were selected"
)

COVERS = ["greedy", "predictive", "cv"]
UNPROVEN = "kept for prediction, no guarantee"
INTERACTS = "in a found interaction"


def reasons(X, y, extra=None, **options):
    """Map each kept column's position to its reason."""
    table = HypergraphSelector(**options).fit(X, y, **extra or {}).summary(by="feature")
    return table.reason[table.kept].to_dict()


def credited(X, y, extra=None, **options):
    """Return what the cv cover keeps when only the last column, which is noise, is tested."""
    return set(reasons(X, y, extra, cover="cv", sets=[[X.shape[1] - 1]], fdr=1e-6, **options))


def bent(rng, n_rows, n_columns):
    """Column 0 acts through a line, 1 through a U, and 2 and 3 only through their product."""
    X = rng.uniform(-1.7, 1.7, size=(n_rows, n_columns))
    return X, X[:, 0] + X[:, 1] ** 2 - 1 + X[:, 2] * X[:, 3]


@pytest.mark.parametrize("cover", COVERS)
def test_a_set_found_by_a_curve_is_represented_by_its_owner(cover, rng):
    X = rng.normal(size=(400, 6))
    y = X[:, 0] ** 2 + X[:, 1] + X[:, 3] + rng.normal(size=400)
    # Column 1 alone would meet both sets.
    kept = reasons(X, y, cover=cover, sets=[[0, 1], [1, 2]])
    assert kept[0] == kept[1] == "represents a set"


@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("screening", [None, "split"])
def test_the_partner_in_a_found_interaction_is_kept(cover, screening, rng):
    X = rng.normal(size=(600, 6))
    y = X[:, 0] * X[:, 4] + X[:, 4] + X[:, 0] + rng.normal(size=600)
    options = {"cover": cover, "screening": screening, "random_state": 0}
    kept = reasons(X, y, sets=[[0], [1]], **options)
    assert (kept[0], kept[4]) == ("found alone", INTERACTS)
    kept = reasons(X, y, sets=[[0, 4]], **options)
    assert {kept[0], kept[4]} == {"represents a set", INTERACTS}


def test_a_covariate_as_partner_keeps_its_own_reason(rng):
    X = rng.normal(size=(300, 5))
    y = X[:, 0] * X[:, 1] + rng.normal(size=300)
    assert reasons(X, y, always_include=[1]) == {0: "found alone", 1: "always included"}
    assert 0 in credited(X, y, always_include=[1])


@pytest.mark.parametrize(
    ("n_columns", "screening"), [(12, None), (12, "split"), (300, "double"), (300, "auto")]
)
def test_cv_credits_curves_and_products_under_every_engine(n_columns, screening, rng):
    X, mean = bent(rng, 250, n_columns)
    y = mean + rng.normal(size=250)
    kept = set(reasons(X, y, cover="cv", screening=screening, random_state=0))
    assert {0, 1, 2, 3} <= kept
    assert len(kept) <= 12


@pytest.mark.parametrize(
    ("kind", "test"),
    [("quantity", "auto"), ("three classes", "auto"), ("counts", "poisson"), ("times", "auto")],
)
def test_cv_credits_them_for_any_response_though_nothing_is_found(kind, test, rng):
    X, mean = bent(rng, 600, 15)
    y = rows.respond(rng, mean, kind)
    extra = {"sample_weight": rng.integers(3, size=600)}
    assert {0, 1, 2, 3} <= credited(X, y, extra, test=test, nonlinear=True)


def test_cv_keeps_to_straight_lines_unless_terms_are_wanted(rng):
    X, mean = bent(rng, 300, 10)
    # Mirrored rows leave columns 1 to 3 no slope even by chance.
    X = np.vstack([X, X * np.r_[1, -1, -1, -1, np.ones(6)]])
    y = np.tile(mean + rng.normal(size=300), 2)
    assert not {1, 2, 3} & credited(X, y, nonlinear=False)
    assert not {1, 2, 3} & credited(X, y, test="gaussian")
    assert {1, 2, 3} <= credited(X, y)


def test_cv_credits_a_product_with_a_square(rng):
    X = rng.uniform(-1.7, 1.7, size=(400, 10))
    y = X[:, 0] + X[:, 1] * (X[:, 2] ** 2 - 1) + rng.normal(size=400)
    assert {0, 1, 2} <= credited(X, y)


def test_cv_tries_every_pair_of_a_wide_table(rng):
    X, mean = bent(rng, 200, 900)
    assert {0, 1, 2, 3} <= credited(X, mean + rng.normal(size=200) / 2)


def test_a_linear_truth_seldom_gains_a_column(rng):
    n_gained = 0
    for _ in range(10):
        X = rng.normal(size=(150, 30))
        y = X[:, :3].sum(axis=1) + rng.standard_t(3, size=150)
        n_gained += len(credited(X, y) - credited(X, y, nonlinear=False))
    assert n_gained <= 2


def test_curves_that_only_tell_the_groups_apart_earn_nothing(rng):
    groups = np.arange(600) % 30
    X = rng.normal(size=(30, 12))[groups] + rng.normal(size=(600, 12)) / 50
    y = rng.normal(size=30)[groups] + rng.normal(size=600) / 5
    lines = credited(X, y, {"groups": groups}, nonlinear=False)
    assert len(credited(X, y, {"groups": groups}) - lines) <= 2


def test_a_category_and_a_group_are_credited_whole(rng):
    X = pd.DataFrame(rng.normal(size=(400, 8))).add_prefix("x")
    X.insert(0, "site", rng.choice(list("uvw"), 400, p=[0.4, 0.3, 0.3]))
    y = 2 * X.x0 * (X.site.map({"u": 0, "v": 1, "w": -1})) + rng.normal(size=400)
    assert {0, 1, 2} <= credited(X, y, feature_groups={"pair": ["x0", "x1"]})


def test_the_order_of_rows_and_columns_does_not_matter(rng, monkeypatch):
    monkeypatch.setattr(terms, "_MOST_ROWS", 200)
    X, mean = bent(rng, 400, 20)
    # These two have the same ranks, and so the same curve.
    X[:, 4] = np.exp(X[:, 1] / 10)
    y = mean + rng.normal(size=400)
    kept = credited(X, y)
    assert len(kept & {1, 4}) >= 1
    for _ in range(3):
        order = rng.permutation(400)
        columns = np.r_[rng.permutation(19), 19]
        assert set(columns[list(credited(X[order][:, columns], y[order]))]) == kept


def test_with_too_many_pairs_the_models_columns_are_tried_with_all(rng, monkeypatch):
    monkeypatch.setattr(terms, "_MOST_PAIRS", 200)
    X = rng.normal(size=(300, 40))
    y = X[:, 30] + X[:, 30] * X[:, 7] + rng.normal(size=300)
    assert {7, 30} <= credited(X, y)


@pytest.mark.parametrize("n_rows", [8, 30, 200])
@pytest.mark.parametrize("cv", [5, TimeSeriesSplit(3)])
def test_ties_outliers_and_few_rows(n_rows, cv, rng):
    X = np.column_stack([np.arange(n_rows) % 3, np.ones(n_rows), rng.normal(size=(n_rows, 3))])
    X[0, 2] = 1e12
    y = (X[:, 0] == 1) + rng.normal(size=n_rows) / 100
    kept = credited(X, y, cv=cv)
    assert 1 not in kept
    assert 0 in kept or n_rows == 8
