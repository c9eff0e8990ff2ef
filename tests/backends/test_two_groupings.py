"""Crossed and nested groupings."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from sklearn.model_selection import GroupKFold

from benchmarks import groupings
from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._covers.folds import make_folds
from hvs_sklearn._problem import Given, read_problem
from hvs_sklearn.backends import LinearTest

from ..oracles import assert_controlled


@pytest.fixture
def panel(rng):
    X, y, extra = groupings.two_groupings(rng, 1)
    return X, y, extra["groups"]


def test_with_many_groups_the_errors_are_those_of_statsmodels(rng):
    X, y, extra = groupings.two_groupings(rng, 1, shape=(150, 150))
    selector = HypergraphSelector(nonlinear=False).fit(X, y, **extra)
    theirs = sm.OLS(y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds=extra)
    np.testing.assert_allclose(selector.summary(by="feature").std_err, theirs.bse[1:], rtol=0.1)


@pytest.mark.parametrize(
    "form",
    [
        lambda groups: groups[:, ::-1],
        lambda groups: groups.tolist(),
        lambda groups: pd.MultiIndex.from_arrays(groups.T),
        lambda groups: pd.DataFrame(groups).astype({0: str}),
        lambda groups: pl.DataFrame({"firm": groups[:, 0].astype(str), "year": groups[:, 1]}),
    ],
)
def test_the_form_of_the_groupings_does_not_matter(form, panel):
    X, y, groups = panel
    expected = HypergraphSelector().fit(X, y, groups=groups).pvalues_
    np.testing.assert_allclose(
        HypergraphSelector().fit(X, y, groups=form(groups)).pvalues_, expected
    )


@pytest.mark.parametrize("other", [np.zeros, np.arange])
def test_a_second_grouping_that_ties_nothing_is_none(other, panel):
    X, y, groups = panel
    expected = HypergraphSelector().fit(X, y, groups=groups[:, 0]).pvalues_
    both = np.column_stack([groups[:, 0], other(len(y))])
    np.testing.assert_allclose(HypergraphSelector().fit(X, y, groups=both).pvalues_, expected)


def test_nested_groupings_are_clustered_by_the_coarser(rng):
    X, y, extra = groupings.two_groupings(rng, 1, nested=True)
    clustered = HypergraphSelector(test=LinearTest("cluster"), nonlinear=True)
    expected = clustered.fit(X, y, groups=extra["groups"][:, 1]).pvalues_
    np.testing.assert_allclose(HypergraphSelector().fit(X, y, **extra).pvalues_, expected)


@pytest.mark.parametrize("cv", [5, GroupKFold(4)])
@pytest.mark.parametrize(("nested", "main"), [(False, 0), (True, 1)])
def test_folds_keep_the_main_grouping_whole(nested, main, cv, rng):
    X, y, extra = groupings.two_groupings(rng, 1, nested=nested)
    given = Given(X, y, extra["groups"], None, None)
    problem = read_problem(given, HypergraphSelector()._settings())
    labels = extra["groups"][:, main]
    for train, test in make_folds(cv, problem.sample, problem.design, given):
        assert set(labels[train]).isdisjoint(labels[test])
    assert HypergraphSelector(cover="cv", cv=cv).fit(X, y, **extra).support_[0]


@pytest.mark.parametrize(
    "settings",
    [{"test": "mixed"}, {"screening": "sparse"}, {"screening": "double"}, {"screening": "split"}],
)
def test_what_has_room_for_one_grouping_names_a_remedy_that_works(settings, panel):
    X, y, groups = panel
    with pytest.raises(ValueError, match=r"two.*always_include"):
        HypergraphSelector(**settings).fit(X, y, groups=groups)
    if settings != {"screening": "double"}:
        X = pd.DataFrame(X).add_prefix("x").assign(year=pd.Categorical(groups[:, 1]))
        selector = HypergraphSelector(0.01, always_include="year", random_state=0, **settings)
        assert selector.fit(X, y, groups=groups[:, 0]).rejected_sets_ == [(0,)]


def test_a_grouping_of_two_levels_is_named_as_the_cause_of_finding_nothing(panel):
    X, y, groups = panel
    with pytest.warns(UserWarning, match="only 2 levels"):
        HypergraphSelector(0.001).fit(X, y, groups=groups % [1000, 2])


def test_three_groupings_are_refused(panel):
    X, y, groups = panel
    with pytest.raises(ValueError, match="3 columns, and takes one or two"):
        HypergraphSelector().fit(X, y, groups=groups[:, [0, 1, 1]])


def test_a_test_that_ignores_groups_notices_the_second_grouping(rng):
    firm, year = np.divmod(np.arange(2000), 20)
    values = rng.normal(size=(20, 6))[year] + rng.normal(size=(2000, 6))
    order = rng.permutation(2000)
    with pytest.warns(AssumptionWarning, match="ignores groups"):
        HypergraphSelector(test="gaussian", min_features_to_select=1).fit(
            values[order, 1:], values[order, 0], groups=np.column_stack([firm, year])[order]
        )


@pytest.mark.parametrize(
    ("case", "count"),
    [(case, 5) for case in groupings.GROUPINGS]
    + [pytest.param("slopes differ by year", 100, marks=pytest.mark.slow)],
)
def test_the_gfdr_holds(case, count):
    runs = pd.DataFrame(groupings.replicate(case, True, 1000 + seed) for seed in range(count))
    assert_controlled(runs.gFDR, 0.05)
    assert runs.gPower.mean() >= 0.6
