from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold, PredefinedSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from benchmarks import rows
from hvs_sklearn import HypergraphSelector
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._covers import ranking, search
from hvs_sklearn._inputs.response import Classes
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.datasets import make_correlated_regression

UNPROVEN = "kept for prediction, no guarantee"


def kept(X, y, extra=None, **options):
    return (
        HypergraphSelector(cover="cv", **options)
        .fit(X, y, **extra or {})
        .get_support(True)
        .tolist()
    )


@pytest.mark.parametrize("n_responses", [1, 2])
def test_elimination_equals_a_literal_one(n_responses, rng):
    X, Y = rng.normal(size=(30, 8)) + rng.normal(size=(30, 1)), rng.normal(size=(30, n_responses))
    gram, left, order = X.T @ X + np.eye(8), list(range(8)), []

    def explained(columns):
        return np.trace(
            Y.T
            @ X[:, columns]
            @ np.linalg.solve(gram[np.ix_(columns, columns)], X[:, columns].T @ Y)
        )

    while left:
        order.insert(0, max(left, key=lambda j: explained([k for k in left if k != j])))
        left.remove(order[0])
    assert ranking._eliminate(np.linalg.inv(gram), X.T @ Y).tolist() == order


def test_held_out_losses_equal_scikit_learns_refits(rng):
    X = rng.normal(size=(90, 5))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y, (train, test) = X[:, 3] + rng.normal(size=90), np.split(np.arange(90), [60])
    columns, sizes = np.array([3, 0, 4]), np.array([1, 3])
    singles = SetList.from_sets([j] for j in range(5))
    problem = ranking.RankingProblem(X, y[:, None], singles, np.arange(5))
    path = problem.solve(train, np.ones(1))
    models = [search.NestedModels(columns, sizes)]
    squares = search.LeastSquaresRefits(problem, np.ones(90)).losses(path, test, models)
    sample = replace(read_sample(X, y > 0, None, None, None), kind=Classes)
    losses = search.choose_refits(problem, sample, np.arange(0)).losses(path, test, models)
    for size, square, loss in zip(sizes, squares, losses, strict=True):
        part = X[:, columns[:size]]
        predicted = Ridge(fit_intercept=False).fit(part[train], y[train]).predict(part[test])
        np.testing.assert_allclose(square, (predicted - y[test]) ** 2)
        shares = LogisticRegression().fit(part[train], y[train] > 0).predict_proba(part[test])
        np.testing.assert_allclose(
            loss, -np.log(shares[np.arange(30), 1 * (y[test] > 0)]), atol=0.02
        )


def test_the_fewest_columns_win_that_a_paired_t_test_cannot_tell_from_the_best(rng):
    for _ in range(20):
        hard_rows = 10 * rng.exponential(size=400)
        losses = {
            search.Submodel(False, count): hard_rows + 0.5**count + rng.normal(size=400)
            for count in range(10)
        }
        best = min(losses.values(), key=np.mean)
        expected = next(
            submodel
            for submodel, loss in losses.items()
            if loss is best or stats.ttest_rel(loss, best).statistic <= 0.5
        )
        assert search.simplest_adequate(losses) == expected


def test_a_few_wild_rows_do_not_hide_the_columns_that_predict(rng):
    X = rng.normal(size=(2000, 10))
    y = X[:, :3].sum(axis=1) + rng.normal(size=2000)
    # No column predicts these rows, so every model gets them equally wrong.
    X[:2] = 0
    y[:2] = [200, -200]
    assert {0, 1, 2} <= set(kept(X, y, sets=[[9]], test="gaussian"))


@pytest.mark.parametrize("screening", ["auto", "double", "split"])
@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_the_findings_are_the_same_and_all_are_met(screening):
    X, y, _ = make_correlated_regression(200, 80, 20, rho=0.95, random_state=0)
    greedy, cv = (
        HypergraphSelector(cover=cover, screening=screening, random_state=0).fit(X, y)
        for cover in ("greedy", "cv")
    )
    assert cv.rejected_sets_ == greedy.rejected_sets_ != []
    np.testing.assert_array_equal(cv.pvalues_, greedy.pvalues_)
    table = cv.summary(by="feature")
    proven = set(table.index[table.kept & (table.reason != UNPROVEN)])
    assert all(proven.intersection(members) for members in cv.rejected_sets_)
    assert table.kept[table.reason == UNPROVEN].sum() == table.kept.sum() - len(proven) > 0


def test_it_predicts_as_well_as_lasso_on_fewer_columns(rng):
    totals = np.zeros((2, 2))
    for _ in range(3):
        X, y, _ = make_correlated_regression(3000, 300, 100, rho=0.9, random_state=rng)
        ours = make_pipeline(HypergraphSelector(cover="cv"), RidgeCV()).fit(X[:1000], y[:1000])
        lasso = LassoCV().fit(X[:1000], y[:1000])
        totals[0] += [np.mean((model.predict(X[1000:]) - y[1000:]) ** 2) for model in (ours, lasso)]
        totals[1] += [ours[0].support_.sum(), np.count_nonzero(lasso.coef_)]
    assert np.all(totals[:, 0] <= totals[:, 1] * [1, 0.6])


@pytest.mark.parametrize(
    ("kind", "test"),
    [
        ("quantity", "auto"),
        ("classes", "auto"),
        ("three classes", "auto"),
        ("counts", "poisson"),
        ("times", "auto"),
        ("trials", "binomial"),
    ],
)
def test_columns_that_predict_are_kept_whole_though_nothing_is_found(kind, test, rng):
    X = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x").assign(site=list("uvwx") * 100)
    eta = (X.x0 + X.x1 + 1.5 * (X.site == "v") + X.x5).to_numpy()
    if kind == "trials":
        y = rng.multinomial(5, np.c_[1 / (1 + np.exp(eta)), 1 / (1 + np.exp(-eta))])
    else:
        y = rows.respond(rng, eta, kind)
    extra = {"sample_weight": rng.integers(2, size=400) | (np.arange(400) > 50)}
    extra |= {} if kind == "three classes" else {"offset": rng.normal(size=400) / 10}
    options = {"feature_groups": {"pair": ["x1", "x2"]}, "always_include": "x5", "sets": [["x9"]]}
    found = kept(X, y, extra, fdr=1e-9, test=test, **options)
    assert {0, 1, 2, 5, 12} <= set(found)
    assert len(found) <= 9
    assert kept(X, y, extra, fdr=1e-9, test=test, n_jobs=2, **options) == found


def test_a_wide_table_sorted_by_its_response(rng):
    X = rng.normal(size=(120, 600))
    y = X[:, :4].sum(axis=1) + rng.normal(size=120)
    found = kept(X[np.argsort(y)], np.sort(y))
    assert found[:4] == [0, 1, 2, 3]
    assert len(found) < 15


def test_splitters_count_the_rows_as_they_were_given(diabetes):
    X, y = diabetes
    weights, parts = 1 * (np.arange(442) >= 42), np.arange(442) % 3
    expected = kept(X[42:], y[42:], cv=PredefinedSplit(parts[42:]))
    for cv in (PredefinedSplit(parts), list(PredefinedSplit(parts).split())):
        assert kept(X, y, {"sample_weight": weights}, cv=cv) == expected
    assert {2, 8} <= set(kept(X, y, cv=TimeSeriesSplit(3)))


@pytest.mark.parametrize(
    ("cv", "message"),
    [(1, "at least 2"), ("five", "a splitter"), ([], "no fold"), ([([0], [999])], "442 rows")],
)
def test_bad_folds(cv, message, diabetes):
    with pytest.raises((ValueError, TypeError), match=message):
        kept(*diabetes, cv=cv)


@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_a_wild_test_row_of_counts_does_not_hide_what_predicts(rng):
    X = rng.normal(size=(300, 6))
    y = rng.poisson(np.exp(X[:, 0]))
    X[0, 1] = 1e6
    assert 0 in kept(X, y, test="poisson", sets=[[5]])


def test_a_class_that_some_training_rows_lack(rng):
    X = rng.normal(size=(200, 6))
    y = np.where(X[:, 0] + rng.logistic(size=200) / 2 > 0, "b", "c")
    y[:4] = "a"
    assert 0 in kept(X, y, sets=[[5]], cv=KFold(4))
