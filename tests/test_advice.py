"""Following the advice of an error or a warning gives a valid result, with no further message."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.cluster import FeatureAgglomeration
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import KFold
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks import dependence, rows
from benchmarks.few_rows import follow, short_series
from hvs_sklearn import AssumptionWarning, HypergraphSelector, hypergraph_size, sizing
from hvs_sklearn.backends import GLMTest, LinearTest, StatsmodelsTest
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from .oracles import Listed, assert_controlled

N = 300
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 3)), columns=list("abc"))
Y = X.a + RNG.normal(size=N)
FLAG, LEVEL = Y > 0, np.digitize(Y, [-1, 1])
LABEL = np.array(["low", "fair", "high"])[LEVEL]
COUNT, WEIGHT = RNG.poisson(np.exp(X.a / 2)), RNG.dirichlet(np.full(N, 9))
SPREAD = RNG.poisson(RNG.gamma(1, np.exp(X.a)))
WON = RNG.binomial(30, 1 / (1 + np.exp(-X.a)))
TIME, SEEN = RNG.exponential(np.exp(X.a)), RNG.random(N) < 0.8
TIMES = np.rec.fromarrays([SEEN, TIME])
GROUP, ROW = np.arange(N) // 5, np.arange(N)
WIDE = np.c_[X, RNG.normal(size=(N, 400))]
HUGE = np.c_[X[:60], np.zeros((60, 50_000))]
TOWN = pd.Series(RNG.choice(["ayr", "ely"], N))
AGE = pd.Series(RNG.integers(20, 60, N))
DATE = (AGE % 12 + 1).map("{}/3/2024".format)
SHOUTED = TOWN.mask(ROW == 0, "AYR.")
CLUSTERED = LinearTest("cluster")


# Words of the message, what provokes it, and then each change that it advises.
ADVICE = [
    ("Write a set of one", {"sets": [0]}, {"sets": [(0,)]}),
    ("empty set. Remove it", {"sets": [(0,), ()]}, {"sets": [(0,)]}),
    ("Give at least one set", {"sets": []}, {"sets": [(0,)]}, {"sets": "auto"}),
    (
        "Remove them from one",
        {"sets": [(0,), (1,)], "always_include": 1},
        {"sets": [(0,)]},
        {"always_include": None},
    ),
    ("over the limit", {"X": WIDE, "sets": 4}, {"sets": "auto"}, {"sets": [(0,)]}),
    (r"list\(sets\)", {"sets": iter([(0,)])}, {"sets": [(0,)]}),
    (
        "needs nested sets",
        {"sets": "pairs", "dependence": "pprds"},
        {"sets": "tree"},
        {"dependence": "prds"},
    ),
    (
        "thins the tree",
        {"X": np.c_[X, RNG.normal(size=(N, 5000))], "sets": "tree"},
        {"sets": "auto"},
    ),
    ("Rename them", {"X": X.set_axis(list("abb"), axis=1)}, {"X": X}),
    ("flatnonzero", {"always_include": [False, True]}, {"always_include": np.flatnonzero([0, 1])}),
    (
        "Use an index from 0 to 2",
        {"always_include": "d"},
        {"always_include": 2},
        {"always_include": "c"},
    ),
    (
        "Make the names strings",
        {"X": X.set_axis([1, 2, 3], axis=1), "always_include": 2},
        {"X": X.set_axis(list("123"), axis=1)},
    ),
    (
        "Merge those groups",
        {"feature_groups": {1: [1], 2: [1, 2]}},
        {"feature_groups": {1: [1, 2]}},
    ),
    ("is empty. Remove it", {"feature_groups": {1: []}}, {"feature_groups": {}}),
    (
        "Include all of",
        {"feature_groups": {1: [1, 2]}, "always_include": 1},
        {"always_include": [1, 2]},
        {"always_include": None},
    ),
    (r"Write LinearTest\(\)", {"test": LinearTest}, {"test": LinearTest()}),
    ("Lower it to 3", {"min_features_to_select": 4}, {"min_features_to_select": 3}),
    (
        "pass a list or a splitter",
        {"cover": "cv", "cv": iter([])},
        {"cv": KFold()},
        {"cv": list(KFold().split(X))},
    ),
    ("use a number of folds", {"cover": "cv", "cv": [([0], [N])]}, {"cv": 3}, {"cv": KFold()}),
    # The table
    ("only in a pandas or polars", {"X": np.c_[X, TOWN]}, {"X": X.assign(town=TOWN)}),
    (
        "order is ambiguous",
        {"X": X.assign(d=DATE)},
        {"X": X.assign(d=pd.to_datetime(DATE, dayfirst=True))},
        {"X": X.assign(d=DATE.astype("category"))},
    ),
    ("Take the unit off", {"X": X.assign(d=AGE.astype(str) + " yr")}, {"X": X.assign(d=AGE)}),
    (
        "stored as text",
        {"X": X.assign(d=AGE.astype(str))},
        {"X": X.assign(d=pd.to_numeric(AGE.astype(str)))},
    ),
    (
        "tidy them with",
        {"X": X.assign(d=SHOUTED)},
        {"X": X.assign(d=SHOUTED.str.lower().str.strip(" ."))},
        {"X": X.assign(d=SHOUTED.astype("category"))},
    ),
    ("spread it over", {"X": X.assign(d=[[1]] * N)}, {"X": X.assign(d=1)}),
    ("another order", {"y": Y[::-1]}, {"y": Y[::-1].loc[X.index]}, {"y": Y.to_numpy()}),
    (
        "Too few rows: 300",
        {"X": WIDE, "screening": None},
        {"screening": "auto"},
        {"screening": "split"},
    ),
    (
        "cannot serve groups",
        {"X": WIDE, "groups": GROUP, "screening": "double"},
        {"screening": "split"},
    ),
    (
        "cannot serve censored",
        {"y": TIMES, "screening": "double"},
        {"screening": None},
        {"screening": "split"},
    ),
    (
        "VarianceThreshold",
        {"X": HUGE, "y": Y[:60] + 2 * X.a[:60]},
        {"screening": "split"},
        {"X": VarianceThreshold().fit_transform(HUGE)},
    ),
    (
        "or leave it out",
        {"test": "gaussian", "screening": "split", "groups": 0 * ROW},
        {"groups": None},
    ),
    # The response
    ("Drop those rows", {"y": Y.mask(ROW == 0)}, {"X": X[1:], "y": Y[1:]}),
    ("y.ravel", {"y": Y.to_numpy()[:, None]}, {"y": Y.to_numpy()[:, None].ravel()}),
    (
        "Convert them to real",
        {"y": pd.to_timedelta(Y, "D")},
        {"y": pd.to_timedelta(Y, "D").dt.total_seconds()},
    ),
    (
        "codes of unordered classes",
        {"y": LEVEL},
        {"test": "multinomial"},
        {"y": pd.Categorical(LEVEL)},
        {"test": LinearTest("moderated")},
        {"test": "poisson"},
    ),
    ("integers stored as text", {"y": LEVEL.astype(str)}, {"test": "multinomial"}),
    ("y holds numbers stored", {"y": Y.astype(str)}, {"y": pd.to_numeric(Y.astype(str))}),
    ("needs a numeric y", {"y": LABEL, "test": "gaussian"}, {"test": "multinomial"}),
    (
        "too many for 300 rows",
        {"y": Y.astype(str), "test": "multinomial"},
        {"y": Y, "test": "auto"},
    ),
    ("for more classes", {"y": LABEL, "test": "binomial"}, {"test": "multinomial"}),
    (
        "Divide percentages",
        {"y": WON / 0.3, "test": "binomial"},
        {"y": WON / 30},
        {"y": np.c_[WON, 30 - WON]},
    ),
    (
        "read as two responses",
        {"y": np.c_[SEEN, TIME]},
        {"test": "cox"},
    ),
    ("takes one response", {"y": TIMES, "test": "gaussian"}, {"test": "cox"}),
    ("For censored times", {"y": TIMES, "test": "binomial"}, {"test": "cox"}),
    ("fromarrays", {"y": TIME, "test": "cox"}, {"y": np.rec.fromarrays([SEEN, TIME])}),
    ("Measure times from", {"y": np.rec.fromarrays([SEEN, TIME - 1])}, {"y": TIMES}),
    ("non-negative counts", {"test": "poisson"}, {"test": "auto"}),
    (
        "name that in always_include",
        {"y": LABEL, "offset": X.c},
        {"offset": None, "always_include": "c"},
    ),
    ('use cover="cv"', {"y": X.a > 0}, {"cover": "cv"}),
    # Weights and groups
    (
        "sum of sample_weight is 1,",
        {"test": "gaussian", "sample_weight": WEIGHT},
        {"test": "auto"},
        {"test": CLUSTERED, "groups": ROW},
    ),
    (
        "not whole numbers",
        {"y": COUNT, "test": "poisson", "sample_weight": N * WEIGHT},
        {"test": GLMTest("poisson", cov_type="cluster"), "groups": ROW},
    ),
    (
        "only 300 differ",
        {"sample_weight": 500 + ROW},
        {"sample_weight": (500 + ROW) / (500 + ROW).sum()},
    ),
    (
        "fewer columns in always_include",
        {"X": WIDE, "always_include": range(1, 299)},
        {"always_include": [1]},
    ),
    (
        "cannot serve dependence",
        {"X": WIDE, "sets": "tree", "dependence": "pprds"},
        {"screening": "split"},
    ),
    ("only on the class", {"y": FLAG, "sample_weight": 1 + 4 * FLAG}, {"sample_weight": None}),
    (
        "no place in time",
        {"test": LinearTest(ar=1), "sample_weight": 1 + ROW % 2},
        {"sample_weight": None},
        {"test": CLUSTERED, "groups": ROW // 10},
    ),
    (
        "too long",
        {"test": LinearTest(ar=200)},
        {"test": LinearTest(ar=2)},
        {"test": LinearTest(ar="auto")},
    ),
    ("needs groups", {"test": "mixed"}, {"groups": GROUP}),
    ("needs groups", {"test": CLUSTERED}, {"groups": GROUP}),
    ("single group", {"test": "mixed", "groups": 0 * ROW}, {"test": "auto"}),
    ("without them", {"test": CLUSTERED, "groups": 0 * ROW}, {"test": "auto", "groups": None}),
    (
        "nothing to estimate",
        {"test": "mixed", "groups": np.maximum(ROW, 1)},
        {"test": "auto"},
        {"test": CLUSTERED},
    ),
    (
        "no finite fit",
        {"y": X.a > 0, "test": "mixed", "groups": GROUP, "cover": "cv"},
        {"test": "auto"},
        {"test": GLMTest(cov_type="cluster")},
    ),
    ("leave offset out", {"test": Listed({(0,): 0}), "offset": X.c}, {"offset": None}),
    # statsmodels
    (
        "Remove reml",
        {
            "test": StatsmodelsTest(sm.MixedLM, fit_kwargs={"reml": True}),
            "groups": GROUP,
            "y": Y + GROUP % 3,
        },
        {"test": StatsmodelsTest(sm.MixedLM)},
    ),
    (
        "MixedLM needs groups",
        {"test": StatsmodelsTest(sm.MixedLM), "y": Y + GROUP % 3},
        {"groups": GROUP},
    ),
    (
        "ordered=True",
        {"test": StatsmodelsTest(OrderedModel), "y": LABEL},
        {"y": pd.Categorical(LABEL, ["low", "fair", "high"], ordered=True)},
    ),
    (
        "takes no offset",
        {"test": StatsmodelsTest(sm.OLS), "offset": X.c / 99},
        {"offset": None},
        {"test": StatsmodelsTest(sm.GLM)},
    ),
    (
        "as it repeats rows",
        {"test": StatsmodelsTest(sm.OLS), "sample_weight": N * WEIGHT},
        {"test": "auto"},
    ),
    (
        "estimating equations",
        {"test": StatsmodelsTest(sm.GEE), "groups": GROUP},
        {"test": CLUSTERED},
    ),
    ("have no likelihood", {"test": StatsmodelsTest(sm.RLM)}, {"test": LinearTest("moderated")}),
    ("corrects for that", {"test": StatsmodelsTest(sm.Poisson), "y": SPREAD}, {"test": "poisson"}),
]


def fit(arguments):
    options = {"X": X, "y": Y, "fdr": 0.001, "random_state": 0} | arguments
    names = ("X", "y", "groups", "sample_weight", "offset")
    given = {name: options.pop(name) for name in names if name in options}
    return HypergraphSelector(**options).fit(**given)


@pytest.mark.parametrize("case", ADVICE, ids=lambda case: case[0])
def test_each_remedy_finds_the_true_column_alone(case):
    words, mistake, *remedies = case
    with pytest.raises((ValueError, TypeError, UserWarning), match=words):
        fit(mistake)
    for remedy in remedies:
        assert fit(mistake | remedy).rejected_sets_ == [(0,)]


@pytest.mark.slow
@pytest.mark.parametrize("case", dependence.WARNED)
def test_the_remedy_for_dependent_rows_holds_the_gfdr(case, rng):
    draw, test = dependence.WARNED[case]
    scores = []
    for _ in range(100):
        table = draw(rng)
        try:
            selector = HypergraphSelector(test=test).fit(table.X, table.y, **table.extra)
        except AssumptionWarning as warning:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                selector = follow(str(warning), table)
        sets = selector.rejected_sets_
        scores.append([generalized_fdp(sets, [0]), generalized_power(sets, [0])])
    assert_controlled(np.array(scores)[:, 0], 0.05)
    assert np.mean(scores, axis=0)[1] >= 0.8


def advised(words, table, **settings):
    """Provoke a warning, and run its code, where any further warning is an error."""
    with pytest.warns(AssumptionWarning, match=words) as caught:
        HypergraphSelector(**settings).fit(table.X, table.y, **table.extra)
    return follow(str(caught.pop(AssumptionWarning).message), table)


@pytest.mark.parametrize(
    ("words", "y", "test", "extra"),
    [
        ("not whole numbers", COUNT, "poisson", {"sample_weight": N * WEIGHT, "offset": X.c / 99}),
        ("not whole numbers", LEVEL, "multinomial", {"sample_weight": N * WEIGHT}),
        ("not whole numbers", TIMES, "cox", {"sample_weight": N * WEIGHT, "groups": GROUP}),
        ("only 300 differ", Y, "auto", {"sample_weight": list(500 + ROW)}),
        ("only on the class", FLAG, "auto", {"sample_weight": 1 + 4 * FLAG}),
        ("like proportions", WON / 30, "auto", {"sample_weight": np.full(N, 30)}),
    ],
)
def test_the_code_for_weights_runs(words, y, test, extra):
    assert (0,) in advised(words, rows.Table(X, y, extra), test=test).rejected_sets_


def test_the_code_for_unequal_variances_runs(rng):
    y = 3 * X.a + rng.normal(size=N)
    y[:2] += [0, 25]
    table = rows.Table(X.assign(flag=1.0 * (ROW < 2)), y, {})
    assert advised("unequal variances", table, test="gaussian").rejected_sets_ == [(0,)]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_the_remedies_for_oversampling(container, rng):
    table = rows.imbalanced(rng, "copies")
    selector = advised("as they were before", table._replace(X=container(table.X)))
    assert selector.rejected_sets_[0] == (0,)
    assert HypergraphSelector(0.01).fit(table.X[:500], table.y[:500]).rejected_sets_ == [(0,)]


def test_stretches_end_where_sites_do(rng):
    site = np.sort(rng.integers(15, size=600))
    values = rng.normal(size=(600, 9)) + 2 * rng.normal(size=(15, 9))[site]
    with pytest.warns(AssumptionWarning, match="Neighbouring") as caught:
        HypergraphSelector().fit(values[:, :-1], values[:, 0] + values[:, -1])
    assert f"starts = {(np.flatnonzero(np.diff(site)) + 1).tolist()}" in str(caught[0].message)


def test_the_first_remedy_for_concrete_keeps_age(data_dir):
    frame = pd.read_csv(data_dir / "concrete.csv.gz")
    y = frame.pop("compressive_strength")
    selector = advised("Neighbouring", rows.Table(frame, y, {}))
    assert (frame.columns.get_loc("age"),) in selector.rejected_sets_


@pytest.mark.parametrize(
    "settings",
    [
        {"fdr": np.float64(0.2), "always_include": pd.Index(["x1"]), "cover": "predictive"},
        {"sets": [("x0",), ("x0", "x2")], "sizing": sizing.ExactSizing(budget=99)},
        {"feature_groups": {"it's": ("x1", "x2")}, "cover": "cv", "cv": KFold(3)},
        {"nonlinear": False, "screening": "double", "min_features_to_select": 2},
    ],
)
@pytest.mark.parametrize("shape", [(150, 4), (60, 70)])
def test_a_remedy_keeps_the_users_settings_and_names(settings, shape, rng):
    values, y, _ = short_series(rng, 3, *shape)
    table = rows.Table(pd.DataFrame(values).add_prefix("x"), y, {})
    selector = advised("Neighbouring", table, **settings)
    assert list(selector.feature_names_in_) == list(table.X)
    for name in settings.keys() - {"screening"}:
        value = settings[name]
        plain = value.tolist() if hasattr(value, "tolist") else value
        assert repr(getattr(selector, name)) == repr(plain)


def test_a_remedy_names_the_settings_that_it_cannot_write(rng):
    table = rows.Table(X, Y, {"sample_weight": 500 + ROW})
    selector = advised("# Add your own random_state", table, fdr=0.001, random_state=rng)
    assert selector.rejected_sets_ == [(0,)]


def test_effects_that_differ_by_group_are_named_as_the_cause():
    firms = sm.datasets.grunfeld.load_pandas().data
    columns = firms[["value", "capital"]]
    with pytest.warns(UserWarning, match="effects differ by group, and 11 groups"):
        HypergraphSelector().fit(columns, firms.invest, groups=firms.firm)
    noise = np.random.default_rng(1).normal(size=len(firms))
    with pytest.warns(UserWarning, match="No features") as caught:
        HypergraphSelector().fit(columns, noise, groups=firms.firm)
    assert "differ by group" not in str(caught[0].message)


def test_a_row_each_for_successes_and_failures_is_noticed(rng):
    table, y, _ = rows.trials(rng, "counts")
    with pytest.warns(AssumptionWarning, match="repeated"):
        HypergraphSelector().fit(table.repeat(2, axis=0), [1, 0] * 300, sample_weight=y.ravel())


def test_merging_lookalikes_serves_a_wide_table_with_groups(rng):
    table = rng.normal(size=(150, 6)).repeat(80, axis=1) + 0.3 * rng.normal(size=(150, 480))
    y, groups = table[:, 0] + rng.normal(size=150), np.arange(150) // 3
    selector = HypergraphSelector(screening="split", nonlinear=False, random_state=0)
    with pytest.warns(AssumptionWarning, match="FeatureAgglomeration"):
        selector.fit(table, y, groups=groups)
    merge = FeatureAgglomeration(6).fit(table)
    assert selector.fit(merge.transform(table), y, groups=groups).rejected_sets_ == [
        (merge.labels_[0],)
    ]


def test_the_remedies_for_a_hard_count(rng):
    graph = [pair for pair in rng.integers(22, size=(120, 2)).tolist() if pair[0] != pair[1]]
    with pytest.raises(ValueError, match=r'sizing="auto".*sizing="sampled".*raise the budget'):
        hypergraph_size(graph, sizing=sizing.ExactSizing(budget=10))
    exact = hypergraph_size(graph, sizing=sizing.ExactSizing(budget=10**7))
    for name in ("auto", "sampled"):
        assert hypergraph_size(graph, sizing=name, random_state=0) == pytest.approx(exact, abs=0.1)
